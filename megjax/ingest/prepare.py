"""`prepare`: from recordings to a store."""

from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import psutil

from megjax import files
from megjax.errors import MegjaxError
from megjax.files import PathLike
from megjax.ingest.checks import check_entries
from megjax.ingest.label_table import LabelTable
from megjax.ingest.labels import ChosenTrials, select_trials
from megjax.ingest.options import RECORDING_CHOICE, PrepareSettings
from megjax.ingest.preprocess import drop_outside, preprocess
from megjax.ingest.readers import strict_reading
from megjax.ingest.readers.base import Epoched, Opened, naming
from megjax.ingest.sources import Source, find_sources
from megjax.ingest.survey import survey
from megjax.ingest.workers import map_recordings
from megjax.progress import progress_bar
from megjax.settings import clauses, differences, read_config
from megjax.store.layout import Layout
from megjax.store.reader import Store, open_store
from megjax.store.summary import Entry, summarize
from megjax.store.writer import Recording, StoreWriter, creating, extending

_MAX_JOBS = 4
# Working on a recording takes about this many times its size as float64.
_MEMORY_FACTOR = 3


def prepare(
    sources: Any,
    out: PathLike,
    *,
    config: str | Path | None = None,
    append: bool = False,
    jobs: int | None = None,
    **settings: Any,
) -> Store:
    """Filter and cut recordings, and write their trials to a store.

    Parameters
    ----------
    sources : path | list | dict
        Files, folders or globs; or Epochs, Raw or ``(X, y)``; or those by subject, in a dict.
    out : path
        The new store. If an earlier call was stopped, its finished recordings are reused.
    config : str | path | None
        A data set's config, such as "datasets/camcan", whose ``[prepare]`` table holds settings.
    append : bool
        Add the recordings to the store at `out`, with its settings.
    jobs : int | None
        Files to work on at once, each in a process. By default up to 4, as cores and memory allow,
        where the work takes longer than starting them.
    **settings
        ``events``, ``picks``, ``tmin``, ``tmax``, ``l_freq``, ``h_freq``, ``notch``,
        ``resample``, ``baseline``, ``reject``, ``sfreq`` and the others in docs/preparing.md.
    """
    if jobs is not None and jobs < 1:
        raise MegjaxError(f"jobs must be 1 or more, not {jobs}.")
    existing = open_store(out) if append else None
    path = existing.path if existing else files.new_path(out)
    layout = existing.layout if existing else None
    return _write(sources, path, _resolve(config, settings, layout), layout, append, jobs)


def prepare_like(sources: Any, out: Path, layout: Layout, subject: str | None) -> Store:
    """A new store with another's channels, times and preprocessing."""
    settings = _resolve(None, {"subject": subject, "pattern": None}, layout)
    return _write(sources, files.new_path(out), settings, layout, append=False, jobs=None)


def _write(
    sources: Any,
    path: Path,
    settings: PrepareSettings,
    layout: Layout | None,
    append: bool,
    jobs: int | None,
) -> Store:
    with strict_reading():
        work = _Work(sources, settings, layout)
        with (extending if append else creating)(path, work.layout) as writer:
            # Another writer may have added to the store before this one got its turn.
            earlier = open_store(path).entries if append else []
            entries = earlier + work.run(writer, earlier, jobs)
            check_entries(entries, settings)
            writer.commit(entries)
    return open_store(path)


def preview(
    sources: Any,
    *,
    config: str | Path | None = None,
    append_to: PathLike | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Check all headers and then all events, write nothing, and return the expected summary.

    Trials that only bad segments and rejection would lose are still counted as kept.
    `append_to` is a store that the recordings are to be added to.
    """
    existing = None if append_to is None else open_store(append_to)
    layout, entries = (existing.layout, existing.entries) if existing else (None, [])
    with strict_reading():
        work = _Work(sources, _resolve(config, settings, layout), layout)
        pending = work.pending(entries)
        with progress_bar("Checking events", len(pending)) as advance:
            for source in pending:
                entries.append(work.expect(source))
                advance()
    check_entries(entries, work.settings)
    return summarize(work.layout, entries)


def _resolve(
    config: str | Path | None, given: dict[str, Any], layout: Layout | None
) -> PrepareSettings:
    tables = {"prepare": {}} if config is None else read_config(config)
    if set(tables) != {"prepare"}:
        raise MegjaxError(f"{config} must hold the one table [prepare], but has {list(tables)}.")
    stored = layout.preprocessing if layout else {}
    free = (*RECORDING_CHOICE, "table")
    inherited = {key: value for key, value in stored.items() if key == "pattern" or key not in free}
    settings = PrepareSettings.parse(inherited | tables["prepare"] | given)
    changes = [c for c in differences(stored, settings.given()) if c.key not in free]
    if layout and changes:
        raise MegjaxError(f"Cannot add to a store with other settings: {clauses(changes)}.")
    return settings


def _report(source: Source, chosen: ChosenTrials) -> dict[str, Any]:
    return {
        "source": source.path and str(source.path),
        "subject_from": source.subject_from,
        "events_from": chosen.events.origin,
        "label_column": chosen.events.column,
        "matched": sorted(set(chosen.matched)),
        "dropped": [[label, reason, count] for (label, reason), count in chosen.dropped.items()],
    }


class _Work:
    """Recordings whose headers have all been checked."""

    def __init__(self, given: Any, settings: PrepareSettings, layout: Layout | None) -> None:
        self.settings = settings
        self.sources = find_sources(given, settings)
        self.table = LabelTable.read(settings)
        if self.table is not None:
            self.table.check_owners(self.sources)
        self._largest = 1
        self.layout: Layout = survey(self.sources, settings, layout, self._inspect)

    def _inspect(self, source: Source, opened: Opened) -> None:
        """Note a recording's size, and check its labels unless that means reading its triggers."""
        is_cut = isinstance(opened, Epoched)
        n_values = opened.info["nchan"] * opened.n_times * (opened.n_trials if is_cut else 1)
        self._largest = max(self._largest, 8 * int(n_values))
        if is_cut or "stim" not in opened or self.table is not None:
            select_trials(source, opened, self.settings, self.table)

    def run(self, writer: StoreWriter, earlier: list[Entry], jobs: int | None) -> list[Entry]:
        """Write the recordings that are not yet written, and return the new entries in order."""
        pending = {(source.subject, source.session): source for source in self.pending(earlier)}
        done = {
            names: entry
            for names, source in pending.items()
            if (entry := writer.find(*names)) and self._is_current(entry, source)
        }
        left = [source for names, source in pending.items() if names not in done]
        stamps = {(source.subject, source.session): self._stamp(source) for source in left}
        cut = partial(_cut, self.layout, self.settings, self.table)
        with progress_bar("Preparing", len(left)) as advance:
            for recording in map_recordings(cut, left, jobs or self._most_jobs(), jobs is None):
                names = recording.subject, recording.session
                recording.report["stamp"] = stamps[names]
                done[names] = writer.add(recording)
                del recording  # Or it would be held while the next is cut.
                advance()
        return [done[names] for names in pending]

    def _most_jobs(self) -> int:
        by_memory = psutil.virtual_memory().available // (_MEMORY_FACTOR * self._largest)
        return int(np.clip(by_memory, 1, min(_MAX_JOBS, joblib.cpu_count())))

    def expect(self, source: Source) -> Entry:
        """The entry that a recording would get, as far as its events tell."""
        with naming(source.name):
            opened = source.open()
            chosen = select_trials(source, opened, self.settings, self.table)
            if not isinstance(opened, Epoched):
                drop_outside(opened, chosen, self.layout, self.settings)
        names = {"subject": source.subject, "session": source.session}
        return {**names, "labels": chosen.labels, "report": _report(source, chosen)}

    def pending(self, earlier: list[Entry]) -> list[Source]:
        """The recordings that a store with these entries lacks."""
        taken = {(entry["subject"], entry["session"]): entry for entry in earlier}
        pending = []
        for source in self.sources:
            twin = taken.get((source.subject, source.session))
            if twin is not None and self._is_current(twin, source):
                continue
            if earlier and not source.has_subject:
                raise MegjaxError(f"Nothing tells whose {source.name} is. Give subject=.")
            if twin is not None:
                raise MegjaxError(
                    f"The store already has another recording {source.session!r} of subject "
                    f"{source.subject!r}. Give {source.name} another subject or file name."
                )
            pending.append(source)
        return pending

    def _stamp(self, source: Source) -> list[Any] | None:
        rows = self.table and files.digest(self.table.own_rows(source).to_dict("records"))
        return None if (stamp := source.stamp()) is None else [*stamp, rows]

    def _is_current(self, entry: Entry, source: Source) -> bool:
        return (stamp := self._stamp(source)) is not None and entry["report"].get("stamp") == stamp


def _cut(
    layout: Layout, settings: PrepareSettings, table: LabelTable | None, source: Source
) -> Recording:
    with naming(source.name, "prepare"):
        opened = source.open()
        chosen = select_trials(source, opened, settings, table)
        trials, notes = preprocess(opened, chosen, layout, settings)
    names, report = (source.subject, source.session), _report(source, chosen) | notes
    return Recording(*names, trials, chosen.labels, chosen.metadata(), report)
