"""The compiled programs: one training step, and one batch of outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from megjax.devices import replicated
from megjax.models.calling import cast, infer, infer_in_training
from megjax.models.compiling import compiled
from megjax.models.decoder import Variables
from megjax.training.config import TrainSettings


class Batch(NamedTuple):
    """Scaled trials. A training batch has one slice for each step of accumulation."""

    x: Float[Array, "*slices trials channels times"]
    subject: Int[Array, "*slices trials"]
    label: Int[Array, "*slices trials"]
    weight: Float[Array, "*slices trials"]  # 0 marks padding.


class State(NamedTuple):
    """All that a step reads and writes. Rate and seed are data, so that they never recompile."""

    variables: dict[str, Any]
    optimizer: optax.OptState
    step: Any
    seed: Any
    rate: Any
    totals: Any  # This epoch's weighted sums of loss, hits and weight.


@dataclass(frozen=True)
class Recipe:
    """All that shapes the compiled step. Runs with equal recipes share one compilation."""

    model: nn.Module
    optimizer: str = "adam"
    momentum: float = 0.9
    l1: float = 0.0
    l2: float = 0.0
    clip_norm: float | None = None
    precision: str = "float32"
    frozen: tuple[str, ...] = ()
    keeps_statistics: bool = False

    @classmethod
    def of(
        cls,
        model: nn.Module,
        train: TrainSettings,
        frozen: Sequence[str] = (),
        keeps_statistics: bool = False,
    ) -> Self:
        names = ("optimizer", "momentum", "l1", "l2", "clip_norm", "precision")
        shared = {name: getattr(train, name) for name in names}
        return cls(model, **shared, frozen=tuple(frozen), keeps_statistics=keeps_statistics)

    @property
    def transform(self) -> optax.GradientTransformation:
        clip = optax.clip_by_global_norm(self.clip_norm) if self.clip_norm else optax.identity()
        if self.optimizer == "adam":
            return optax.chain(clip, optax.scale_by_adam(b1=self.momentum))
        return optax.chain(clip, optax.trace(self.momentum))

    def trainable(self, variables: Variables) -> dict[str, Any]:
        return {name: tree for name, tree in variables["params"].items() if name not in self.frozen}

    def start(self, variables: Variables, seed: int, rate: float) -> State:
        """The state before the first step, on the host. Both optimisers start from zeros."""
        shapes = jax.eval_shape(self.transform.init, self.trainable(variables))
        optimizer = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        scalars = np.int32(0), np.int32(seed), np.float32(rate)
        return State(dict(variables), optimizer, *scalars, np.zeros(3, np.float32))


def losses_and_hits(output: Array, batch: Batch) -> tuple[Array, Array]:
    """Each trial's loss, and whether it is decoded. A model that returns trials rebuilds them."""
    output = output.astype(jnp.float32)
    if output.ndim == batch.x.ndim:
        return jnp.mean((output - batch.x) ** 2, axis=(1, 2)), jnp.zeros(len(output), bool)
    losses = optax.softmax_cross_entropy_with_integer_labels(output, batch.label)
    return losses, output.argmax(axis=1) == batch.label


def _penalty(recipe: Recipe, params: dict[str, Any]) -> Array | float:
    """L1 and L2 on kernels. As with PyTorch's weight decay, L2's gradient is `l2` times them."""
    leaves = jax.tree.leaves_with_path(params)
    kernels = [leaf for path, leaf in leaves if str(getattr(path[-1], "key", "")) == "kernel"]
    l1 = sum(recipe.l1 * jnp.abs(kernel).sum() for kernel in kernels if recipe.l1)
    return l1 + sum(recipe.l2 / 2 * jnp.square(kernel).sum() for kernel in kernels if recipe.l2)


def _gradients(
    recipe: Recipe,
    variables: dict[str, Any],
    batch: Batch,
    key: Array,
    total_weight: Array,
    n_earlier: Array,
) -> tuple[Any, dict[str, Any], Array]:
    """One slice's part of the batch's gradient, the variables after it, and its totals."""
    is_real = batch.weight > 0

    def objective(trainable: dict[str, Any]) -> tuple[Array, Any]:
        params, x = cast((variables["params"] | trainable, batch.x), recipe.precision)
        output, updates = infer_in_training(
            recipe.model, variables | {"params": params}, x, batch.subject, key, is_real, n_earlier
        )
        losses, hits = losses_and_hits(output, batch)
        totals = jnp.stack([batch.weight * losses, batch.weight * hits, batch.weight]).sum(axis=1)
        loss = totals[0] + totals[2] * _penalty(recipe, trainable)
        return loss / total_weight, (updates, totals)

    gradients, (updates, totals) = jax.grad(objective, has_aux=True)(recipe.trainable(variables))
    return gradients, variables if recipe.keeps_statistics else variables | updates, totals


def _step(recipe: Recipe, state: State, batch: Batch) -> State:
    # Step 0 of this stream would repeat the key that initialised the weights.
    step_key = jax.random.fold_in(jax.random.key(state.seed), state.step + 1)

    def add_slice(carry: Any, index: Any) -> Any:
        summed, variables, totals = carry
        part = jax.tree.map(lambda leaf: leaf[index], batch)
        key = jax.random.fold_in(step_key, index)
        n_earlier = state.step * len(batch.x) + index
        gradients, variables, added = _gradients(
            recipe, variables, part, key, batch.weight.sum(), n_earlier
        )
        return optax.tree.add(summed, gradients), variables, totals + added

    carry = optax.tree.zeros_like(recipe.trainable(state.variables)), state.variables, state.totals
    if len(batch.x) == 1:
        carry = add_slice(carry, 0)
    else:
        # An epoch's last batch may end in slices of padding alone.
        n_slices = (batch.weight > 0).any(axis=1).sum()
        carry = jax.lax.fori_loop(0, n_slices, lambda i, carry: add_slice(carry, i), carry)
    gradients, variables, totals = carry

    updates, optimizer = recipe.transform.update(gradients, state.optimizer)
    moved = optax.tree.add_scale(recipe.trainable(variables), -state.rate, updates)
    params = variables["params"] | moved
    if hasattr(recipe.model, "constrain"):
        limited = recipe.model.constrain(params)
        params |= {name: limited[name] for name in moved}
    return state._replace(
        variables=variables | {"params": params},
        optimizer=optimizer,
        step=state.step + 1,
        totals=totals,
    )


@compiled(static_argnames=("recipe", "mesh"), donate_argnames="state")
def train_step(recipe: Recipe, mesh: Mesh, state: State, batch: Batch) -> State:
    return jax.lax.with_sharding_constraint(_step(recipe, state, batch), replicated(mesh))


@compiled(static_argnames=("recipe", "mesh"))
def train_steps(
    recipe: Recipe, mesh: Mesh, states: Sequence[State], batches: Sequence[Batch]
) -> list[State]:
    """One step of several runs at once, vmapped over their weights."""
    pairs = zip(states, batches, strict=True)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pairs)
    stepped = jax.vmap(partial(_step, recipe))(*stacked)
    apart = [jax.tree.map(lambda leaf, i=i: leaf[i], stepped) for i in range(len(states))]
    return jax.lax.with_sharding_constraint(apart, replicated(mesh))


@compiled(static_argnames=("model", "mesh"))
def score_batch(
    model: nn.Module, mesh: Mesh, variables: Variables, batch: Batch
) -> tuple[Array, Array]:
    """Each trial's loss and logits, on every device. An autoencoder has no logits."""
    output = infer(model, variables, batch.x, batch.subject)
    logits = output if output.ndim == 2 else jnp.zeros((len(output), 0))
    losses, _ = losses_and_hits(output, batch)
    return jax.lax.with_sharding_constraint((losses, logits), replicated(mesh))
