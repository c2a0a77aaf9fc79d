"""The compiled programs of training and scoring. One call takes many steps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from megjax.devices import AXIS, replicated
from megjax.devices.holding import Held
from megjax.models.calling import infer
from megjax.models.compiling import compiled
from megjax.models.decoder import Variables
from megjax.training.examples import Batch
from megjax.training.feed import Resident, Streamed
from megjax.training.objectives import Objective
from megjax.training.step import StepConstants, TrainState, UpdateRule, take_step, weighted_totals
from megjax.training.stopping import EpochTracker, StoppingRule


class LoopState(NamedTuple):
    """A descent between two calls."""

    train: TrainState
    tracker: EpochTracker
    best: dict[str, Any]


class Work(NamedTuple):
    """What one call is to do: `count` of `steps`, from the one numbered `first`.

    With `validation`, the call closes each training epoch that ends in it, on those batches.
    Without, the steps must lie within one epoch, which `close_epoch` then closes.
    """

    constants: StepConstants
    stopping: StoppingRule
    steps: Resident | Streamed
    first: Any
    count: Any
    validation: Any  # Positions among the trials of `steps`, which a program must be given once.


def _advance(rule: UpdateRule, mesh: Mesh, loop: LoopState, work: Work) -> tuple[LoopState, Any]:
    constants, first_step, first_epoch = work.constants, loop.train.step, loop.tracker.n_epochs
    last_step = first_step + work.count

    def step(state: TrainState) -> TrainState:
        number = work.first + state.step - first_step
        return take_step(rule, mesh, state, constants, work.steps, number)

    def steps_until(stop: Array, state: TrainState) -> TrainState:
        return jax.lax.while_loop(lambda state: state.step < stop, step, state)

    if work.validation is None:
        is_single = work.steps.shape[0] == 1
        state = step(loop.train) if is_single else steps_until(last_step, loop.train)
        return loop._replace(train=state), None

    assert isinstance(work.steps, Resident)
    validation = Resident(work.steps.trials, work.validation)

    def close(loop: LoopState, history: Array) -> tuple[LoopState, Array]:
        scores = _validate(rule, mesh, loop.train.variables, validation)
        closed, row = _close_epoch(rule, loop, constants, work.stopping, *scores)
        return closed, history.at[loop.tracker.n_epochs - first_epoch].set(row)

    def finish_epoch(carry: tuple[LoopState, Array]) -> tuple[LoopState, Array]:
        loop, history = carry
        end = jnp.minimum(
            (loop.tracker.n_epochs + 1) * constants.steps_per_epoch, constants.n_steps
        )
        loop = loop._replace(train=steps_until(jnp.minimum(end, last_step), loop.train))
        return _once_if(loop.train.step == end, close, loop, history)

    def goes_on(carry: tuple[LoopState, Array]) -> Array:
        return (carry[0].train.step < last_step) & ~carry[0].tracker.has_stopped(work.stopping)

    history = jnp.zeros((work.steps.shape[0], 2 * len(rule.objective.measures) + 2))
    return jax.lax.while_loop(goes_on, finish_epoch, (loop, history))


def _once_if(condition: Array, function: Callable[..., Any], *state: Any) -> Any:
    """Unlike `lax.cond`, a loop does not copy the trials that it reads when it is vmapped."""

    def once(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        return False, function(*carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]


def _validate(
    rule: UpdateRule, mesh: Mesh, variables: Variables, batches: Resident
) -> tuple[Array, Any]:
    """The weighted totals of the measures, and the score of the whole set if one is monitored."""

    def measure(index: Any) -> tuple[Array, Array]:
        batch = batches.batch(index, mesh)
        measures, outputs = _measure(rule.model, rule.objective, variables, batch)
        return weighted_totals(measures, batch.weight), outputs

    def add_batch(index: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        (totals, kept), (added, outputs) = carry, measure(index)
        return totals + added, None if kept is None else kept.at[index].set(outputs)

    is_real, kept = batches.positions >= 0, None
    if rule.set_score:
        kept = jnp.zeros((len(is_real), *jax.eval_shape(measure, 0)[1].shape))
    start = jnp.zeros(len(rule.objective.measures) + 1), kept
    totals, kept = jax.lax.fori_loop(0, is_real[:, 0].sum(), add_batch, start)
    if kept is None:
        return totals, 0.0
    targets = batches.trials.target[batches.positions.ravel()]
    return totals, set_score(rule, kept.reshape(len(targets), -1), targets, is_real.ravel())


def set_score(rule: UpdateRule, outputs: Any, targets: Any, is_real: Any) -> Array:
    objective: Any = rule.objective
    return jnp.where(
        is_real.any(), objective.set_score(rule.set_score, outputs, targets, is_real), 0
    )


def _close_epoch(
    rule: UpdateRule,
    loop: LoopState,
    constants: StepConstants,
    stopping: StoppingRule,
    totals: Array,
    of_set: Any,
) -> tuple[LoopState, Array]:
    """Decide on a training epoch from its validation scores, and give its row of the history."""
    state = loop.train
    trained = state.totals[:-1] / state.totals[-1]
    validated = jnp.where(totals[-1] > 0, totals[:-1] / totals[-1], trained)
    score = validated[1] if len(validated) > 1 and not rule.set_score else jnp.float32(of_set)
    row = jnp.hstack([trained, validated, score, rule.rate(state, state.step - 1, constants)])
    is_finite = jnp.isfinite(row).all()
    tracker = optax.tree.where(
        is_finite,
        loop.tracker.after_epoch(stopping, validated[0], score),
        loop.tracker._replace(diverged=jnp.ones((), bool)),
    )
    is_best = is_finite & (tracker.best_epoch == tracker.n_epochs)
    state = state._replace(rate=tracker.rate, totals=jnp.zeros_like(state.totals))
    return LoopState(state, tracker, optax.tree.where(is_best, state.variables, loop.best)), row


def _measure(
    model: nn.Module, objective: type[Objective], variables: Variables, batch: Batch
) -> tuple[Array, Array]:
    x = batch.x.astype(jnp.float32)
    outputs = infer(model, variables, x, batch.subject)
    return objective.measure(outputs, batch.target, x), outputs.astype(jnp.float32)


def _on_every_device(tree: Any, mesh: Mesh) -> Any:
    return jax.lax.with_sharding_constraint(tree, replicated(mesh))


@compiled(static_argnames=("rule", "mesh"), donate_argnames="loop")
def train_steps(rule: UpdateRule, mesh: Mesh, loop: LoopState, work: Work) -> tuple[LoopState, Any]:
    """The state after some steps, and the history of the training epochs that they closed."""
    return _on_every_device(_advance(rule, mesh, loop, work), mesh)


@compiled(static_argnames=("rule", "mesh"))
def train_steps_together(
    rule: UpdateRule, mesh: Mesh, loops: Sequence[LoopState], works: Sequence[Work]
) -> list[tuple[LoopState, Any]]:
    """`train_steps` for several runs at once, vmapped over their weights and their trials."""

    def is_held(leaf: Any) -> bool:
        return isinstance(leaf, Held)

    def join(*leaves: Any) -> Any:
        if is_held(leaves[0]):
            return Held(tuple(one.values for one in leaves), leaves[0].holding)
        return jnp.stack(leaves)

    joined = jax.tree.map(join, *zip(loops, works, strict=True), is_leaf=is_held)
    axes = jax.tree.map(lambda leaf: None if is_held(leaf) else 0, joined, is_leaf=is_held)
    results = jax.vmap(partial(_advance, rule, mesh), axes)(*joined)
    apart = [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(loops))]
    return _on_every_device(apart, mesh)


@compiled(static_argnames=("rule", "mesh"), donate_argnames="loop")
def close_epoch(rule: UpdateRule, mesh: Mesh, loop: LoopState, *arguments: Any) -> Any:
    """`_close_epoch`, for validation trials that were scored outside the call."""
    loop, row = _close_epoch(rule, loop, *arguments)
    return _on_every_device((loop, row[None]), mesh)


@compiled(static_argnames=("model", "objective", "mesh"))
def score_batch(
    model: nn.Module, objective: type[Objective], mesh: Mesh, variables: Variables, batch: Batch
) -> Any:
    """Each trial's measures, and its outputs if those are predictions."""

    def score(variables: Variables, batch: Batch) -> tuple[Array, Array]:
        measures, outputs = _measure(model, objective, variables, batch)
        return measures.T, outputs if objective.predicts else jnp.zeros((len(outputs), 0))

    # Left to itself, XLA gathers the batch for what it cannot divide, such as `eigh`.
    specs: Any = {
        "in_specs": (PartitionSpec(), PartitionSpec(AXIS)),
        "out_specs": PartitionSpec(AXIS),
    }
    on_each = score if mesh.size == 1 else jax.shard_map(score, mesh=mesh, **specs, check_vma=False)
    return _on_every_device(on_each(variables, batch), mesh)
