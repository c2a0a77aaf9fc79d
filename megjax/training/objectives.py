"""What a model is trained to predict.

An objective owns the encoding of the targets, the loss, the metrics and the chance level.
Training, importance, studies and the report ask it, and know none of those themselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import softmax

from megjax.errors import MegjaxError, check_choice, listing
from megjax.stats import chance_test
from megjax.stats.calibration import logit_weights
from megjax.stats.metrics import score_logits
from megjax.store.classes import Label, label_array, sorted_labels

ClassWeights = str | Mapping[str, float] | None

_PER_SUBJECT = ("n_trials", "accuracy", "balanced_accuracy", "majority_rate", "auc", "loss")
# Penalties on the weights of logits. The first only keeps the gain finite where the classes
# separate. The second keeps a small validation set from deciding too much, and the third keeps it
# from blowing up the logits of a model whose own cross-validation found nothing.
_GAIN_PENALTY, _ENSEMBLE_PENALTY, _HESITANT_PENALTY = 0.1, 3.0, 0.5
_LEAST_WEIGHT = 0.01
# Keeps the logarithm finite for a class that a sample lacks.
_UNSEEN_COUNT = 1e-3


@dataclass(frozen=True)
class Objective(ABC):
    """The base of all objectives. Its static methods run inside compiled programs.

    Attributes
    ----------
    classes : tuple
        The labels of the training trials, in the order of a classifier's outputs.
    """

    classes: tuple[Label, ...]

    loss_name: ClassVar[str]
    # What `measure` returns for each trial: the loss, and then scores in which higher is better.
    measures: ClassVar[tuple[str, ...]]
    # Whether the model's outputs are predictions, which can be tabulated and mapped.
    predicts: ClassVar[bool] = True

    @classmethod
    def for_trials(cls, training: pd.DataFrame) -> Self:
        return cls(tuple(sorted_labels(training["label"].tolist())))

    def encode(self, trials: pd.DataFrame) -> np.ndarray:
        """The target of each row of a trial table."""
        names = trials["label"].astype(str)
        index = pd.Index([str(name) for name in self.classes]).get_indexer(names)
        if (index < 0).any():
            raise MegjaxError(
                f"The run knows the classes {listing(self.classes)}, but not "
                f"{listing(names[index < 0].unique())}. Prepare the trials with the same events."
            )
        return index.astype(np.int32)

    def trial_weights(self, targets: np.ndarray, wanted: ClassWeights) -> np.ndarray:
        """Each trial's weight in the loss, under the setting `train.class_weights`."""
        names = [str(name) for name in self.classes]
        if isinstance(wanted, str):
            counts = np.bincount(targets)
            weights = counts.sum() / (np.count_nonzero(counts) * np.maximum(counts, 1))
        else:
            for name in wanted or ():
                check_choice("class in train.class_weights", name, names)
            weights = np.array([(wanted or {}).get(name, 1.0) for name in names])
        return weights[targets].astype(np.float32)

    @abstractmethod
    def output_shape(self, trial_shape: tuple[int, int]) -> tuple[int, ...]:
        """What the model must return for one trial."""

    @staticmethod
    @abstractmethod
    def measure(outputs: Array, targets: Array, x: Array) -> Float[Array, "measures trials"]:
        """Each of `measures`, for each trial of the input `x`."""

    @abstractmethod
    def metrics(
        self, outputs: np.ndarray, targets: np.ndarray, losses: np.ndarray, subjects: pd.Series
    ) -> dict[str, Any]:
        """The scores of one set of trials, as `Run.metrics` holds them."""

    def require_predictions(self) -> "Classification":
        if not isinstance(self, Classification):
            raise MegjaxError(
                "This run is an autoencoder, and predicts no classes. Put its encoder in front "
                "of a classifier with the settings model.encoder and model.encoder_run."
            )
        return self


@dataclass(frozen=True)
class Classification(Objective):
    """Predicting each trial's class. The outputs are logits, and the targets class indices."""

    loss_name = "cross-entropy"
    measures = ("loss", "accuracy")

    def output_shape(self, trial_shape: tuple[int, int]) -> tuple[int, ...]:
        return (len(self.classes),)

    @staticmethod
    def measure(outputs: Array, targets: Array, x: Array) -> Float[Array, "measures trials"]:
        costs = Classification.costs(outputs, "log_loss")
        losses = jnp.take_along_axis(costs, targets[:, None], axis=1)[:, 0]
        return jnp.stack([losses, outputs.argmax(axis=1) == targets])

    @staticmethod
    def costs(outputs: Array, score: str) -> Float[Array, "trials classes"]:
        """The log-loss, or for any other score the error, that each true class would give."""
        logits = outputs.astype(jnp.float32)
        if score == "log_loss":
            return -jax.nn.log_softmax(logits)
        return 1 - jax.nn.one_hot(logits.argmax(axis=1), logits.shape[1])

    def metrics(
        self, outputs: np.ndarray, targets: np.ndarray, losses: np.ndarray, subjects: pd.Series
    ) -> dict[str, Any]:
        per_subject = {}
        for subject, rows in subjects.groupby(subjects, sort=False).indices.items():
            scores = score_logits(outputs[rows], targets[rows])
            per_subject[subject] = {name: scores[name] for name in _PER_SUBJECT if name in scores}
        overall = score_logits(outputs, targets)
        return overall | {"classes": list(self.classes), "per_subject": per_subject}

    def headline(self, outputs: np.ndarray, targets: np.ndarray) -> dict[str, float]:
        """The one score by which models are listed."""
        return {"accuracy": float(np.mean(outputs.argmax(axis=1) == targets))}

    def as_numbers(self, targets: np.ndarray) -> np.ndarray:
        """The targets as (trials, outputs), for a least-squares fit."""
        return np.eye(len(self.classes))[targets]

    def baseline(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The outputs of a model that ignores its input."""
        counts = np.bincount(targets, weights, len(self.classes)) + _UNSEEN_COUNT
        return np.log(counts / counts.sum())

    def calibrate(
        self, outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The gain and offset that turn held-out outputs of a least-squares fit into logits."""
        baseline = self.baseline(targets, weights)
        evidence = outputs - np.exp(baseline)
        (gain,) = logit_weights(evidence[None], baseline, targets, weights, _GAIN_PENALTY)
        gain = max(gain, _LEAST_WEIGHT)
        return gain, baseline - gain * np.exp(baseline)

    def weigh(
        self, outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, baseline: np.ndarray
    ) -> np.ndarray:
        """The weight in an ensemble of each model, from its held-out outputs."""
        penalties = _ENSEMBLE_PENALTY, _HESITANT_PENALTY
        found = logit_weights(outputs - baseline, baseline, targets, weights, *penalties)
        if not found.any():  # None is better than guessing, but the run still needs one.
            found[np.argmax((outputs.argmax(axis=2) == targets).mean(axis=1))] = _LEAST_WEIGHT
        return found

    def decode(self, targets: np.ndarray) -> np.ndarray:
        """The labels, as the user gave them, of these targets."""
        return label_array(self.classes)[targets]

    def tabulate(self, outputs: np.ndarray) -> pd.DataFrame:
        """The predicted class of each trial, and the probability of each class."""
        probabilities = softmax(outputs.astype(np.float64), axis=1)
        columns = {f"p_{label}": p for label, p in zip(self.classes, probabilities.T, strict=True)}
        return pd.DataFrame({"predicted": self.decode(outputs.argmax(axis=1)), **columns})

    @staticmethod
    def p_chance(
        targets: np.ndarray, predicted: np.ndarray, subjects: np.ndarray, n_permutations: int
    ) -> float | None:
        """The p-value against chance. It is None where each subject has one class only."""
        if len(set(zip(subjects, targets, strict=True))) == len(set(subjects)):
            return None
        return chance_test(targets, predicted, subjects, n_permutations)


@dataclass(frozen=True)
class Reconstruction(Objective):
    """Rebuilding each scaled trial, as an autoencoder does."""

    loss_name = "mean squared error"
    measures = ("loss",)
    predicts = False

    def output_shape(self, trial_shape: tuple[int, int]) -> tuple[int, ...]:
        return trial_shape

    @staticmethod
    def measure(outputs: Array, targets: Array, x: Array) -> Float[Array, "measures trials"]:
        return jnp.mean((outputs.astype(jnp.float32) - x) ** 2, axis=(1, 2))[None]

    def metrics(
        self, outputs: np.ndarray, targets: np.ndarray, losses: np.ndarray, subjects: pd.Series
    ) -> dict[str, Any]:
        return {"n_trials": len(losses), "loss": float(losses.mean())}


def objective_type(model: Any) -> type[Objective]:
    return Reconstruction if getattr(model, "reconstructs", False) else Classification
