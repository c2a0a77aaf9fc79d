"""Finding a recording's events, wherever the lab keeps them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from megjax.data import discover
from megjax.data.options import PrepareSettings
from megjax.data.readers.base import Epoched
from megjax.data.tables import column_key, plain_value, read_table
from megjax.errors import MegjaxError, check_choice, listing

_NOT_EVENTS = re.compile(r"bad|edge|new segment", re.IGNORECASE)


@dataclass(frozen=True)
class Events:
    """Candidate trials. `position` is a sample of a Raw from its first, or a row of Epoched."""

    position: np.ndarray
    names: list[Any]
    aliases: list[Any]
    columns: pd.DataFrame
    origin: str
    duration: np.ndarray | None = None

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
    if wanted in ("auto", "file") and path is not None and (sidecar := _find_sidecar(path)):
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


def _listed(events: Events) -> list[tuple[float, Any]]:
    return list(zip(events.position.tolist(), events.names, strict=True))


def _find_sidecar(path: Path) -> Path | None:
    recording = path.parent if discover.is_bti(path) and "_meg" in path.parent.name else path
    full = re.sub(r"_split-\d+", "", discover.stem(recording))
    short = re.sub(r"[-_](raw|meg|eeg|ieeg)$", "", full)
    # Processed copies share the events of the original.
    bases = dict.fromkeys([full, short, re.sub(r"_proc-[A-Za-z0-9]+", "", short)])
    endings = ("_events.tsv", "-eve.fif", "_eve.fif", "-eve.fif.gz")
    candidates = [recording.with_name(base + ending) for ending in endings for base in bases]
    if (located := discover.bids_path(path)) is not None:
        inherited = located.find_matching_sidecar("events", ".tsv", on_error="ignore")
        candidates += [Path(inherited)] if inherited else []
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _of_triggers(raw: mne.io.BaseRaw, settings: PrepareSettings) -> Events:
    stims = [raw.ch_names[i] for i in mne.pick_types(raw.info, stim=True, exclude=())]
    if settings.stim_channel is not None:
        check_choice("stim_channel", settings.stim_channel, [*stims, *raw.ch_names])
    # Neuromag's summed channel repeats what its single lines carry.
    summed = [name for name in ("STI101", "STI 014", "STI014") if name in stims]
    found = {}
    for name in [settings.stim_channel] if settings.stim_channel else summed[:1] or stims:
        line = mne.io.RawArray(
            raw.get_data([name]), mne.create_info([name], raw.info["sfreq"], "stim")
        )
        try:
            # Neuromag stores codes above 32767 as negative numbers.
            options = {
                "min_duration": settings.min_duration,
                "uint_cast": line.get_data().min() < 0,
            }
            found[name] = mne.find_events(line, name, **options, verbose="error")
        except ValueError as error:
            raise MegjaxError(
                f"The trigger channel {name} steps through codes one sample apart. Ignore such "
                "steps with min_duration, in seconds."
            ) from error
    active = {name: events for name, events in found.items() if len(events)}
    if len(active) > 1 and (asked := {str(code) for _, code in requested(settings)}):
        active = {k: v for k, v in active.items() if asked & set(v[:, 2].astype(str))} or active
    if len(active) > 1 and settings.window is None:
        raise MegjaxError(f"It has triggers on {listing(active)}. Choose one with stim_channel=.")
    name, events = next(iter(active.items()), ("", np.zeros((0, 3), int)))
    return Events.plain(events[:, 0], events[:, 2].tolist(), f"trigger channel {name}")


def _of_annotations(raw: mne.io.BaseRaw, _: PrepareSettings) -> Events:
    marks = raw.annotations[[not _NOT_EVENTS.match(text) for text in raw.annotations.description]]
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
    table = table.reset_index(drop=True)
    if "trial_type" in table:
        is_mark = table["trial_type"].astype(str).str.match(_NOT_EVENTS)
        table = table[~is_mark].reset_index(drop=True)
    blank = pd.Series([None] * len(table), dtype=object)
    types, values = (table.get(name, blank) for name in ("trial_type", "value"))
    has_many_values = (values.groupby(types).nunique() > 1).any()
    names, aliases = (values, types) if types.isna().all() or has_many_values else (types, values)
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
    return Events(onset, names.tolist(), aliases.tolist(), columns, origin, duration)


def find_column(columns: pd.DataFrame, name: str) -> pd.Series:
    by_key = {column_key(column): column for column in columns}
    if name not in columns and column_key(name) not in by_key:
        check_choice("column", name, list(columns))
    return columns[name if name in columns else by_key[column_key(name)]]
