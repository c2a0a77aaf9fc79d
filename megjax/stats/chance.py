"""Testing held-out predictions against shuffled targets."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from megjax.errors import MegjaxError
from megjax.stats.arguments import as_labels, check_count, generator
from megjax.stats.scores import Score, find_score

_VALUES_AT_ONCE = 2**22


def chance_test(
    labels: ArrayLike,
    predicted: ArrayLike,
    groups: ArrayLike | None = None,
    n_permutations: int = 10_000,
    seed: int = 0,
    *,
    score: str = "accuracy",
) -> float:
    """Test whether held-out predictions score better than they do against shuffled labels.

    Shuffling keeps the size of each class, so unequal classes need no correction.

    Parameters
    ----------
    labels : array, shape (n_trials,)
        The true classes, or for a regression score the true values.
    predicted : array, shape (n_trials,) or (n_seeds, n_trials)
        The predicted classes or values. The scores of several seeds are averaged, and share each
        shuffle. For "auc", give logits or log-probabilities, with a last axis that has one entry
        for each of the sorted distinct labels.
    groups : array, shape (n_trials,) | None
        Labels are shuffled only within each group, such as a subject. By default there is one.
    n_permutations : int
        The number of shuffles, 10,000 by default.
    seed : int
        Seeds the shuffles, 0 by default.
    score : str
        "accuracy" (the default), "balanced_accuracy", "auc", "r2", "correlation" or "mae".

    Returns
    -------
    float
        The one-sided p-value. The true order counts as one permutation, so it is never 0.

    Examples
    --------
    >>> labels = ["face", "house"] * 20
    >>> megjax.stats.chance_test(labels, labels, n_permutations=99)
    0.01
    >>> megjax.stats.chance_test(labels, ["face"] * 40, score="balanced_accuracy")
    1.0
    """
    chosen = find_score(score)
    truth, guesses = as_labels("labels", labels), as_labels("predicted", predicted)
    strata = np.zeros(truth.shape) if groups is None else as_labels("groups", groups)
    if truth.ndim != 1 or not len(truth) or strata.shape != truth.shape:
        raise MegjaxError("labels and groups must be lists of one length, and not empty.")
    check_count("n_permutations", n_permutations, 1)
    shape = (len(truth), len(np.unique(truth))) if chosen.reads == "logits" else truth.shape
    if shape not in (guesses.shape, guesses.shape[1:]) or not guesses.size:
        raise MegjaxError(
            f"For the score {score!r}, predicted must have the shape {shape}, or a first axis of "
            f"seeds before that, not {guesses.shape}."
        )
    targets, predictions = _encode(chosen, truth, guesses.reshape(-1, *shape))
    repeats = [(np.arange(len(truth)), one) for one in predictions]
    return p_against_shuffles(chosen, targets, repeats, strata, n_permutations, seed)


def _encode(score: Score, truth: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if score.reads == "classes":
        codes = np.unique(np.append(truth, guesses).astype(str), return_inverse=True)[1]
        return codes[: len(truth)], codes[len(truth) :].reshape(guesses.shape)
    for numbers in (guesses, truth) if score.reads == "values" else (guesses,):
        if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
            raise MegjaxError(f"The score {score.name!r} needs finite numbers, not {numbers}.")
    if score.reads == "logits":
        return np.unique(truth, return_inverse=True)[1], guesses.astype(float)
    return truth.astype(float)[:, None], guesses.astype(float)[..., None]


def p_against_shuffles(
    score: Score,
    targets: np.ndarray,
    repeats: Sequence[tuple[np.ndarray, np.ndarray]],
    groups: np.ndarray,
    n_permutations: int,
    seed: int = 0,
) -> float:
    """The p-value of the mean score of several repeats, such as seeds.

    Each repeat is a pair: which trials it predicts, as indices into `targets`, and its predictions.
    """
    rng = generator(seed)
    credits = [score.credit(targets[trials], predictions) for trials, predictions in repeats]
    observed, shuffled = np.zeros(1), np.zeros(n_permutations)
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        parts = []
        for credit, (trials, _) in zip(credits, repeats, strict=True):
            rows = np.flatnonzero(groups[trials] == group)
            parts.append((credit, rows, np.searchsorted(own, trials[rows])))
            observed += credit(rows, targets[trials[rows]][None]).sum(axis=1)
        for block in np.array_split(shuffled, 1 + n_permutations * len(own) // _VALUES_AT_ONCE):
            given = targets[rng.permuted(np.tile(own, (len(block), 1)), axis=1)]
            for credit, rows, places in parts:
                block += credit(rows, given.take(places, axis=1)).sum(axis=1)
    # Sums of the same terms in another order must count as ties.
    tolerance = 1e-11 * np.abs(shuffled).max()
    return float((1 + np.sum(shuffled >= observed - tolerance)) / (1 + n_permutations))
