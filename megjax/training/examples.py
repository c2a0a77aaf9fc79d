"""Chosen trials with all that a model is given about them, and reading them in batches."""

import math
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from megjax import devices
from megjax.inputs.scaling import Scaler
from megjax.store.reader import TrialSource

Item = TypeVar("Item")

PADDING = -1
"""A position that stands for no trial. It fills a batch up to its fixed size."""


class Batch(NamedTuple):
    """Scaled trials. Any axes in front of the trials' are shared by all four arrays."""

    x: Float[Any, "... trials channels times"]
    subject: Int[Any, "... trials"]
    target: Any
    weight: Float[Any, "... trials"]  # Padding has the weight 0.


@dataclass(frozen=True, eq=False)
class Examples:
    """The trials `rows` of a source. Each array has one entry for each of them."""

    source: TrialSource
    scaler: Scaler
    rows: np.ndarray
    scaler_row: np.ndarray
    subject: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    dtype: str = "float32"  # The scaled trials are rounded to this.

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, positions: np.ndarray) -> Self:
        """Some of the examples. Padding repeats a real trial, so that it stays finite."""
        index = np.maximum(positions, 0)
        names = ("rows", "scaler_row", "subject", "target")
        weight = np.where(positions == PADDING, np.float32(0), self.weight[index])
        return replace(self, weight=weight, **{name: getattr(self, name)[index] for name in names})

    def read(self) -> np.ndarray:
        """The trials in physical units, with the axes of `rows` in front."""
        x = self.source.read(self.rows.ravel())
        return x.reshape(*self.rows.shape, *x.shape[1:])

    def stream(
        self, positions: Callable[[int], np.ndarray], count: int, mesh: Mesh
    ) -> Generator[Batch]:
        """`count` batches, each read ahead of its use and sharded over its positions' last axis."""
        scaler = devices.replicate(self.scaler, mesh, copy=False)

        def read(number: int) -> tuple[Batch, Any]:
            wanted = positions(number)
            own = self.at(devices.own_share(wanted, mesh, wanted.ndim - 1))
            parts = Batch(own.read(), own.subject, own.target, own.weight), own.scaler_row
            return devices.from_shares(parts, mesh, wanted.ndim - 1)

        with closing(_read_ahead(read, count)) as batches:
            for batch, scaler_row in batches:
                yield batch._replace(x=scaled(scaler, batch.x, scaler_row, self.dtype))

    def in_order(self, batch_size: int, mesh: Mesh) -> Generator[Batch]:
        """Every example once, with padding after the last."""
        table = in_rows(np.arange(len(self)), devices.round_up(batch_size, mesh.size))
        return self.stream(table.__getitem__, len(table), mesh)


def in_rows(positions: np.ndarray, width: int, n_rows: int | None = None) -> np.ndarray:
    """The positions as a table of this width, filled up with padding."""
    table = np.full((n_rows or math.ceil(len(positions) / width), width), PADDING, np.int32)
    table.flat[: len(positions)] = positions
    return table


def _read_ahead(read: Callable[[int], Item], count: int) -> Generator[Item]:
    with ThreadPoolExecutor(1) as reader:
        waiting = [reader.submit(read, number) for number in range(min(count, 2))]
        for number in range(count):
            if number + 2 < count:
                waiting.append(reader.submit(read, number + 2))
            yield waiting.pop(0).result()


@partial(jax.jit, static_argnames="dtype")
def scaled(scaler: Scaler, x: jax.Array, row: jax.Array, dtype: str) -> jax.Array:
    """A scaler's output, for trials with any axes in front."""
    scale: Any = scaler
    for _ in range(row.ndim - 1):
        scale = jax.vmap(scale)
    return scale(x, row).astype(dtype)
