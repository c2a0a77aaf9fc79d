"""Confidence intervals."""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from megjax.errors import MegjaxError
from megjax.stats.arguments import as_numbers, check_count, generator

# Resamples are drawn in blocks of about this many indices, which fit in the processor's cache.
_BLOCK = 2**15


class Interval(NamedTuple):
    """The ends of a confidence interval."""

    low: np.ndarray
    high: np.ndarray


class Differences(NamedTuple):
    """Entry (i, j) is about model i's mean score minus model j's."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Peak(NamedTuple):
    """The latency of a peak and the ends of its confidence interval, in seconds."""

    time: float
    low: float
    high: float


def _upper_tail(confidence: float) -> float:
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise MegjaxError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}.")
    return (1 + confidence) / 2


def wilson_interval(correct: ArrayLike, total: ArrayLike, confidence: float = 0.95) -> Interval:
    """Wilson's score interval for a proportion, such as an accuracy.

    Parameters
    ----------
    correct : int | array of int
        The number of correct trials.
    total : int | array of int
        The number of trials.
    confidence : float
        The interval's level, 0.95 by default.

    Returns
    -------
    low, high : float | ndarray
        Proportions from 0 to 1, in the shape of the counts.

    Examples
    --------
    >>> low, high = megjax.stats.wilson_interval(80, 100)
    >>> print(f"{low:.3f} to {high:.3f}")
    0.711 to 0.867
    """
    k, n = as_numbers("correct", correct), as_numbers("total", total)
    if any(a != b and 1 not in (a, b) for a, b in zip(k.shape[::-1], n.shape[::-1], strict=False)):
        raise MegjaxError(f"correct and total must have one shape, not {k.shape} and {n.shape}.")
    if not np.all((k >= 0) & (k <= n) & (n > 0) & (k == np.round(k))):
        raise MegjaxError(f"Expected counts with 0 <= correct <= total, not {k} of {n}.")
    z = ndtri(_upper_tail(confidence))
    center = (k + z**2 / 2) / (n + z**2)
    half = z * np.sqrt(k * (n - k) / n + z**2 / 4) / (n + z**2)
    return Interval(np.where(k == 0, 0, center - half)[()], np.where(k == n, 1, center + half)[()])


def t_interval(values: ArrayLike, confidence: float = 0.95, axis: int = -1) -> Interval:
    """Student's t interval for a mean, such as the mean accuracy of subjects.

    Parameters
    ----------
    values : array
        Independent observations along `axis`.
    confidence : float
        The interval's level, 0.95 by default.
    axis : int
        The axis to average, by default the last.

    Returns
    -------
    low, high : float | ndarray
        In the unit of `values`, without that axis. They are NaN for a single observation.

    Examples
    --------
    >>> low, high = megjax.stats.t_interval([0.6, 0.7, 0.8])
    >>> print(f"{low:.3f} to {high:.3f}")
    0.452 to 0.948
    """
    samples = as_numbers("values", values)
    if axis not in range(-samples.ndim, samples.ndim) or not samples.shape[axis]:
        raise MegjaxError(f"values of shape {samples.shape} have nothing along the axis {axis!r}.")
    count = samples.shape[axis]
    deviation = samples.std(axis, ddof=min(1, count - 1))
    return t_interval_from_moments(samples.mean(axis), deviation, count, confidence)


def t_interval_from_moments(
    mean: np.ndarray, deviation: np.ndarray, count: int, confidence: float = 0.95
) -> Interval:
    half = stdtrit(count - 1, _upper_tail(confidence)) * deviation / np.sqrt(count)
    return Interval(mean - half, mean + half)


def paired_scores(scores: ArrayLike) -> np.ndarray:
    """Check an array of (models, subjects)."""
    table = as_numbers("scores", scores)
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
        Each model's score in each subject.
    n_resamples : int
        The number of bootstrap samples, 10,000 by default.
    seed : int
        Seeds the resampling, 0 by default.
    confidence : float
        The level of each interval, 0.95 by default. It is not corrected for the number of pairs.

    Returns
    -------
    mean, low, high : ndarray, shape (n_models, n_models)
        Entry (i, j) is about model i's mean score minus model j's.

    Examples
    --------
    >>> scores = [[0.8, 0.7, 0.9, 0.8], [0.7, 0.7, 0.6, 0.6]]
    >>> mean, low, high = megjax.stats.paired_bootstrap(scores)
    >>> print(f"{mean[0, 1]:.2f}, from {low[0, 1]:.2f} to {high[0, 1]:.2f}")
    0.15, from 0.05 to 0.25
    """
    table, tail = paired_scores(scores), _upper_tail(confidence)
    n_models = len(table)
    means = table.mean(axis=1)
    # Only the variation of the differences goes to float32.
    residuals = table - means[:, None]
    residuals = (residuals - residuals.mean(axis=0)).astype(np.float32)
    resampled = np.hstack(list(_resampled_means(residuals, n_resamples, seed)))

    first, second = np.triu_indices(n_models, 1)
    # A vectorised sort is several times faster than the partition in `np.quantile`.
    ordered = np.sort(resampled[first] - resampled[second], axis=1)
    ranks = np.array([1 - tail, tail]) * (n_resamples - 1)
    below, above = ordered[:, np.floor(ranks).astype(int)], ordered[:, np.ceil(ranks).astype(int)]
    lower, upper = (below + (above - below) * (ranks % 1)).T
    low = np.zeros((n_models, n_models))
    low[first, second], low[second, first] = lower, -upper
    mean = means[:, None] - means[None, :]
    return Differences(mean, mean + low, mean - low.T)


def peak_interval(
    curves: np.ndarray, times: np.ndarray, n_resamples: int, seed: int, confidence: float
) -> Peak:
    """When the mean of (subjects, times) is highest, with a percentile bootstrap of subjects."""
    tail, time = _upper_tail(confidence), float(times[curves.mean(axis=0).argmax()])
    if len(curves) < 2:
        return Peak(time, np.nan, np.nan)
    resampled = _resampled_means(curves.T, n_resamples, seed)
    peaks = times[np.concatenate([means.argmax(axis=0) for means in resampled])]
    low, high = np.quantile(peaks, [1 - tail, tail], method="inverted_cdf")
    return Peak(time, float(low), float(high))


def _resampled_means(values: np.ndarray, n_resamples: int, seed: int) -> Iterator[np.ndarray]:
    """Blocks of (rows, resamples): the mean of each row over columns drawn with replacement."""
    check_count("n_resamples", n_resamples, 1)
    rng, count = generator(seed), values.shape[1]
    block = max(1, _BLOCK // count)
    offsets = np.repeat(count * np.arange(block), count)
    for start in range(0, n_resamples, block):
        size = count * min(block, n_resamples - start)
        draws = offsets[:size] + rng.integers(count, size=size, dtype=np.uint32)
        times_drawn = np.bincount(draws, minlength=size).reshape(-1, count)
        yield values @ times_drawn.astype(values.dtype).T / count


def jackknife_values(statistic: Callable[[np.ndarray], float], parts: np.ndarray) -> np.ndarray:
    """One pseudo-value for each part of the data, for a statistic that is not a mean of parts.

    `statistic` takes a mask of the rows to use, and `parts` gives each row's part. The values'
    mean is the statistic of all rows, and their standard error is its jackknife standard error.
    """
    without = np.array([statistic(parts != part) for part in np.unique(parts)])
    return statistic(np.ones(len(parts), bool)) + (len(without) - 1) * (without.mean() - without)
