"""A store's trials as `mne.Epochs`, marked so that they are never preprocessed a second time."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd

from megjax import files
from megjax.store.classes import Label
from megjax.store.layout import Layout

_MARK = "Prepared by megjax"
_LARGEST_CODE = 2**31 - 1


def as_epochs(
    values: np.ndarray, layout: Layout, trials: pd.DataFrame, classes: Sequence[Label]
) -> "mne.EpochsArray":
    """`classes` are those of the whole store, so that all of its views have the same codes."""
    are_codes = all(type(label) is int and 0 < label <= _LARGEST_CODE for label in classes)
    codes: dict[Label, Any] = {k: k if are_codes else i for i, k in enumerate(classes, 1)}
    events = np.zeros((len(trials), 3), int)
    events[:, 0] = layout.n_times * np.arange(len(trials))
    events[:, 2] = [codes[label] for label in trials["label"]]
    present = set(events[:, 2].tolist())
    event_id = {str(label): code for label, code in codes.items() if code in present}
    info = layout.info.copy()
    info["description"] = " ".join(filter(None, [info["description"], _mark_of(layout)]))
    options = {"metadata": trials.copy(), "proj": False, "verbose": "error"}
    epochs = mne.EpochsArray(values, info, events, layout.tmin, event_id, **options)
    # MNE rounds the first time to a whole sample, where resampled trials need not start.
    is_rounded = abs(epochs.tmin - layout.tmin) > 1e-6 / layout.sfreq
    return epochs.shift_time(layout.tmin, relative=False) if is_rounded else epochs


def _mark_of(layout: Layout) -> str:
    return f"{_MARK} (steps {files.digest(layout.signal_steps)})."


def is_from_store(info: mne.Info, like: Layout | None = None) -> bool:
    """Whether these are a store's trials: any store's, or of one that was prepared `like` this."""
    return (_MARK if like is None else _mark_of(like)) in (info["description"] or "")
