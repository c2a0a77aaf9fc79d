"""Where the trials of a fit are held: copied to each device, shared out, or left in the store."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.devices.holding import Form, Held, Holding, deal
from megjax.inputs.scaling import Scaler
from megjax.models.ensemble import members_of
from megjax.training.examples import Batch, Examples, in_rows, scaled
from megjax.training.spec import RunSpec

# The share of the free memory that "auto" gives to the trials. A CPU's has other users too.
_SHARE_ON_A_CPU, _SHARE_ON_AN_ACCELERATOR = 0.4, 0.6
_CHUNK_BYTES = 16 * 2**20
_FEWEST_HELD = 128


@dataclass(frozen=True)
class Placement:
    """How a fit is fed, which is known before any trial is read."""

    feeding: str  # "resident", "sharded" or "streamed"
    holding: Holding
    size: int  # The trials that there is room for.

    @classmethod
    def of(cls, spec: RunSpec, mesh: Mesh) -> Self:
        count = len(spec.split["train"]) + len(spec.split.get("validation", ()))
        size = devices.round_up(_room_for(count, spec), mesh.size)
        copied = Holding(spec.trial_shape, _dtype(spec), choose_form(members_of(spec.model), mesh))
        sharded, feeding = replace(copied, n_parts=mesh.size), spec.config.train.data
        if feeding == "auto":
            on_cpu = devices.platform(mesh) == "cpu"
            share = _SHARE_ON_A_CPU if on_cpu else _SHARE_ON_AN_ACCELERATOR
            room = share * devices.free_bytes(mesh)
            too_large = [holding.bytes_on_each(size) > room for holding in (copied, sharded)]
            feeding = ("resident", "sharded", "streamed")[
                sum(devices.in_any_process(mesh, *too_large))
            ]
        return cls(feeding, sharded if feeding == "sharded" else copied, size)

    @property
    def is_held(self) -> bool:
        return self.feeding != "streamed"

    @property
    def bytes_on_each(self) -> int:
        return self.holding.bytes_on_each(self.size) if self.is_held else 0


def _room_for(count: int, spec: RunSpec) -> int:
    """Rounding up lets folds of unequal size share a program."""
    n_all = len(spec.source.trials)
    if 4 * n_all * math.prod(spec.trial_shape) < _CHUNK_BYTES // 2:
        return max(_FEWEST_HELD, 1 << (n_all - 1).bit_length())
    if count > 2 * n_all // 3:
        return n_all
    return devices.round_up(count, 1 << max(5, count.bit_length() - 3))


def _dtype(spec: RunSpec) -> str:
    """Trials are rounded to bfloat16, however they are fed, if all members compute in it."""
    members = zip(members_of(spec.model), spec.member_configs(spec.model), strict=True)
    is_half = all(
        config.train.precision == "bfloat16" and not hasattr(member, "solve")
        for member, config in members
    )
    return "bfloat16" if is_half else "float32"


def choose_form(models: Sequence[Any], mesh: Mesh) -> Form:
    if devices.platform(mesh) == "tpu":
        return "tiles"
    is_wanted = all(getattr(one, "reads_times_first", False) for one in models)
    return "times first" if is_wanted and devices.platform(mesh) == "cpu" else "plain"


class TrainingData:
    """The training examples and then the validation examples, loaded once for all members."""

    def __init__(
        self, examples: Examples, n_training: int, placement: Placement, mesh: Mesh
    ) -> None:
        self.examples = examples = replace(examples, dtype=placement.holding.dtype)
        self.placement, self.mesh = placement, mesh
        self.training = examples.at(np.arange(n_training))
        self.validation = examples.at(np.arange(n_training, len(examples)))

    @cached_property
    def held(self) -> Batch:
        """The scaled examples on the devices, with padding after the last.

        Each process reads only the trials that are dealt to its own devices.
        """
        examples, mesh, size = self.examples, self.mesh, self.placement.size
        padded = examples.at(in_rows(np.arange(len(examples)), size)[0])
        most = math.ceil(_CHUNK_BYTES / (4 * math.prod(examples.source.layout.shape)))
        n_chunks = math.ceil(size / most)
        chunk = devices.round_up(math.ceil(size / n_chunks), mesh.size)
        x = Held.zeros(self.placement.holding, size, mesh)
        scaler = devices.replicate(examples.scaler, mesh, copy=False)
        for start in range(0, len(examples), chunk):
            # The last chunk overlaps the one before, so that all have one shape.
            first = min(start, size - chunk)
            own = devices.own_share(deal(np.arange(first, first + chunk), mesh), mesh)
            # Padding repeats a trial that this process reads anyway, if it has one.
            own = np.where(own < len(examples), own, own % mesh.size)
            arrays = devices.from_shares((padded.at(own).read(), padded.scaler_row[own]), mesh)
            x = jax.block_until_ready(insert_scaled(mesh, x, scaler, *arrays, first))
        return Batch(x, *devices.replicate((padded.subject, padded.target, padded.weight), mesh))


@partial(jax.jit, static_argnames="mesh", donate_argnames="held")
def insert_scaled(mesh: Mesh, held: Held, scaler: Scaler, x: Any, row: Any, start: int) -> Held:
    held = held.insert(scaled(scaler, x, row, held.holding.dtype), start)
    return jax.lax.with_sharding_constraint(held, held.holding.sharding(mesh))
