"""The compiled program that scores one chunk of trials on every part."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from megjax.devices import AXIS, replicated
from megjax.inputs.scaling import Scaler
from megjax.interpret.permutation import paths
from megjax.interpret.permutation.parts import Parts
from megjax.models.calling import Model, cast, infer
from megjax.models.compiling import compiled
from megjax.models.decoder import Decoder, Logits, Subjects, Trials

Shuffle = Literal["trials", "channel order", "time order", "subjects", "embedding order"]
Kernels = tuple[tuple[tuple[int, int], ...], ...]
"""The chosen (input, output) channel pairs of each layer."""

# Past this many samples of all windows, planning the shared nodes takes more than it saves.
_LARGEST_PLAN = 2**22


class Chunk(NamedTuple):
    x: Trials
    subject: Subjects
    label: Int[Array, " trials"]
    prior: Float[Array, "trials classes"]  # How often each class occurs in the trial's subject.
    draw: Any  # Other trials, other subjects or random orders, as the shuffle needs.


@dataclass(frozen=True)
class Program:
    """All that shapes the compiled code. `trials` and `block` set how much is done at once."""

    model: Model
    parts: Parts
    shuffle: Shuffle
    score: str
    inverse: bool
    precision: str
    fast: bool
    kernels: Kernels | None = None
    trials: int = 1
    block: int = 1

    @property
    def shuffles_embedding(self) -> bool:
        return self.shuffle in ("subjects", "embedding order")

    def path(self, n_times: int) -> Literal["recompute", "share_nodes", "update_first_level"]:
        if not self.fast or self.kernels is not None or not _has_own_factors(self.model):
            return "recompute"
        if self.parts.domain == "frequency" or self.parts.spans is None:
            return "update_first_level"
        return "share_nodes" if len(self.parts.spans) * n_times <= _LARGEST_PLAN else "recompute"


def _has_own_factors(model: Model) -> bool:
    """A subclass that changes the computation does not inherit the right to the fast paths."""
    for cls in type(model).__mro__:
        if "factorize" in vars(cls):
            return True
        # Flax wraps inherited methods anew in each subclass, so look at where one was written.
        own = (getattr(vars(cls).get(name), "__qualname__", "") for name in ("__call__", "decode"))
        if any(name.startswith(f"{cls.__qualname__}.") for name in own):
            return False
    return False


@compiled(static_argnames=("program", "mesh"))
def score_chunk(
    program: Program, mesh: Mesh, variables: Any, scaler: Scaler | None, chunk: Chunk
) -> tuple[Float[Array, "trials parts measures"], Array]:
    """Each trial's importance of each part, and its predicted class."""

    def on_device(variables: Any, scaler: Scaler | None, chunk: Chunk) -> Any:
        variables = cast(variables, program.precision)
        is_fast = program.path(_n_times(chunk, scaler)) != "recompute"
        factors = program.model.factorize(variables) if is_fast else None  # type: ignore[union-attr]
        slices = jax.tree.map(lambda leaf: leaf.reshape(-1, program.trials, *leaf.shape[1:]), chunk)
        results = jax.lax.map(partial(_score_slice, program, variables, factors, scaler), slices)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)

    whole, by_trial = PartitionSpec(), PartitionSpec(AXIS)
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, whole, by_trial), out_specs=by_trial, check_vma=False
    )
    return jax.lax.with_sharding_constraint(sharded(variables, scaler, chunk), replicated(mesh))


def _n_times(chunk: Chunk, scaler: Scaler | None) -> int:
    return chunk.x.shape[2] if scaler is None else scaler.shape[1]


def _score_slice(
    program: Program, variables: Any, factors: Any, scaler: Scaler | None, chunk: Chunk
) -> tuple[Array, Array]:
    model: Any = program.model
    # All but the plain forward pass see the embedding as more channels.
    is_joined = isinstance(model, Decoder) and (
        factors is not None or program.kernels is not None or program.shuffles_embedding
    )

    def standardize(x: Trials) -> Trials:
        return x if scaler is None else scaler.standardize(x, chunk.subject)

    def join(x: Trials, subject: Any = chunk.subject) -> Any:
        return model.apply(variables, x, subject, method="embed") if is_joined else x

    def forward(x: Trials) -> Any:
        x = x.astype(program.precision)
        if program.kernels is not None:
            return model.kernel_outputs(variables, x, [jnp.array(k) for k in program.kernels])
        if is_joined:
            return model.apply(variables, x, method="decode")
        return infer(model, variables, x, chunk.subject)

    x = standardize(chunk.x)
    clean = join(x)
    match program.shuffle:
        case "trials":
            shuffled = join(standardize(chunk.draw))
        case "channel order":
            shuffled = join(jnp.take_along_axis(x, chunk.draw[:, :, None], axis=1))
        case "time order":
            shuffled = join(jnp.take_along_axis(x, chunk.draw[:, None, :], axis=2))
        case "subjects":
            shuffled = join(x, chunk.draw)
        case "embedding order":
            vectors = jnp.take_along_axis(clean[:, x.shape[1] :], chunk.draw[:, :, None], axis=1)
            shuffled = jnp.concatenate([x, vectors], axis=1)

    projection = None
    if scaler is not None and scaler.projection is not None:
        passed = jnp.eye(clean.shape[1] - x.shape[1])
        extend = jax.vmap(jax.scipy.linalg.block_diag, (0, None))
        projection = extend(scaler.projection[chunk.subject], passed)
    base, other = (shuffled, clean) if program.inverse else (clean, shuffled)
    cost: Any = partial(_label_costs, program.score, chunk)
    task = paths.Task(base, other, program.parts, program.block, cost, projection)
    if program.kernels is not None:
        task = task._replace(cost=partial(_deviations, forward(task.project(clean))))
    path = getattr(paths, program.path(x.shape[2]))
    costs = path(task, forward if factors is None else factors)

    # The inverse mode asks how much a part wins back, where the usual one asks what it loses.
    changes = (costs[:1] - costs[1:] if program.inverse else costs[1:] - costs[:1]).swapaxes(0, 1)
    if program.kernels is not None:
        return changes, chunk.label
    intact = cost(forward(task.project(clean))) if program.inverse else costs[0]
    return changes[:, :, :2], intact[:, 2].astype(jnp.int32)


def _label_costs(score: str, chunk: Chunk, logits: Logits) -> Float[Array, "trials 3"]:
    """The cost, the part of it that depends on the label, and the predicted class.

    A shuffle changes a model's confidence, and so its log-loss, even where there is nothing to
    decode. Less its mean over the subject's labels, the cost is free of that, and can be tested.
    """
    logits = logits.astype(jnp.float32)
    predicted, n_classes = logits.argmax(axis=1), logits.shape[1]
    if score == "log_loss":
        costs = -jax.nn.log_softmax(logits)
    else:
        costs = 1 - jax.nn.one_hot(predicted, n_classes)
    own = jnp.take_along_axis(costs, chunk.label[:, None], axis=1)[:, 0]
    return jnp.stack([own, own - (costs * chunk.prior).sum(axis=1), predicted], axis=1)


def _deviations(clean: list[Array], outputs: list[Array]) -> Float[Array, "trials kernels"]:
    changes = [
        (after - before).astype(jnp.float32) for before, after in zip(clean, outputs, strict=True)
    ]
    return jnp.concatenate([jnp.linalg.norm(change, axis=1) for change in changes], axis=1)
