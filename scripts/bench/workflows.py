"""Whole jobs beside the scripts that they replace: an epoch, a study, and preparing."""

import copy
import itertools
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import megjax
from bench.data import noise_store, write_recordings
from bench.pairs import Pair
from bench.timing import DEVICE, Contender, check_same, race, timed
from bench.twins import TWINS
from megjax.inputs.splits import SplitSettings
from megjax.studies.config import StudySettings
from megjax.studies.folds import make_folds

PREPARE: dict[str, Any] = {"l_freq": 1, "h_freq": 45, "tmin": -0.1, "tmax": 0.9, "resample": 250}


def _train_twin(twin: Any, optimizer: Any, loader: Any) -> None:
    twin.train()
    for *inputs, labels in loader:
        optimizer.zero_grad()
        F.cross_entropy(twin(*(x.to(DEVICE) for x in inputs)), labels.to(DEVICE)).backward()
        optimizer.step()


def epoch(n_trials: int = 1024, n_timed: int = 128) -> dict[str, Any]:
    """All of `megjax.train`, from fitting the scaler to saving the run, against a bare loop."""
    pair = Pair.make("wavenet", n_timed)
    tensors = TensorDataset(*(x.cpu() for x in pair.inputs()), pair.labels().cpu())
    optimizer = torch.optim.Adam(pair.twin.parameters(), 1e-4)
    error = pair.check()
    with tempfile.TemporaryDirectory() as folder:
        store = noise_store(Path(folder, "store"), n_subjects=8, n_trials=n_trials // 8)
        overrides = {"train.epochs": 1, "train.batch_size": 64, "split.validation": 0}

        def ours(data: str) -> Contender:
            settings = overrides | {"train.data": data}
            outputs = (Path(folder, f"{data}{i}") for i in itertools.count())
            train = partial(megjax.train, store, "papers/wavenet-group", overrides=settings)
            return Contender(lambda: train(next(outputs)).path)

        theirs = Contender(
            lambda: _train_twin(pair.twin, optimizer, DataLoader(tensors, 64, shuffle=True)),
            n_trials / n_timed,
        )
        times = race(
            {"megjax": ours("resident"), "reference": theirs, "megjax, streamed": ours("streamed")}
        )
    return {"size": f"{n_trials} x 306 x 256", "error": error, "contenders": times}


def study(n_epochs: int = 20, n_timed: int = 5) -> dict[str, Any]:
    """Timed once, in this fresh process, so that compilation counts. No run stops early."""
    with tempfile.TemporaryDirectory() as folder:
        store = noise_store(Path(folder, "store"), 4, 150, n_channels=204, n_times=64, n_classes=2)
        train = {"epochs": n_epochs, "patience": 0, "batch_size": 128, "monitor": "loss"}
        config = {
            "model": {"name": "lfcnn"},
            "train": train,
            "scale": {"per_subject": False},
            "study": {"folds": 10, "seeds": 3},
        }
        times = {"megjax": timed(lambda: megjax.study(store, config, Path(folder, "a")))[1]}
        x = torch.as_tensor(store.read(np.arange(len(store))))
        y = torch.tensor(store.trials["label"].tolist())
        folds = make_folds(store.trials, StudySettings(folds=10), SplitSettings(), None)
        _twin_run(x, y, folds[0].split, 1)
        _, seconds = timed(lambda: [_twin_run(x, y, f.split, n_epochs) for f in folds[:n_timed]])
        times["reference"] = seconds * 30 / n_timed
        vmapped = {"study.vectorize": 10}
        _, times["megjax, vmapped"] = timed(
            lambda: megjax.study(store, config, Path(folder, "b"), vmapped)
        )
    contenders = {name: {"seconds": seconds} for name, seconds in times.items()}
    return {
        "size": f"600 x 204 x 64, {n_epochs} epochs",
        "error": Pair.make("lfcnn").check(),
        "contenders": contenders,
    }


def _twin_run(x: Any, y: Any, split: dict[str, np.ndarray], n_epochs: int) -> float:
    deviation, mean = torch.std_mean(x[split["train"]], dim=(0, 2), keepdim=True)
    parts = {
        name: (((x[rows] - mean) / deviation).to(DEVICE), y[rows].to(DEVICE))
        for name, rows in split.items()
    }
    twin = TWINS["lfcnn"](*x.shape[1:], 2).to(DEVICE)
    optimizer = torch.optim.Adam(twin.parameters())
    best: tuple[float, Any] = np.inf, None
    for _ in range(n_epochs):
        _train_twin(twin, optimizer, DataLoader(TensorDataset(*parts["train"]), 128, shuffle=True))
        with torch.inference_mode():
            trials, labels = parts["validation"]
            loss = F.cross_entropy(twin.eval()(trials), labels).item()
        best = (loss, copy.deepcopy(twin.state_dict())) if loss < best[0] else best
    twin.load_state_dict(best[1])
    with torch.inference_mode():
        return float((twin(parts["test"][0]).argmax(1) == parts["test"][1]).float().mean())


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
