"""Finding a recording's events, wherever the lab keeps them."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, listing, warn
from megjax.ingest import discover
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import Epoched
from megjax.ingest.tables import column_key, plain_value, read_table

# MNE takes all that starts with "bad" or "edge" for a mark, but a badger is a class.
_MARK = re.compile(r"BAD|EDGE|(?i:(bad|edge)(?![a-z])|new segment)")


@dataclass(frozen=True)
class Events:
    """Candidate trials. `position` is a sample of a Raw from its first, or a row of Epoched."""

    position: np.ndarray
    names: list[Any]
    aliases: list[Any]
    columns: pd.DataFrame
    origin: str
    duration: np.ndarray | None = None
    # From a table: the column that was taken for the names, and its rows that mark bad segments.
    column: str | None = None
    marks: mne.Annotations | None = None

    @classmethod
    def plain(cls, position: Any, names: list[Any], origin: str, duration: Any = None) -> "Events":
        columns = pd.DataFrame(index=range(len(names)))
        return cls(
            np.asarray(position, float), names, [None] * len(names), columns, origin, duration
        )


def of_epoched(trials: Epoched) -> Events:
    blank = [None] * trials.n_trials
    plain = Events.plain(np.arange(trials.n_trials), trials.labels or blank, "trials")
    columns = plain.columns if trials.metadata is None else trials.metadata.reset_index(drop=True)
    return replace(plain, aliases=trials.codes or blank, columns=columns)


def of_raw(raw: mne.io.BaseRaw, path: Path | None, settings: PrepareSettings) -> Events:
    """An events file beside the recording comes first, and then triggers or annotations."""
    wanted = settings.events_from
    if wanted == "auto" and settings.stim_channel:
        wanted = "trigger"
    if wanted in ("auto", "file") and path is not None and (sidecar := discover.events_file(path)):
        if sidecar.suffix == ".tsv":
            return of_table(read_table(sidecar), raw, sidecar.name, settings)
        events = mne.read_events(sidecar)
        return Events.plain(events[:, 0] - raw.first_samp, events[:, 2].tolist(), sidecar.name)
    finders = {"trigger": _of_triggers, "annotations": _of_annotations}
    found = [find(raw, settings) for name, find in finders.items() if wanted in ("auto", name)]
    found = [events for events in found if events.names]
    if len(found) > 1 and settings.window is not None:
        found = found[1:]  # Only annotations last for a span.
    if len(found) > 1:
        asked = {str(code) for _, code in requested(settings)}
        found = [events for events in found if asked & set(map(str, events.names))] or found
    if len(found) > 1 and _listed(found[0]) != _listed(found[1]):
        triggers, annotations = (listing(dict.fromkeys(events.names), 5) for events in found)
        raise MegjaxError(
            f"It has both triggers ({triggers}) and annotations ({annotations}). Choose with "
            'events=, or with events_from="trigger" or "annotations".'
        )
    return found[0] if found else Events.plain([], [], "nothing")


def requested(settings: PrepareSettings) -> list[tuple[Any, Any]]:
    """Pairs of a class and one of its names or codes. None keeps the event's own name."""
    if isinstance(settings.events, dict):
        return [(name, code) for name, codes in settings.events.items() for code in codes]
    return [(None, code) for code in settings.events or ()]


def is_mark(description: str, settings: PrepareSettings) -> bool:
    """Whether an annotation describes the recording, and is no event."""
    is_asked = any(code == description for _, code in requested(settings))
    return bool(_MARK.match(description)) and not is_asked


def _listed(events: Events) -> list[tuple[float, Any]]:
    return list(zip(events.position.tolist(), events.names, strict=True))


def _of_triggers(raw: mne.io.BaseRaw, settings: PrepareSettings) -> Events:
    stims = [raw.ch_names[i] for i in mne.pick_types(raw.info, stim=True, exclude=())]
    if settings.stim_channel is not None:
        check_choice("stim_channel", settings.stim_channel, [*stims, *raw.ch_names])
    # Neuromag's summed channel repeats what its single lines carry.
    summed = [name for name in ("STI101", "STI 014", "STI014") if name in stims]
    names = [settings.stim_channel] if settings.stim_channel else summed[:1] or stims
    found = {name: _read_trigger_line(raw, name, settings) for name in names}
    active = {name: events for name, events in found.items() if len(events)}
    if len(active) > 1 and (asked := {str(code) for _, code in requested(settings)}):
        active = {k: v for k, v in active.items() if asked & set(v[:, 2].astype(str))} or active
    if len(active) > 1 and settings.window is None:
        raise MegjaxError(f"It has triggers on {listing(active)}. Choose one with stim_channel=.")
    name, events = next(iter(active.items()), ("", np.zeros((0, 3), int)))
    return Events.plain(events[:, 0], events[:, 2].tolist(), f"trigger channel {name}")


def _read_trigger_line(raw: mne.io.BaseRaw, name: str, settings: PrepareSettings) -> np.ndarray:
    values = raw.get_data([name])
    line = mne.io.RawArray(values, mne.create_info([name], raw.info["sfreq"], "stim"))
    # Neuromag stores codes above 32767 as negative numbers.
    options = {"min_duration": settings.min_duration, "uint_cast": values.min() < 0}
    find = partial(mne.find_events, line, name, **options, verbose="error")
    try:
        events = find(consecutive=settings.consecutive or "increasing")
    except ValueError as error:
        raise MegjaxError(
            f"The trigger channel {name} steps through codes one sample apart. Ignore such "
            "steps with min_duration, in seconds."
        ) from error
    steps = find(consecutive=True, shortest_event=1)
    wanted = [str(code) for _, code in requested(settings)] or events[:, 2].astype(str)
    missed = ~np.isin(steps[:, 0], events[:, 0]) & np.isin(steps[:, 2].astype(str), wanted)
    if missed.any():
        warn(
            f"{missed.sum()} triggers on {name} of {raw.filenames[0] or 'a recording'} follow a "
            "higher code with no return to 0, and are left out. If they are events, and not the "
            "ends of button presses, set consecutive=true."
        )
    return np.asarray(events)


def _of_annotations(raw: mne.io.BaseRaw, settings: PrepareSettings) -> Events:
    marks = raw.annotations[[not is_mark(text, settings) for text in raw.annotations.description]]
    # A Raw's annotations count from the start of the acquisition, and not from its first sample.
    position = np.round(marks.onset * raw.info["sfreq"]) - raw.first_samp
    names = [plain_value(str(text)) for text in marks.description]
    return Events.plain(
        position, names, "annotations", np.round(marks.duration * raw.info["sfreq"])
    )


def of_table(
    table: pd.DataFrame, raw: mne.io.BaseRaw, origin: str, settings: PrepareSettings
) -> Events:
    """Events from a table with onsets, in seconds from the recording's first sample."""
    if "onset" not in table:
        raise MegjaxError(f"{origin} needs a column 'onset', but has {listing(table.columns)}.")
    table, marks = _split_off_marks(table, settings)
    blank = pd.Series([None] * len(table), dtype=object)
    types, values = (table.get(name, blank) for name in ("trial_type", "value"))
    is_by_value = types.isna().all() or (values.groupby(types).nunique() > 1).any()
    names, aliases = (values, types) if is_by_value else (types, values)
    if "label" in table:
        names, aliases = table["label"], blank
    elif names.isna().all() and settings.label is None and len(table):
        raise MegjaxError(
            f"{origin} has no labels in a column label, trial_type or value. Choose one of "
            f"{listing(table.columns)} with label=."
        )
    onset, duration = (
        np.round(table.get(k, blank).to_numpy(float, na_value=np.nan) * raw.info["sfreq"])
        for k in ("onset", "duration")
    )
    columns = table.drop(columns=["onset", "subject", "session", "file"], errors="ignore")
    column = names.name if settings.label is None else None
    return Events(onset, names.tolist(), aliases.tolist(), columns, origin, duration, column, marks)


def _split_off_marks(
    table: pd.DataFrame, settings: PrepareSettings
) -> tuple[pd.DataFrame, mne.Annotations]:
    cells = table.reindex(columns=["label", "trial_type", "onset", "duration"])
    labels, types = (cells[name].map(str) for name in ("label", "trial_type"))
    # A user's own label, such as "bad" beside "good", is a mark only in capitals.
    texts = labels.where([text.startswith(("BAD", "EDGE")) for text in labels], types)
    marked = np.array([is_mark(text, settings) for text in texts], bool)
    if unsure := sorted({text for text in texts[marked] if text.lower() in ("bad", "edge")}):
        warn(
            f"Rows named {listing(unsure)} are taken for bad segments. If they are a class, name "
            "it in events=."
        )
    timed = marked & cells["onset"].notna().to_numpy()
    spans = np.nan_to_num(cells.loc[timed, ["onset", "duration"]].to_numpy(float, na_value=np.nan))
    return table[~marked].reset_index(drop=True), mne.Annotations(*spans.T, texts[timed].tolist())


def find_column(columns: pd.DataFrame, name: str) -> pd.Series:
    by_key = {column_key(column): column for column in columns}
    if name not in columns and column_key(name) not in by_key:
        check_choice("column", name, list(columns))
    return columns[name if name in columns else by_key[column_key(name)]]
