"""Compiling a fit's programs from shapes alone, to know their memory before any trial is read."""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.models.calling import abstract_init
from megjax.models.ensemble import members_of
from megjax.training.config import Config
from megjax.training.data import Placement
from megjax.training.descent import most_steps
from megjax.training.examples import Batch
from megjax.training.feed import BatchShape, Resident, Streamed, steps_in_a_block
from megjax.training.programs import (
    LoopState,
    Work,
    score_batch,
    train_steps,
    train_steps_together,
)
from megjax.training.solving import solving_batch_size
from megjax.training.spec import RunSpec
from megjax.training.starting import update_rule
from megjax.training.step import StepConstants, UpdateRule
from megjax.training.stopping import EpochTracker, StoppingRule

# Allocators fragment, and loading and scoring need some room too.
USABLE_SHARE = 0.9


class Member(NamedTuple):
    """One model of a fit, with all that fixes the shapes of its program."""

    model: nn.Module
    config: Config
    spec: RunSpec
    placement: Placement
    mesh: Mesh

    @property
    def is_solved(self) -> bool:
        return hasattr(self.model, "solve")

    @property
    def variables(self) -> dict[str, Any]:
        """Zeros that take no memory."""
        shapes = abstract_init(self.model, self.spec.trial_shape)[1]
        return jax.tree.map(lambda s: np.broadcast_to(np.zeros((), s.dtype), s.shape), shapes)

    @property
    def batches(self) -> BatchShape:
        n_trials, trial = len(self.spec.split["train"]), self.spec.trial_shape
        return BatchShape.of(n_trials, self.config, self.model, trial, self.mesh)

    @property
    def n_steps(self) -> int:
        """The steps of training, unless it stops early."""
        per_epoch = math.ceil(len(self.spec.split["train"]) / self.batches.step_size)
        return 0 if self.is_solved else self.config.train.total_steps(per_epoch)

    def compile(self, n_runs: int = 1) -> jax.stages.Compiled:
        """The training call for so many runs at once, or a closed form's pass over one batch."""
        mesh = self.mesh
        if self.is_solved:
            size = devices.round_up(solving_batch_size(self.spec.trial_shape), mesh.size)
            arguments = _whole(self.variables, mesh), self._batch(size, is_shared_out=True)
            objective = type(self.spec.objective)
            return score_batch.compile_for(mesh, self.model, objective, mesh, *arguments)
        rule, loop, work = self.arguments()
        if n_runs == 1:
            return train_steps.compile_for(mesh, rule, mesh, loop, work)
        return train_steps_together.compile_for(mesh, rule, mesh, [loop] * n_runs, [work] * n_runs)

    def arguments(self) -> tuple[UpdateRule, LoopState, Work]:
        """The shapes of what a `Descent` passes to `train_steps`."""
        train, mesh, variables = self.config.train, self.mesh, self.variables
        rule = update_rule(self.spec, self.model, variables, self.config)
        state = rule.start(variables, train.seed, train.learning_rate)
        loop = _whole(LoopState(state, EpochTracker(state.rate), variables), mesh)
        numbers = StepConstants.of(train, 1, 1), StoppingRule.of(train, True), np.int32(0)
        constants, stopping, count = _whole(numbers, mesh)
        steps, validation = self._feeds()
        return rule, loop, Work(constants, stopping, steps, count, count, validation)

    def _feeds(self) -> tuple[Resident | Streamed, Any]:
        batches, most, size = self.batches, most_steps(self.model, self.mesh), self.placement.size
        step = batches.n_slices, self.config.augment.n_sources, batches.width
        if not self.placement.is_held:
            per_epoch = math.ceil(len(self.spec.split["train"]) / batches.step_size)
            stored = self.spec.source.layout.shape
            count = steps_in_a_block(math.prod((*step, *stored)), min(most, per_epoch))
            return Streamed(self._batch(count, *step, is_shared_out=True)), None

        def table(*shape: int) -> Any:
            return _whole(jax.ShapeDtypeStruct(shape, np.int32), self.mesh)

        trials = self._batch(size)._replace(x=self.placement.holding.outline(size, self.mesh))
        validation = table(math.ceil(size / batches.width), batches.width)
        return Resident(trials, table(most, *step)), validation if most > 1 else None

    def _batch(self, *trials: int, is_shared_out: bool = False) -> Batch:
        mesh, target = self.mesh, self.spec.objective.placeholders(1)
        shared = devices.by_trial(mesh, len(trials) - 1)
        sharding = shared if is_shared_out else devices.replicated(mesh)

        def column(dtype: Any, *shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*trials, *shape), dtype, sharding=sharding)

        x = column(self.placement.holding.dtype, *self.spec.trial_shape)
        return Batch(x, column("int32"), column(target.dtype, *target.shape[1:]), column("float32"))


def _whole(tree: Any, mesh: Mesh) -> Any:
    """The shapes of a tree that every device holds."""

    def outline(leaf: Any) -> jax.ShapeDtypeStruct:
        like = jax.eval_shape(lambda: leaf) if np.isscalar(leaf) else leaf
        return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=devices.replicated(mesh))

    return jax.tree.map(outline, tree)


def members(spec: RunSpec, mesh: Mesh, placement: Placement | None = None) -> list[Member]:
    placement = placement or Placement.of(spec, mesh)
    pairs = zip(members_of(spec.model), spec.member_configs(spec.model), strict=True)
    return [Member(model, config, spec, placement, mesh) for model, config in pairs]


def bytes_on_each_device(fit: list[Member], n_runs: int = 1) -> dict[str, int]:
    """The memory of so many such fits at once. Members share the trials, and take turns."""
    trials = n_runs * fit[0].placement.bytes_on_each
    used = {"trials": trials, "weights": 0, "scratch": 0}
    for member in fit:
        call = devices.program_bytes(member.compile(n_runs))
        used["weights"] += max(0, call["arguments"] - (0 if member.is_solved else trials))
        used["scratch"] = max(used["scratch"], call["scratch"] + call["results"])
    return used


def runs_that_fit(spec: RunSpec, mesh: Mesh, most: int) -> int:
    """How many runs like this, from 1 to `most`, the devices can train in one vmapped call."""
    fit, room = members(spec.first_fit(), mesh), USABLE_SHARE * devices.free_bytes(mesh)
    count = most
    while count > 1:
        try:
            with devices.explaining_memory(""):
                needed = sum(bytes_on_each_device(fit, count).values())
        except devices.OutOfMemory:  # A TPU's compiler refuses a program that cannot fit.
            needed = math.ceil(2 * room)
        if needed <= room:
            break
        count = int(count * room / needed)
    return max(1, count)
