"""One step of gradient descent, as a pure function."""

from dataclasses import dataclass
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


class Sizes(NamedTuple):
    """Counts that differ between folds. They are arrays, so that folds share one compilation."""

    n_trials: Any
    steps_per_epoch: Any
    n_steps: Any


@dataclass(frozen=True)
class UpdateRule:
    """All that shapes the compiled step. Runs with equal rules share one compilation."""

    model: nn.Module
    objective: type[Objective]
    settings: TrainSettings
    augment: AugmentSettings
    # Top-level parameters that stay as they are. With any, `keeps_statistics` may hold batch norm.
    frozen: tuple[str, ...]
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
        shaping = {"optimizer", "schedule", "momentum", "clip_norm", "precision"}
        penalties = {"weight_decay", "l1", "l2", "subject_l2"}
        settings = TrainSettings(**config.train.model_dump(include=shaping | penalties))
        start = frozen, keeps_statistics, trained_statistics(variables)
        return cls(model, objective_type(model), settings, config.augment, *start)

    @property
    def transform(self) -> optax.GradientTransformation:
        settings = self.settings
        parts = [
            optax.clip_by_global_norm(settings.clip_norm)
            if settings.clip_norm
            else optax.identity(),
            optax.scale_by_adam(b1=settings.momentum)
            if settings.optimizer == "adam"
            else optax.trace(settings.momentum),
        ]
        if settings.weight_decay:
            parts.append(optax.add_decayed_weights(settings.weight_decay, mask=_is_matrix))
        return optax.chain(*parts)

    def trainable(self, variables: Variables) -> dict[str, Any]:
        return {name: tree for name, tree in variables["params"].items() if name not in self.frozen}

    def start(self, variables: Variables, seed: int, rate: float) -> TrainState:
        """The state before the first step, on the host. Both optimisers start from zeros."""
        shapes = jax.eval_shape(self.transform.init, self.trainable(variables))
        optimizer = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        scalars = np.int32(0), np.int32(seed), np.float32(rate)
        totals = np.zeros(len(self.objective.measures) + 1, np.float32)
        return TrainState(dict(variables), optimizer, *scalars, totals)

    def rate(self, state: TrainState, step: Array, sizes: Sizes) -> Array:
        """The learning rate of a step."""
        if self.settings.schedule == "constant":
            return state.rate
        n_rising = jnp.ceil(_WARM_UP_SHARE * sizes.n_steps)
        fallen = (step + 1 - n_rising) / (sizes.n_steps + 1 - n_rising)
        share = jnp.where(fallen < 0, (step + 1) / n_rising, (1 + jnp.cos(jnp.pi * fallen)) / 2)
        return state.rate * share

    def penalty(self, params: dict[str, Any], sizes: Sizes) -> Array | float:
        """As with PyTorch's weight decay, the gradient of L2 is `l2` times the kernels."""
        settings, total = self.settings, 0.0
        for path, leaf in jax.tree.leaves_with_path(params):
            name = getattr(path[-1], "key", None)
            if name == "kernel" and settings.l1:
                total += settings.l1 * jnp.abs(leaf).sum()
            if name == "kernel" and settings.l2:
                total += settings.l2 / 2 * jnp.square(leaf).sum()
            if name == SUBJECT_MIXING:
                total += settings.subject_l2 / 2 / sizes.n_trials * jnp.square(leaf).sum()
        return total


def _is_matrix(params: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)


def weighted_totals(measures: Array, weight: Array) -> Array:
    return jnp.concatenate([measures * weight[None], weight[None]]).sum(axis=1)


def take_step(
    rule: UpdateRule,
    mesh: Mesh,
    state: TrainState,
    sizes: Sizes,
    steps: Resident | Streamed,
    number: Any,
) -> TrainState:
    """Train on the step `number` of `steps`."""
    # Step 0 of this stream would repeat the key that initialised the weights.
    step_key = jax.random.fold_in(jax.random.key(state.seed), state.step + 1)
    weights = steps.batch(number, mesh).weight[:, 0]

    def add_slice(index: Any, carry: Any) -> Any:
        summed, variables, totals = carry
        part, key = steps.batch((number, index), mesh), jax.random.fold_in(step_key, index)
        n_earlier = state.step * len(weights) + index

        def loss(trainable: dict[str, Any]) -> tuple[Array, Any]:
            updates, added = _measure_slice(rule, variables, trainable, part, key, n_earlier)
            penalized = added[0] + added[-1] * rule.penalty(trainable, sizes)
            return penalized / weights.sum(), (updates, added)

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
    updates, optimizer = rule.transform.update(gradients, state.optimizer, trainable)
    moved = optax.tree.add_scale(trainable, -rule.rate(state, state.step, sizes), updates)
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
    params, inputs = cast((variables["params"] | trainable, x), rule.settings.precision)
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
