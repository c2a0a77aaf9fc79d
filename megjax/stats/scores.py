"""The scores that a user can choose between, each with its level at chance.

Studies, `compare`, the permutation test and the time-resolved decoders know scores only through
`SCORES`, so a new score is one more entry there.

A score compares `targets` with `predictions`. Predictions may have leading axes, such as times,
and the score then has those axes.

==========  ==========================  ==========================
`reads`     targets                     predictions
==========  ==========================  ==========================
"classes"   class indices, (trials,)    (..., trials)
"logits"    class indices, (trials,)    (..., trials, classes)
"values"    (trials, columns)           (..., trials, columns)
==========  ==========================  ==========================
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy  # It loads scipy.stats, which is slow to import, only on first use.
from scipy.special import log_softmax

from megjax.errors import MegjaxError, check_choice, listing

Task = Literal["classification", "regression"]

Credit = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""``credit(rows, given)`` is what the predictions in `rows` earn if their targets are `given`.

`given` has a leading axis of permutations. Summed over all trials, the credit rises with the
quality of the predictions as the score does, so a permutation test need not compute the score.
"""


@dataclass(frozen=True)
class Score:
    """One way to score predictions.

    Attributes
    ----------
    name : str
        Its name in arguments, configs and tables.
    title : str
        Its name in figures and sentences.
    reads : "classes" | "logits" | "values"
        The form of the predictions that it needs.
    measure : callable
        ``measure(targets, predictions)``. It is NaN where the targets do not define it.
    chance : callable
        ``chance(targets, training_targets)``: the score of a model that ignores its input.
    credit : callable
        ``credit(targets, predictions)`` gives a `Credit`.
    limits : tuple of float
        Its least and greatest possible values.
    sign : int
        1 if higher is better, and -1 if lower is.
    chance_title : str
        The name of the chance level in figures.
    of_each_trial : callable | None
        For a score that is a mean over trials, ``of_each_trial(targets, predictions)``.
    """

    name: str
    title: str
    reads: Literal["classes", "logits", "values"]
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray]
    chance: Callable[[np.ndarray, np.ndarray], float]
    credit: Callable[[np.ndarray, np.ndarray], Credit]
    limits: tuple[float, float] = (0.0, 1.0)
    sign: int = 1
    chance_title: str = "Chance"
    of_each_trial: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    @property
    def task(self) -> Task:
        return "regression" if self.reads == "values" else "classification"

    def of_outputs(self, targets: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Score a model's outputs, of (..., trials, classes) or (..., trials, columns)."""
        return self.measure(
            targets, outputs.argmax(axis=-1) if self.reads == "classes" else outputs
        )


def _accuracy(targets: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    return (predicted == targets).mean(axis=-1)


def _balanced_accuracy(targets: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    return (predicted == targets) @ _class_weights(targets)[targets]


def _class_weights(targets: np.ndarray) -> np.ndarray:
    """A weight for the trials of each class, such that all classes present count alike."""
    sizes = np.bincount(targets)
    return 1 / (np.maximum(sizes, 1) * np.count_nonzero(sizes))


def _accuracy_credit(targets: np.ndarray, predicted: np.ndarray) -> Credit:
    return lambda rows, given: given == predicted[rows]


def _balanced_credit(targets: np.ndarray, predicted: np.ndarray) -> Credit:
    weights = _class_weights(targets)
    return lambda rows, given: (given == predicted[rows]) * weights[given]


def _evidence(logits: np.ndarray) -> np.ndarray:
    """Values that order the trials by each class's probability."""
    if logits.shape[-1] == 2:  # Log-odds keep their order where probabilities round to 1.
        return logits - logits[..., ::-1]
    return log_softmax(logits.astype(np.float64), axis=-1)


def _auc(targets: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """The mean over the classes present of each one's AUC against the rest."""
    present, evidence = np.unique(targets), _evidence(logits)
    if len(present) < 2:
        return np.full(logits.shape[:-2], np.nan)
    scored = present[1:] if logits.shape[-1] == 2 else present
    return np.mean([_area(targets == label, evidence[..., label]) for label in scored], axis=0)


def _area(is_positive: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """The share of pairs in which the positive trial has more evidence. Ties count as half."""
    positive, negative = evidence[..., is_positive], evidence[..., ~is_positive]
    if evidence.ndim == 1:  # Every run scores one curve, and need not import scipy.stats for it.
        ordered = np.sort(negative)
        below, up_to = ordered.searchsorted(positive), ordered.searchsorted(positive, "right")
        n_wins = np.nan if np.isnan(evidence).any() else (below + up_to).sum() / 2
    else:
        n_wins = scipy.stats.mannwhitneyu(positive, negative, axis=-1, method="asymptotic")[0]
    return np.asarray(n_wins / (positive.shape[-1] * negative.shape[-1]))


def _auc_credit(targets: np.ndarray, logits: np.ndarray) -> Credit:
    sizes = np.bincount(targets, minlength=logits.shape[-1])
    n_pairs = np.maximum(sizes * (len(targets) - sizes), 1)
    ranks = scipy.stats.rankdata(_evidence(logits), axis=0) / n_pairs
    return lambda rows, given: ranks[rows, given]


def _r2(targets: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    variance = np.where(np.ptp(targets, axis=0) > 0, targets.var(axis=0), np.nan)
    return (1 - np.mean((predicted - targets) ** 2, axis=-2) / variance).mean(axis=-1)


def _standardized(values: np.ndarray) -> np.ndarray:
    """Z-scores over trials. Constant values give zeros."""
    varies = np.ptp(values, axis=-2, keepdims=True) > 0
    deviation = np.where(varies, values.std(axis=-2, keepdims=True), np.inf)
    return (values - values.mean(axis=-2, keepdims=True)) / deviation


def _correlation(targets: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    products = (_standardized(targets) * _standardized(predicted)).mean(axis=-2)
    return np.where(np.ptp(targets, axis=0) > 0, products, np.nan).mean(axis=-1)


def _mae(targets: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    return np.abs(predicted - targets).mean(axis=(-2, -1))


def _r2_credit(targets: np.ndarray, predicted: np.ndarray) -> Credit:
    weights = 1 / np.where(np.ptp(targets, axis=0) > 0, targets.var(axis=0), np.inf)
    return lambda rows, given: -((given - predicted[rows]) ** 2) @ weights


def _correlation_credit(targets: np.ndarray, predicted: np.ndarray) -> Credit:
    deviation = np.where(np.ptp(targets, axis=0) > 0, targets.std(axis=0), np.inf)
    weights, center = _standardized(predicted) / deviation, targets.mean(axis=0)
    return lambda rows, given: ((given - center) * weights[rows]).sum(axis=-1)


def _mae_credit(targets: np.ndarray, predicted: np.ndarray) -> Credit:
    return lambda rows, given: -np.abs(given - predicted[rows]).sum(axis=-1)


def _of_training_mean(measure: Callable[..., np.ndarray]) -> Callable[..., float]:
    return lambda targets, training: float(measure(targets, training.mean(axis=0, keepdims=True)))


_ALL = (
    Score(
        "accuracy",
        "Accuracy",
        "classes",
        _accuracy,
        lambda targets, _: float(np.bincount(targets).max() / len(targets)),
        _accuracy_credit,
        chance_title="Largest class",
        of_each_trial=np.equal,
    ),
    Score(
        "balanced_accuracy",
        "Balanced accuracy",
        "classes",
        _balanced_accuracy,
        lambda targets, _: 1 / len(np.unique(targets)),
        _balanced_credit,
    ),
    Score("auc", "AUC", "logits", _auc, lambda *_: 0.5, _auc_credit),
    Score(
        "r2",
        "R\N{SUPERSCRIPT TWO}",
        "values",
        _r2,
        _of_training_mean(_r2),
        _r2_credit,
        limits=(-np.inf, 1.0),
        chance_title="Predicting the mean",
    ),
    Score(
        "correlation",
        "Correlation",
        "values",
        _correlation,
        lambda *_: 0.0,
        _correlation_credit,
        limits=(-1.0, 1.0),
    ),
    Score(
        "mae",
        "Mean absolute error",
        "values",
        _mae,
        _of_training_mean(_mae),
        _mae_credit,
        limits=(0.0, np.inf),
        sign=-1,
        chance_title="Predicting the mean",
        of_each_trial=lambda targets, predicted: np.abs(predicted - targets).mean(axis=-1),
    ),
)
SCORES = {score.name: score for score in _ALL}
"""Every score by name. The first of each task is its default."""

_ALIASES = {"roc_auc": "auc"}


def scores_of(task: str) -> list[Score]:
    return [score for score in _ALL if score.task == task]


def find_score(name: str | None, task: str | None = None) -> Score:
    """The score of this name, checked against the task. None gives the task's default."""
    if name is None:
        return scores_of(task or "classification")[0]
    name = _ALIASES.get(name, name) if isinstance(name, str) else name
    check_choice("score", name, list(SCORES))
    if task not in (None, SCORES[name].task):
        raise MegjaxError(
            f"The score {name!r} is for {SCORES[name].task}, but this is {task}. Choose one of "
            f"{listing(score.name for score in scores_of(str(task)))}."
        )
    return SCORES[name]
