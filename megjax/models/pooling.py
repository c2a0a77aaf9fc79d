"""Pooling over the axes between the first, of trials, and the last, of features."""

from functools import partial, reduce

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def _larger(a: Array, b: Array) -> Array:
    """`jnp.maximum`, with a gradient that compares the two inputs.

    JAX's own looks for the input that equals the output. XLA may compute an input twice, rounded
    differently, and then none is equal and the gradient is lost or NaN.
    """
    return jnp.maximum(a, b)


@_larger.defjvp
def _larger_jvp(inputs: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _larger(*inputs), jnp.where(inputs[0] >= inputs[1], *tangents)


def max_pool(x: Array, *sizes: int) -> Array:
    """Take the maximum of runs without overlap, with one size for each axis after the first."""
    for axis, size in enumerate(sizes, 1):
        x = reduce(_larger, jnp.unstack(_runs(x, axis, size), axis=axis + 1))
    return x


def mean_pool(x: Array, size: int) -> Array:
    """Average each run of `size` steps of (trials, times, features), without overlap."""
    return _runs(x, 1, size).mean(2)


def _runs(x: Array, axis: int, size: int) -> Array:
    """Split an axis into (runs, `size`), dropping what is left over."""
    count = x.shape[axis] // size
    whole = jax.lax.slice_in_dim(x, 0, count * size, axis=axis)
    return whole.reshape(*x.shape[:axis], count, size, *x.shape[axis + 1 :])


def sliding_mean(x: Array, size: int, stride: int) -> Array:
    """Average (trials, times, features) in overlapping windows, as a product with a band matrix."""
    starts = stride * jnp.arange((x.shape[1] - size) // stride + 1)
    offsets = jnp.arange(x.shape[1])[None] - starts[:, None]
    inside = ((offsets >= 0) & (offsets < size)).astype(x.dtype)
    return jnp.einsum("wt,btf->bwf", inside, x) / size


@partial(jax.jit, static_argnames=("size", "stride", "padding", "ceil"), inline=True)
def sliding_max(x: Array, size: int, stride: int, padding: int = 0, ceil: bool = False) -> Array:
    """Take the maximum of overlapping square windows of (trials, height, width, features).

    With `ceil`, a last window that reaches past the edge is kept, as in PyTorch's ``ceil_mode``.
    """
    widths = []
    for length in x.shape[1:3]:
        room = length + 2 * padding - size
        last_start = stride * max(0, -(-room // stride) if ceil else room // stride)
        widths.append((padding, max(0, last_start + size - length - padding)))

    def plain(x: Array) -> Array:
        return nn.max_pool(x, (size, size), (stride, stride), widths)

    def on_cpu(x: Array) -> Array:
        # The gradient of XLA's own window is many times slower there.
        along_rows = _max_along(x, 2, size, stride, widths[1], x.shape[2])
        return _max_along(along_rows, 1, size, stride, widths[0], x.shape[1])

    return jax.lax.platform_dependent(x, cpu=on_cpu, default=plain)


def _pad_along(
    x: Array, axis: int, value: float, widths: tuple[int, int], between: int = 0
) -> Array:
    config = [(*widths, between) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return jax.lax.pad(x, jnp.array(value, x.dtype), config)


def _max_and_winner(
    x: Array, axis: int, size: int, stride: int, widths: tuple[int, int], length: int
) -> tuple[Array, Array]:
    """Each window's maximum, and the place in the window where it first occurs."""
    padded = _pad_along(jax.lax.optimization_barrier(x), axis, -jnp.inf, widths)
    stop = length + sum(widths) - size + 1
    best, *later = (jax.lax.slice_in_dim(padded, i, i + stop, stride, axis) for i in range(size))
    winner = jnp.zeros(best.shape, jnp.int8)
    for place, values in enumerate(later, 1):
        best, winner = jnp.maximum(best, values), jnp.where(values > best, place, winner)
    return best, jax.lax.optimization_barrier(winner)


@partial(jax.custom_vjp, nondiff_argnums=(1, 2, 3, 4, 5))
def _max_along(
    x: Array, axis: int, size: int, stride: int, widths: tuple[int, int], length: int
) -> Array:
    return _max_and_winner(x, axis, size, stride, widths, length)[0]


def _max_along_backward(
    axis: int,
    size: int,
    stride: int,
    widths: tuple[int, int],
    length: int,
    winner: Array,
    gradient: Array,
) -> tuple[Array]:
    gradient = jax.lax.optimization_barrier(gradient)
    span = stride * (gradient.shape[axis] - 1) + 1
    parts = [
        _pad_along(
            jnp.where(winner == place, gradient, 0),
            axis,
            0,
            (place - widths[0], length - span - place + widths[0]),
            stride - 1,
        )
        for place in range(size)
    ]
    return (jax.lax.optimization_barrier(sum(parts)),)


_max_along.defvjp(_max_and_winner, _max_along_backward)
