"""Annotations that describe a recording and are no events: bad segments, breaks and notes.

A break is a place where two samples follow each other in the file, but did not in time.
"""

import re

import mne
import numpy as np

from megjax.ingest.options import PrepareSettings

# The words of MNE, EEGLAB, ERPLAB, BrainVision and EGI for a break.
_BREAK = re.compile(
    r"EDGE|(?i:edge(?![a-z])|bad[ _]boundary$|(comment/)?boundary$|new segment|dc correction)"
    r"|-99(\.0)?$|epoc$"
)
# MNE takes all that starts with "bad" for a bad segment, but a badger is a class.
_BAD = re.compile(r"BAD|(?i:bad(?![a-z]))")
_NOTE = re.compile(r"(Time 0|SyncStatus)/|Comment/(ControlBox|actiCAP|Buffer Overflow)|tim0$")


def is_break(description: str, settings: PrepareSettings) -> bool:
    return bool(_BREAK.match(description)) and description not in settings.requested_codes


def is_bad(description: str, settings: PrepareSettings) -> bool:
    is_span = _BAD.match(description) and not _BREAK.match(description)
    return bool(is_span) and description not in settings.requested_codes


def is_mark(description: str, settings: PrepareSettings) -> bool:
    """Whether an annotation is no event. Any that `events` names is an event."""
    is_known = any(pattern.match(description) for pattern in (_BREAK, _BAD, _NOTE))
    return is_known and description not in settings.requested_codes


def has_breaks(raw: mne.io.BaseRaw) -> bool:
    return any(map(_BREAK.match, raw.annotations.description))


def extras_of(marks: mne.Annotations) -> list[dict[str, float]]:
    """What the EDF+D reader noted on each annotation. MNE keeps such notes from version 1.10."""
    return list(getattr(marks, "extras", [{}] * len(marks)))


def add_breaks(raw: mne.io.BaseRaw, seconds: np.ndarray, gaps: np.ndarray | None = None) -> None:
    """Mark breaks at these times from the first sample, each with the seconds that it skips."""
    inside = (seconds > 0) & (seconds < raw.duration)
    onsets = seconds[inside] + raw.first_time
    notes = {} if gaps is None else {"extras": [{"gap": float(gap)} for gap in gaps[inside]]}
    if len(onsets):
        raw.annotations.append(onsets, 0 * onsets, ["boundary"] * len(onsets), **notes)


def break_samples(raw: mne.io.BaseRaw, settings: PrepareSettings) -> np.ndarray:
    """The first sample after each break. A break's duration is time that the file lacks."""
    marks = raw.annotations
    onsets = marks.onset[[is_break(text, settings) for text in marks.description]]
    # EEGLAB puts a break midway between two samples, and the others on the second.
    samples = np.unique(np.ceil(onsets * raw.info["sfreq"] - raw.first_samp - 0.25).astype(int))
    return samples[(samples > 0) & (samples < raw.n_times)]


def without_gaps(raw: mne.io.BaseRaw, seconds: np.ndarray) -> np.ndarray:
    """Seconds in the data, for seconds on the clock. A time within a gap gives the gap's place.

    Only EDF+D counts its events by the clock. Its reader notes each gap's length on the break.
    """
    marks = raw.annotations
    for onset, extras in zip(marks.onset - raw.first_time, extras_of(marks), strict=True):
        if "gap" in extras:
            seconds = seconds - np.clip(seconds - onset, 0, extras["gap"])
    return seconds


def is_in_gap(raw: mne.io.BaseRaw, seconds: np.ndarray) -> np.ndarray:
    """Whether each time on the clock passed while nothing was recorded."""
    half = 0.5 / raw.info["sfreq"]
    return without_gaps(raw, seconds + half) - without_gaps(raw, seconds) < half / 2


def bad_segments(raw: mne.io.BaseRaw, settings: PrepareSettings) -> mne.Annotations:
    return raw.annotations[[is_bad(text, settings) for text in raw.annotations.description]]


def keep_only_marks(raw: mne.io.BaseRaw, settings: PrepareSettings) -> None:
    """Leave the annotations that MNE's filters and ICA should heed, in the words that they know."""
    own, breaks = raw.annotations, break_samples(raw, settings)
    is_kept = is_mark if settings.is_format_1 else is_bad
    own.delete([i for i, text in enumerate(own.description) if not is_kept(text, settings)])
    if settings.is_format_1:
        return
    onsets = breaks / raw.info["sfreq"] + raw.first_time
    # Filters already stop at a pause that the reader filled with zeros, and fail on a second edge.
    half = 0.5 / raw.info["sfreq"]
    for mark in own:
        if mark["description"].upper().startswith("BAD_ACQ_SKIP"):
            stop = mark["onset"] + mark["duration"]
            onsets = onsets[(onsets < mark["onset"] - half) | (onsets > stop + half)]
    own.append(onsets, 0 * onsets, ["EDGE boundary"] * len(onsets))
