"""Cross-validated accuracies and distances of all pairs of classes, after noise normalisation.

Once the noise is white, the linear discriminant of a pair is the difference of its two means.
So one product of each test trial with every class's mean decides all of its pairs, and no pair
needs a fit of its own. Trials are read in chunks, so memory does not grow with their number.

The work is a few large matrix products between reads from disk, so it is done in NumPy.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

Read = Callable[[np.ndarray], np.ndarray]
"""Gives trials by their index, as (trials, channels, times)."""

# Maxwell-filtered data has low rank, and less shrinkage would amplify its rounding errors.
LEAST_SHRINKAGE = 1e-3
_CHUNK_VALUES = 2**23


@dataclass(frozen=True)
class FoldSums:
    """The sums from which every fold's class means and noise covariance follow.

    Each trial is taken relative to the first of its class, which keeps float32 sums exact enough.
    """

    origins: np.ndarray  # (classes, channels, times)
    counts: np.ndarray  # (folds, classes)
    sums: np.ndarray  # (folds, classes, channels, times)
    products: np.ndarray  # (folds, channels, channels), summed over trials and times

    @classmethod
    def of(cls, read: Read, labels: np.ndarray, folds: np.ndarray) -> Self:
        origins = read(np.unique(labels, return_index=True)[1])
        counts = np.zeros((folds.max() + 1, len(origins)), np.float32)
        np.add.at(counts, (folds, labels), 1)
        sums = np.zeros((len(counts), *origins.shape), np.float32)
        products = np.zeros((len(counts), origins.shape[1], origins.shape[1]))
        for fold in range(len(counts)):
            for rows in _chunks(np.flatnonzero(folds == fold), origins[0].size):
                x = read(rows)
                for trial, label in zip(x, labels[rows], strict=True):
                    trial -= origins[label]
                    sums[fold, label] += trial
                products[fold] += _channel_products(x)
        return cls(origins, counts, sums, products)

    def test_means(self, fold: int) -> np.ndarray:
        return self.origins + self.sums[fold] / self.counts[fold, :, None, None]

    def training(self, fold: int, shrinkage: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The class means of the other folds, and the inverse covariance of their noise."""
        others = np.arange(len(self.counts)) != fold
        counts = self.counts[others].sum(axis=0)[:, None, None]
        means = np.tensordot(others.astype(np.float32), self.sums, 1) / counts
        scatter = self.products[others].sum(axis=0) - _channel_products(means * np.sqrt(counts))
        n_trials = int(counts.sum())
        covariance = scatter / ((n_trials - len(means)) * means.shape[2])
        return self.origins + means, noise_precision(covariance, n_trials, shrinkage)


def _chunks(items: np.ndarray, values_each: int) -> Iterator[np.ndarray]:
    size = max(1, _CHUNK_VALUES // values_each)
    return (items[start : start + size] for start in range(0, len(items), size))


def _channel_products(x: np.ndarray) -> np.ndarray:
    by_channel = x.swapaxes(0, 1).reshape(x.shape[1], -1)
    return by_channel @ by_channel.T


def noise_precision(covariance: np.ndarray, n_trials: int, shrinkage: float | None) -> np.ndarray:
    """The inverse of a covariance that is shrunk towards its diagonal. Flat channels get 0.

    Without a `shrinkage`, it is the oracle approximating shrinkage of the correlations for
    `n_trials` observations. A trial's samples depend on each other, so they count as one.
    """
    precision, varies = np.zeros_like(covariance), np.flatnonzero(covariance.diagonal() > 0)
    if not len(varies):
        return precision
    deviations, block = np.sqrt(covariance.diagonal()[varies]), np.ix_(varies, varies)
    scales = np.outer(deviations, deviations)
    correlation = covariance[block] / scales
    if shrinkage is None:
        mean_square = np.mean(correlation**2)
        excess = max(mean_square - 1 / len(varies), np.finfo(float).eps)
        shrinkage = np.clip((mean_square + 1) / ((n_trials + 1) * excess), LEAST_SHRINKAGE, 1)
    shrunk = (1 - shrinkage) * correlation + shrinkage * np.eye(len(varies))
    precision[block] = np.linalg.inv(shrunk) / scales
    return precision


def _by_time(x: np.ndarray, center: np.ndarray) -> np.ndarray:
    """(times, trials, channels), minus a center of (channels, times)."""
    moved = np.empty((x.shape[2], *x.shape[:2]), np.float32)
    for i, trial in enumerate(x):  # One trial fits in the cache, which a whole transpose does not.
        moved[:, i] = (trial - center).T
    return moved


def _discriminants(
    sums: FoldSums, fold: int, shrinkage: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Filters of (times, channels, classes), their biases, and the center that they assume."""
    means, precision = sums.training(fold, shrinkage)
    center = means.mean(axis=0)
    means = _by_time(means, center)
    # In tesla the precision can exceed float32, so half of its size goes to the means.
    scale = np.sqrt(np.where(precision.diagonal() > 0, precision.diagonal(), 1))
    scaled = np.float32(scale[None]) * means.reshape(-1, len(scale))
    filters = (scaled @ np.float32(precision / scale[:, None])).reshape(means.shape)
    return filters.swapaxes(1, 2), -np.einsum("tkc,tkc->tk", filters, means) / 2, center


def pair_accuracies(
    read: Read, labels: np.ndarray, folds: np.ndarray, tested: np.ndarray, shrinkage: float | None
) -> np.ndarray:
    """(times, classes, classes): the mean of the two classes' rates of correct decisions.

    Each row of `tested` lists trials of one class and fold, whose mean is classified.
    """
    sums = FoldSums.of(read, labels, folds)
    n_classes, n_channels, n_times = sums.origins.shape
    rates = np.zeros((n_classes, n_times, n_classes))
    for fold in range(len(sums.counts)):
        filters, biases, center = _discriminants(sums, fold, shrinkage)
        own = tested[folds[tested[:, 0]] == fold]
        weights = 1 / (len(sums.counts) * np.bincount(labels[own[:, 0]]))
        for members in _chunks(own, max(n_channels, n_classes) * n_times):
            x = read(members[:, 0])
            for column in members.T[1:]:
                x += read(column)
            x /= members.shape[1]
            evidence = _by_time(x, center) @ filters + biases[:, None]
            for by_class, label in zip(evidence.swapaxes(0, 1), labels[members[:, 0]], strict=True):
                # A tie counts as half of a correct decision.
                rates[label] += weights[label] * np.sign(by_class[:, [label]] - by_class)
    accuracies = 0.5 + (rates.transpose(1, 0, 2) + rates.transpose(1, 2, 0)) / 4
    accuracies[:, np.eye(n_classes, dtype=bool)] = np.nan
    return accuracies


def pair_distances(
    read: Read, labels: np.ndarray, folds: np.ndarray, shrinkage: float | None
) -> np.ndarray:
    """(times, classes, classes): the cross-validated squared Mahalanobis distance per channel."""
    sums = FoldSums.of(read, labels, folds)
    n_classes, n_channels, n_times = sums.origins.shape
    products = np.zeros((n_times, n_classes, n_classes))
    for fold in range(len(sums.counts)):
        filters, _, center = _discriminants(sums, fold, shrinkage)
        products += _by_time(sums.test_means(fold), center) @ filters
    one_way = products.diagonal(axis1=1, axis2=2)[..., None] - products
    return (one_way + one_way.swapaxes(1, 2)) / (len(sums.counts) * n_channels)
