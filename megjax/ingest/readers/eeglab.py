"""EEGLAB's .set files, continuous or cut into epochs."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import pymatreader

from megjax.ingest.cells import plain_value
from megjax.ingest.readers.base import Opened, from_epochs
from megjax.ingest.readers.matlab import as_records

_FIELDS = ["trials", "pnts", "srate", "xmin", "event"]
_BOOKKEEPING = ["type", "latency", "epoch", "urevent", "duration"]


def read_eeglab(read: partial[Any], path: Path) -> Opened:
    try:
        return read(path)
    except TypeError:  # As MNE refuses a file of epochs.
        saved = pymatreader.read_mat(path, variable_names=["EEG", *_FIELDS])
        saved = saved.get("EEG", saved)
        if (n_trials := int(saved.get("trials", 1))) == 1:
            raise
    # MNE would join the names of all events in an epoch, so it gets placeholders.
    events = np.column_stack([np.arange(n_trials), np.zeros(n_trials, int), np.ones(n_trials, int)])
    trials = from_epochs(mne.read_epochs_eeglab(path, events, {"1": 1}, **read.keywords))
    by_epoch = _events_by_epoch(saved, n_trials)
    locking = [_locking_events(saved, epoch, events) for epoch, events in enumerate(by_epoch)]
    broken = tuple(i for i, own in enumerate(by_epoch) if "boundary" in [e["type"] for e in own])
    labels = [
        plain_value("/".join(dict.fromkeys(str(plain_value(e["type"])) for e in own)) or None)
        for own in locking
    ]
    # As in MNE, events are also known by numbers, in the order of their first appearance.
    numbers = {label: i for i, label in enumerate(dict.fromkeys(labels), 1)}
    fields = [
        {k: plain_value(v) for k, v in own[0].items() if np.isscalar(v) and k not in _BOOKKEEPING}
        if own
        else {}
        for own in locking
    ]
    codes = [numbers[label] for label in labels]
    return replace(
        trials, labels=labels, codes=codes, metadata=pd.DataFrame(fields), rejected=broken
    )


def _events_by_epoch(saved: dict[str, Any], n_trials: int) -> list[list[dict[str, Any]]]:
    by_epoch: list[list[dict[str, Any]]] = [[] for _ in range(n_trials)]
    for event in as_records(saved.get("event", ()), "type"):
        epoch = int(event.get("epoch") or (event["latency"] - 1) // saved["pnts"] + 1) - 1
        if 0 <= epoch < n_trials:
            by_epoch[epoch].append(event)
    return by_epoch


def _locking_events(
    saved: dict[str, Any], epoch: int, events: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """An epoch's events at its time 0, or else the only event that it has."""
    # Latencies count the samples of all epochs in a row, from 1.
    zero = 1 + epoch * saved["pnts"] - saved["xmin"] * saved["srate"]
    distances = np.abs([event["latency"] - zero for event in events])
    # Resampling leaves the event up to a sample from 0.
    limit = distances.min(initial=1) + 0.01
    at_zero = [event for event, far in zip(events, distances, strict=True) if far <= limit]
    return at_zero or (events if len(events) == 1 else [])
