"""Predicting each trial's class."""

from dataclasses import dataclass
from typing import Any, Self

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
from megjax.training.config import TrainSettings
from megjax.training.objectives.base import (
    LEAST_WEIGHT,
    ClassWeights,
    Prediction,
    without_negligible,
)

_PER_SUBJECT = ("n_trials", "accuracy", "balanced_accuracy", "majority_rate", "auc", "loss")
# Penalties on the weights of logits. The first only keeps the gain finite where the classes
# separate. The second keeps a small validation set from deciding too much, and the third keeps it
# from blowing up the logits of a model whose own cross-validation found nothing.
_GAIN_PENALTY, _ENSEMBLE_PENALTY, _HESITANT_PENALTY = 0.1, 3.0, 0.5
# Keeps the logarithm finite for a class that a sample lacks.
_UNSEEN_COUNT = 1e-3


@dataclass(frozen=True)
class Classification(Prediction):
    """The outputs are logits, the targets class indices, and `names` the labels of the classes."""

    column: str = "label"

    loss_name = "cross-entropy"
    measures = ("loss", "accuracy")
    headline_score = "accuracy"

    @classmethod
    def for_trials(cls, training: pd.DataFrame, settings: TrainSettings) -> Self:
        (column,) = settings.target_columns
        return cls(tuple(sorted_labels(_labels(training[column]))), column)

    @property
    def classes(self) -> tuple[Label, ...]:
        return self.names

    def encode(self, trials: pd.DataFrame) -> np.ndarray:
        names = np.array([str(label) for label in _labels(trials[self.column])])
        index = pd.Index([str(name) for name in self.classes]).get_indexer(names)
        if (index < 0).any():
            raise MegjaxError(
                f"The run knows the classes {listing(self.classes)}, but not "
                f"{listing(np.unique(names[index < 0]))}. Prepare the trials with the same events."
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
        gain = max(gain, LEAST_WEIGHT)
        return gain, baseline - gain * np.exp(baseline)

    def weigh(
        self, outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, baseline: np.ndarray
    ) -> np.ndarray:
        """The weight in an ensemble of each model, from its held-out outputs."""
        penalties = _ENSEMBLE_PENALTY, _HESITANT_PENALTY
        found = logit_weights(outputs - baseline, baseline, targets, weights, *penalties)
        if not found.any():  # None is better than guessing, but the run still needs one.
            found[np.argmax((outputs.argmax(axis=2) == targets).mean(axis=1))] = LEAST_WEIGHT
        centred = outputs - outputs.mean(axis=2, keepdims=True)
        return without_negligible(found, centred)

    def decode(self, targets: np.ndarray) -> np.ndarray:
        """The labels, as the user gave them, of these targets."""
        return label_array(self.classes)[targets]

    def in_units(self, outputs: Any) -> Any:
        return outputs

    def exported(self, outputs: Array) -> Array:
        return jax.nn.softmax(outputs)

    def truth(self, saved_targets: np.ndarray) -> dict[str, np.ndarray]:
        return {"label": self.decode(saved_targets)}

    def predicted(self, table: pd.DataFrame) -> np.ndarray:
        return table["predicted"].to_numpy(label_array(self.classes).dtype)

    @staticmethod
    def set_score(name: str, outputs: Array, targets: Array, is_real: Array) -> Array:
        """The balanced accuracy or the mean AUC against the rest, as in `stats.scores`."""
        members = jax.nn.one_hot(targets, outputs.shape[1]) * is_real[:, None]
        sizes, n_trials = members.sum(axis=0), is_real.sum()
        if name == "balanced_accuracy":
            each = (members * (outputs.argmax(axis=1) == targets)[:, None]).sum(axis=0) / sizes
            return jnp.mean(each, where=sizes > 0)
        # scikit-learn cannot run inside a compiled loop. Padding is ranked above every trial.
        evidence = jnp.where(is_real[:, None], jax.nn.log_softmax(outputs), jnp.inf)
        ranks = (members * jax.scipy.stats.rankdata(evidence, axis=0)).sum(axis=0)
        each = (ranks / sizes - (sizes + 1) / 2) / (n_trials - sizes)
        return jnp.where(sizes.max() < n_trials, jnp.mean(each, where=sizes > 0), 0.5)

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


def _labels(column: pd.Series) -> list[Label]:
    """Missing values make pandas keep a column of whole numbers as floats."""
    return column.tolist() if column.name == "label" else column.convert_dtypes().tolist()
