"""Whole jobs beside the scripts that they replace: an epoch, and preparing."""

import itertools
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import torch

import megjax
from bench.data import noise_store, write_recordings
from bench.pairs import Pair
from bench.studies import Batches, indexed_batches, loaded_batches, train_epoch
from bench.timing import Contender, check_same, race

PREPARE: dict[str, Any] = {"l_freq": 1, "h_freq": 45, "tmin": -0.1, "tmax": 0.9, "resample": 250}


def epoch(n_trials: int = 512, n_timed: int = 64) -> dict[str, Any]:
    """All of `megjax.train`, from fitting the scaler to saving the run, against a bare loop."""
    pair = Pair.make("wavenet", n_timed)
    columns, error = [*pair.inputs(), pair.labels()], pair.check()

    def theirs(twin: Any, batches: Batches) -> Contender:
        optimizer = torch.optim.Adam(twin.parameters(), 1e-4)
        return Contender(
            lambda: train_epoch(twin, optimizer, batches(columns, 64)), n_trials / n_timed
        )

    with tempfile.TemporaryDirectory() as folder:
        store = noise_store(Path(folder, "store"), n_subjects=4, n_trials=n_trials // 4)
        overrides = {"train.epochs": 1, "train.batch_size": 64, "split.validation": 0}

        def ours(data: str) -> Contender:
            settings = overrides | {"train.data": data}
            outputs = (Path(folder, f"{data}{i}") for i in itertools.count())
            train = partial(megjax.train, store, "papers/wavenet-group", overrides=settings)
            return Contender(lambda: train(next(outputs)).path)

        contenders = {
            "megjax": ours("resident"),
            "PyTorch": theirs(pair.twin, loaded_batches),
            "PyTorch, stride 2": theirs(pair.strided_twin(), indexed_batches),
            "megjax, streamed": ours("streamed"),
        }
        times = race(contenders)
    return {"size": f"{n_trials} x 306 x 256", "error": error, "contenders": times}


def prepare(n_recordings: int = 4) -> dict[str, Any]:
    mne.set_log_level("error")
    numbers = itertools.count()
    with tempfile.TemporaryDirectory() as folder:
        paths = write_recordings(Path(folder), n_recordings)

        def ours() -> megjax.Store:
            return megjax.prepare(paths, Path(folder, f"{next(numbers)}.zarr"), **PREPARE)

        def theirs() -> np.ndarray:
            for path in paths:
                raw = mne.io.read_raw_fif(path, preload=True)
                raw.filter(PREPARE["l_freq"], PREPARE["h_freq"])
                cut = {"tmin": PREPARE["tmin"], "tmax": PREPARE["tmax"], "baseline": None}
                epochs = mne.Epochs(raw, mne.find_events(raw), **cut, picks="meg", preload=True)
                trials = epochs.resample(PREPARE["resample"]).get_data()
            return np.asarray(trials[-1:])

        store = ours()
        error = check_same(store.read([len(store) - 1]), theirs())
        times = race({"megjax": Contender(ours), "reference": Contender(theirs)})
    return {
        "size": f"{n_recordings} recordings of 306 x 40,000",
        "error": error,
        "contenders": times,
    }
