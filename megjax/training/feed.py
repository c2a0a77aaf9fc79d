"""The trials of the coming steps: their order, and how they reach the devices."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from megjax import devices
from megjax.inputs.augmentation import draw_partners
from megjax.training.config import Config
from megjax.training.examples import PADDING, Batch, Examples

# Small data sets need not pad to a whole batch. Rounding lets similar folds share a program.
_WIDTH_STEP = 32
_BLOCK_BYTES = 16 * 2**20


@dataclass(frozen=True)
class BatchShape:
    """How a step's trials are laid out in slices, whose gradients add up to that of the whole."""

    step_size: int
    slice_size: int
    n_slices: int
    width: int  # A slice with its padding, which the devices divide evenly.

    @classmethod
    def of(
        cls, n_trials: int, config: Config, model: Any, trial: tuple[int, ...], mesh: Mesh
    ) -> Self:
        batch_size = slice_size = config.train.batch_size
        step_size = batch_size * config.train.accumulate
        most = min(step_size, devices.round_up(n_trials, _WIDTH_STEP))
        if (values := getattr(model, "cpu_slice", None)) and devices.platform(mesh) == "cpu":
            slice_size = math.ceil(most / math.ceil(most / max(1, values // math.prod(trial))))
        slice_size = min(slice_size, batch_size, most)
        width = devices.round_up(slice_size, mesh.size)
        return cls(step_size, slice_size, math.ceil(most / slice_size), width)


class TrialOrder:
    """Which trials each step takes. It follows from the seed, and never from the devices."""

    def __init__(self, examples: Examples, shape: BatchShape, config: Config) -> None:
        self.shape, self._examples, self._config = shape, examples, config
        self.steps_per_epoch = math.ceil(len(examples) / shape.step_size)
        self._epoch = lru_cache(maxsize=2)(self._draw_epoch)

    def positions(self, start: int, count: int) -> Int[np.ndarray, "steps slices sources trials"]:
        """The positions among the examples of the trials of `count` steps."""
        first, skipped = divmod(start, self.steps_per_epoch)
        epochs = range(first, first + math.ceil((skipped + count) / self.steps_per_epoch))
        return np.concatenate(list(map(self._epoch, epochs)))[skipped : skipped + count]

    def _draw_epoch(self, epoch: int) -> np.ndarray:
        shape, examples, seed = self.shape, self._examples, [self._config.train.seed, epoch]
        table = np.full((self.steps_per_epoch, shape.n_slices, shape.width), PADDING, np.int32)
        step, place = np.divmod(np.arange(len(examples)), shape.step_size)
        order = np.random.default_rng(seed).permutation(len(examples))
        table[step, *np.divmod(place, shape.slice_size)] = order
        partners = draw_partners(
            self._config.augment, examples.subject, examples.target, [*seed, 1]
        )
        return np.where(table == PADDING, PADDING, partners[:, table]).transpose(1, 2, 0, 3)


class Resident(NamedTuple):
    """Batches that are gathered from trials which stay on the devices."""

    trials: Batch  # Its `x` is `Held`.
    positions: Int[Any, "... trials"]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.positions.shape)

    def weights(self, index: Any) -> Array:
        positions = self.positions[index]
        return jnp.where(positions == PADDING, 0, _rows(self.trials.weight, positions))

    def batch(self, index: Any, mesh: Mesh) -> Batch:
        positions, trials = self.positions[index], self.trials
        subject, target = _rows(trials.subject, positions), _rows(trials.target, positions)
        batch = Batch(trials.x.take(positions, mesh), subject, target, self.weights(index))
        return jax.lax.with_sharding_constraint(batch, devices.by_trial(mesh, positions.ndim - 1))


def _rows(column: Array, positions: Array) -> Array:
    return column.at[jnp.maximum(positions, 0)].get(mode="promise_in_bounds")


class Streamed(NamedTuple):
    """Batches that were read from the store for one call."""

    batches: Batch

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.batches.weight.shape)

    def weights(self, index: Any) -> Array:
        return self.batches.weight[index]

    def batch(self, index: Any, mesh: Mesh) -> Batch:
        batch = Batch(*(column[index] for column in self.batches))
        return batch._replace(x=batch.x.astype(jnp.float32))


def stream_steps(
    examples: Examples, order: TrialOrder, start: int, stop: int, most: int, mesh: Mesh
) -> Generator[tuple[Streamed, int]]:
    """Blocks of up to `most` steps, each with its number of steps. None spans two epochs."""
    values = order.positions(0, 1).size * math.prod(examples.source.layout.shape)
    size = steps_in_a_block(values, min(most, order.steps_per_epoch))
    per_epoch = math.ceil(order.steps_per_epoch / size)
    first_epoch, skipped = divmod(start, order.steps_per_epoch)
    last_epoch, taken = divmod(stop, order.steps_per_epoch)
    n_blocks = (last_epoch - first_epoch) * per_epoch + math.ceil(taken / size) - skipped // size

    def span(number: int) -> tuple[int, int]:
        epoch, block = divmod(first_epoch * per_epoch + skipped // size + number, per_epoch)
        first = epoch * order.steps_per_epoch + block * size
        return max(first, start), min(first + size, (epoch + 1) * order.steps_per_epoch, stop)

    blocks = examples.stream(lambda number: order.positions(span(number)[0], size), n_blocks, mesh)
    for number, block in enumerate(blocks):
        first, last = span(number)
        yield Streamed(block), last - first


def steps_in_a_block(values_in_a_step: int, most: int) -> int:
    return int(np.clip(_BLOCK_BYTES // (4 * values_in_a_step), 1, most))
