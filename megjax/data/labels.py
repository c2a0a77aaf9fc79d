"""Choosing the trials among a recording's events, and giving each its class."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from megjax.data import events as finding
from megjax.data.events import Events, find_column, requested
from megjax.data.options import PrepareSettings
from megjax.data.readers.base import Epoched, Opened
from megjax.data.sources import Source
from megjax.data.tables import KEYS, plain_value
from megjax.errors import MegjaxError, listing

NO_LABEL = "unlabelled"
NOT_SELECTED = "not selected"
_RESERVED = ("subject", "session", "label")


@dataclass
class Selection:
    """The chosen trials, and a count of the others by (label, reason)."""

    position: np.ndarray
    labels: list[Any]
    columns: pd.DataFrame
    origin: str
    matched: list[str] = field(default_factory=list)
    dropped: Counter[tuple[Any, str]] = field(default_factory=Counter)

    def drop(self, mask: Any, reason: str) -> None:
        unwanted = np.asarray(mask, bool)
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


def every_trial(trials: Epoched) -> Selection:
    """All trials, labelled or not, so that predictions line up with their input."""
    events = finding.of_epoched(trials)
    return Selection(
        events.position, events.names, pd.DataFrame(index=events.columns.index), "trials"
    )


def select_trials(
    source: Source, opened: Opened, settings: PrepareSettings, table: pd.DataFrame | None
) -> Selection:
    events = _find_events(source, opened, settings, table)
    columns = events.columns.assign(**source.fields)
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

    chosen = Selection(
        np.arange(len(names)), [_scalar(name) for name in names], columns, events.origin
    )
    is_missing = pd.isna(np.array(chosen.labels, object))
    if events.origin == "trials" and column is None and is_missing.any():
        raise MegjaxError(
            f"The labels of trials {listing(np.flatnonzero(is_missing))} are missing."
        )
    clashing = events.position[_rows_with(columns, settings.not_with)] if settings.not_with else []
    chosen.drop(~_rows_with(columns, settings.where), NOT_SELECTED)
    chosen.drop([label is None for label in chosen.labels], "no label")
    if settings.events is not None:
        _apply_events(chosen, [aliases[row] for row in chosen.position], settings)
    chosen.drop(np.isnan(events.position[chosen.position]), "no onset")
    chosen.drop(np.isin(events.position[chosen.position], clashing), "coincides with another event")
    rows, chosen.position = chosen.position, events.position[chosen.position]
    if isinstance(opened, Epoched):
        return chosen
    if settings.window is not None:
        return _cut_windows(chosen, events, rows, opened, settings)
    _drop_repeats(chosen)
    return chosen


def _scalar(value: Any) -> Any:
    """A label that JSON can hold. Text stays as it was given."""
    if isinstance(value, str):
        return str(value)
    plain = plain_value(value)
    return plain if isinstance(plain, int | float | None) else str(plain)


def _find_events(
    source: Source, opened: Opened, settings: PrepareSettings, table: pd.DataFrame | None
) -> Events:
    own = None if table is None else _own_rows(table, source, str(settings.table))
    if isinstance(opened, Epoched):
        events = finding.of_epoched(opened)
    elif own is not None and "onset" in own:
        return finding.of_table(own, opened, str(settings.table), settings)
    else:
        whole = Events.plain([0], [NO_LABEL], "windows", np.array([opened.n_times]))
        is_labelled = own is not None or (settings.label or "label") in (*source.fields, "subject")
        if settings.window is not None and is_labelled:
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
    if own is None:
        return events
    aligned = _one_row_each(own, len(events.names), str(settings.table))
    if settings.label is None and "label" not in aligned:
        raise MegjaxError(
            f"{settings.table} has no column 'label'. Choose one of {listing(aligned.columns)} "
            "with label=."
        )
    kept = events.columns.drop(columns=list(aligned.columns), errors="ignore")
    return replace(events, columns=pd.concat([kept, aligned], axis=1))


def _own_rows(table: pd.DataFrame, source: Source, name: str) -> pd.DataFrame:
    file_names = [source.path.name, str(source.path), source.session] if source.path else []
    accepted: dict[str, list[Any]] = {
        "subject": [source.subject, f"sub-{source.subject}"],
        "session": [source.session, source.fields.get("ses")],
        "file": file_names,
    }
    for key in (key for key in KEYS if key in table):
        own = table[table[key].isin(accepted[key])]
        if own.empty:
            raise MegjaxError(
                f"{name} has no row for {key} {listing(accepted[key][:1])}, only for "
                f"{listing(table[key].unique(), 5)}. Names must match exactly, and spreadsheets "
                "drop leading zeros."
            )
        table = own
    return table


def _one_row_each(table: pd.DataFrame, count: int, name: str) -> pd.DataFrame:
    """Rows in the order of the trials. A single row is about the whole recording."""
    if len(table) == 1 and "trial" not in table:
        table = table.iloc[[0] * count]
    if len(table) != count:
        raise MegjaxError(
            f"It has {count} trials or events, but {name} has {len(table)} rows for it."
        )
    if "trial" in table:
        table = table.sort_values("trial")
        if table["trial"].tolist() not in (list(range(count)), list(range(1, count + 1))):
            raise MegjaxError(f"The column 'trial' of {name} must count up once from 0 or from 1.")
    return table.drop(columns=[*KEYS, "trial"], errors="ignore").reset_index(drop=True)


def _rows_with(columns: pd.DataFrame, wanted: dict[str, list[str]]) -> np.ndarray:
    mask = np.ones(len(columns), bool)
    for name, values in wanted.items():
        mask &= np.isin([str(_scalar(value)) for value in find_column(columns, name)], values)
    return mask


def _apply_events(chosen: Selection, aliases: list[Any], settings: PrepareSettings) -> None:
    pairs = list(zip(chosen.labels, aliases, strict=True))
    classes = {}
    for name, alias in set(pairs):
        hits = [(new, code) for new, code in requested(settings) if _matches(code, name, alias)]
        chosen.matched += [str(code) for _, code in hits]
        results = {_class_of(name, code) if new is None else new for new, code in hits}
        if len(results) > 1:
            raise MegjaxError(f"The event {name!r} matches the classes {listing(results)} at once.")
        classes[name, alias] = results.pop() if results else None
    chosen.labels = [pair[0] if classes[pair] is None else classes[pair] for pair in pairs]
    chosen.drop([classes[pair] is None for pair in pairs], NOT_SELECTED)


def _class_of(name: Any, code: Any) -> Any:
    """A name in a list is the class of all that it matches. A number keeps its event's name."""
    is_number = not isinstance(plain_value(code), str)
    return name if is_number or str(code) == str(name) else code


def _matches(code: Any, name: Any, alias: Any) -> bool:
    """By name, by code, or by MNE's tags: "auditory" matches "auditory/left"."""
    return str(code) == str(alias) or set(str(code).split("/")) <= set(str(name).split("/"))


def _drop_repeats(chosen: Selection) -> None:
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
    spans: Selection,
    events: Events,
    rows: np.ndarray,
    raw: mne.io.BaseRaw,
    settings: PrepareSettings,
) -> Selection:
    assert settings.window is not None
    assert events.duration is not None
    length = round(settings.window * raw.info["sfreq"])
    hop = max(1, length - round(settings.overlap * raw.info["sfreq"]))
    durations = np.nan_to_num(events.duration[rows])
    spans.drop(durations < length, "shorter than a window")
    counts = ((durations[durations >= length] - length) // hop + 1).astype(int)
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
