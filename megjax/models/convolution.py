"""Convolutions over (rows, times, features) or (rows, height, width, features)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_NARROW = 32
_FEW_TAPS = 8


def convolve(
    x: Array, kernel: Array, stride: int = 1, padding: tuple[int, int] = (0, 0), dilation: int = 1
) -> Array:
    """The kernel is (..., inputs, outputs). The settings hold for each of its other axes."""
    if kernel.size == kernel.shape[-2] * kernel.shape[-1] and (stride, padding) == (1, (0, 0)):
        flat = x.reshape(-1, x.shape[-1]) @ kernel.reshape(x.shape[-1], -1)
        return flat.reshape(*x.shape[:-1], -1)
    return _convolve(x, kernel, stride, padding, dilation)


def convolve_each(x: Array, kernel: Array, padding: tuple[int, int]) -> Array:
    """A depthwise convolution over time, with a kernel of (taps, 1, features).

    A grouped convolution is several times slower on a CPU than a full one with a diagonal kernel.
    With few taps, a sum of shifted copies is faster still.
    """
    if len(kernel) <= _FEW_TAPS:
        return _sum_shifted(jnp.pad(x, [(0, 0), padding, (0, 0)]), kernel)
    return convolve(x, kernel * jnp.eye(x.shape[-1], dtype=x.dtype)[None], padding=padding)


@jax.custom_vjp
def _sum_shifted(x: Array, kernel: Array) -> Array:
    # The barriers keep XLA from computing the input, and this, again for every use.
    x, length = jax.lax.optimization_barrier(x), x.shape[1] - len(kernel) + 1
    total = sum(x[:, i : i + length] * kernel[i][None] for i in range(len(kernel)))
    return jax.lax.optimization_barrier(total)


def _sum_shifted_backward(saved: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    """Autodiff would keep a padded copy for each tap."""
    x, kernel = saved
    reach = len(kernel) - 1
    to_x = _sum_shifted(jnp.pad(gradient, [(0, 0), (reach, reach), (0, 0)]), kernel[::-1])
    length = gradient.shape[1]
    to_kernel = [(x[:, i : i + length] * gradient).sum(axis=(0, 1)) for i in range(len(kernel))]
    return to_x, jnp.stack(to_kernel)[:, None]


_sum_shifted.defvjp(lambda *inputs: (_sum_shifted(*inputs), inputs), _sum_shifted_backward)


def _channels_last(
    x: Array,
    kernel: Array,
    stride: int,
    padding: Sequence[tuple[int, int]],
    spread: int,
    dilation: int,
) -> Array:
    n = x.ndim - 2
    layout = ("NWC", "WIO", "NWC") if n == 1 else ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(
        x, kernel, (stride,) * n, padding, (spread,) * n, (dilation,) * n, layout
    )


@partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def _convolve(
    x: Array, kernel: Array, stride: int, padding: tuple[int, int], dilation: int
) -> Array:
    return _channels_last(x, kernel, stride, [padding] * (x.ndim - 2), 1, dilation)


def _forward(x: Array, kernel: Array, *settings: Any) -> tuple[Array, tuple[Array, Array]]:
    return _convolve(x, kernel, *settings), (x, kernel)


def _backward(
    stride: int,
    padding: tuple[int, int],
    dilation: int,
    saved: tuple[Array, Array],
    gradient: Array,
) -> tuple[Array, Array]:
    """Both gradients as convolutions with channels last.

    Autodiff's have other layouts. XLA rearranges those for its fast CPU kernel only outside
    loops, so with gradient accumulation they would run twenty times slower.
    """
    x, kernel = saved
    axes, before = range(1, x.ndim - 1), padding[0]
    reach = [dilation * (kernel.shape[axis - 1] - 1) for axis in axes]
    unused = [x.shape[axis] - 1 - stride * (gradient.shape[axis] - 1) for axis in axes]

    flipped = jnp.flip(kernel, range(len(axes))).swapaxes(-1, -2)
    widths = [(span - before, rest + before) for span, rest in zip(reach, unused, strict=True)]
    to_x = _channels_last(gradient, flipped, 1, widths, stride, dilation)

    if (x.ndim, stride) == (3, 1) and len(kernel) <= 3 and x.shape[2] <= _NARROW:
        # With few features and taps, a product a tap spares transposing both arrays.
        shifts = [tap * dilation - before for tap in range(len(kernel))]
        moved = [
            _shift(gradient, shift, x.shape[1]).reshape(-1, gradient.shape[2]) for shift in shifts
        ]
        return to_x, jnp.stack([x.reshape(-1, x.shape[2]).T @ one for one in moved])
    widths = [(before, span - rest - before) for span, rest in zip(reach, unused, strict=True)]
    to_kernel = _channels_last(
        x.swapaxes(0, -1), jnp.moveaxis(gradient, 0, -2), dilation, widths, 1, stride
    )
    return to_x, jnp.moveaxis(to_kernel, 0, -2)


def _shift(x: Array, by: int, length: int) -> Array:
    widths = [(0, 0, 0), (by, length - x.shape[1] - by, 0), (0, 0, 0)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


_convolve.defvjp(_forward, _backward)
