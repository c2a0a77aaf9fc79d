"""What every objective provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from megjax.errors import MegjaxError
from megjax.stats.scores import find_score
from megjax.store.classes import Label
from megjax.training.config import TrainSettings

ClassWeights = str | Mapping[str, float] | None

LEAST_WEIGHT = 0.01
"""The weight of a model that is no better than guessing, where a run has no other."""

# A model is left out of an ensemble if its weighted outputs vary by less than this share of the
# most influential one's.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True)
class Objective(ABC):
    """The base of all objectives. Its static methods run inside compiled programs.

    Attributes
    ----------
    names : tuple
        What each of the model's outputs stands for: a class, or a column of the trial table.
    """

    names: tuple[Label, ...]

    loss_name: ClassVar[str]
    # What `measure` returns for each trial: the loss, and then scores in which higher is better.
    measures: ClassVar[tuple[str, ...]] = ("loss",)
    # The entry of `metrics` by which runs are listed.
    headline_score: ClassVar[str] = "loss"
    # Whether the model's outputs are predictions, which can be tabulated and mapped.
    predicts: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def for_trials(cls, training: pd.DataFrame, settings: TrainSettings) -> Self:
        """The objective of a model that is trained on these rows of a trial table."""

    @abstractmethod
    def encode(self, trials: pd.DataFrame) -> np.ndarray:
        """The target of each row of a trial table, as the loss takes it."""

    def placeholders(self, count: int) -> np.ndarray:
        """Targets for trials that have none."""
        return np.zeros(count, np.int32)

    def trial_weights(self, targets: np.ndarray, wanted: ClassWeights) -> np.ndarray:
        """Each trial's weight in the loss, under the setting `train.class_weights`."""
        return np.ones(len(targets), np.float32)

    def output_shape(self, trial_shape: tuple[int, int]) -> tuple[int, ...]:
        """What the model must return for one trial."""
        return (len(self.names),)

    @staticmethod
    @abstractmethod
    def measure(outputs: Array, targets: Array, x: Array) -> Float[Array, "measures trials"]:
        """Each of `measures`, for each trial of the input `x`."""

    @abstractmethod
    def metrics(
        self, outputs: np.ndarray, targets: np.ndarray, losses: np.ndarray, subjects: pd.Series
    ) -> dict[str, Any]:
        """The scores of one set of trials, as `Run.metrics` holds them."""

    def require_predictions(self) -> "Prediction":
        if not isinstance(self, Prediction):
            raise MegjaxError(
                "This run is an autoencoder, and predicts no classes. Put its encoder in front "
                "of a classifier with the settings model.encoder and model.encoder_run."
            )
        return self


@dataclass(frozen=True)
class Prediction(Objective):
    """An objective whose outputs say something about each trial."""

    predicts = True

    def headline(self, outputs: np.ndarray, targets: np.ndarray) -> dict[str, float]:
        score = find_score(self.headline_score)
        return {score.name: float(score.of_outputs(targets, outputs))}

    @abstractmethod
    def as_numbers(self, targets: np.ndarray) -> np.ndarray:
        """The targets as (trials, outputs), for a least-squares fit."""

    @abstractmethod
    def baseline(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The outputs of a model that ignores its input."""

    @abstractmethod
    def calibrate(
        self, outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The gain and offset that turn held-out results of a least-squares fit into outputs."""

    @abstractmethod
    def weigh(
        self, outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, baseline: np.ndarray
    ) -> np.ndarray:
        """The weight in an ensemble of each model, from its held-out outputs."""

    @abstractmethod
    def in_units(self, outputs: Any) -> Any:
        """Outputs or targets as a run saves them."""

    @abstractmethod
    def exported(self, outputs: Array) -> Array:
        """What an exported program returns."""

    @abstractmethod
    def tabulate(self, outputs: np.ndarray) -> pd.DataFrame:
        """The predictions as a table, from outputs as a run saves them."""

    @abstractmethod
    def truth(self, saved_targets: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that hold the true targets beside that table."""

    @abstractmethod
    def predicted(self, table: pd.DataFrame) -> np.ndarray:
        """What `Run.predict` returns, from that table."""


def without_negligible(weights: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    influence = weights * outputs.std(axis=1).mean(axis=1)
    return np.where(influence < _NEGLIGIBLE * influence.max(), 0, weights)
