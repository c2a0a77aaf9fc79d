"""Significance tests, and corrections for making many."""

import inspect
from typing import Any, Literal

import mne
import numpy as np
import scipy  # It loads scipy.stats, which is slow to import, only on first use.
from numpy.typing import ArrayLike

from megjax.errors import MegjaxError, check_choice, warn, wrong_object
from megjax.stats.arguments import as_numbers, check_count, generator
from megjax.stats.intervals import paired_scores

_FLIPS_AT_ONCE = 64
_MOST_TO_ENUMERATE = 13
# Tests join a cluster where their own, uncorrected p-value is under this.
_CLUSTER_FORMING_P = 0.05


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down correction, which bounds the chance of any false positive.

    Parameters
    ----------
    p_values : array, shape (n_tests,)
        The uncorrected p-values.

    Returns
    -------
    ndarray, shape (n_tests,)
        The corrected p-values, in the same order.

    Examples
    --------
    >>> megjax.stats.holm([0.01, 0.04, 0.3])
    array([0.03, 0.08, 0.3 ])
    """
    p = as_numbers("p_values", p_values)
    if p.ndim != 1 or not np.all((p >= 0) & (p <= 1)):
        raise MegjaxError(f"Expected a list of p-values from 0 to 1, not {p}.")
    order = np.argsort(p)
    corrected = np.empty_like(p)
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(corrected, 1)


def paired_tests(scores: ArrayLike, test: Literal["t", "wilcoxon"] = "t") -> np.ndarray:
    """Test every pair of models for a difference over subjects.

    Parameters
    ----------
    scores : array, shape (n_models, n_subjects)
        Each model's score in each subject.
    test : "t" | "wilcoxon"
        The paired t-test (the default), or Wilcoxon's signed-rank test.

    Returns
    -------
    ndarray, shape (n_models, n_models)
        Two-sided p-values, with Holm's correction over all pairs. Identical scores give 1.

    Examples
    --------
    >>> megjax.stats.paired_tests([[0.8, 0.7, 0.9, 0.8], [0.7, 0.7, 0.6, 0.6]]).round(3)
    array([[1.   , 0.103],
           [0.103, 1.   ]])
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
        return float(scipy.stats.wilcoxon(differences, method=_wilcoxon_method(differences)).pvalue)
    if not np.ptp(differences):
        # With no spread t is infinite. The sign test is all that such data supports.
        return float(2.0 ** (1 - len(differences)))
    return float(scipy.stats.ttest_1samp(differences, 0).pvalue)


def _wilcoxon_method(differences: np.ndarray) -> Any:
    """SciPy's own choice from version 1.15. Before, ties or zeros gave too small a p-value."""
    if len(np.unique(np.abs(differences[differences != 0]))) == len(differences):
        return "auto"
    return scipy.stats.PermutationMethod() if len(differences) <= _MOST_TO_ENUMERATE else "approx"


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
        Each subject's effect, such as accuracy minus chance, at each time or other test.
    method : "max" | "cluster"
        "max" (the default) uses the maximum t statistic, and supports a claim about each test.
        "cluster" is MNE's test of the summed t of neighbouring tests with an uncorrected p under
        0.05. It supports only the claim that there is an effect somewhere.
    adjacency : sparse matrix | None
        For clusters: which of the flattened tests are neighbours. The default is a lattice.
    n_permutations : int
        The number of sign patterns, 4,096 by default. All are used if there are no more.
    seed : int
        Seeds the sign patterns, 0 by default.

    Returns
    -------
    ndarray, shape (...)
        The corrected p-values. Every member of a cluster has the cluster's, and all else has 1.

    Examples
    --------
    >>> effects = np.random.default_rng(0).normal([0, 0, 3], 1, (10, 3))
    >>> megjax.stats.sign_flip_test(effects) < 0.05
    array([False, False,  True])
    """
    check_choice("method", method, ("max", "cluster"))
    values = as_numbers("effects", effects)
    if values.ndim < 2 or len(values) < 2 or not np.isfinite(values).all():
        raise MegjaxError(
            "A sign-flip test needs finite effects of 2 subjects or more, not shape "
            f"{values.shape}."
        )
    check_count("n_permutations", n_permutations, 1)
    rng = generator(seed)
    if method == "max" and adjacency is not None:
        warn('adjacency has no effect with method="max". It applies to method="cluster".')
    if method == "cluster":
        _check_adjacency(adjacency, values[0].size)
        return _cluster_p(values, adjacency, n_permutations, rng)
    flat = values.reshape(len(values), -1)
    # Flips leave each sum of squares alone, so t grows with the sum divided by its root.
    norms = np.linalg.norm(flat, axis=0)
    flat = flat / np.where(norms > 0, norms, np.inf)
    signs = _sign_patterns(len(flat), n_permutations, rng)
    blocks = np.array_split(signs, 1 + len(signs) // _FLIPS_AT_ONCE)
    maxima = np.sort(np.concatenate([(block @ flat).max(axis=1) for block in blocks]))
    n_smaller = np.searchsorted(maxima, flat.sum(axis=0) - 1e-12)
    return (1 - n_smaller / len(maxima)).reshape(values.shape[1:])


def _sign_patterns(n_subjects: int, n_permutations: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of +1 and -1. The first flips nothing."""
    if 2**n_subjects <= n_permutations:
        flips = np.arange(2**n_subjects)[:, None] >> np.arange(n_subjects) & 1
    else:
        flips = rng.integers(2, size=(n_permutations, n_subjects))
        flips[0] = 0
    return 1.0 - 2 * flips


def _check_adjacency(adjacency: Any, n_tests: int) -> None:
    if adjacency is None or adjacency is False:  # For MNE, False means that none are neighbours.
        return
    if not scipy.sparse.issparse(adjacency):
        advice = "mne.channels.find_ch_adjacency returns one, and then the channels' names."
        raise wrong_object("adjacency to be a sparse matrix", adjacency, advice)
    if adjacency.shape[0] != adjacency.shape[1] or n_tests % adjacency.shape[0]:
        raise MegjaxError(f"An adjacency of shape {adjacency.shape} does not fit {n_tests} tests.")


def _cluster_p(
    values: np.ndarray, adjacency: Any, n_permutations: int, rng: np.random.Generator
) -> np.ndarray:
    def t_statistic(samples: np.ndarray) -> np.ndarray:
        # Where every subject's effect is 0, as in samples that a model never sees, t is 0.
        variance = np.maximum(samples.var(axis=0, ddof=1), np.finfo(float).eps * np.max(samples**2))
        return samples.mean(axis=0) / np.sqrt((variance + np.finfo(float).tiny) / len(samples))

    shaped = values if adjacency is None else values.reshape(len(values), -1)
    cluster_test = mne.stats.permutation_cluster_1samp_test
    seed_argument = "rng" if "rng" in inspect.signature(cluster_test).parameters else "seed"
    _, clusters, cluster_p, _ = cluster_test(
        shaped,
        threshold=scipy.stats.t.ppf(1 - _CLUSTER_FORMING_P, len(values) - 1),
        n_permutations=n_permutations,
        tail=1,
        stat_fun=t_statistic,
        adjacency=adjacency,
        verbose="error",
        **{seed_argument: rng},
    )
    p = np.ones(shaped.shape[1:])
    for cluster, value in zip(clusters, cluster_p, strict=True):
        p[cluster] = value
    return p.reshape(values.shape[1:])


def p_against_null(observed: np.ndarray, null: np.ndarray, method: str) -> np.ndarray:
    """One-sided p-values of a curve or matrix, corrected over all of its points.

    `null` holds the same analysis of shuffled labels, along a first axis. The observed values
    count as one more shuffle in every step, which makes the test exact.
    """
    check_choice("method", method, ("max", "cluster"))
    everything = np.concatenate([observed[None].astype(null.dtype), null])
    spread = np.where(np.ptp(everything, axis=0) > 0, everything.std(axis=0), np.inf)
    z = (everything - everything.mean(axis=0)) / spread
    if method == "cluster":
        threshold = np.maximum(np.quantile(z, 1 - _CLUSTER_FORMING_P, axis=0), 0)
        for one in z:
            clusters, _ = scipy.ndimage.label(one > threshold)
            masses = np.bincount(clusters.ravel(), one.ravel())
            one[...] = np.where(clusters > 0, masses[clusters], 0)
    maxima = np.sort(z.reshape(len(z), -1).max(axis=1))
    return 1 - np.searchsorted(maxima, z[0] - 1e-5) / len(maxima)
