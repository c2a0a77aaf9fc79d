"""The checks on a store's contents that need every recording."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from megjax.errors import MegjaxError, listing, warn
from megjax.ingest.cells import warn_of_spellings
from megjax.ingest.labels import NOT_SELECTED
from megjax.ingest.options import PrepareSettings
from megjax.store.summary import Entry

_MOST_NUMERIC_CLASSES = 12
_BOOKKEEPING = ("onset", "duration", "sample", "window_start", "window_stop")


def check_entries(entries: Sequence[Entry], settings: PrepareSettings) -> None:
    _check_repeats(entries)
    _check_label_columns(entries, settings)
    labels = {label for entry in entries for label in entry["labels"]}
    if twins := [name for name, count in Counter(map(str, labels)).items() if count > 1]:
        raise MegjaxError(
            f"The label {listing(twins)} is a number in some trials and text in others."
        )
    dropped = [row for entry in entries for row in entry["report"].get("dropped", ())]
    # A misspelt label may be one that `events` or `where` passed over.
    warn_of_spellings([*labels, *(row[0] for row in dropped if row[0] is not None)], "labels")
    matched = {code for entry in entries for code in entry["report"].get("matched", ())}
    absent = [pair for pair in settings.requested_events if str(pair[1]) not in matched]
    found = {
        name
        for name, code in settings.requested_events
        if str(code) in matched and name is not None
    }
    lacking = dict.fromkeys(
        code if name is None else name for name, code in absent if name not in found
    )
    # Events that were chosen for earlier recordings need not all recur in these.
    if lacking and not (settings.is_inherited and labels):
        others = dict.fromkeys([*labels, *(label for label, _, _ in dropped)])
        raise MegjaxError(
            f"No recording has the events {listing(lacking)}. They have {listing(others, 20)}."
        )
    emptied = [row for row in dropped if row[0] not in (*labels, None) and row[1] != NOT_SELECTED]
    if not labels or (emptied and not _are_measurements(labels, entries)):
        reasons = listing({f"{label}: {reason}" for label, reason, _ in emptied or dropped})
        raise MegjaxError(
            f"Every trial of a class was dropped ({reasons}). Change tmin, tmax or reject, or "
            "leave the class out with events=."
        )
    if len(labels) == 1 and not any(map(_has_numeric_target, entries)):
        warn(f"All trials are of the one class {listing(labels)}. Decoding needs two or more.")
    if empty := [_name(entry) for entry in entries if not entry["labels"]]:
        warn(f"No trial was kept from {listing(empty, 3)}.")
    if settings.ica and (idle := [e for e in entries if e["report"].get("ica_removed") == 0]):
        warn(f"ICA found no component to remove in {listing(map(_name, idle), 3)}.")
    if flat := [entry for entry in entries if entry["report"].get("flat")]:
        warn(
            f"Channel {listing(flat[0]['report']['flat'])} of {_name(flat[0])} is flat in every "
            f"trial, and {len(flat)} recordings have such channels. Mark them bad to interpolate "
            "them."
        )


def _are_measurements(labels: set[Any], entries: Sequence[Entry]) -> bool:
    """Whether the labels are values such as reaction times, which no class is lost from."""
    if len(labels) <= _MOST_NUMERIC_CLASSES or any(isinstance(label, str) for label in labels):
        return False
    n_trials = sum(len(entry["labels"]) for entry in entries)
    return any(label % 1 for label in labels) or 2 * len(labels) > n_trials


def _has_numeric_target(entry: Entry) -> bool:
    """Whether a column of the trials' metadata could be decoded by regression."""
    columns = [cells for name, cells in entry["metadata"].items() if name not in _BOOKKEEPING]
    return any(len({c for c in cells if isinstance(c, int | float)}) > 2 for cells in columns)


def _name(entry: Entry) -> str:
    return str(entry["report"].get("source") or f"subject {entry['subject']}, {entry['session']}")


def _check_repeats(entries: Sequence[Entry]) -> None:
    seen: dict[str, Entry] = {}
    for entry in entries:
        if entry.get("digest") and (twin := seen.setdefault(entry["digest"], entry)) is not entry:
            raise MegjaxError(
                f"{_name(twin)} (subject {twin['subject']!r}) and {_name(entry)} (subject "
                f"{entry['subject']!r}) are the same recording. Its trials would leak across a "
                "split, so give it once."
            )


def _check_label_columns(entries: Sequence[Entry], settings: PrepareSettings) -> None:
    """Each table suggests its own column, and one event must not get two names."""
    by_column = {name: e for e in entries if (name := e["report"].get("label_column"))}
    if len(by_column) > 1 and not isinstance(settings.events, dict):
        found = " and ".join(f"{name!r} for {_name(entry)}" for name, entry in by_column.items())
        raise MegjaxError(f"The labels seem to be in {found}. Choose the column with label=.")
