"""The nodes of a network that windows in time change, with each distinct one computed once.

A node is one position of one layer. Its value depends only on the samples of the window that lie
in its receptive field, so all windows that cover the same such samples share it. In every layer,
node 0 stands for "unchanged". Arrays of nodes hold changes, as (nodes, trials, features).
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.interpret.permutation.parts import Span, pad_lists
from megjax.models.decoder import Features
from megjax.models.factors import Kernel, Layer, MeanPool, covered_positions, patches, stored

Nodes = Float[Array, "nodes trials features"]
Geometry = tuple[tuple[int, int, tuple[int, int]], ...]

# This many terms of a sum are written out, which XLA fuses with their gathers.
_UNROLLED = 8
_FEW_OUTPUTS = 8


class LayerNodes(NamedTuple):
    """The distinct nodes of one layer."""

    position: np.ndarray  # (nodes,)
    children: np.ndarray  # (taps, nodes): the node of the layer below that each tap reads


def geometry(layers: Sequence[Layer]) -> Geometry:
    return tuple((layer.taps, layer.stride, layer.padding) for layer in layers)


@lru_cache(maxsize=8)
def plan(
    spans: tuple[Span, ...], n_times: int, layers: Geometry
) -> tuple[list[LayerNodes], np.ndarray]:
    """Each layer's nodes, and the last layer's as (1 + spans, positions), with no span first."""
    start, stop = np.array([(0, 0), *spans]).T[:, :, None]
    first, last = np.arange(n_times), np.arange(n_times)  # The ends of each receptive field.
    ids = (1 + first) * ((start <= first) & (first < stop))
    planned = []
    for taps, stride, padding in layers:
        covered = covered_positions(len(first), taps, stride, padding)
        first = np.pad(first, padding, "edge")[covered[:, 0]]
        last = np.pad(last, padding, "edge")[covered[:, -1]]
        low, high = np.maximum(start, first), np.minimum(stop, last + 1)
        keys = (np.arange(len(first)) * (n_times + 1) + low) * (n_times + 1) + high
        _, examples, inverse = np.unique(
            keys * (low < high), return_index=True, return_inverse=True
        )
        span, position = np.divmod(examples, len(first))
        children = np.pad(ids, [(0, 0), padding])[span, covered[position].T]
        planned.append(LayerNodes(position, children.astype(np.int32)))
        ids = inverse.reshape(keys.shape)
    return planned, ids.astype(np.int32)


def from_samples(layer: Layer, signal: Features, kernel: Kernel, nodes: LayerNodes) -> Nodes:
    """The change in the first layer, before its activation.

    A window covers a run of neighbouring taps, so a node is the difference of two running sums.
    """
    inputs = patches(layer, signal).transpose(2, 1, 0, 3)
    if inputs.shape[1] == 1 and kernel.shape[-1] <= _FEW_OUTPUTS:
        # For a linear model, summing along the trial's own layout spares a transposed copy.
        weights = kernel.reshape(-1, *kernel.shape[-3:]).transpose(0, 3, 2, 1)
        sums = (inputs.transpose(2, 1, 3, 0) * weights).sum(axis=2)
        products = sums.transpose(2, 0, 1)[:, None]
    elif kernel.ndim == 4:
        products = jnp.einsum("tpbi,btio->tpbo", inputs, kernel)
    else:
        products = _by_tap(inputs, kernel)
    zeros = jnp.zeros(products.shape[1:], jnp.float32)
    _, sums = jax.lax.scan(lambda total, one: (total + one,) * 2, zeros, products)
    is_changed = nodes.children > 0
    start, count = is_changed.argmax(axis=0), is_changed.sum(axis=0)

    def sum_below(tap: np.ndarray) -> Nodes:
        return jnp.where(tap[:, None, None] > 0, sums[np.maximum(tap - 1, 0), nodes.position], 0)

    return (sum_below(start + count) - sum_below(start)).astype(kernel.dtype)


def from_nodes(layer: Layer, below: Nodes, nodes: LayerNodes) -> Nodes:
    """The change in a later layer, before its activation."""
    if isinstance(layer, MeanPool):
        return _sum_rows(below, nodes.children) / layer.taps
    # Each tap multiplies each distinct node that it reads once.
    read, which = zip(*(np.unique(tap, return_inverse=True) for tap in nodes.children), strict=True)
    table = pad_lists(read)[0]
    products = _by_tap(stored(take(below, table)), layer.kernel)
    rows = (np.array(which) + table.shape[1] * np.arange(layer.taps)[:, None]) * (
        nodes.children > 0
    )
    return _sum_rows(products.reshape(-1, *products.shape[2:]), rows)


def _by_tap(inputs: Float[Array, "taps nodes trials inputs"], kernel: Kernel) -> Array:
    products = inputs.reshape(len(kernel), -1, inputs.shape[3]) @ kernel
    return products.reshape(*inputs.shape[:3], -1)


def take(nodes: Nodes, index: Any) -> Nodes:
    return nodes.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sum_rows(values: Nodes, rows: np.ndarray) -> Nodes:
    """For each column of `rows`, the sum of the values that it names. Row 0 is zero."""
    needed = np.sort(rows, axis=0)[-max(1, np.count_nonzero(rows, axis=0).max()) :]
    zeros = jnp.zeros((rows.shape[1], *values.shape[1:]), jnp.float32)

    def add(total: Nodes, row: Any) -> tuple[Nodes, None]:
        return total + take(values, row), None

    return jax.lax.scan(add, zeros, needed.astype(np.int32), unroll=_UNROLLED)[0].astype(
        values.dtype
    )
