"""Significance tests, and corrections for making many."""

from typing import Any, Literal

import mne
import numpy as np
import scipy.stats
from numpy.typing import ArrayLike

from megjax.errors import MegjaxError, check_choice
from megjax.stats.intervals import paired_scores

_FLIPS_AT_ONCE = 64


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down correction, which bounds the chance of any false positive."""
    p = np.asarray(p_values, float)
    if p.ndim != 1 or not np.all((p >= 0) & (p <= 1)):
        raise MegjaxError(f"Expected a list of p-values from 0 to 1, not {p}.")
    order = np.argsort(p)
    corrected = np.empty_like(p)
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(corrected, 1)


def paired_tests(scores: ArrayLike, test: Literal["t", "wilcoxon"] = "t") -> np.ndarray:
    """Two-sided p-values of (models, models), Holm-corrected over all pairs.

    `scores` is (models, subjects). Models with identical scores get 1.
    """
    check_choice("test", test, ("t", "wilcoxon"))
    table = paired_scores(scores)
    first, second = np.triu_indices(len(table), 1)
    # Rounding keeps equal differences of accuracies tied, as Wilcoxon's ranks need.
    differences = np.round(table[first] - table[second], 12)
    corrected = holm([_test_differences(row, test) for row in differences])
    p = np.ones((len(table), len(table)))
    p[first, second] = p[second, first] = corrected
    return p


def _test_differences(differences: np.ndarray, test: str) -> float:
    if not differences.any():
        return 1.0
    if test == "wilcoxon":
        return float(scipy.stats.wilcoxon(differences).pvalue)
    if not np.ptp(differences):
        # With no spread t is infinite. The sign test is all that such data supports.
        return float(2.0 ** (1 - len(differences)))
    return float(scipy.stats.ttest_1samp(differences, 0).pvalue)


def chance_test(
    labels: ArrayLike,
    predicted: ArrayLike,
    groups: ArrayLike | None = None,
    n_permutations: int = 10_000,
    seed: int = 0,
) -> float:
    """The p-value of held-out accuracy against labels shuffled within each of `groups`.

    Shuffling respects unequal classes. The true order counts as one permutation, so p is never 0.
    """
    truth, guesses = np.asarray(labels), np.asarray(predicted)
    strata = np.zeros(len(truth)) if groups is None else np.asarray(groups)
    if truth.ndim != 1 or not len(truth) or not truth.shape == guesses.shape == strata.shape:
        raise MegjaxError(
            "labels, predicted and groups must be lists of one length, and not empty."
        )
    _, codes = np.unique(np.concatenate([truth, guesses]).astype(str), return_inverse=True)
    truth, guesses = codes.astype(np.int32).reshape(2, -1)
    rng = np.random.default_rng(seed)
    hits = np.zeros(n_permutations, int)
    for stratum in np.unique(strata):
        own, guessed = truth[strata == stratum], guesses[strata == stratum]
        for block in np.array_split(hits, 1 + n_permutations * len(own) // 2**22):
            shuffled = rng.permuted(np.tile(own, (len(block), 1)), axis=1)
            block += (shuffled == guessed).sum(axis=1)
    return float((1 + np.sum(hits >= np.sum(truth == guesses))) / (1 + n_permutations))


def sign_flip_test(
    effects: ArrayLike,
    method: Literal["max", "cluster"] = "max",
    adjacency: Any = None,
    n_permutations: int = 4096,
    seed: int = 0,
) -> np.ndarray:
    """One-sided p-values that the subjects' mean effect exceeds 0, corrected over all tests.

    Parameters
    ----------
    effects : array, shape (n_subjects, ...)
    method : "max" | "cluster"
        The maximum t statistic, or MNE's cluster test. There every member of a cluster gets
        the cluster's p-value, and all else gets 1.
    adjacency : sparse matrix | None
        For clusters: which of the flattened tests are neighbours. None means a lattice.
    n_permutations : int
        All sign patterns are used where there are no more than this.
    seed : int
    """
    check_choice("method", method, ("max", "cluster"))
    values = np.asarray(effects, float)
    if values.ndim < 2 or len(values) < 2 or not np.isfinite(values).all():
        raise MegjaxError(
            "A sign-flip test needs finite effects of 2 subjects or more, not shape "
            f"{values.shape}."
        )
    if method == "cluster":
        return _cluster_p(values, adjacency, n_permutations, seed)
    flat = values.reshape(len(values), -1)
    # Flips leave each sum of squares alone, so t grows with the sum divided by its root.
    norms = np.linalg.norm(flat, axis=0)
    flat = flat / np.where(norms > 0, norms, np.inf)
    signs = _sign_patterns(len(flat), n_permutations, seed)
    blocks = np.array_split(signs, 1 + len(signs) // _FLIPS_AT_ONCE)
    maxima = np.sort(np.concatenate([(block @ flat).max(axis=1) for block in blocks]))
    n_smaller = np.searchsorted(maxima, flat.sum(axis=0) - 1e-12)
    return (1 - n_smaller / len(maxima)).reshape(values.shape[1:])


def _sign_patterns(n_subjects: int, n_permutations: int, seed: int) -> np.ndarray:
    """Rows of +1 and -1. The first flips nothing."""
    if 2**n_subjects <= n_permutations:
        flips = np.arange(2**n_subjects)[:, None] >> np.arange(n_subjects) & 1
    else:
        flips = np.random.default_rng(seed).integers(2, size=(n_permutations, n_subjects))
        flips[0] = 0
    return 1.0 - 2 * flips


def _cluster_p(values: np.ndarray, adjacency: Any, n_permutations: int, seed: int) -> np.ndarray:
    def t_statistic(samples: np.ndarray) -> np.ndarray:
        # Where every subject's effect is 0, as in samples that a model never sees, t is 0.
        variance = np.maximum(samples.var(axis=0, ddof=1), np.finfo(float).eps * np.max(samples**2))
        return samples.mean(axis=0) / np.sqrt((variance + np.finfo(float).tiny) / len(samples))

    shaped = values if adjacency is None else values.reshape(len(values), -1)
    _, clusters, cluster_p, _ = mne.stats.permutation_cluster_1samp_test(
        shaped,
        threshold=scipy.stats.t.ppf(0.95, len(values) - 1),
        n_permutations=n_permutations,
        tail=1,
        stat_fun=t_statistic,
        adjacency=adjacency,
        rng=np.random.default_rng(seed),
        verbose="error",
    )
    p = np.ones(shaped.shape[1:])
    for cluster, value in zip(clusters, cluster_p, strict=True):
        p[cluster] = value
    return p.reshape(values.shape[1:])
