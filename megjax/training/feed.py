"""The trials of the coming steps: their order, and how they reach the devices."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from megjax import devices
from megjax.inputs.augmentation import draw_partners
from megjax.training.config import Config
from megjax.training.examples import PADDING, Batch, Examples, in_rows

_RESIDENT_SHARE = 0.4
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
        if (values := getattr(model, "cpu_slice", None)) and jax.default_backend() == "cpu":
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

    trials: Batch
    positions: Int[Any, "... trials"]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.positions.shape)

    def batch(self, index: Any, mesh: Mesh) -> Batch:
        positions = self.positions[index]
        sharding = devices.by_trial(mesh, positions.ndim - 1)
        positions = jax.lax.with_sharding_constraint(positions, sharding)
        rows = jnp.maximum(positions, 0)
        batch = Batch(*(column.at[rows].get(mode="promise_in_bounds") for column in self.trials))
        batch = batch._replace(weight=jnp.where(positions == PADDING, 0, batch.weight))
        return jax.lax.with_sharding_constraint(batch, sharding)


class Streamed(NamedTuple):
    """Batches that were read from the store for one call."""

    batches: Batch

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.batches.weight.shape)

    def batch(self, index: Any, mesh: Mesh) -> Batch:
        return Batch(*(column[index] for column in self.batches))


def stream_steps(
    examples: Examples, order: TrialOrder, start: int, stop: int, most: int, mesh: Mesh
) -> Generator[tuple[Streamed, int]]:
    """Blocks of up to `most` steps, each with its number of steps. None spans two epochs."""
    step_bytes = 4 * order.positions(0, 1).size * math.prod(examples.source.layout.shape)
    size = int(np.clip(_BLOCK_BYTES // step_bytes, 1, min(most, order.steps_per_epoch)))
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


def resident_size(examples: Examples) -> int:
    """The trials to make room for. Rounding up lets folds of unequal size share a program."""
    count, n_all = len(examples), len(examples.source.trials)
    if 4 * n_all * math.prod(examples.scaler.shape) < _BLOCK_BYTES // 2:
        return max(_WIDTH_STEP * 4, 1 << (n_all - 1).bit_length())
    if count > 2 * n_all // 3:
        return n_all
    return devices.round_up(count, 1 << max(5, count.bit_length() - 3))


def fits_on_devices(examples: Examples, mesh: Mesh) -> bool:
    """Several processes stream, so that each reads only its share."""
    needed = 4 * resident_size(examples) * math.prod(examples.scaler.shape)
    return not mesh.is_multi_process and needed < _RESIDENT_SHARE * devices.free_bytes(mesh)


def load_resident(examples: Examples, mesh: Mesh) -> Batch:
    """The scaled examples on every device, with padding after the last."""
    size, whole = resident_size(examples), devices.replicated(mesh)
    chunk = min(size, max(1, _BLOCK_BYTES // (4 * math.prod(examples.source.layout.shape))))
    padded = examples.at(in_rows(np.arange(len(examples)), size)[0])
    x = _zeros((size, *examples.scaler.shape), whole)
    scaler = devices.replicate(examples.scaler, mesh, copy=False)
    for start in range(0, len(examples), chunk):
        # The last chunk overlaps the one before, so that all have one shape.
        own = slice(first := min(start, size - chunk), first + chunk)
        needed, place = np.unique(padded.rows[own], return_inverse=True)
        physical = examples.source.read(needed)[place]
        x = _insert(x, scaler, physical, padded.scaler_row[own], first).block_until_ready()
    return Batch(x, *devices.replicate((padded.subject, padded.target, padded.weight), mesh))


@partial(jax.jit, donate_argnames="x")
def _insert(x: Array, scaler: Any, chunk: Array, scaler_row: Array, start: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(x, scaler(chunk, scaler_row), start, axis=0)


@partial(jax.jit, static_argnums=(0, 1))
def _zeros(shape: tuple[int, ...], sharding: Any) -> Array:
    """Made where they will live, where `jnp.zeros` would first make them on one device."""
    return jax.lax.with_sharding_constraint(jnp.zeros(shape, jnp.float32), sharding)
