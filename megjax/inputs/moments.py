"""Channel statistics that are gathered chunk by chunk, in float64."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Moments:
    """The statistics of `count` samples. `spread` is the variances or the covariance matrix."""

    count: int
    mean: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, covariance: bool) -> Self:
        flat = by_channel(x)
        mean, low, high = flat.mean(axis=1), flat.min(axis=1), flat.max(axis=1)
        flat -= mean[:, None]
        squares = flat @ flat.T if covariance else np.einsum("ct,ct->c", flat, flat)
        return cls(flat.shape[1], mean, squares / flat.shape[1], low, high)

    def __add__(self, other: Self) -> "Moments":
        count = self.count + other.count
        share, shift = other.count / count, other.mean - self.mean
        between = np.outer(shift, shift) if self.spread.ndim == 2 else shift**2
        spread = (1 - share) * (self.spread + share * between) + share * other.spread
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(count, self.mean + share * shift, spread, low, high)


def by_channel(x: np.ndarray) -> np.ndarray:
    """A float64 copy of trials, as (channels, all samples)."""
    return x.transpose(1, 0, 2).astype(np.float64, order="C").reshape(x.shape[1], -1)


def total(parts: Iterable[Moments]) -> Moments:
    return reduce(add, parts)
