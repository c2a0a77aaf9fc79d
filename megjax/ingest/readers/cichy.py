"""Cichy et al.'s 118 images: a folder for each condition, and a file for each trial."""

import os
import re
from pathlib import Path

import mne
import numpy as np

from megjax.errors import MegjaxError, warn
from megjax.ingest.discover import natural_key
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.arrays import list_variables
from megjax.ingest.readers.base import Epoched
from megjax.store.layout import neuromag_info, with_rate

_CONDITION = re.compile(r"cond(\d+)")
_N_SENSORS = 306
# Magnetometers in tesla are some 20 times smaller than gradiometers in tesla per metre.
_LEAST_RATIO = 3


def find_sessions(root: Path) -> list[Path]:
    """The folders that hold condition folders."""
    sessions = []
    for folder, children, _ in os.walk(root):
        if any(map(_CONDITION.fullmatch, children)):
            sessions.append(Path(folder))
            children.clear()
    return sorted(sessions, key=natural_key)


def read_session(folder: Path, settings: PrepareSettings) -> Epoched:
    if settings.sfreq is None or settings.tmin is None:
        raise MegjaxError("These files hold no times. Give sfreq, and the first sample's as tmin.")
    files = [
        path
        for path in sorted(folder.glob("cond*/[!.]*"), key=natural_key)
        if path.suffix in (".mat", ".npy") and _CONDITION.fullmatch(path.parent.name)
    ]
    if not files:
        raise MegjaxError("Its condition folders hold no .mat or .npy files.")
    first = _read_trial(files[0])
    order, info = _identify_sensors(first, settings.sfreq)

    def read(rows: np.ndarray) -> np.ndarray:
        trials = np.empty((len(rows), *first.shape))
        for trial, path in zip(trials, (files[row] for row in rows), strict=True):
            values = _read_trial(path)
            if values.shape != first.shape:
                raise MegjaxError(f"{path} has shape {values.shape}, and the first {first.shape}.")
            trial[:] = values[order]
        return trials

    labels = [int(path.parent.name.removeprefix("cond")) for path in files]
    return Epoched(info, settings.tmin, first.shape[1], len(files), read, labels)


def _read_trial(path: Path) -> np.ndarray:
    """The download has (channels, times) in F, and the authors' .npy files (times, channels)."""
    try:
        variables = list_variables(path)
        values = variables["F"].read() if path.suffix == ".mat" else variables["X"].read().T
    except Exception as error:
        raise MegjaxError(f"Could not read the trial {path}: {error!r}.") from error
    if values.ndim != 2 or len(values) != _N_SENSORS:
        raise MegjaxError(f"Expected {_N_SENSORS} channels in {path}, not shape {values.shape}.")
    return values


def _identify_sensors(trial: np.ndarray, sfreq: float) -> tuple[np.ndarray, mne.Info]:
    """The order that puts each triplet's magnetometer last, as in FIF files, and their Info."""
    sizes = np.median(trial.std(axis=1).reshape(-1, 3), axis=0)
    magnetometer, *gradiometers = np.argsort(sizes)
    if sizes[gradiometers[0]] < _LEAST_RATIO * sizes[magnetometer]:
        warn(
            "Magnetometers cannot be told from gradiometers by their size, so these trials are "
            "already scaled. Their channels get numbers, and no positions."
        )
        return np.arange(_N_SENSORS), mne.create_info(_N_SENSORS, sfreq, "misc")
    order = np.arange(_N_SENSORS).reshape(-1, 3)[:, [*sorted(gradiometers), magnetometer]]
    return order.ravel(), with_rate(neuromag_info(), sfreq)
