"""One step of gradient descent, as a pure function."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array

from megjax.inputs.augmentation import AugmentSettings, augment
from megjax.models.calling import cast, infer_in_training, trained_statistics
from megjax.models.decoder import SUBJECT_MIXING, Variables
from megjax.training.config import Config, TrainSettings
from megjax.training.examples import Batch
from megjax.training.feed import Resident, Streamed
from megjax.training.objectives import Objective, objective_type

_WARM_UP_SHARE = 0.1
_AUGMENTATION_STREAM = 2**31 - 1


class TrainState(NamedTuple):
    """All that a step reads and writes."""

    variables: dict[str, Any]
    optimizer: optax.OptState
    step: Any
    seed: Any
    rate: Any
    totals: Any  # The weighted sum of each measure in this training epoch, and last of the weights.


class StepConstants(NamedTuple):
    """Numbers that differ between folds and settings. As arrays, they share one compilation."""

    steps_per_epoch: Any
    n_steps: Any
    momentum: Any
    clip_norm: Any
    weight_decay: Any
    l1: Any
    l2: Any
    subject_l2: Any  # Already divided by the number of trials.

    @classmethod
    def of(cls, train: TrainSettings, n_trials: int, steps_per_epoch: int) -> Self:
        counts = np.array([steps_per_epoch, train.total_steps(steps_per_epoch)], np.int32)
        rates = train.momentum, train.clip_norm or 0, train.weight_decay
        return cls(
            *counts, *np.array([*rates, train.l1, train.l2, train.subject_l2 / n_trials], "f4")
        )


@dataclass(frozen=True)
class UpdateRule:
    """All that shapes the compiled step. Runs with equal rules share one compilation."""

    model: nn.Module
    objective: type[Objective]
    optimizer: str
    schedule: str
    precision: str
    clips: bool
    # The monitored score, if it is one of a whole set and not a mean over its trials.
    set_score: str | None
    augment: AugmentSettings
    frozen: tuple[str, ...]  # Top-level parameters that stay as they are.
    keeps_statistics: bool
    trained_statistics: frozenset[tuple[str, ...]]

    @classmethod
    def of(
        cls,
        model: nn.Module,
        variables: Variables,
        config: Config,
        frozen: tuple[str, ...] = (),
        keeps_statistics: bool = False,
    ) -> Self:
        train = config.train
        objective, clips = objective_type(model, train), train.clip_norm is not None
        is_of_a_set = train.monitor in ("balanced_accuracy", "auc") and objective.predicts
        settings = (
            train.optimizer,
            train.schedule,
            train.precision,
            clips,
            train.monitor if is_of_a_set else None,
        )
        start = frozen, keeps_statistics, trained_statistics(variables)
        return cls(model, objective, *settings, config.augment, *start)

    def transform(self, constants: StepConstants) -> optax.GradientTransformation:
        is_adam = self.optimizer == "adam"
        return optax.chain(
            optax.clip_by_global_norm(constants.clip_norm) if self.clips else optax.identity(),
            optax.scale_by_adam(constants.momentum) if is_adam else optax.trace(constants.momentum),
            optax.add_decayed_weights(constants.weight_decay, mask=_is_matrix),
        )

    def trainable(self, variables: Variables) -> dict[str, Any]:
        return {name: tree for name, tree in variables["params"].items() if name not in self.frozen}

    def start(self, variables: Variables, seed: int, rate: float) -> TrainState:
        """The state before the first step, on the host. Both optimisers start from zeros."""
        transform = self.transform(StepConstants.of(TrainSettings(), 1, 1))
        shapes = jax.eval_shape(transform.init, self.trainable(variables))
        optimizer = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        scalars = np.int32(0), np.int32(seed), np.float32(rate)
        totals = np.zeros(len(self.objective.measures) + 1, np.float32)
        return TrainState(dict(variables), optimizer, *scalars, totals)

    def rate(self, state: TrainState, step: Array, constants: StepConstants) -> Array:
        """The learning rate of a step."""
        if self.schedule == "constant":
            return state.rate
        n_rising = jnp.ceil(_WARM_UP_SHARE * constants.n_steps)
        fallen = (step + 1 - n_rising) / (constants.n_steps + 1 - n_rising)
        share = jnp.where(fallen < 0, (step + 1) / n_rising, (1 + jnp.cos(jnp.pi * fallen)) / 2)
        return state.rate * share


def _with_penalty(constants: StepConstants, path: Any, gradient: Array, weights: Array) -> Array:
    """As with PyTorch's weight decay, the gradient of L2 is `l2` times the kernel."""
    name = getattr(path[-1], "key", None)
    if name == "kernel":
        return gradient + constants.l1 * jnp.sign(weights) + constants.l2 * weights
    return gradient + constants.subject_l2 * weights if name == SUBJECT_MIXING else gradient


def _is_matrix(params: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)


def weighted_totals(measures: Array, weight: Array) -> Array:
    return jnp.concatenate([measures * weight[None], weight[None]]).sum(axis=1)


def take_step(
    rule: UpdateRule,
    mesh: Mesh,
    state: TrainState,
    constants: StepConstants,
    steps: Resident | Streamed,
    number: Any,
) -> TrainState:
    """Train on the step `number` of `steps`."""
    # Step 0 of this stream would repeat the key that initialised the weights.
    step_key = jax.random.fold_in(jax.random.key(state.seed), state.step + 1)
    weights = steps.weights(number)[:, 0]

    def add_slice(index: Any, carry: Any) -> Any:
        summed, variables, totals = carry
        part, key = steps.batch((number, index), mesh), jax.random.fold_in(step_key, index)
        n_earlier = state.step * len(weights) + index

        def loss(trainable: dict[str, Any]) -> tuple[Array, Any]:
            updates, added = _measure_slice(rule, variables, trainable, part, key, n_earlier)
            return added[0] / weights.sum(), (updates, added)

        gradients, (updates, added) = jax.grad(loss, has_aux=True)(rule.trainable(variables))
        moved = variables if rule.keeps_statistics else variables | updates
        return optax.tree.add(summed, gradients), moved, totals + added

    carry = optax.tree.zeros_like(rule.trainable(state.variables)), state.variables, state.totals
    if len(weights) == 1:
        carry = add_slice(0, carry)
    else:
        # An epoch's last batch may end in slices of padding alone.
        carry = jax.lax.fori_loop(0, (weights > 0).any(axis=1).sum(), add_slice, carry)
    gradients, variables, totals = carry

    trainable = rule.trainable(variables)
    gradients = jax.tree.map_with_path(partial(_with_penalty, constants), gradients, trainable)
    updates, optimizer = rule.transform(constants).update(gradients, state.optimizer, trainable)
    moved = optax.tree.add_scale(trainable, -rule.rate(state, state.step, constants), updates)
    params = variables["params"] | moved
    if hasattr(rule.model, "constrain"):
        limited = rule.model.constrain(params)
        params |= {name: limited[name] for name in moved}
    variables = variables | {"params": params}
    return state._replace(
        variables=variables, optimizer=optimizer, step=state.step + 1, totals=totals
    )


def _measure_slice(
    rule: UpdateRule,
    variables: dict[str, Any],
    trainable: dict[str, Any],
    sources: Batch,
    key: Array,
    n_earlier: Array,
) -> tuple[dict[str, Any], Array]:
    """The new batch statistics, and the weighted totals of the measures."""
    x, own_share = augment(rule.augment, jax.random.fold_in(key, _AUGMENTATION_STREAM), sources.x)
    params, inputs = cast((variables["params"] | trainable, x), rule.precision)
    outputs, updates = infer_in_training(
        rule.model,
        variables | {"params": params},
        inputs,
        sources.subject[0],
        key,
        is_real=sources.weight[0] > 0,
        n_earlier=n_earlier,
        trained=rule.trained_statistics,
    )

    def totals(source: int) -> Array:
        measures = rule.objective.measure(outputs, sources.target[source], x)
        return weighted_totals(measures, sources.weight[source])

    if rule.augment.mixup:
        return updates, own_share * totals(0) + (1 - own_share) * totals(-1)
    return updates, totals(0)
