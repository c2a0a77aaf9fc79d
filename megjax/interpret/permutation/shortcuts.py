"""Exact shortcuts for a model that gives its `Factors`.

The unchanged trials pass through the layers once. A part then adds a small term to those
activations, since all that comes before the first nonlinearity is linear.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.interpret.permutation import nodes
from megjax.interpret.permutation.parts import Parts, Variations, for_each, in_blocks, pad_lists
from megjax.models.decoder import Features, Trials
from megjax.models.factors import (
    Factors,
    Kernel,
    MeanPool,
    apply_kernel,
    identity,
    patches,
    stored,
)
from megjax.models.layers import narrow_product

# Past this many samples of all windows, planning the shared nodes takes more than it saves.
_LARGEST_PLAN = 2**22
_FEW_PARTS = 8
# Where the head is nearly the whole model, its arrays take about this many times its input's room.
_HEAD_GROWTH = 64


def can_shorten(factors: Factors, parts: Parts, n_times: int) -> bool:
    is_plannable = not _is_over_windows(parts) or len(parts.spans or ()) * n_times <= _LARGEST_PLAN
    return is_plannable and bool(factors.levels) and not isinstance(factors.levels[0], MeanPool)


def fold(factors: Factors, matrix: Float[Array, "trials components channels"]) -> Factors:
    """The factors of a model that first multiplies each trial by its own matrix.

    The first layer's inputs after the components, which are an embedding, stay as they are.
    """
    first: Any = factors.levels[0]
    kernel = jnp.broadcast_to(first.kernel, (len(matrix), *first.kernel.shape[-3:]))
    count = matrix.shape[1]
    folded = jnp.einsum(
        f"bpc,{_axes(first.kernel, 'tpo')}->btco",
        matrix,
        first.kernel[..., :count, :],
        precision="highest",
    )
    kernel = jnp.concatenate([folded.astype(kernel.dtype), kernel[:, :, count:]], axis=2)
    return factors._replace(levels=[first._replace(kernel=kernel), *factors.levels[1:]])


def working_values(factors: Factors, parts: Parts, n_times: int) -> int:
    """The size of the shortcut's largest array, for one trial and one part or all its windows."""
    levels: Any = factors.levels[_entry(factors) :]
    if len(factors.levels) == 1 and levels[0].taps == 1:
        return int(_HEAD_GROWTH * n_times * levels[0].kernel.shape[-1])
    if not _is_over_windows(parts):
        positions = (n_times + sum(levels[0].padding) - levels[0].taps) // levels[0].stride + 1
        return int(positions * levels[0].kernel.shape[-1])
    plan, _ = nodes.plan(parts.spans, n_times, nodes.geometry(levels))
    sizes = [
        len(step.position) * level.kernel.shape[-1]
        for step, level in zip(plan, levels, strict=True)
        if not isinstance(level, MeanPool)
    ]
    return int(max(sizes))


def shortcut(
    factors: Factors, base: Trials, vectors: Array, parts: Parts, at_once: int
) -> Variations:
    """What `parts.recompute` gives, for less. `vectors` holds each trial's embedding."""
    levels: Any = factors.levels
    joined = jnp.repeat(vectors[:, None], base.shape[2], axis=1)
    x = jnp.concatenate([base.swapaxes(1, 2), joined], axis=2).astype(levels[0].kernel.dtype)
    merged: list[Features] = []
    for level in levels:
        merged.append(level.merge(x) if merged else _first_layer(level, x))
        x = level.activation(merged[-1])
    path = _share_nodes if _is_over_windows(parts) else _update_entry
    return lambda other: path(factors, merged, stored(other - base), parts, at_once)


def _first_layer(layer: Any, x: Features) -> Features:
    """A layer over the whole trial reorders its kernel, which is smaller than the trials."""
    if (layer.taps, layer.padding, layer.kernel.ndim) != (x.shape[1], (0, 0), 3):
        return layer.merge(x)
    kernel = layer.kernel.swapaxes(0, 1).reshape(-1, layer.kernel.shape[2])
    outputs = narrow_product(x.swapaxes(1, 2).reshape(len(x), -1), kernel)
    return outputs[:, None] + layer.bias.reshape(-1, 1, layer.bias.shape[-1])


def _is_over_windows(parts: Parts) -> bool:
    return parts.domain == "time" and parts.spans is not None


def _entry(factors: Factors) -> int:
    """The layer at which a change is added: the second, if the first only mixes channels."""
    first, *rest = factors.levels
    mixes = (first.taps, first.stride, first.padding, first.activation) == (1, 1, (0, 0), identity)
    return int(mixes and bool(rest) and not isinstance(rest[0], MeanPool))


def _axes(kernel: Kernel, names: str) -> str:
    """A kernel's subscripts for `einsum`, with "b" in front if each trial has its own."""
    return "b" * (kernel.ndim - 3) + names


def _enter(factors: Factors, change: Array, parts: Parts, group: Any) -> tuple[Features, Kernel]:
    """One group's change as (trials, times, inputs), and the entry layer's kernel for it."""
    levels: Any = factors.levels
    if parts.groups is None:
        kernel = levels[0].kernel[..., : change.shape[1], :]
    else:
        members, is_member = (jnp.asarray(table)[group] for table in pad_lists(parts.groups))
        change = stored(change[:, members] * is_member[None, :, None])
        kernel = levels[0].kernel[..., members, :]
    signal = change.swapaxes(1, 2).astype(kernel.dtype)
    if not _entry(factors):
        return signal, kernel
    if signal.shape[2] > kernel.shape[-1]:
        return apply_kernel(levels[0], signal, kernel), levels[1].kernel
    # A few channels are cheaper to filter than all the components that they are mixed into.
    return signal, jnp.einsum("...ch,tho->...tco", kernel[..., 0, :, :], levels[1].kernel)


def _update_entry(
    factors: Factors, merged: Sequence[Features], change: Trials, parts: Parts, at_once: int
) -> Array:
    """A few sensors, or one band, change the entry layer by a product of low rank."""
    entry, n_times = _entry(factors), change.shape[2]
    layer, rest = factors.levels[entry], factors._replace(levels=factors.levels[entry + 1 :])
    n_bins = max(stop - start for start, stop in parts.spans or ((0, 1),))
    spectrum = jnp.fft.rfft(change)

    def update(row: Array) -> Features:
        group, start, stop = row
        if parts.domain == "time":
            signal, kernel = _enter(factors, change, parts, group)
            return apply_kernel(layer, signal * (stop > start), kernel)
        weights, waves = _band(spectrum, start + jnp.arange(n_bins), stop, n_times)
        weights, kernel = _enter(factors, weights, parts, group)
        return _filter_waves(weights, patches(layer, waves[None])[0], kernel)

    def finish(update: Features) -> Array:
        return rest.logits(stored(layer.activation(merged[entry] + update)))

    # Each part has its own kernel, and vectorising over those slows the copying of patches.
    overlaps, table = layer.taps > layer.stride, parts.table(n_times)
    if at_once < (_FEW_PARTS if overlaps else 2):
        return jax.lax.map(lambda row: finish(update(row)), table)
    each = partial(jax.lax.map, update) if overlaps else jax.vmap(update)
    return in_blocks(lambda rows: jax.vmap(finish)(each(rows)), table, at_once)


def _band(spectrum: Array, bins: Array, stop: Array, n_times: int) -> tuple[Array, Array]:
    """Real weights and waves whose product is the inverse transform of the bins below `stop`."""
    # Every bin but 0 and the Nyquist frequency stands for its mirror image too.
    scale = jnp.where(2 * bins % n_times == 0, 1, 2) * (bins < stop) / n_times
    weights = spectrum.at[:, :, bins].get(mode="clip") * scale[None, None]
    turns = jnp.arange(n_times, dtype=jnp.uint32)[:, None] * bins[None].astype(jnp.uint32) % n_times
    angles = 2 * jnp.pi / n_times * turns
    waves = jnp.concatenate([jnp.cos(angles), -jnp.sin(angles)], axis=1)
    return jnp.concatenate([weights.real, weights.imag], axis=2), waves


def _filter_waves(
    weights: Float[Array, "trials waves inputs"],
    waves: Float[Array, "positions taps waves"],
    kernel: Kernel,
) -> Features:
    """A layer's response to a weighted sum of waves, without forming that sum."""
    waves, axes = waves.astype(kernel.dtype), _axes(kernel, "tio")
    if len(waves) == 1:  # Mixing first would cost more than the whole layer.
        return jnp.einsum(f"bki,ntk,{axes}->bno", weights, waves, kernel)
    mixed = jnp.einsum(f"bki,{axes}->btko", weights, kernel)
    mixed = mixed.reshape(len(weights), -1, kernel.shape[-1])
    each = jnp.broadcast_to(waves.reshape(len(waves), -1), (len(mixed), len(waves), mixed.shape[1]))
    return each @ mixed


def _share_nodes(
    factors: Factors, merged: Sequence[Features], change: Trials, parts: Parts, at_once: int
) -> Array:
    """A window changes only the nodes that its samples reach, and windows share many of those."""
    entry = _entry(factors)
    levels, clean = factors.levels[entry:], [stored(x.swapaxes(0, 1)) for x in merged[entry:]]
    plan, roots = nodes.plan(parts.spans, change.shape[2], nodes.geometry(levels))
    # Where the layers end in one position, the head is small and takes all windows at once.
    at_once = len(roots) if roots.shape[1] == 1 else at_once

    def one_group(group: Any) -> Array:
        signal, kernel = _enter(factors, change, parts, group)
        below = nodes.from_samples(levels[0], signal, kernel, plan[0])
        for depth, (level, before, step) in enumerate(zip(levels, clean, plan, strict=True)):
            update = nodes.from_nodes(level, below, step) if depth else below
            unchanged = stored(level.activation(before))
            changed = level.activation(nodes.take(before, step.position) + update)
            below = stored(changed - nodes.take(unchanged, step.position))
        return for_each(
            lambda ids: factors.head((unchanged + nodes.take(below, ids)).swapaxes(0, 1)),
            roots,
            at_once,
        )

    outputs = jax.lax.map(one_group, np.arange(len(parts.groups or [None])))
    return jnp.concatenate([outputs[0, :1], outputs[:, 1:].reshape(-1, *outputs.shape[2:])])
