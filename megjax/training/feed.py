"""Batches on the devices: gathered from resident trials, or streamed from the store."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.inputs.scaling import Scaler
from megjax.store.reader import TrialSource
from megjax.training.config import TrainSettings
from megjax.training.step import Batch

PADDING = -1
_RESIDENT_SHARE = 0.4
# Small data sets need not pad to a whole batch. Rounding lets similar folds share a program.
_WIDTH_STEP = 32
_LOAD_BYTES = 16 * 2**20

Schedule = Callable[[int], np.ndarray]
"""Gives a batch's positions among the examples, from its number alone."""


class Examples(NamedTuple):
    """Trials of a store, with the indices and loss weights that a model is given."""

    rows: np.ndarray
    subject: np.ndarray
    label: np.ndarray
    weight: np.ndarray

    def at(self, positions: np.ndarray) -> "Examples":
        """Padding repeats a real trial, so that it stays finite, and weighs nothing."""
        chosen = Examples(*(column[np.maximum(positions, 0)] for column in self))
        return chosen._replace(weight=np.where(positions == PADDING, np.float32(0), chosen.weight))


@dataclass(frozen=True)
class Shuffled:
    """The training order. It depends on the seed and the step, and never on the devices."""

    n_trials: int
    step_size: int
    slice_size: int
    shape: tuple[int, int]
    seed: int

    @classmethod
    def plan(
        cls, n_trials: int, settings: TrainSettings, model: Any, trial: tuple[int, ...], mesh: Mesh
    ) -> Self:
        """Lay a step's trials out in slices, whose gradients add up to that of the whole."""
        step_size, slice_size = settings.batch_size * settings.accumulate, settings.batch_size
        most = min(step_size, devices.round_up(n_trials, _WIDTH_STEP))
        if (values := getattr(model, "cpu_slice", None)) and jax.default_backend() == "cpu":
            slice_size = math.ceil(most / math.ceil(most / max(1, values // math.prod(trial))))
        slice_size = min(slice_size, settings.batch_size, most)
        shape = math.ceil(most / slice_size), devices.round_up(slice_size, mesh.size)
        return cls(n_trials, step_size, slice_size, shape, settings.seed)

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.n_trials / self.step_size)

    def __call__(self, step: int) -> np.ndarray:
        epoch, index = divmod(step, self.steps_per_epoch)
        chosen = _order(self.seed, epoch, self.n_trials)[index * self.step_size :][: self.step_size]
        positions = np.full(self.shape, PADDING, np.int32)
        positions[np.divmod(np.arange(len(chosen)), self.slice_size)] = chosen
        return positions


@lru_cache(maxsize=64)
def _order(seed: int, epoch: int, n_trials: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(n_trials)


def fits_on_devices(n_trials: int, scaler: Scaler, mesh: Mesh) -> bool:
    """Several processes stream, so that each reads only its share."""
    needed = 4 * n_trials * math.prod(scaler.shape)
    return not mesh.is_multi_process and needed < _RESIDENT_SHARE * devices.free_bytes(mesh)


class Feed:
    """Scaled examples in batches of one shape, sharded by trial."""

    def __init__(
        self, source: TrialSource, scaler: Scaler, examples: Examples, mesh: Mesh, resident: bool
    ) -> None:
        self.examples = examples
        self._source = source
        self._mesh = mesh
        self._scaler = devices.replicate(scaler, mesh)
        self._resident = self._load_all() if resident else None

    def __len__(self) -> int:
        return len(self.examples.rows)

    def batches(self, schedule: Schedule, start: int, stop: int) -> Generator[Batch]:
        if self._resident is None:
            return self._stream(schedule, start, stop)
        return (_gather(self._mesh, self._resident, schedule(i)) for i in range(start, stop))

    def in_order(self, batch_size: int) -> Iterator[Batch]:
        """Every example once, with padding after the last."""
        width = devices.round_up(batch_size, self._mesh.size)
        positions = np.arange(devices.round_up(len(self), width), dtype=np.int32)
        positions[len(self) :] = PADDING
        table = positions.reshape(-1, width)
        return self.batches(table.__getitem__, 0, len(table))

    def _read(self, positions: np.ndarray) -> Batch:
        axis = positions.ndim - 1
        share = self.examples.at(devices.own_share(positions, self._mesh, axis))
        x = self._source.read(share.rows.ravel())
        x = x.reshape(*share.rows.shape, *x.shape[1:])
        return devices.from_shares(Batch(x, *share[1:]), self._mesh, axis)  # type: ignore[arg-type]

    def _stream(self, schedule: Schedule, start: int, stop: int) -> Generator[Batch]:
        import grain  # Slow to import, and most data is resident.

        steps = grain.MapDataset.range(start, stop).map(lambda step: self._read(schedule(step)))
        # The default buffer of 500 batches would be about 10 GB of MEG.
        reading = steps.to_iter_dataset(grain.ReadOptions(num_threads=1, prefetch_buffer_size=2))
        with closing(iter(reading)) as batches:
            for batch in batches:
                yield _scale(self._scaler, batch)

    def _load_all(self) -> Batch:
        size = min(len(self), max(1, _LOAD_BYTES // (4 * math.prod(self._source.layout.shape))))
        shape = len(self), *self._scaler.shape
        x = jnp.zeros(shape, "float32", device=devices.replicated(self._mesh))
        for start in range(0, len(self), size):
            # The last chunk overlaps the one before, so that all have one shape.
            chunk = self.examples.at(np.arange(size) + min(start, len(self) - size))
            physical = self._source.read(chunk.rows)
            x = _insert(x, self._scaler, physical, chunk.subject, min(start, len(self) - size))
            x.block_until_ready()
        return Batch(x, *devices.replicate(self.examples[1:], self._mesh))


@partial(jax.jit, donate_argnames="x")
def _insert(
    x: jax.Array, scaler: Scaler, chunk: jax.Array, subject: jax.Array, start: int
) -> jax.Array:
    return jax.lax.dynamic_update_slice_in_dim(x, scaler(chunk, subject), start, axis=0)


@jax.jit
def _scale(scaler: Scaler, batch: Batch) -> Batch:
    scale = jax.vmap(scaler) if batch.subject.ndim == 2 else scaler
    return batch._replace(x=scale(batch.x, batch.subject))


@partial(jax.jit, static_argnames="mesh")
def _gather(mesh: Mesh, resident: Batch, positions: jax.Array) -> Batch:
    sharding = devices.by_trial(mesh, positions.ndim - 1)
    positions = jax.lax.with_sharding_constraint(positions, sharding)
    batch = jax.tree.map(lambda column: column[jnp.maximum(positions, 0)], resident)
    batch = batch._replace(weight=jnp.where(positions == PADDING, 0, batch.weight))
    return jax.lax.with_sharding_constraint(batch, sharding)
