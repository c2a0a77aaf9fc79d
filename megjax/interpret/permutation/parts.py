"""The parts of a trial that importance is measured for, and replacing one of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.models.decoder import Trials

Span = tuple[int, int]
"""Samples or Fourier bins from the first up to, but without, the second."""
Domain = Literal["time", "frequency"]

Variations = Callable[[Trials], Float[Array, "1+parts trials outputs"]]
"""Given other trials, a model's outputs with no part, and then each part, taken from them."""


@dataclass(frozen=True)
class Parts:
    """Every group of channels crossed with every span. None stands for the whole axis."""

    groups: tuple[tuple[int, ...], ...] | None = None
    spans: tuple[Span, ...] | None = None
    domain: Domain = "time"

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in (self.groups, self.spans) if axis is not None)

    def middle(self) -> tuple["Parts", int]:
        """The middle span of the middle group alone, and its number among all parts."""
        groups, spans = (a and (a[len(a) // 2],) for a in (self.groups, self.spans))
        number = np.ravel_multi_index([size // 2 for size in self.shape], self.shape)
        return replace(self, groups=groups, spans=spans), int(number)  # type: ignore[arg-type]

    def table(self, n_times: int) -> np.ndarray:
        """Rows of (group, start, stop). The first replaces nothing, and is the reference."""
        spans = self.spans or ((0, n_times),)
        rows = [(group, *span) for group in range(len(self.groups or [None])) for span in spans]
        return np.array([(0, 0, 0), *rows], np.int32)


def recompute(
    forward: Callable[[Trials], Array], base: Trials, parts: Parts, at_once: int
) -> Variations:
    """The plain path, which suits any model: one forward pass for each part."""
    n_channels, n_times = base.shape[1:]
    groups = parts.groups or (range(n_channels),)
    masks = jnp.array(np.array([np.isin(np.arange(n_channels), group) for group in groups]))
    index = jnp.arange(n_times if parts.domain == "time" else n_times // 2 + 1)

    def vary(other: Trials) -> Array:
        spectrum = jnp.fft.rfft(other - base)

        def one(row: Array) -> Array:
            group, start, stop = row
            mask = masks[group][None, :, None] & ((start <= index) & (index < stop))[None, None]
            if parts.domain == "time":
                return forward(jnp.where(mask, other, base))
            return forward(base + jnp.fft.irfft(spectrum * mask, n_times))

        return for_each(one, parts.table(n_times), at_once)

    return vary


def in_blocks(function: Callable[[Any], Any], rows: Any, most: int) -> Array:
    """Apply a function to equal blocks of up to `most` rows, and join its results.

    `rows` is a tree of arrays. A last short block is padded, so that it is not compiled apart.
    """
    count = len(jax.tree.leaves(rows)[0])
    size = even_share(count, most)
    if size == count:
        return function(rows)
    index = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    results = jax.lax.map(function, jax.tree.map(lambda column: column[index], rows))
    return results.reshape(-1, *results.shape[2:])[:count]


def for_each(function: Callable[[Array], Array], rows: np.ndarray, at_once: int) -> Array:
    """Apply a function to each row, vectorised over up to `at_once` of them."""
    if at_once <= 1:
        return jax.lax.map(function, rows)
    return in_blocks(jax.vmap(function), rows, at_once)


def even_share(total: int, most: float) -> int:
    """The size, from 1 to `most`, that covers `total` in equal blocks with the least padding."""
    return math.ceil(total / math.ceil(total / max(1, int(most))))


def pad_lists(lists: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
    """Lists of unequal length as the rows of an array, and which of its entries are real."""
    is_real = np.arange(max(map(len, lists))) < np.array([[len(items)] for items in lists])
    table = np.zeros(is_real.shape, np.int32)
    table[is_real] = np.concatenate(lists)
    return table, is_real
