"""Turning what a user gives to `prepare` into a list of named recordings."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError, check_choice, listing, warn, wrong_object
from megjax.ingest import discover, sidecars
from megjax.ingest.naming import (
    bids_entities,
    compile_pattern,
    infer_subject,
    warn_of_copies,
    warn_of_namesakes,
)
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers import arrays, cichy
from megjax.ingest.readers.base import Epoched, Opened, from_epochs, naming
from megjax.ingest.readers.formats import check_readable, stem
from megjax.ingest.readers.opening import open_file, refuse_reader_options
from megjax.ingest.settle import open_settled
from megjax.store.epochs import is_from_store

UNNAMED = "default"
"""The `subject_from` of a recording whose subject nothing tells."""


@dataclass(frozen=True)
class Source:
    """One recording, not yet read."""

    subject: str
    session: str
    open: Callable[[], Opened]
    subject_from: str = "given"
    path: Path | None = None
    fields: dict[str, str] = field(default_factory=dict)
    # Where a file holds several subjects, this one's trials in it.
    rows: np.ndarray | None = None
    # Where an object in memory holds several recordings, that object's `id`.
    part_of: int | None = None
    # The files that an object in memory was read from.
    read_from: tuple[Any, ...] = ()

    @property
    def has_subject(self) -> bool:
        """Whether anything told whose it is."""
        return self.subject_from not in (UNNAMED, "list position")

    @property
    def name(self) -> str:
        return str(self.path or f"Subject {self.subject!r}, recording {self.session}")

    def stamp(self) -> list[int] | None:
        """Changes when the recording's files do. Objects in memory have none."""
        if self.path is None:
            return None
        stats = [path.stat() for path in sidecars.files_of(self.path)]
        return [sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)]


def find_sources(given: Any, settings: PrepareSettings) -> list[Source]:
    if isinstance(given, Mapping):
        sources = [
            _of_subject(source, str(subject))
            for subject, recordings in given.items()
            for source in _from_items(recordings, settings)
        ]
    else:
        sources = _from_items(given, settings)
        unnamed = [s for s in sources if s.path is None and not s.has_subject]
        if len(unnamed) == len(sources) > 1 and settings.subject is None:
            sources = [
                replace(source, subject=f"{i:02d}", session="1", subject_from="list position")
                for i, source in enumerate(sources, 1)
            ]
    if settings.subject is not None:
        sources = [_of_subject(source, settings.subject) for source in sources]
    sources = _with_unique_sessions(_filter(sources, settings))
    if not sources:
        raise MegjaxError("Found no recordings. Check the inputs, and any pattern or filter.")
    _check_distinct(sources)
    return [replace(s, open=partial(open_settled, s.open, s.path, settings)) for s in sources]


def _of_subject(source: Source, subject: str) -> Source:
    return replace(source, subject=subject, subject_from="given")


def _check_distinct(sources: list[Source]) -> None:
    seen: dict[tuple[str, str], Source] = {}
    guessed = defaultdict(list)
    for source in sources:
        if seen.setdefault((source.subject, source.session), source) is not source:
            fault = "is given twice" if source.rows is None else "lists several subjects"
            raise MegjaxError(f"{source.name} {fault}, under the one name {source.subject!r}.")
        if source.path and source.subject_from in ("folder name", "file name"):
            guessed[source.subject].append(source.path)
    for subject, paths in guessed.items():
        warn_of_namesakes(subject, paths)
    warn_of_copies([source.path for source in sources if source.path])


def _from_items(given: Any, settings: PrepareSettings) -> list[Source]:
    is_pair = isinstance(given, tuple) and len(given) == 2 and hasattr(given[0], "shape")
    is_many = isinstance(given, Iterable) and not isinstance(given, str | mne.BaseEpochs)
    items = list(given) if is_many and not (is_pair or hasattr(given, "shape")) else [given]
    objects = [item for item in items if not isinstance(item, str | os.PathLike)]
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    sources = _from_paths(paths, settings)
    for i, item in enumerate(objects, 1):
        origins = *getattr(item, "filenames", ()), getattr(item, "filename", None)
        source = Source("01", str(i), _opener(item, settings), UNNAMED, read_from=origins)
        sources += _by_listed_recording(source, item)
    return sources


def _by_listed_recording(source: Source, item: Any) -> list[Source]:
    """Split the Epochs that `Store.to_epochs` gave into the recordings that they came from."""
    names = ["subject", "session"]
    table = item.metadata if isinstance(item, mne.BaseEpochs) and is_from_store(item.info) else None
    if table is None or not set(names) <= set(table):
        return [source]

    def open_part(own: np.ndarray) -> Opened:
        part = from_epochs(item[own])
        # The events hold the labels, and the user may have changed those.
        return replace(
            part, metadata=table.iloc[own].drop(columns=[*names, "label"], errors="ignore")
        )

    parts = table[names].astype(str).groupby(names, sort=False).indices
    told = replace(source, subject_from="metadata", part_of=id(item))
    return [
        replace(told, subject=subject, session=session, open=partial(open_part, rows), rows=rows)
        for (subject, session), rows in sorted(parts.items(), key=lambda part: part[1][0])
    ]


def _opener(item: Any, settings: PrepareSettings) -> Callable[[], Opened]:
    refuse_reader_options(settings)
    if isinstance(item, mne.io.BaseRaw | mne.BaseEpochs):
        arrays.check_array_settings(item.info, settings)
    if isinstance(item, mne.io.BaseRaw):
        return lambda: item
    if isinstance(item, mne.BaseEpochs):
        return partial(from_epochs, item)
    x, y = item if isinstance(item, tuple) and len(item) == 2 else (item, None)
    if not hasattr(x, "shape"):
        raise wrong_object("paths, Epochs, Raw, (X, y) or a dict of those by subject", item)
    variables = {"X": arrays.Variable.of(x)} | ({} if y is None else {"y": arrays.Variable.of(y)})
    return partial(arrays.from_variables, variables, settings.model_copy(update={"variable": None}))


def _from_paths(given: list[Any], settings: PrepareSettings) -> list[Source]:
    pattern = compile_pattern(settings.pattern) if settings.pattern else None
    found: list[Path] = []
    for item in given:
        for root in discover.expand(item):
            if settings.reader == "cichy":
                found += cichy.find_sessions(root)
            else:
                found += discover.recordings_in(root, derivatives=pattern is not None)
    paths = list(dict.fromkeys(found))
    matches = {path: pattern.search(path.as_posix()) for path in paths} if pattern else {}
    if unmatched := [path for path, match in matches.items() if match is None]:
        # A later part of a split file need not match where its first part does.
        paths = [path for path in paths if matches[path]]
        warn(
            f"Left out {len(unmatched)} files that do not match the pattern: "
            f"{listing(unmatched, 3)}."
        )
    paths = discover.drop_scoring_files(discover.drop_later_parts(paths))
    parents = list({path.parent: path for path in paths}.values())
    sources = []
    for path in paths:
        found_by_pattern = match.groupdict() if (match := matches.get(path)) else {}
        named = {key: value for key, value in found_by_pattern.items() if value}
        subject, told_by = infer_subject(path, parents)
        if "subject" in named:
            subject, told_by = named.pop("subject"), "pattern"
        session = named.pop("session", stem(path))
        fields = {k: v for k, v in bids_entities(path).items() if k != "sub"} | named
        source = Source(
            subject or "01", session, partial(open_file, path, settings), told_by, path, fields
        )
        sources += _by_listed_subject(source, path)
    return sources


def _by_listed_subject(source: Source, path: Path) -> list[Source]:
    """Split an array file that gives each trial's subject."""
    if path.suffix.lower() not in arrays.SUFFIXES:
        return [source]
    with naming(source.name):
        check_readable(path)
        variables = arrays.list_variables(path)
        listed = next((variables[k] for k in ("subject", "subjects") if k in variables), None)
        if listed is None:
            return [source]
        names = np.array(arrays.as_names("subject", listed.read()))

    def open_part(own: np.ndarray) -> Opened:
        whole = source.open()
        if len(names) == 1:
            return whole
        if not isinstance(whole, Epoched) or whole.n_trials != len(names):
            raise MegjaxError(f"It lists {len(names)} subjects. Expected one, or one a trial.")
        labels = whole.labels and [whole.labels[row] for row in own]
        return replace(
            whole, n_trials=len(own), read=lambda rows: whole.read(own[rows]), labels=labels
        )

    parts = {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}
    told = replace(source, subject_from="file contents")
    return [replace(told, subject=k, rows=v, open=partial(open_part, v)) for k, v in parts.items()]


def _filter(sources: list[Source], settings: PrepareSettings) -> list[Source]:
    def value(source: Source, key: str) -> str | None:
        own = {"subject": source.subject, "ses": source.session} | source.fields
        return own.get(key)

    excluded = {name.removeprefix("sub-") for name in settings.exclude or ()}
    if absent := excluded - {source.subject.removeprefix("sub-") for source in sources}:
        warn(f"exclude names {listing(sorted(absent))}, but no recording is of such a subject.")
    wanted = {"subject": settings.subjects, "ses": settings.sessions, "task": settings.tasks}
    wanted |= {"run": settings.runs}
    wanted |= {k: v for k, v in settings.where.items() if any(k in s.fields for s in sources)}
    for key, names in wanted.items():
        if names is None or not sources:
            continue
        # In BIDS, run 1 and run 01 are the same.
        plain = (lambda name: name.lstrip("0")) if key == "run" else str
        present = {plain(found) for source in sources if (found := value(source, key))}
        chosen = [
            plain(name.removeprefix(f"{key[:3]}-")) if name not in present else name
            for name in names
        ]
        for name in chosen:
            check_choice({"ses": "session"}.get(key, key), name, sorted(present))
        sources = [s for s in sources if (found := value(s, key)) and plain(found) in chosen]
    return [source for source in sources if source.subject.removeprefix("sub-") not in excluded]


def _with_unique_sessions(sources: list[Source]) -> list[Source]:
    """Where one subject's files share a name, their folders tell them apart."""
    counts = Counter((source.subject, source.session) for source in sources)
    unique = []
    for source in sources:
        key = source.subject, source.session
        if counts[key] > 1 and source.path is not None:
            twins = [s.path for s in sources if (s.subject, s.session) == key and s.path]
            common = os.path.commonpath([twin.parent for twin in twins])
            source = replace(source, session=source.path.relative_to(common).as_posix())
        unique.append(source)
    return unique
