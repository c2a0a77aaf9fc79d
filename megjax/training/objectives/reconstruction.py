"""Rebuilding each scaled trial, as an autoencoder does."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from megjax.store.classes import sorted_labels
from megjax.training.config import TrainSettings
from megjax.training.objectives.base import Objective


@dataclass(frozen=True)
class Reconstruction(Objective):
    """The input is its own target. `names` only records the labels of the training trials."""

    loss_name = "mean squared error"

    @classmethod
    def for_trials(cls, training: pd.DataFrame, settings: TrainSettings) -> Self:
        return cls(tuple(sorted_labels(training["label"].tolist())))

    def encode(self, trials: pd.DataFrame) -> np.ndarray:
        return self.placeholders(len(trials))

    def output_shape(self, trial_shape: tuple[int, int]) -> tuple[int, ...]:
        return trial_shape

    @staticmethod
    def measure(outputs: Array, targets: Array, x: Array) -> Float[Array, "measures trials"]:
        return jnp.mean((outputs.astype(jnp.float32) - x) ** 2, axis=(1, 2))[None]

    def metrics(
        self, outputs: np.ndarray, targets: np.ndarray, losses: np.ndarray, subjects: pd.Series
    ) -> dict[str, Any]:
        return {"n_trials": len(losses), "loss": float(losses.mean())}
