"""Predicting continuous columns of the trial table."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array, Float

from megjax.errors import MegjaxError
from megjax.stats.scores import scores_of
from megjax.training.config import TrainSettings
from megjax.training.objectives.base import LEAST_WEIGHT, Prediction, without_negligible
from megjax.training.targets import as_numbers

# As if each model had this many more trials that speak for a weight of 0.
_ENSEMBLE_PENALTY = 1.0


@dataclass(frozen=True)
class Regression(Prediction):
    """`names` are the columns. Outputs and targets are standardised by the training trials'.

    Attributes
    ----------
    mean, deviation : tuple of float
        Those of each column, in its own units.
    """

    mean: tuple[float, ...] = ()
    deviation: tuple[float, ...] = ()

    loss_name = "mean squared error of the standardised targets"
    headline_score = "r2"

    @classmethod
    def for_trials(cls, training: pd.DataFrame, settings: TrainSettings) -> Self:
        values = as_numbers(training, settings.target_columns)
        if (is_constant := np.ptp(values, axis=0) == 0).any():
            column = settings.target_columns[is_constant.argmax()]
            raise MegjaxError(f"The target {column!r} has one value in all training trials.")
        moments = (tuple(part.tolist()) for part in (values.mean(axis=0), values.std(axis=0)))
        return cls(tuple(settings.target_columns), *moments)

    def encode(self, trials: pd.DataFrame) -> np.ndarray:
        return ((as_numbers(trials, self.names) - self.mean) / self.deviation).astype(np.float32)

    def placeholders(self, count: int) -> np.ndarray:
        return np.zeros((count, len(self.names)), np.float32)

    @staticmethod
    def measure(outputs: Array, targets: Array, x: Array) -> Float[Array, "measures trials"]:
        return jnp.mean((outputs.astype(jnp.float32) - targets) ** 2, axis=1)[None]

    def metrics(
        self, outputs: np.ndarray, targets: np.ndarray, losses: np.ndarray, subjects: pd.Series
    ) -> dict[str, Any]:
        true, predicted = self.in_units(targets), self.in_units(outputs)
        by_subject = subjects.groupby(subjects, sort=False).indices
        return {
            **_scores(true, predicted),
            "loss": float(losses.mean(dtype=np.float64)),
            "chance": _scores(true, np.broadcast_to(self.mean, true.shape)),
            "per_target": {
                name: _scores(true[:, [i]], predicted[:, [i]]) for i, name in enumerate(self.names)
            },
            "per_subject": {
                name: _scores(true[own], predicted[own]) for name, own in by_subject.items()
            },
        }

    def as_numbers(self, targets: np.ndarray) -> np.ndarray:
        return targets.astype(float)

    def baseline(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.average(targets, axis=0, weights=weights)

    def calibrate(
        self, outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray]:
        return 1.0, np.zeros(len(self.names))

    def weigh(
        self, outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, baseline: np.ndarray
    ) -> np.ndarray:
        root, n_models = np.sqrt(weights)[:, None], len(outputs)
        design = (root * (outputs - baseline)).reshape(n_models, -1).T
        design = np.vstack([design, _ENSEMBLE_PENALTY**0.5 * np.eye(n_models)])
        wanted = np.append(root * (targets - baseline), np.zeros(n_models))
        found = scipy.optimize.nnls(design, wanted)[0]
        if not found.any():
            found[((outputs - targets) ** 2).mean(axis=(1, 2)).argmin()] = LEAST_WEIGHT
        return without_negligible(found, outputs)

    def in_units(self, outputs: Any) -> Any:
        return outputs * np.array([self.deviation]) + np.array([self.mean])

    def exported(self, outputs: Array) -> Array:
        return self.in_units(outputs[None])[0]

    def tabulate(self, outputs: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(outputs, columns=self._columns("predicted"))

    def truth(self, saved_targets: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._columns("label"), saved_targets.T, strict=True))

    def predicted(self, table: pd.DataFrame) -> np.ndarray:
        values = table[self._columns("predicted")].to_numpy()
        return values[:, 0] if len(self.names) == 1 else values

    def _columns(self, prefix: str) -> list[str]:
        return [prefix] if len(self.names) == 1 else [f"{prefix}_{name}" for name in self.names]


def _scores(true: np.ndarray, predicted: np.ndarray) -> dict[str, Any]:
    """A score that the targets leave undefined is None, as it is in JSON."""
    values = {
        score.name: float(score.measure(true, predicted)) for score in scores_of("regression")
    }
    return {"n_trials": len(true)} | {k: v if np.isfinite(v) else None for k, v in values.items()}
