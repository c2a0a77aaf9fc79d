"""Confidence intervals."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from numpy.typing import ArrayLike

from megjax.errors import MegjaxError

# Resamples are drawn in blocks of about this many indices, to bound the memory.
_BLOCK = 2**21


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Differences(NamedTuple):
    """Entry (i, j) is about model i's mean score minus model j's."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _upper_tail(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise MegjaxError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}.")
    return (1 + confidence) / 2


def wilson_interval(correct: ArrayLike, total: ArrayLike, confidence: float = 0.95) -> Interval:
    """Wilson's score interval for `correct` successes in `total` trials."""
    k, n = np.asarray(correct, float), np.asarray(total, float)
    if not np.all((k >= 0) & (k <= n) & (n > 0) & (k == np.round(k))):
        raise MegjaxError(f"Expected counts with 0 <= correct <= total, not {k} of {n}.")
    z = scipy.stats.norm.ppf(_upper_tail(confidence))
    center = (k + z**2 / 2) / (n + z**2)
    half = z * np.sqrt(k * (n - k) / n + z**2 / 4) / (n + z**2)
    return Interval(np.where(k == 0, 0, center - half)[()], np.where(k == n, 1, center + half)[()])


def t_interval(values: ArrayLike, confidence: float = 0.95, axis: int = -1) -> Interval:
    """Student's interval for the mean along `axis`. It is NaN for a single value."""
    samples = np.asarray(values, float)
    count = samples.shape[axis]
    deviation = samples.std(axis, ddof=min(1, count - 1))
    return t_interval_from_moments(samples.mean(axis), deviation, count, confidence)


def t_interval_from_moments(
    mean: np.ndarray, deviation: np.ndarray, count: int, confidence: float = 0.95
) -> Interval:
    half = scipy.stats.t.ppf(_upper_tail(confidence), count - 1) * deviation / np.sqrt(count)
    return Interval(mean - half, mean + half)


def paired_scores(scores: ArrayLike) -> np.ndarray:
    """Check an array of (models, subjects)."""
    table = np.asarray(scores, float)
    if table.ndim != 2 or table.shape[1] < 2:
        raise MegjaxError(
            f"Expected scores of (models, subjects) with 2 subjects or more, not {table.shape}."
        )
    if not np.isfinite(table).all():
        raise MegjaxError("The scores hold NaN or infinity. Every model needs one per subject.")
    return table


def paired_bootstrap(
    scores: ArrayLike, n_resamples: int = 10_000, seed: int = 0, confidence: float = 0.95
) -> Differences:
    """Percentile intervals of the mean difference of every pair of models, resampling subjects.

    Parameters
    ----------
    scores : array, shape (n_models, n_subjects)
    n_resamples : int
    seed : int
    confidence : float

    Returns
    -------
    Differences
        ``mean``, ``low`` and ``high``, each of shape (n_models, n_models).
    """
    table, tail = paired_scores(scores), _upper_tail(confidence)
    if n_resamples < 1:
        raise MegjaxError(f"n_resamples must be 1 or more, not {n_resamples}.")
    n_models, n_subjects = table.shape
    means = table.mean(axis=1)
    # Only the variation of the differences goes to float32.
    residuals = table - means[:, None]
    residuals = (residuals - residuals.mean(axis=0)).astype(np.float32)
    rng, block = np.random.default_rng(seed), max(1, _BLOCK // n_subjects)
    sizes = [min(block, n_resamples - start) for start in range(0, n_resamples, block)]
    draws = (rng.integers(n_subjects, size=(size, n_subjects), dtype=np.uint32) for size in sizes)
    resampled = np.concatenate([_resampled_means(residuals, draw) for draw in draws], axis=1)

    first, second = np.triu_indices(n_models, 1)
    # NumPy's vectorised sort is many times faster than XLA's on a CPU.
    ordered = np.sort(resampled[first] - resampled[second], axis=1)
    ranks = np.array([1 - tail, tail]) * (n_resamples - 1)
    below, above = ordered[:, np.floor(ranks).astype(int)], ordered[:, np.ceil(ranks).astype(int)]
    lower, upper = (below + (above - below) * (ranks % 1)).T
    low = np.zeros((n_models, n_models))
    low[first, second], low[second, first] = lower, -upper
    mean = means[:, None] - means[None, :]
    return Differences(mean, mean + low, mean - low.T)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0), out_axes=1)
def _resampled_means(scores: jax.Array, draw: jax.Array) -> jax.Array:
    counts = jnp.zeros(len(draw), scores.dtype).at[draw].add(1, mode="promise_in_bounds")
    return jnp.matmul(scores, counts, precision="highest") / len(draw)
