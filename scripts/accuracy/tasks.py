"""Decoding tasks with fixed folds, and scoring a config on one."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

import megjax

REAL = ("wrist", "faces", "flicker", "imagery")
TEST_FOLD, DEVELOPMENT_FOLD = 0, 1


@dataclass(frozen=True)
class Task:
    """Trials with their labels, subjects and folds. Fold 0 is the test set."""

    x: np.ndarray
    y: np.ndarray
    subject: np.ndarray
    fold: np.ndarray
    sfreq: float

    @classmethod
    def load(cls, folder: Path, name: str) -> Self:
        with np.load(folder / f"{name}.npz") as saved:
            columns = {key: saved[key] for key in ("y", "subject", "fold")}
            return cls(saved["X"].astype(np.float32), sfreq=float(saved["sfreq"]), **columns)

    def store(self, folder: Path) -> tuple[megjax.Store, np.ndarray]:
        """The trials as a store, and the fold of each of its rows."""
        rows = {
            f"{one:02d}": np.flatnonzero(self.subject == one) for one in np.unique(self.subject)
        }
        sources = {name: (self.x[own], self.y[own]) for name, own in rows.items()}
        store = megjax.prepare(sources, folder / "store", sfreq=self.sfreq)
        return store, self.fold[np.concatenate(list(rows.values()))]


def score(task: Task, config: str, overrides: dict[str, Any], fold: int) -> dict[str, float]:
    """Train on the folds above `fold`, and predict that one. The time is that of all of it."""
    names, is_training = np.char.mod("%02d", task.subject), task.fold > fold
    training = {
        name: (task.x[is_training & (names == name)], task.y[is_training & (names == name)])
        for name in np.unique(names)
    }
    with tempfile.TemporaryDirectory() as folder:
        start, tested = time.perf_counter(), task.fold == fold
        store = megjax.prepare(training, Path(folder, "store"), sfreq=task.sfreq)
        run = megjax.train(store, config, Path(folder, "run"), overrides)
        accuracy = np.mean(run.predict(task.x[tested], names[tested]) == task.y[tested])
        return {"accuracy": float(accuracy), "seconds": time.perf_counter() - start}


def score_new_subjects(task: Task, config: str) -> dict[str, float]:
    """Leave out each subject in turn, with all of its trials."""
    with tempfile.TemporaryDirectory() as folder:
        start, (store, _) = time.perf_counter(), task.store(Path(folder))
        study = megjax.study(store, config, Path(folder, "study"), {"study.protocol": "loso"})
        accuracy = study.summary["accuracy"].item()
        return {"accuracy": accuracy, "seconds": time.perf_counter() - start}
