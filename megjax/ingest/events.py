"""Finding a recording's events, wherever the lab keeps them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, listing, warn
from megjax.ingest import sidecars
from megjax.ingest.cells import plain_value
from megjax.ingest.channel_types import misnamed, types_of
from megjax.ingest.marks import extras_of, is_in_gap, is_mark, without_gaps
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers import edf
from megjax.ingest.readers.base import Epoched
from megjax.ingest.tables import column_key, read_table
from megjax.ingest.triggers import Triggers, read_triggers

# Neuromag's and KIT's summed channel repeats what the single lines carry, one bit each.
_SUMMED = ("STI101", "STI 014", "STI014")
_BIT_LINE = re.compile(r"STI ?0(0[1-9]|1[0-6])")


@dataclass(frozen=True)
class Events:
    """Candidate trials.

    `position` is a sample of a Raw from its first, or a row of Epoched. It is NaN for an event with
    no onset, and infinite for one in a gap. `aliases` are second names, such as codes.
    """

    position: np.ndarray
    names: list[Any]
    aliases: list[Any]
    columns: pd.DataFrame
    origin: str
    duration: np.ndarray | None = None
    # The column of a table that was taken for the names.
    column: str | None = None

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
    # BIDS keeps a recording's annotations in its table of events.
    if wanted == "annotations" and path is not None and sidecars.bids_path(path):
        wanted = "file" if sidecars.events_file(path) else wanted
    if wanted in ("auto", "file") and path is not None and (sidecar := sidecars.events_file(path)):
        return _of_file(sidecar, raw, path, settings)
    add_marks_beside(raw, path, settings)
    finders = {"trigger": _of_triggers, "annotations": _of_annotations}
    found = [find(raw, settings) for name, find in finders.items() if wanted in ("auto", name)]
    found = [events for events in found if events.names]
    if len(found) > 1 and settings.window is not None:
        found = found[1:]  # Only annotations last for a span.
    if len(found) > 1:
        asked = settings.requested_codes
        found = [events for events in found if asked & set(map(str, events.names))] or found
    if len(found) > 1 and not _agree(*found):
        triggers, annotations = (listing(dict.fromkeys(events.names), 5) for events in found)
        raise MegjaxError(
            f"It has both triggers ({triggers}) and annotations ({annotations}). Choose with "
            'events=, or with events_from="trigger" or "annotations".'
        )
    if not found and wanted in ("auto", "trigger") and settings.window is None:
        markers = [name for name, kind in misnamed(raw.info).items() if kind == "stim"]
        return _of_lines(raw, markers, settings)
    return found[0] if found else Events.plain([], [], "nothing")


def _agree(triggers: Events, annotations: Events) -> bool:
    """Whether both tell of the same events. EGI's reader annotates every sample of a pulse."""
    pulses, noted = (set(zip(e.position, e.names, strict=True)) for e in (triggers, annotations))
    return pulses == {(at, name) for at, name in noted if (at - 1, name) not in noted}


def _of_file(sidecar: Path, raw: mne.io.BaseRaw, path: Path, settings: PrepareSettings) -> Events:
    if sidecar.suffix == ".tsv":
        return of_table(read_table(sidecar, [settings.label or ""]), raw, sidecar.name, settings)
    if sidecar.suffix.lower() in edf.SUFFIXES:
        return of_table(edf.read_scoring(sidecar, path), raw, sidecar.name, settings)
    try:
        events = mne.read_events(sidecar)
    except Exception as error:
        raise MegjaxError(f"Could not read its events file {sidecar}: {error}") from error
    return Events.plain(events[:, 0] - raw.first_samp, events[:, 2].tolist(), sidecar.name)


def add_marks_beside(raw: mne.io.BaseRaw, path: Path | None, settings: PrepareSettings) -> None:
    """Take the bad segments and breaks of an events.tsv whose events are not wanted."""
    sidecar = None if path is None else sidecars.events_file(path)
    if sidecar is not None and sidecar.suffix == ".tsv":
        try:
            _move_marks(read_table(sidecar), raw, settings)
        except MegjaxError as error:
            warn(f"{error} Any bad segments that it marks are not used.")


def _of_triggers(raw: mne.io.BaseRaw, settings: PrepareSettings) -> Events:
    stims = [name for name, kind in types_of(raw.info).items() if kind == "stim"]
    if settings.stim_channel is not None:
        check_choice("stim_channel", settings.stim_channel, [*stims, *raw.ch_names])
        return _of_lines(raw, [settings.stim_channel], settings)
    is_summed = [name for name in _SUMMED if name in stims][:1]
    # Among sixteen single lines, STI014 is one of them.
    if is_summed == ["STI014"] and "STI013" in stims:
        is_summed = []
    return _of_lines(raw, is_summed or stims, settings)


def _of_lines(raw: mne.io.BaseRaw, names: list[str], settings: PrepareSettings) -> Events:
    """The events of one line of codes, or of several lines that are each on or off."""
    values = dict(zip(names, raw.get_data(names), strict=True)) if names else {}
    found = {k: read_triggers(v, k, raw.info["sfreq"], settings) for k, v in values.items()}
    if len(names) > 1 and all(map(_BIT_LINE.fullmatch, names)) and _are_switches(found):
        summed = sum((v > v.max() / 2) * 2.0 ** (int(k[-2:]) - 1) for k, v in values.items())
        name = f"{names[0]} to {names[-1]}"
        found = {name: read_triggers(np.asarray(summed), name, raw.info["sfreq"], settings)}
    active = {name: line for name, line in found.items() if len(line.codes)}
    asked = settings.requested_codes
    # EGI's reader annotates the lines that are events, and leaves out those of the system.
    annotated = {name: active[name] for name in active if name in raw.annotations.description}
    by_code = {k: line for k, line in active.items() if asked & set(line.codes.astype(str))}
    active = by_code or annotated or active
    is_by_line = not by_code and (len(active) > 1 or bool(annotated or asked & set(active)))
    is_by_line = is_by_line and _are_switches(active) and settings.stim_channel is None
    if len(active) > 1 and not is_by_line:
        if settings.window is not None:
            return Events.plain([], [], "nothing")
        raise MegjaxError(f"It has triggers on {listing(active)}. Choose one with stim_channel=.")
    if settings.window is None:
        for name, line in (active or (found if settings.stim_channel else {})).items():
            line.warn(f"{name} of {raw.filenames[0] or 'a recording'}")
    if is_by_line:
        pulses = sorted((at, name) for name, line in active.items() for at in line.samples)
        pulses = [(at, name) for at, name in pulses if not is_mark(name, settings)]
        labels = [plain_value(name) for _, name in pulses]
        return Events.plain([at for at, _ in pulses], labels, "one trigger line for each event")
    for name, line in active.items():
        ignored = f" without the bits {line.ignored_bits:#x}" if line.ignored_bits else ""
        return Events.plain(line.samples, line.codes.tolist(), f"trigger channel {name}{ignored}")
    return Events.plain([], [], "nothing")


def _are_switches(lines: dict[str, Triggers]) -> bool:
    return all(len(set(line.codes)) <= 1 for line in lines.values())


def _of_annotations(raw: mne.io.BaseRaw, settings: PrepareSettings) -> Events:
    marks = raw.annotations[[not is_mark(text, settings) for text in raw.annotations.description]]
    # A Raw's annotations count from the start of the acquisition, and not from its first sample.
    position = np.round(marks.onset * raw.info["sfreq"]) - raw.first_samp
    position[["in_gap" in extras for extras in extras_of(marks)]] = np.inf
    names = [plain_value(str(text)) for text in marks.description]
    return Events.plain(
        position, names, "annotations", np.round(marks.duration * raw.info["sfreq"])
    )


def of_table(
    table: pd.DataFrame, raw: mne.io.BaseRaw, origin: str, settings: PrepareSettings
) -> Events:
    """Events from a table with onsets, in seconds from the recording's first sample.

    Rows that mark bad segments or breaks become annotations of `raw`.
    """
    if "onset" not in table:
        raise MegjaxError(f"{origin} needs a column 'onset', but has {listing(table.columns)}.")
    table = _move_marks(table, raw, settings)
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
    onset, duration, is_lost = _spans(table, raw)
    onset, duration = (np.round(seconds * raw.info["sfreq"]) for seconds in (onset, duration))
    onset[is_lost] = np.inf
    columns = table.drop(columns=["onset", "subject", "session", "file"], errors="ignore")
    column = names.name if settings.label is None else None
    return Events(onset, names.tolist(), aliases.tolist(), columns, origin, duration, column)


def _spans(table: pd.DataFrame, raw: mne.io.BaseRaw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's onset and duration in seconds of data, and whether all of it is in a gap."""
    cells = table.reindex(columns=["onset", "duration"])
    onset, duration = cells.to_numpy(float, na_value=np.nan).T
    start, stop = without_gaps(raw, onset), without_gaps(raw, onset + duration)
    skipped = (onset + duration - stop) - (onset - start)
    is_lost = is_in_gap(raw, onset) & ~(stop > start)
    return start, duration - skipped, is_lost


def _move_marks(
    table: pd.DataFrame, raw: mne.io.BaseRaw, settings: PrepareSettings
) -> pd.DataFrame:
    """Annotate `raw` with the rows that are marks, and return the other rows."""
    cells = table.reindex(columns=["label", "trial_type", "value"])
    labels, types, values = ([str(cell) for cell in cells[name]] for name in cells)
    texts = np.array(types, object)
    # EEGLAB's export names a break in the column value.
    texts = np.where([text.lower() == "boundary" for text in values], values, texts)
    # A user's own label, such as "bad" beside "good", is a mark only in capitals.
    texts = np.where([text.startswith(("BAD", "EDGE")) for text in labels], labels, texts)
    marks = {text for text in set(texts) if is_mark(text, settings)}
    if unsure := sorted(text for text in marks if text.lower() in ("bad", "edge")):
        warn(
            f"Rows named {listing(unsure)} are taken for bad segments. If they are a class, name "
            "it in events=."
        )
    marked = np.array([text in marks for text in texts], bool)
    onset, duration, _ = _spans(table[marked], raw)
    timed = np.isfinite(onset)
    names = texts[marked][timed].tolist()
    raw.annotations.append(onset[timed] + raw.first_time, np.nan_to_num(duration[timed]), names)
    return table[~marked].reset_index(drop=True)


def find_column(columns: pd.DataFrame, name: str) -> pd.Series:
    by_key = {column_key(column): column for column in columns}
    if name not in columns and column_key(name) not in by_key:
        check_choice("column", name, list(columns))
    return columns[name if name in columns else by_key[column_key(name)]]
