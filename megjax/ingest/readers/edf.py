"""What MNE leaves out of EDF and BDF files: gaps, and files of annotations alone."""

import os
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError
from megjax.ingest import marks
from megjax.ingest.cells import plain_value
from megjax.ingest.readers.formats import first_bytes

SUFFIXES = (".edf", ".bdf")
_ANNOTATION_SIGNALS = ("EDF Annotations", "BDF Annotations")
# A time-stamped annotation list: an onset, perhaps a duration, and any number of texts.
_TAL = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)\x14\x00")
_DAY = 24 * 3600


@dataclass(frozen=True)
class Header:
    """The fields of an EDF or BDF header that matter here."""

    path: Path
    start: str
    is_discontinuous: bool
    n_records: int
    record_seconds: float
    labels: list[str]
    n_samples: np.ndarray
    is_rescaled: np.ndarray

    @classmethod
    def read(cls, path: Path) -> Self:
        with path.open("rb") as file:
            fixed = file.read(256).decode("latin-1").replace("\0", " ")
            count = int(fixed[252:])
            rest = file.read(256 * count).decode("latin-1").replace("\0", " ")

        def field(offset: int, width: int) -> list[str]:
            starts = range(offset * count, (offset + width) * count, width)
            return [rest[start : start + width].strip() for start in starts]

        return cls(
            path,
            start=fixed[168:184],
            is_discontinuous=fixed[195:197] == "+D",
            n_records=int(fixed[236:244]),
            record_seconds=float(fixed[244:252]),
            labels=field(0, 16),
            n_samples=np.array(field(216, 8), int),
            is_rescaled=np.array(field(104, 8)) != np.array(field(120, 8)),
        )

    @property
    def has_signals(self) -> bool:
        return bool(set(self.labels) - set(_ANNOTATION_SIGNALS))

    @property
    def size(self) -> int:
        return 256 * (len(self.labels) + 1)

    @property
    def record_ends(self) -> np.ndarray:
        """Where each signal's bytes end within a record."""
        return np.cumsum(self.n_samples) * (3 if self.path.suffix.lower() == ".bdf" else 2)

    def annotation_bytes(self) -> list[bytes]:
        """For each record, the bytes of its annotation signals."""
        ends = self.record_ends
        is_text = np.repeat(np.isin(self.labels, _ANNOTATION_SIGNALS), np.diff(ends, prepend=0))
        data = np.memmap(self.path, np.uint8, "r", offset=self.size)
        records = data[: len(data) - len(data) % ends[-1]].reshape(-1, ends[-1])
        return [record.tobytes() for record in records[:, is_text]] if is_text.any() else []

    def annotations(self) -> tuple[np.ndarray, pd.DataFrame]:
        """When each record starts, and the annotations, in seconds from the first record."""
        starts, rows = [], []
        for content in self.annotation_bytes():
            lists = _TAL.findall(content)
            starts.append(float(lists[0][0]) if lists else np.nan)
            for onset, duration, texts in lists:
                for text in filter(None, texts.split(b"\x14")):
                    # MNE writes an annotation's channel after two at signs.
                    name = text.decode(_encoding(text)).partition("@@")[0]
                    rows.append((float(onset) - starts[0], float(duration or 0), name))
        table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])
        return np.array(starts) - (starts[0] if starts else 0), table


def _encoding(content: bytes) -> str:
    """The standard asks for UTF-8, but many systems write Latin-1."""
    try:
        content.decode()
    except UnicodeDecodeError:
        return "latin1"
    return "utf8"


def read_edf(read: partial[Any], path: Path) -> mne.io.BaseRaw:
    is_bdf = first_bytes(path, 8) == b"\xffBIOSEMI"
    if is_bdf and path.suffix.lower() == ".edf":
        raise MegjaxError("It is a BDF file, with samples of 24 bits. Rename it to end in .bdf.")
    header = Header.read(path)
    if not header.has_signals:
        raise MegjaxError(
            "It holds only annotations, and no signals. Give the recording that it labels, and "
            "keep this file beside it under a name that starts in the same way."
        )
    options: dict[str, Any] = {"encoding": _encoding(b"".join(header.annotation_bytes()))}
    # MNE cuts the decimals off a trigger channel, so a code that is stored as 0.99998 is lost.
    is_trigger = np.isin(np.strings.lower(header.labels), ("status", "trigger"))
    is_fragile = header.is_rescaled & (header.n_samples == header.n_samples[0])
    is_read_as_signal = path.suffix.lower() == ".edf" and is_fragile[is_trigger].all()
    options |= {"stim_channel": None} if is_read_as_signal else {}
    with warnings.catch_warnings():
        # A recording that was not closed has -1 records in its header, or too few. None is lost.
        if header.n_records * header.record_ends[-1] <= path.stat().st_size - header.size:
            warnings.filterwarnings("ignore", "Number of records from the header")
        if header.is_discontinuous:
            warnings.filterwarnings("ignore", r"(Omitted|Limited) \d+ annotation")
        raw = read(path, **options | read.keywords)
    if is_read_as_signal and "stim_channel" not in read.keywords:
        triggers = set(np.array(header.labels)[is_trigger]) & set(raw.ch_names)
        raw.set_channel_types(dict.fromkeys(triggers, "stim"), on_unit_change="ignore")
    return raw


def mark_gaps(raw: mne.io.BaseRaw, path: Path) -> None:
    """MNE joins the records of EDF+D, but leaves the annotations at their times on the clock."""
    header = Header.read(path)
    if not header.is_discontinuous:
        return
    starts, table = header.annotations()
    gaps = np.diff(starts) - header.record_seconds
    after = np.flatnonzero(gaps > 0.5 / raw.info["sfreq"])
    if not len(after):
        return
    length = len(starts) * header.record_seconds
    as_read = np.sort(table["onset"][table["onset"] <= length].to_numpy(float)).clip(0)
    found = raw.annotations.onset
    is_untouched = len(found) == len(as_read) and np.allclose(found, as_read, atol=1e-3)
    if not (is_untouched and np.isclose(raw.duration, length, atol=0.1)):
        if marks.has_breaks(raw):
            return
        raise MegjaxError(
            f"It comes from {path}, an EDF+D file with gaps that MNE does not heed, and has been "
            'changed since. Give the path of the file, or annotate each gap as "boundary".'
        )
    if not hasattr(raw.annotations, "extras"):
        raise MegjaxError(
            f"{path} is an EDF+D file with gaps, which needs MNE 1.10 or newer. Upgrade it with "
            "`pip install --upgrade mne`."
        )
    raw.set_annotations(None)
    marks.add_breaks(raw, (after + 1) * header.record_seconds, gaps[after])
    onsets, durations = table[["onset", "duration"]].to_numpy(float).T
    first, last = marks.without_gaps(raw, onsets), marks.without_gaps(raw, onsets + durations)
    is_lost = marks.is_in_gap(raw, onsets) & (last <= first)
    extras = [{"in_gap": 1} if lost else {} for lost in is_lost]
    raw.annotations.append(first, last - first, table["trial_type"].tolist(), extras=extras)


def is_scoring(path: Path) -> bool:
    """Whether a file holds annotations alone, as a hypnogram does."""
    try:
        return path.suffix.lower() in SUFFIXES and not Header.read(path).has_signals
    except (OSError, ValueError):  # Opening it as a recording will name the fault.
        return False


def _shared_length(one: Path, other: Path) -> int:
    """How far two names agree, or -1 if they part within a number, as night1 and night10 do."""
    length = len(os.path.commonprefix([one.stem, other.stem]))  # noqa: RUF071
    before = one.stem[:length][-1:].isdigit()
    digits = [path.stem[length : length + 1].isdigit() for path in (one, other)]
    return -1 if all(digits) or (before and any(digits)) else length


@lru_cache(maxsize=8)
def _pair_up(paths: tuple[Path, ...]) -> dict[Path, Path]:
    """For each scoring file of a folder, the one recording whose name agrees furthest with its."""
    scorings = set(filter(is_scoring, paths))
    pairs = {}
    for scoring in sorted(scorings):
        lengths = {path: _shared_length(scoring, path) for path in paths if path not in scorings}
        longest = max(lengths.values(), default=-1)
        found = [path for path, length in lengths.items() if length == longest >= 0]
        if len(found) == 1 and (longest > 0 or _delay(scoring, found[0]) == 0):
            pairs[scoring] = found[0]
    return pairs


def scored_recordings(folder: Path) -> dict[Path, Path]:
    """The recording that each scoring file in a folder belongs to."""
    return _pair_up(tuple(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES))


def find_scoring(recording: Path) -> Path | None:
    if recording.suffix.lower() not in SUFFIXES:
        return None
    found = [path for path, own in scored_recordings(recording.parent).items() if own == recording]
    if len(found) > 1:
        raise MegjaxError(
            f"Both {found[0].name} and {found[1].name} hold annotations for {recording.name}. "
            "Move one away, or give the events with table=."
        )
    return found[0] if found else None


def _delay(scoring: Path, recording: Path) -> float:
    """The seconds by which a scoring starts later. Dates are often removed, so times decide."""
    own, other = (re.findall(r"\d+", Header.read(p).start[8:]) for p in (scoring, recording))
    if len(own) != 3 or len(other) != 3:
        return 0.0
    seconds = (np.array(own, int) - np.array(other, int)) @ [3600, 60, 1]
    return float((seconds + _DAY / 2) % _DAY - _DAY / 2)


def read_scoring(scoring: Path, recording: Path) -> pd.DataFrame:
    """A scoring file as a table of events, with onsets from the start of the recording."""
    _, table = Header.read(scoring).annotations()
    table["onset"] += _delay(scoring, recording)
    return table.assign(trial_type=table["trial_type"].astype(object).map(plain_value))
