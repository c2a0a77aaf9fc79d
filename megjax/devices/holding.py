"""Trials that stay on the devices, whole on each or shared out, and taking batches from them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from megjax.devices.mesh import AXIS, by_trial, replicated, round_up

Form = Literal["plain", "times first", "tiles"]

# A TPU's memory is in tiles of 8 rows of 128 words. It gathers trials that fill whole tiles where
# they lie. For any other shape it first lays the whole set out anew, at every step.
_TILE_ROWS, _TILE_COLUMNS = 8, 128
# A trial is padded to tiles if that takes at most this many times the room. Otherwise it is
# flattened, which takes longer to undo.
_MOST_PADDING = 1.3


@dataclass(frozen=True)
class Holding:
    """How trials of (channels, times) lie on the devices.

    With several parts, one on each device, trial ``i`` is row ``i // n_parts`` of part
    ``i % n_parts``. A single part is copied to every device.
    """

    shape: tuple[int, ...]
    dtype: str = "float32"
    form: Form = "plain"
    n_parts: int = 1

    @property
    def stored_shape(self) -> tuple[int, ...]:
        if self.form != "tiles":
            return self.shape if self.form == "plain" else self.shape[::-1]
        padded, flat = self._in_tiles(*self.shape), self._in_tiles(*self._flat_shape)
        return padded if math.prod(padded) <= _MOST_PADDING * math.prod(flat) else flat

    @property
    def stored_dtype(self) -> np.dtype:
        """Tiles hold the values' bits. XLA would convert a whole set of floats to spare a batch."""
        dtype = jnp.dtype(self.dtype)
        return np.dtype(f"u{dtype.itemsize}") if self.form == "tiles" else dtype

    @property
    def _flat_shape(self) -> tuple[int, int]:
        return math.ceil(math.prod(self.shape) / _TILE_COLUMNS), _TILE_COLUMNS

    def _in_tiles(self, rows: int, columns: int) -> tuple[int, int]:
        rows_in_a_tile = _TILE_ROWS * 4 // self.stored_dtype.itemsize
        return round_up(rows, rows_in_a_tile), round_up(columns, _TILE_COLUMNS)

    @property
    def _is_flattened(self) -> bool:
        return self.stored_shape != self._in_tiles(*self.shape)

    def bytes_on_each(self, n_trials: int) -> int:
        rows = math.ceil(n_trials / self.n_parts)
        return rows * math.prod(self.stored_shape) * self.stored_dtype.itemsize

    def pack(self, x: Float[Any, "*trials channels times"]) -> Any:
        """Trials as they are held, in NumPy or JAX as they came."""
        x, trials = x.astype(self.dtype, copy=False), x.shape[:-2]
        if self.form != "tiles":
            return x if self.form == "plain" else x.mT
        pad = np.pad if isinstance(x, np.ndarray) else jnp.pad
        x, room = x.view(self.stored_dtype), self.stored_shape
        if self._is_flattened:
            x, room = x.reshape(*trials, -1), (math.prod(room),)
        widths = [(0, full - used) for full, used in zip((*trials, *room), x.shape, strict=True)]
        return pad(x, widths).reshape(*trials, *self.stored_shape)

    def unpack(self, stored: Array) -> Float[Array, "*trials channels times"]:
        x, trials = stored.view(self.dtype).astype(jnp.float32), stored.shape[:-2]
        if self.form != "tiles":
            return x if self.form == "plain" else x.mT
        if self._is_flattened:
            x = x.reshape(*trials, -1)[..., : math.prod(self.shape)].reshape(*trials, *self.shape)
        return x[..., : self.shape[0], : self.shape[1]]

    def outline(self, n_trials: int, mesh: Mesh) -> "Held":
        """The shape and the sharding of this many trials, without their values."""
        shape = self.n_parts, math.ceil(n_trials / self.n_parts), *self.stored_shape
        return Held(
            jax.ShapeDtypeStruct(shape, self.stored_dtype, sharding=self.sharding(mesh)), self
        )

    def sharding(self, mesh: Mesh) -> NamedSharding:
        return by_trial(mesh) if self.n_parts > 1 else replicated(mesh)


@struct.dataclass
class Held:
    """Trials on the devices, as (parts, rows, ...). Under `vmap`, a tuple has each run's own."""

    values: Any
    holding: Holding = struct.field(pytree_node=False)

    @classmethod
    def zeros(cls, holding: Holding, n_trials: int, mesh: Mesh) -> "Held":
        return cls(_zeros(holding.outline(n_trials, mesh).values), holding)

    def insert(self, x: Float[Array, "devices rows channels times"], start: Any) -> "Held":
        """With the trials from `start` replaced by `x`, which is in the order of `deal`."""
        stored, n_parts = self.holding.pack(x), self.holding.n_parts
        if n_parts == 1:
            stored = stored.swapaxes(0, 1).reshape(1, -1, *stored.shape[2:])
        values = jax.lax.dynamic_update_slice_in_dim(self.values, stored, start // n_parts, axis=1)
        return Held(values, self.holding)

    def take(self, positions: Int[Array, "... trials"], mesh: Mesh) -> Array:
        """These trials, shared out along the last axis. A negative position gives any real one."""
        sharding, n_parts = by_trial(mesh, positions.ndim - 1), self.holding.n_parts
        if n_parts > 1:
            # Padding is spread over the parts, so that no device has more to send.
            positions = jnp.where(positions < 0, _counting(positions) % n_parts, positions)
            stored = _exchange(self.values, positions, mesh)
        else:
            rows = jax.lax.with_sharding_constraint(jnp.maximum(positions, 0), sharding)
            is_vmapped = isinstance(self.values, tuple)
            stored = _gather_each(self.values, rows) if is_vmapped else _gather(self.values, rows)
        return jax.lax.with_sharding_constraint(self.holding.unpack(stored), sharding)


def deal(positions: np.ndarray, mesh: Mesh) -> Int[np.ndarray, "devices rows"]:
    """Neighbouring positions, dealt in turn to the devices whose processes are to read them."""
    return positions.reshape(-1, mesh.size).T


def is_dealt_here(n_trials: int, mesh: Mesh) -> np.ndarray:
    """Which of so many trials `deal` gives to this process."""
    is_own = np.array([device.process_index == jax.process_index() for device in mesh.devices])
    return is_own[np.arange(n_trials) % mesh.size]


@partial(jax.jit, static_argnums=0)
def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    """Made where they will live, where `jnp.zeros` would first make them on one device."""
    return jax.lax.with_sharding_constraint(jnp.zeros(like.shape, like.dtype), like.sharding)


def _counting(positions: Array) -> Array:
    return jnp.broadcast_to(jnp.arange(positions.shape[-1]), positions.shape)


def _gather(part: Array, rows: Array) -> Array:
    return part[0].at[rows].get(mode="promise_in_bounds")


@custom_vmap
def _gather_each(parts: tuple[Array, ...], rows: Array) -> Array:
    """Each run's rows of its own trials. Stacking the runs' trials would copy them at each call."""
    return _gather(parts[0], rows)


@_gather_each.def_vmap
def _gather_for_each_run(n_runs: int, is_batched: Any, parts: Any, rows: Array) -> Any:
    return jnp.stack([_gather(*pair) for pair in zip(parts, rows, strict=True)]), True


def _exchange(parts: Array, positions: Int[Array, "... trials"], mesh: Mesh) -> Array:
    """Send each trial from the device that holds it to the one that has its place in the batch."""
    leading = positions.shape[:-1]
    by_device = jnp.moveaxis(positions.reshape(*leading, mesh.size, -1), -2, 0)

    def on_each(part: Array, wanted: Array) -> Array:
        return _send_and_receive(part, wanted).reshape(*leading, -1, *part.shape[2:])

    exchange = jax.shard_map(
        on_each,
        mesh=mesh,
        in_specs=(PartitionSpec(AXIS), PartitionSpec()),
        out_specs=by_trial(mesh, len(leading)).spec,
        check_vma=False,
    )
    return exchange(parts, by_device.reshape(mesh.size, -1))


def _send_and_receive(part: Array, wanted: Int[Array, "devices places"]) -> Array:
    """One device's side of the exchange. Every device knows what all of them want.

    Messages have a fixed size, a few standard deviations above what a random batch needs. What
    does not fit goes in a further round.
    """
    (n_devices, n_places), here = wanted.shape, jax.lax.axis_index(AXIS)
    row, holder = jnp.divmod(wanted, n_devices)
    mean = n_places / n_devices
    room = min(n_places, math.ceil(mean + 3 * math.sqrt(mean * (1 - 1 / n_devices))))
    is_from = jax.nn.one_hot(holder, n_devices, dtype=jnp.int32)
    turn, slot = jnp.divmod((is_from.cumsum(axis=1) * is_from).sum(axis=2) - 1, room)
    in_slot = jax.nn.one_hot(slot, room, dtype=jnp.int32)

    def receive(number: Any) -> Array:
        is_sent = (holder == here) & (turn == number)
        sent = _gather(part, ((row * is_sent)[:, :, None] * in_slot).sum(axis=1))
        received = jax.lax.all_to_all(sent, AXIS, 0, 0).reshape(1, -1, *sent.shape[2:])
        return _gather(received, holder[here] * room + slot[here])

    def add_round(number: Array, taken: Array) -> Array:
        return jnp.where((turn[here] == number)[:, None, None], receive(number), taken)

    return jax.lax.fori_loop(1, turn.max() + 1, add_round, receive(0))
