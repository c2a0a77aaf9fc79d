"""The compiled program that scores one chunk of trials on every part and several permutations."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from megjax.devices import AXIS, replicated
from megjax.devices.holding import Held
from megjax.inputs.scaling import Scaler
from megjax.interpret.checks import embed
from megjax.interpret.kernels import Kernels
from megjax.interpret.permutation import shortcuts
from megjax.interpret.permutation.parts import Parts, Variations, even_share, in_blocks, recompute
from megjax.interpret.permutation.request import SCORES_OF_EACH_TRIAL, ImportanceSettings
from megjax.interpret.permutation.shuffles import Shuffle
from megjax.models.calling import Model, cast, infer
from megjax.models.compiling import compiled
from megjax.models.decoder import Decoder, Subjects, Trials
from megjax.models.factors import (
    Factors,
    Sum,
    depends_on_subject,
    factorize,
    overridden_method,
    stored,
)
from megjax.training.objectives import Prediction

_CHECKED_TRIALS = 2
# Trials are read once in a step, so they may take more room than the arrays made from them.
_INPUT_STEPS = 4


@dataclass(frozen=True)
class Scorer:
    """All that shapes the compiled program. `step_values` bounds the arrays of its inner steps."""

    model: Model
    objective: type[Prediction]
    parts: Parts
    shuffle: Shuffle
    settings: ImportanceSettings
    kernels: Kernels | None = None
    step_values: int = 0
    # A TPU pads the trials of an array to whole tiles, which powers of two fill.
    fills_tiles: bool = False

    @property
    def shuffles_embedding(self) -> bool:
        return self.shuffle in ("subjects", "embedding order")

    @property
    def keeps_outputs(self) -> bool:
        """Whether the score is computed from all trials' outputs together, outside the program."""
        return self.kernels is None and self.settings.score not in SCORES_OF_EACH_TRIAL

    def share(self, n_trials: int, most: float) -> int:
        """How many of these trials to take at a time."""
        if self.fills_tiles and n_trials > most >= 1:
            return 1 << int(math.log2(most))
        return even_share(n_trials, most)

    def may_shorten(self, model: Model) -> bool:
        is_offered = hasattr(model, "factorize") and not overridden_method(model)
        return self.settings.fast and self.kernels is None and is_offered


class Loaded(NamedTuple):
    """What stays on the devices between calls."""

    variables: Any
    scaler: Scaler | None
    x: Any  # `Held` trials, and inside the program an array of those that this device needs.


class Chunk(NamedTuple):
    """The trials of one call, which the devices share out."""

    row: Int[Array, " trials"]  # In `Loaded.x`.
    subject: Subjects
    scaler_row: Int[Array, " trials"]
    label: Int[Array, " trials"]
    draws: Int[Array, "trials permutations ..."]  # Other rows, other subjects or random orders.
    prior: Float[Array, "trials classes"]  # How often each class occurs in the trial's subject.


class Scores(NamedTuple):
    # Each part's change in each measure, or else all outputs, with the reference's before them.
    results: Float[Array, "trials permutations parts measures"]
    intact: Float[Array, "trials outputs"]
    # How far the shortcuts are from the plain path, as a share of the largest output.
    error: Float[Array, " devices"]


@compiled(static_argnames=("scorer", "mesh"))
def score_chunk(scorer: Scorer, mesh: Mesh, loaded: Loaded, chunk: Chunk) -> Scores:
    held, whole, by_trial = loaded.x, PartitionSpec(), PartitionSpec(AXIS)
    if (held.holding.form, mesh.size) == ("plain", 1):
        x = held.values[0]
    else:
        x, chunk = _fetch(scorer, mesh, held, chunk)
    specs = {"in_specs": (Loaded(whole, whole, by_trial), by_trial), "out_specs": by_trial}  # type: ignore[arg-type]
    sharded = jax.shard_map(partial(_score, scorer), mesh=mesh, **specs, check_vma=False)  # type: ignore[call-overload]
    scores = sharded(loaded._replace(x=x), chunk)
    return jax.lax.with_sharding_constraint(scores, replicated(mesh))


def _fetch(scorer: Scorer, mesh: Mesh, held: Held, chunk: Chunk) -> tuple[Trials, Chunk]:
    """Each device's trials, each followed by its donors, and the chunk with rows among those."""
    takes_donors = scorer.shuffle == "trials"
    rows = jnp.hstack([chunk.row[:, None], *[chunk.draws] * takes_donors])
    places = jnp.arange(rows.size).reshape(rows.shape) % (rows.size // mesh.size)
    draws = places[:, 1:] if takes_donors else chunk.draws
    return held.take(rows.ravel(), mesh), chunk._replace(row=places[:, 0], draws=draws)


def _score(scorer: Scorer, loaded: Loaded, chunk: Chunk) -> Scores:
    settings = scorer.settings
    loaded = loaded._replace(variables=cast(loaded.variables, settings.precision))
    outputs = _fastest_outputs(scorer, loaded, chunk)
    error: Any = 0.0
    if scorer.may_shorten(scorer.model):
        error = _error(scorer, loaded, _after(outputs, chunk), outputs)
    results, intact = outputs, outputs[:, 0, 0] if scorer.kernels is None else outputs[:, 0, 0, :1]
    if settings.inverse and scorer.kernels is None:
        intact = _intact_outputs(scorer, loaded, _after(outputs[0, 0, 0, 0] + error, chunk))
    if not scorer.keeps_outputs:
        costs = _costs(scorer, chunk, outputs) if scorer.kernels is None else outputs
        # The inverse mode asks how much a part wins back, where the usual one asks what it loses.
        results = (costs[:, :, 1:] - costs[:, :, :1]) * (-1 if settings.inverse else 1)
    return Scores(results, intact.astype(jnp.float32), jnp.reshape(error, 1))


def _after(earlier: Any, chunk: Chunk) -> Chunk:
    """The chunk, but only once `earlier` is computed, so that two passes never run side by side.

    Two batches for LAPACK in a user's model could otherwise block all of XLA's threads on a CPU.
    """
    never = jnp.abs(jnp.ravel(earlier)[0]) < -stored(jnp.zeros(()))
    return chunk._replace(row=chunk.row + never)


def _fastest_outputs(scorer: Scorer, loaded: Loaded, chunk: Chunk) -> Array:
    """What `_outputs` gives, by the model's shortcut, or as a sum over its members."""
    if not scorer.may_shorten(scorer.model):
        return _outputs(scorer, loaded, chunk, None)
    n_times = _standardized(loaded, chunk, chunk.row).shape[2]
    found = factorize(scorer.model, loaded.variables, chunk.subject[:1], n_times)
    if isinstance(found, Sum) and not scorer.shuffles_embedding:
        total = jnp.reshape(found.offset, (1, 1, 1, -1))
        for weight, model, variables in found.members:
            member = replace(scorer, model=model), loaded._replace(variables=variables)
            total += weight * _fastest_outputs(*member, chunk)
        return total
    if not (isinstance(found, Factors) and shortcuts.can_shorten(found, scorer.parts, n_times)):
        return _outputs(scorer, loaded, chunk, None)
    precision = getattr(scorer.model, "matmul_precision", None)
    with jax.default_matmul_precision(precision) if precision else nullcontext():
        return _outputs(scorer, loaded, chunk, found)


def _outputs(
    scorer: Scorer, loaded: Loaded, chunk: Chunk, factors: Factors | None
) -> Float[Array, "trials permutations 1+parts outputs"]:
    """One model's outputs, by a shortcut if it has `factors`, a few trials at a time."""
    shape = _standardized(loaded, chunk, chunk.row).shape[1:]
    room = inputs = _INPUT_STEPS * scorer.step_values // math.prod(shape)
    if factors is not None:
        # Each step reads all the weights, so many weights call for large steps.
        weights = sum(leaf.size for leaf in jax.tree.leaves(loaded.variables))
        values = shortcuts.working_values(factors, scorer.parts, shape[1])
        room = max(scorer.step_values, min(weights // 4, 16 * scorer.step_values)) // values
    n_trials = scorer.share(len(chunk.row), min(room, inputs))
    n_parts = max(1, room // n_trials)

    def of_slice(chunk: Chunk) -> Array:
        clean, shuffle = _copies(scorer, loaded, chunk)
        path: Callable[[Trials], Variations]
        if factors is None:
            forward = _forward(scorer, loaded, chunk, clean)
            path = partial(recompute, forward, parts=scorer.parts, at_once=n_parts)
        else:
            path = _shortcut(scorer, loaded, chunk, clean, factors, n_parts)
        if scorer.settings.inverse:
            outputs = jax.lax.map(
                lambda draw: path(shuffle(draw))(clean), chunk.draws.swapaxes(0, 1)
            )
        else:
            vary = path(clean)
            outputs = jax.lax.map(lambda draw: vary(shuffle(draw)), chunk.draws.swapaxes(0, 1))
        return jnp.moveaxis(outputs, 2, 0).astype(jnp.float32)

    return in_blocks(of_slice, chunk, n_trials)


def _standardized(loaded: Loaded, chunk: Chunk, rows: Array) -> Trials:
    """Trials scaled by all that keeps the sensors apart. Whitening comes after the shuffle."""
    x = loaded.x.at[rows].get(mode="promise_in_bounds")
    return x if loaded.scaler is None else loaded.scaler.standardize(x, chunk.scaler_row)


def _projected(loaded: Loaded, chunk: Chunk, x: Trials) -> Trials:
    return x if loaded.scaler is None else loaded.scaler.project(x, chunk.scaler_row)


def _copies(scorer: Scorer, loaded: Loaded, chunk: Chunk) -> tuple[Trials, Callable[..., Trials]]:
    """The clean trials, and the function from one permutation's draws to their shuffled copy.

    Where the embedding is shuffled, both have passed the model's `embed`.
    """
    x = _standardized(loaded, chunk, chunk.row)
    match scorer.shuffle:
        case "trials":
            return x, partial(_standardized, loaded, chunk)
        case "channel order":
            return x, lambda order: jnp.take_along_axis(x, order[:, :, None], axis=1)
        case "time order":
            return x, lambda order: jnp.take_along_axis(x, order[:, None, :], axis=2)
    model: Any = scorer.model
    as_subject = partial(embed, model, loaded.variables, _projected(loaded, chunk, x))
    clean, size = as_subject(chunk.subject), model.embedding

    def shuffle(draw: Array) -> Trials:
        if scorer.shuffle == "subjects":
            return clean.at[:, -size:].set(as_subject(draw)[:, -size:])
        return clean.at[:, -size:].set(jnp.take_along_axis(clean[:, -size:], draw[:, :, None], 1))

    return clean, shuffle


def _forward(scorer: Scorer, loaded: Loaded, chunk: Chunk, clean: Trials) -> Callable[..., Array]:
    """From trials like those of `_copies` to logits, or to how far each kernel's output moved."""
    model: Any = scorer.model
    variables, dtype = loaded.variables, scorer.settings.precision

    def outputs(x: Trials) -> Any:
        if not scorer.shuffles_embedding:
            x = _projected(loaded, chunk, x).astype(dtype)
            if scorer.kernels is None:
                return infer(model, variables, x, chunk.subject)
            x = embed(model, variables, x, chunk.subject)
        if scorer.kernels is None:
            return model.apply(variables, x.astype(dtype), method="decode")
        return model.kernel_outputs(
            variables, x.astype(dtype), list(map(jnp.array, scorer.kernels))
        )

    if scorer.kernels is None:
        return outputs
    intact = outputs(clean)

    def deviations(x: Trials) -> Array:
        moved = [(b - a).astype(jnp.float32) for a, b in zip(intact, outputs(x), strict=True)]
        return jnp.concatenate([jnp.linalg.norm(change, axis=1) for change in moved], axis=1)

    return deviations


def _shortcut(
    scorer: Scorer, loaded: Loaded, chunk: Chunk, clean: Trials, factors: Any, at_once: int
) -> Callable[[Trials], Variations]:
    """The shortcut, with whitening and the subject layer folded into the model's first layer."""
    model, variables, scaler = scorer.model, loaded.variables, loaded.scaler
    if depends_on_subject(model):
        factors = factorize(model, variables, chunk.subject, clean.shape[2])
    vectors = jnp.zeros((len(clean), 0))
    if not scorer.shuffles_embedding:
        if isinstance(model, Decoder):
            ask: Any = partial(
                model.apply, variables, _projected(loaded, chunk, clean), chunk.subject
            )
            vectors = ask(method="subject_vectors")
            if (matrices := ask(method="subject_matrices")) is not None:
                factors = shortcuts.fold(factors, matrices)
        if scaler is not None and scaler.projection is not None:
            factors = shortcuts.fold(factors, scaler.projection[chunk.scaler_row])
    return partial(
        shortcuts.shortcut, factors, vectors=vectors, parts=scorer.parts, at_once=at_once
    )


def _intact_outputs(scorer: Scorer, loaded: Loaded, chunk: Chunk) -> Array:
    def of_slice(chunk: Chunk) -> Array:
        clean = _copies(scorer, loaded, chunk)[0]
        return _forward(scorer, loaded, chunk, clean)(clean)

    return in_blocks(of_slice, chunk, _INPUT_STEPS * scorer.step_values // loaded.x[0].size)


def _error(scorer: Scorer, loaded: Loaded, chunk: Chunk, outputs: Array) -> Array:
    """Compare `outputs` with the plain path's for a few trials, intact and with one part taken."""
    part, number = scorer.parts.middle()
    few = jax.tree.map(lambda column: column[:_CHECKED_TRIALS], chunk)
    plain = _outputs(
        replace(scorer, parts=part), loaded, few._replace(draws=few.draws[:, :1]), None
    )
    found = outputs[:_CHECKED_TRIALS, :1, [0, 1 + number]]
    error = jnp.abs(found - plain).max() / jnp.maximum(jnp.abs(plain).max(), 1e-30)
    return jnp.where(jnp.isfinite(plain).all(), jnp.nan_to_num(error, nan=jnp.inf), 0)


def _costs(scorer: Scorer, chunk: Chunk, outputs: Array) -> Array:
    """The cost of each output, and beside it the share of that which depends on the target.

    A shuffle changes a model's confidence, and so its log-loss, even where there is nothing to
    decode. Less its mean over the subject's labels, the cost is free of that, and can be tested.
    """
    rows = outputs.reshape(-1, outputs.shape[-1])
    objective: Any = scorer.objective
    costs = objective.costs(rows, scorer.settings.score).reshape(outputs.shape)
    own = jnp.take_along_axis(costs, chunk.label[:, None, None, None], axis=3)[..., 0]
    return jnp.stack([own, own - (costs * chunk.prior[:, None, None]).sum(axis=3)], axis=3)
