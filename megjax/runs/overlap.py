"""Which of a store's trials a run has met before, whichever views it and the store are."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from megjax.inputs.splits import Split, has_overlap, overlaps
from megjax.store.reader import Store, TrialSource, read_in_chunks
from megjax.store.records import Record, is_of_same_store, whole_identity, whole_rows
from megjax.store.selection import as_ranges, from_ranges

# The most that is read of the training trials, in the search for copies of them.
_MOST_BYTES = 256 * 2**20


def trained_record(store: Store, rows: np.ndarray, parent: Record | None) -> dict[str, Any]:
    """The header's entries for the trials that the weights were fitted to, a parent's included.

    A recording goes by the digest of its values, and so is known in any store.
    """
    is_trained = np.isin(np.arange(len(store.whole)), store.rows[rows])
    trained = defaultdict(list)
    for digest, own in _by_recording(store.whole, is_trained):
        if own.any():
            trained[digest].append(np.flatnonzero(own))
    inherited = parent.get("trained_trials", {}) if parent else {}
    for digest, ranges in inherited.items():
        trained[digest].append(from_ranges(ranges))
    # Of an older parent only the recordings are known, and all of their trials then count.
    vague = set(parent["trained_digests"]) - set(inherited) if parent else set()
    return {
        "trained_digests": sorted({*trained, *vague}),
        "trained_trials": {
            digest: as_ranges(np.unique(np.concatenate(parts)))
            for digest, parts in trained.items()
            if digest not in vague
        },
    }


def _by_recording(whole: Store, mask: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Each recording's digest, and its part of the mask, which can be written to."""
    stops = np.cumsum([len(entry["labels"]) for entry in whole.entries])
    parts = zip(whole.entries, np.split(mask, stops[:-1]), strict=True)
    return [(entry["digest"], part) for entry, part in parts]


def split_in(record: Record, split: Split, store: Store) -> Split:
    """A run's sets as far as `store` holds them, in its numbers. Empty sets are left out."""
    if not is_of_same_store(record, store):
        return {}
    masks = {name: np.isin(store.rows, whole_rows(record, rows)) for name, rows in split.items()}
    return {name: np.flatnonzero(mask) for name, mask in masks.items() if mask.any()}


def was_offered(record: Record, store: Store) -> np.ndarray:
    """A mask of the trials that the run's own store or view held when it was trained."""
    own = whole_rows(record, np.arange(record["n_trials"]))
    return np.isin(store.rows, own) & is_of_same_store(record, store)


def was_trained(record: Record, split: Split, store: Store) -> np.ndarray:
    """A mask of the trials that the weights were fitted to, or that share samples with those."""
    whole, known = store.whole, record.get("trained_trials", {})
    mask = np.zeros(len(whole), bool)
    for digest, own in _by_recording(whole, mask):
        if digest in known:
            own[from_ranges(known[digest])] = True
        elif digest in record["trained_digests"]:
            own[:] = True
    if "trained_trials" not in record and is_of_same_store(record, store):
        mask[: whole_identity(record)["n_trials"]] = False
        mask[split["train"]] = True
    return _with_overlapping(whole, mask)[store.rows]


def touches(record: Record, sets: Mapping[str, np.ndarray], store: Store) -> np.ndarray:
    """A mask of the trials that are in these sets of the run, or share samples with any that is."""
    mask = np.zeros(len(store.whole), bool)
    for rows in split_in(record, dict(sets), store.whole).values():
        mask[rows] = True
    return _with_overlapping(store.whole, mask)[store.rows]


def _with_overlapping(whole: Store, mask: np.ndarray) -> np.ndarray:
    trials = whole.trials
    return mask | overlaps(trials, trials[mask]) if mask.any() and has_overlap(trials) else mask


def has_copies(own: TrialSource, trained: np.ndarray, other: TrialSource, rows: np.ndarray) -> bool:
    """Whether any of the other's rows has the very values of a training trial.

    Of many training trials an even sample is searched for.
    """

    def hashes(source: TrialSource, chosen: np.ndarray) -> set[bytes]:
        trials = (trial for chunk in read_in_chunks(source, chosen) for trial in chunk)
        return {hashlib.sha256(trial.tobytes()).digest() for trial in trials if np.ptp(trial)}

    step = math.ceil(4 * len(trained) * math.prod(own.layout.shape) / _MOST_BYTES)
    return bool(hashes(own, trained[::step]) & hashes(other, rows))
