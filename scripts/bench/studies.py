"""Whole studies, compilation and saving included, beside the PyTorch loops that they replace."""

import copy
import tempfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import megjax
from bench.data import noise_store
from bench.pairs import Pair
from bench.timing import DEVICE, check_same, timed
from bench.twins import TWINS
from megjax.inputs.splits import SplitSettings
from megjax.settings import read_config
from megjax.studies.config import StudySettings
from megjax.studies.folds import make_folds

Columns = Sequence[Tensor]
"""A twin's arguments for some trials, and then their labels."""
Batches = Callable[[Columns, int], Iterable[Columns]]


def loaded_batches(columns: Columns, size: int) -> Iterable[Columns]:
    """As most scripts do it: a `DataLoader` that collects each batch trial by trial."""
    return DataLoader(TensorDataset(*columns), size, shuffle=True)


def indexed_batches(columns: Columns, size: int) -> Iterable[Columns]:
    """As a tuned script does it: one gather for each batch."""
    order = torch.randperm(len(columns[0]), device=columns[0].device)
    return ([column[rows] for column in columns] for rows in order.split(size))


def train_epoch(twin: Any, optimizer: Any, batches: Iterable[Columns]) -> None:
    twin.train()
    for *inputs, labels in batches:
        optimizer.zero_grad()
        F.cross_entropy(twin(*(x.to(DEVICE) for x in inputs)), labels.to(DEVICE)).backward()
        optimizer.step()


def _fold_columns(store: megjax.Store, n_folds: int, with_subject: bool) -> dict[str, Columns]:
    """The standardised sets of the first fold."""
    split = make_folds(store.trials, StudySettings(folds=n_folds), SplitSettings(), None)[0].split
    x = torch.as_tensor(store.read(np.arange(len(store))))
    deviation, mean = torch.std_mean(x[split["train"]], dim=(0, 2), keepdim=True)
    subject = [torch.tensor(store.trials["subject"].factorize()[0])] if with_subject else []
    columns = [(x - mean) / deviation, *subject, torch.tensor(store.trials["label"].tolist())]
    return {name: [column[rows].to(DEVICE) for column in columns] for name, rows in split.items()}


@torch.inference_mode()
def _loss(twin: Any, columns: Columns) -> float:
    return float(F.cross_entropy(twin.eval()(*columns[:-1]), columns[-1]))


def _fit(twin: Any, sets: dict[str, Columns], batches: Batches, size: int, n_epochs: int) -> float:
    """Train, go back to the epoch that validated best, and return the test loss."""
    optimizer = torch.optim.Adam(twin.to(DEVICE).parameters())
    best: tuple[float, Any] = np.inf, None
    for _ in range(n_epochs):
        train_epoch(twin, optimizer, batches(sets["train"], size))
        loss = _loss(twin, sets["validation"])
        best = (loss, copy.deepcopy(twin.state_dict())) if loss < best[0] else best
    twin.load_state_dict(best[1])
    return _loss(twin, sets["test"])


def _as_contenders(seconds: dict[str, float]) -> dict[str, dict[str, float]]:
    return {name: {"seconds": value} for name, value in seconds.items()}


def lfcnn_study(n_epochs: int = 20, n_timed: int = 3) -> dict[str, Any]:
    """10 folds of 3 seeds. No run stops early, so PyTorch is timed on a few and scaled."""
    config = {
        "model": {"name": "lfcnn"},
        "train": {"epochs": n_epochs, "patience": 0, "batch_size": 128, "monitor": "loss"},
        "scale": {"per_subject": False},
        "study": {"folds": 10, "seeds": 3},
    }
    with tempfile.TemporaryDirectory() as folder:
        store = noise_store(Path(folder, "store"), 4, 150, n_channels=204, n_times=64, n_classes=2)
        seconds = {"megjax": timed(lambda: megjax.study(store, config, Path(folder, "study")))[1]}
        sets = _fold_columns(store, 10, with_subject=False)

    def runs(batches: Batches, count: int, n_epochs: int) -> list[float]:
        return [
            _fit(TWINS["lfcnn"](204, 64, 2), sets, batches, 128, n_epochs) for _ in range(count)
        ]

    for name, batches in (("PyTorch", loaded_batches), ("PyTorch, tuned", indexed_batches)):
        runs(batches, 1, 1)
        seconds[name] = timed(partial(runs, batches, n_timed, n_epochs))[1] * 30 / n_timed
    return {
        "size": f"600 x 204 x 64, {n_epochs} epochs",
        "error": Pair.make("lfcnn").check(),
        "contenders": _as_contenders(seconds),
    }


def _map_over_time(twin: Any, test: Columns, windows: Sequence[slice]) -> list[float]:
    """One permutation: a forward pass for each window, taken from other trials."""
    x, *rest = test
    donors, losses = x[torch.randperm(len(x))], []
    for window in windows:
        changed = x.clone()
        changed[:, :, window] = donors[:, :, window]
        losses.append(_loss(twin, [changed, *rest]))
    return losses


def wavenet_study(n_epochs: int = 40, n_permutations: int = 10) -> dict[str, Any]:
    """The `wavenet` config in 5 folds, and then its map over time.

    No run stops early, so PyTorch is timed on a quarter of one fold's epochs and on one of its
    permutations, and scaled.
    """
    config = read_config("wavenet")
    fields = {key: value for key, value in config["model"].items() if key != "name"}
    overrides = {"train.epochs": n_epochs, "train.patience": 0, "study.folds": 5}
    with tempfile.TemporaryDirectory() as folder:
        store = noise_store(Path(folder, "store"), 4, 150, n_channels=306, n_times=64, n_classes=4)

        def ours() -> Any:
            study = megjax.study(store, "wavenet", Path(folder, "study"), overrides)
            return study.importance("time", n_permutations=n_permutations)

        result, own_seconds = timed(ours)
        sets = _fold_columns(store, 5, with_subject=True)
    limits = np.round((np.array(result.limits) - store.times[0]) * store.info["sfreq"]).astype(int)
    windows = [slice(first, last + 1) for first, last in limits]

    seconds, size, part = {"megjax": own_seconds}, config["train"]["batch_size"], -(-n_epochs // 4)
    for name, batches in (("PyTorch", loaded_batches), ("PyTorch, stride 2", indexed_batches)):
        twin = TWINS["wavenet"](306, 64, 4, 4, **fields, strided=name != "PyTorch")
        _fit(twin, sets, batches, size, 1)
        training = timed(partial(_fit, twin, sets, batches, size, part))[1] * n_epochs / part
        mapping = timed(partial(_map_over_time, twin, sets["test"], windows))[1] * n_permutations
        seconds[name] = 5 * (training + mapping)

    model = megjax.models.WaveNet(4, 4, **fields)
    inputs = [column[:2] for column in sets["test"][:2]]
    variables = megjax.models.from_torch(model, twin.state_dict())
    logits = model.apply(variables, *(column.cpu().numpy() for column in inputs))
    return {
        "size": f"600 x 306 x 64, {n_epochs} epochs, {len(windows)} windows",
        "error": check_same(logits, twin.eval()(*inputs)),
        "contenders": _as_contenders(seconds),
    }
