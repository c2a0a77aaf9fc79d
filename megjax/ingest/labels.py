"""Choosing the trials among a recording's events, and giving each its class."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, listing
from megjax.ingest import events as finding
from megjax.ingest.cells import plain_value
from megjax.ingest.events import Events, find_column
from megjax.ingest.label_table import LabelTable
from megjax.ingest.limits import check_memory
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.sources import Source

NO_LABEL = "unlabelled"
NOT_SELECTED = "not selected"
_BYTES_PER_EVENT = 1000
_RESERVED = ("subject", "session", "label")


@dataclass
class ChosenTrials:
    """The chosen trials, and a count of the others by (label, reason)."""

    position: np.ndarray
    labels: list[Any]
    columns: pd.DataFrame
    events: Events
    matched: list[str] = field(default_factory=list)
    dropped: Counter[tuple[Any, str]] = field(default_factory=Counter)

    def drop(self, mask: Any, reason: str) -> None:
        unwanted = np.asarray(mask, bool)
        if not unwanted.any():
            return
        self.dropped.update((self.labels[i], reason) for i in np.flatnonzero(unwanted))
        self._take(np.flatnonzero(~unwanted))

    def sort(self) -> None:
        self._take(np.argsort(self.position, kind="stable"))

    def _take(self, kept: np.ndarray) -> None:
        self.position, self.columns = self.position[kept], self.columns.iloc[kept]
        self.labels = [self.labels[i] for i in kept]

    def metadata(self) -> pd.DataFrame:
        clashing = {name: f"metadata_{name}" for name in _RESERVED if name in self.columns}
        table = self.columns.reset_index(drop=True)
        if "label" in table and table["label"].tolist() == self.labels:
            table = table.drop(columns="label")
        return table.rename(columns=clashing)


def every_trial(trials: Epoched) -> ChosenTrials:
    """All trials, labelled or not, so that predictions line up with their input."""
    events = finding.of_epoched(trials)
    return ChosenTrials(events.position, events.names, events.columns[[]], events)


def select_trials(
    source: Source, opened: Opened, settings: PrepareSettings, table: LabelTable | None
) -> ChosenTrials:
    events = _find_events(source, opened, settings, table)
    # What a recording says of each trial outranks what its file's name says of all.
    fields = {k: v for k, v in source.fields.items() if k == "label" or k not in events.columns}
    columns = events.columns.assign(**fields)
    names, aliases = events.names, events.aliases
    from_user = "label" in source.fields or (table is not None and "label" in columns)
    if (column := settings.label or ("label" if from_user else None)) is not None:
        values = find_column(
            columns.assign(subject=source.subject) if column == "subject" else columns, column
        )
        names, aliases = [_scalar(value) for value in values], [None] * len(names)
    if isinstance(opened, Epoched) and all(name is None for name in names):
        raise MegjaxError(
            "Its trials have no labels. Give (X, y), a variable y in the file, a table with "
            "table=, or a pattern with {label}."
        )

    chosen = ChosenTrials(np.arange(len(names)), [_scalar(name) for name in names], columns, events)
    is_missing = pd.isna(np.array(chosen.labels, object))
    if events.origin == "trials" and column is None and is_missing.any():
        raise MegjaxError(
            f"The labels of trials {listing(np.flatnonzero(is_missing))} are missing."
        )
    clashing = events.position[_rows_with(columns, settings.not_with)] if settings.not_with else []
    chosen.drop(~_rows_with(columns, settings.where), NOT_SELECTED)
    if settings.events is not None:
        _apply_events(chosen, [aliases[row] for row in chosen.position], settings)
    chosen.drop([label is None for label in chosen.labels], "no label")
    chosen.drop(np.isnan(events.position[chosen.position]), "no onset")
    chosen.drop(np.isinf(events.position[chosen.position]), "in a gap of the recording")
    chosen.drop(np.isin(events.position[chosen.position], clashing), "coincides with another event")
    rows, chosen.position = chosen.position, events.position[chosen.position]
    if isinstance(opened, Epoched):
        chosen.drop(np.isin(chosen.position, opened.rejected), "marked bad in its file")
        return chosen
    if settings.window is not None:
        return _cut_windows(chosen, rows, opened, settings)
    _drop_repeats(chosen)
    return chosen


def _scalar(value: Any) -> Any:
    """A label that JSON can hold. Text stays as it was given."""
    if isinstance(value, str):
        return str(value)
    plain = plain_value(value)
    return plain if isinstance(plain, int | float | None) else str(plain)


def _find_events(
    source: Source, opened: Opened, settings: PrepareSettings, table: LabelTable | None
) -> Events:
    own = None if table is None else table.own_rows(source)
    if isinstance(opened, Epoched):
        events = finding.of_epoched(opened)
    elif own is not None and "onset" in own:
        finding.add_marks_beside(opened, source.path, settings)
        return finding.of_table(own, opened, str(settings.table), settings)
    else:
        whole = Events.plain([0], [NO_LABEL], "windows", np.array([opened.n_times]))
        is_labelled = own is not None or (settings.label or "label") in (*source.fields, "subject")
        if settings.window is not None and is_labelled:
            finding.add_marks_beside(opened, source.path, settings)
            events = whole
        else:
            events = finding.of_raw(opened, source.path, settings)
        if settings.window is not None and not (
            events.duration is not None and (events.duration > 0).any()
        ):
            if settings.events is not None:
                raise MegjaxError(
                    "Windows take labels from events that have a duration. It has none."
                )
            events = whole
        if not events.names:
            raise MegjaxError(
                "Found no events: no trigger, annotation, -eve.fif or _events.tsv file. Give "
                "stim_channel=, a table of onsets with table=, or cut it into windows with window=."
            )
    if table is None:
        return events
    aligned = table.one_row_each(source, len(events.names))
    if settings.label is None and "label" not in aligned:
        raise MegjaxError(
            f"{settings.table} has no column 'label'. Choose one of {listing(aligned.columns)} "
            "with label=."
        )
    kept = events.columns.drop(columns=list(aligned.columns), errors="ignore")
    return replace(events, columns=pd.concat([kept, aligned], axis=1))


def _rows_with(columns: pd.DataFrame, wanted: dict[str, list[str]]) -> np.ndarray:
    mask = np.ones(len(columns), bool)
    for name, values in wanted.items():
        mask &= np.isin([str(_scalar(value)) for value in find_column(columns, name)], values)
    return mask


def _apply_events(chosen: ChosenTrials, aliases: list[Any], settings: PrepareSettings) -> None:
    pairs = list(zip(chosen.labels, aliases, strict=True))
    names, classes, wanted = set(map(str, chosen.labels)), {}, settings.requested_events
    for name, alias in set(pairs):
        # Where an event is named "1" and another has the code 1, the name is meant.
        unclaimed = None if str(alias) in names else alias
        hits = [(new, code) for new, code in wanted if _matches(code, name, unclaimed)]
        chosen.matched += [str(code) for _, code in hits]
        results = {_class_of(name, code) if new is None else new for new, code in hits}
        if len(results) > 1:
            raise MegjaxError(f"The event {name!r} matches the classes {listing(results)} at once.")
        classes[name, alias] = results.pop() if results else None
    chosen.labels = [pair[0] if classes[pair] is None else classes[pair] for pair in pairs]
    chosen.drop([classes[pair] is None and pair[0] is not None for pair in pairs], NOT_SELECTED)


def _class_of(name: Any, code: Any) -> Any:
    """A name in a list is the class of all that it matches. A number keeps its event's name."""
    is_number = not isinstance(plain_value(code), str)
    return name if (is_number and name is not None) or str(code) == str(name) else code


def _matches(code: Any, name: Any, alias: Any) -> bool:
    """By name, by code, or by MNE's tags: "auditory" matches "auditory/left"."""
    is_alias = alias is not None and str(code) == str(alias)
    return is_alias or set(str(code).split("/")) <= set(str(name).split("/"))


def _drop_repeats(chosen: ChosenTrials) -> None:
    pairs = pd.DataFrame({"sample": chosen.position, "label": list(map(str, chosen.labels))})
    chosen.drop(pairs.duplicated(), "repeats another event")
    samples, counts = np.unique(chosen.position, return_counts=True)
    if (counts > 1).any():
        sample = samples[counts > 1][0]
        labels = [chosen.labels[i] for i in np.flatnonzero(chosen.position == sample)]
        raise MegjaxError(
            f"The events {listing(labels)} all fall on sample {sample:.0f}, so one trial would "
            "have several classes. Choose among them with events= or where=."
        )


def _cut_windows(
    spans: ChosenTrials, rows: np.ndarray, raw: mne.io.BaseRaw, settings: PrepareSettings
) -> ChosenTrials:
    assert settings.window is not None
    assert spans.events.duration is not None
    length = max(1, round(settings.window * raw.info["sfreq"]))
    hop = max(1, length - round(settings.overlap * raw.info["sfreq"]))
    durations = np.nan_to_num(spans.events.duration[rows])
    spans.drop(durations < length, "shorter than a window")
    counts = (durations[durations >= length] - length) // hop + 1
    check_memory(
        counts.sum() * (_BYTES_PER_EVENT + 4 * length),
        f"{counts.sum():.0f} windows of {settings.window:g} s",
        "Use less overlap, or check the durations of its events.",
    )
    counts = counts.astype(int)
    owner = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    starts = spans.position[owner] + hop * (np.arange(len(owner)) - firsts[owner])
    columns = spans.columns.iloc[owner].assign(
        window_start=starts.astype(int), window_stop=starts.astype(int) + length
    )
    windows = replace(
        spans, position=starts, labels=[spans.labels[i] for i in owner], columns=columns
    )
    _drop_repeats(windows)
    return windows
