"""Three exact ways to score a model on every part: by recomputing, or through its factors."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.interpret.permutation.parts import Parts, Span, replace_part
from megjax.models.decoder import Factors, Features, Level, Trials

Costs = Float[Array, "1+parts trials measures"]

# Up to here a sum over taps is written out, which XLA fuses with its gathers.
_FEW_TAPS = 8


class Task(NamedTuple):
    """Score `base` with each part taken from `other`, `block` parts at a time."""

    base: Trials
    other: Trials
    parts: Parts
    block: int
    cost: Callable[[Any], Float[Array, "trials measures"]]
    # Whitening or PCA, which comes after the shuffle so that maps stay in sensor space.
    projection: Float[Array, "trials components channels"] | None

    def project(self, x: Trials) -> Trials:
        if self.projection is None:
            return x
        return jnp.matmul(self.projection, x, precision="highest")

    def map(self, function: Callable[[Array], Array], rows: Array | np.ndarray) -> Array:
        """Like `jax.lax.map`, but a last short block is padded and not compiled apart."""
        n_blocks = math.ceil(len(rows) / self.block)
        size = math.ceil(len(rows) / n_blocks)
        if size == 1:
            return jax.lax.map(function, rows)
        index = np.minimum(np.arange(n_blocks * size), len(rows) - 1).reshape(n_blocks, size)
        results = jax.lax.map(jax.vmap(function), rows[index])
        return results.reshape(-1, *results.shape[2:])[: len(rows)]


def recompute(task: Task, forward: Callable[[Trials], Any]) -> Costs:
    """The general path: one forward pass for each part."""
    masks = jnp.asarray(task.parts.masks(task.base.shape[1]))

    def one(row: Array) -> Array:
        x = replace_part(task.base, task.other, masks[row[0]], row[1:], task.parts.domain)
        return task.cost(forward(task.project(x)))

    return task.map(one, task.parts.table(task.base.shape[2]))


def update_first_level(task: Task, factors: Factors) -> Costs:
    """A few sensors, or one band, change a linear first layer by a product of low rank."""
    first, dtype = factors.levels[0], factors.levels[0].kernel.dtype
    n_trials, n_channels, n_times = task.base.shape
    merged = first.merge(task.project(task.base).swapaxes(1, 2).astype(dtype))
    taps, n_merged = len(first.kernel), merged.shape[1]
    kernel = first.kernel[None]
    if task.projection is not None:
        kernel = jnp.einsum("bpc,tph->btch", task.projection.astype(dtype), first.kernel)
    members, is_member = map(jnp.asarray, _pad_groups(task.parts.groups or (range(n_channels),)))
    change = task.other - task.base
    if task.parts.domain == "frequency":
        change = jnp.fft.rfft(change)
    n_bins = max(stop - start for start, stop in task.parts.spans or ((0, 1),))

    def as_patches(series: Array) -> Array:
        whole = series[..., : n_merged * taps].astype(dtype)
        return whole.reshape(*series.shape[:-1], n_merged, taps)

    def one(row: Array) -> Array:
        group, start, stop = row
        own, rows = change, kernel
        if task.parts.groups is not None:
            own = change[:, members[group]] * is_member[group][None, :, None]
            rows = kernel[:, :, members[group]]
        if task.parts.domain == "time":
            update = jnp.einsum("bcnt,btch->bnh", as_patches(own * (stop > start)), rows)
        else:
            weights, waves = _band(own, start + jnp.arange(n_bins), stop, n_times)
            weights, waves = weights.astype(dtype), as_patches(waves)
            if n_merged == 1:  # Mixing first would cost more than the whole layer.
                update = jnp.einsum("bck,knt,btch->bnh", weights, waves, rows)
            else:
                mixed = jnp.einsum("bck,btch->bkth", weights, rows).reshape(
                    n_trials, -1, merged.shape[2]
                )
                each = jnp.broadcast_to(
                    waves.swapaxes(0, 1).reshape(n_merged, -1), (n_trials, n_merged, mixed.shape[1])
                )
                update = each @ mixed
        nodes = first.activation(merged + update)
        for level in factors.levels[1:]:
            nodes = level.activation(level.merge(nodes))
        return task.cost(factors.head(nodes))

    return task.map(one, task.parts.table(n_times))


def _pad_groups(groups: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
    is_member = np.arange(max(map(len, groups))) < np.array([[len(group)] for group in groups])
    members = np.zeros(is_member.shape, np.int32)
    members[is_member] = np.concatenate(groups)
    return members, is_member


def _band(spectrum: Array, bins: Array, stop: Array, n_times: int) -> tuple[Array, Array]:
    """Real weights and waves whose product is the inverse transform of the bins below `stop`."""
    # Every bin but 0 and the Nyquist frequency stands for its mirror image too.
    scale = jnp.where(2 * bins % n_times == 0, 1, 2) * (bins < stop) / n_times
    weights = spectrum.at[:, :, bins].get(mode="clip") * scale[None, None]
    turns = bins[:, None].astype(jnp.uint32) * jnp.arange(n_times, dtype=jnp.uint32)[None] % n_times
    angles = 2 * jnp.pi / n_times * turns
    waves = jnp.concatenate([jnp.cos(angles), -jnp.sin(angles)])
    return jnp.concatenate([weights.real, weights.imag], axis=2), waves


class _Sharing(NamedTuple):
    """One level's distinct nodes, in terms of the distinct nodes below it."""

    children: np.ndarray  # (taps, most children of a tap): the nodes that each tap multiplies
    products: np.ndarray  # (taps, nodes): which of each tap's products a node sums


@lru_cache(maxsize=8)
def _plan_sharing(
    spans: tuple[Span, ...], n_times: int, taps: tuple[int, ...]
) -> tuple[list[_Sharing], np.ndarray]:
    """The levels' distinct nodes, and which of the last level's each span holds."""
    time, (start, stop) = np.arange(n_times), np.array(spans).T[:, :, None]
    ids = time + n_times * ((start <= time) & (time < stop))
    plan = []
    for count in taps:
        runs = ids[:, : ids.shape[1] // count * count].reshape(-1, count)
        nodes, inverse = np.unique(runs, axis=0, return_inverse=True)
        children, products = zip(
            *(np.unique(tap, return_inverse=True) for tap in nodes.T), strict=True
        )
        plan.append(_Sharing(_pad_groups(children)[0], np.array(products, np.int32)))
        ids = inverse.reshape(len(spans), -1)
    return plan, ids.astype(np.int32)


def share_nodes(task: Task, factors: Factors) -> Costs:
    """Sliding windows leave most nodes clean or wholly shuffled, so each is computed once."""
    assert task.parts.spans is not None
    n_channels, n_times = task.base.shape[1:]
    taps = tuple(len(level.kernel) for level in factors.levels)
    plan, roots = _plan_sharing(((0, 0), *task.parts.spans), n_times, taps)

    def one_group(mask: Array) -> Costs:
        copies = task.base, jnp.where(mask[None, :, None], task.other, task.base)
        nodes = jnp.concatenate([task.project(x).transpose(2, 0, 1) for x in copies])
        for level, sharing in zip(factors.levels, plan, strict=True):
            nodes = _merge_distinct(level, nodes.astype(level.kernel.dtype), sharing)
        return task.map(lambda ids: task.cost(factors.head(nodes[ids].swapaxes(0, 1))), roots)

    costs = jax.lax.map(one_group, task.parts.masks(n_channels))
    return jnp.concatenate([costs[0, :1], costs[:, 1:].reshape(-1, *costs.shape[2:])])


def _merge_distinct(level: Level, nodes: Features, sharing: _Sharing) -> Features:
    """From (nodes, trials, features) of one level to those of the next."""
    taps, n_inputs, n_outputs = level.kernel.shape
    if taps <= _FEW_TAPS:
        merged = level.bias[None, None]
        for kernel, children, chosen in zip(level.kernel, *sharing, strict=True):
            inputs = nodes[children[: chosen.max() + 1]]
            products = inputs.reshape(-1, n_inputs) @ kernel
            merged += products.reshape(*inputs.shape[:2], n_outputs)[chosen]
        return level.activation(merged)
    products = jnp.einsum("tnbi,tio->tnbo", nodes[sharing.children], level.kernel)
    chosen = products[np.arange(taps)[:, None], sharing.products]
    return level.activation(chosen.sum(axis=0) + level.bias[None, None])
