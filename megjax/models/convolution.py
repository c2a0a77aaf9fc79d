"""Convolutions over (rows, times, features) or (rows, height, width, features).

A GPU or TPU gets XLA's own convolution and gradient. A CPU gets the forms written here, which give
the same values and are several times faster there.
"""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array

Padding = tuple[int, int]

# Up to these sizes, a product for all taps at once is faster on a CPU than a convolution.
_FEW_FEATURES, _FEW_TAPS = 32, 3
# Up to this many taps, a depthwise convolution is fastest on a CPU as a sum of shifted copies.
_FEW_SHIFTS = 8


@partial(jax.jit, static_argnames=("stride", "padding", "dilation"), inline=True)
def convolve(
    x: Array, kernel: Array, stride: int = 1, padding: Padding = (0, 0), dilation: int = 1
) -> Array:
    """Convolve with a kernel of (taps, inputs, outputs) or (height, width, inputs, outputs).

    The stride, padding and dilation hold for each axis that the kernel slides along.
    """
    # The gradient would then need negative padding at the start, which XLA gets wrong on a CPU.
    assert max(padding) <= dilation * (min(kernel.shape[:-2]) - 1), "Padding exceeds the kernel."
    if kernel.size == kernel.shape[-2] * kernel.shape[-1] and stride == 1:
        return _product(x, kernel.reshape(x.shape[-1], -1))

    def plain(x: Array, kernel: Array) -> Array:
        return xla_convolution(x, kernel, stride, [padding] * (x.ndim - 2), dilation=dilation)

    def on_cpu(x: Array, kernel: Array) -> Array:
        is_narrow = 1 < x.shape[-1] <= _FEW_FEATURES and kernel.shape[-1] <= _FEW_FEATURES
        if (x.ndim, stride) == (3, 1) and len(kernel) <= _FEW_TAPS and is_narrow:
            return _by_products(x, kernel, padding, dilation)
        return _by_convolutions(x, kernel, stride, padding, dilation)

    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=plain)


def convolve_each(x: Array, kernel: Array, padding: Padding) -> Array:
    """Convolve each feature over time with its own filter, from a kernel of (taps, 1, features)."""

    def grouped(x: Array, kernel: Array) -> Array:
        return xla_convolution(x, kernel, 1, [padding], groups=x.shape[2])

    def on_cpu(x: Array, kernel: Array) -> Array:
        # A grouped convolution is several times slower there than either of these.
        if len(kernel) <= _FEW_SHIFTS:
            return _sum_shifted(jnp.pad(x, [(0, 0), padding, (0, 0)]), kernel)
        diagonal = kernel * jnp.eye(x.shape[2], dtype=x.dtype)[None]
        return _by_convolutions(x, diagonal, 1, padding, 1)

    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=grouped)


def _product(x: Array, matrix: Array) -> Array:
    return (x.reshape(-1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], -1)


def xla_convolution(
    x: Array,
    kernel: Array,
    stride: int,
    padding: Sequence[Padding],
    spread: int = 1,
    dilation: int = 1,
    groups: int = 1,
) -> Array:
    """XLA's convolution. `spread` puts zeros between the input's steps."""
    n = x.ndim - 2
    layout = ("NWC", "WIO", "NWC") if n == 1 else ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(
        x, kernel, (stride,) * n, padding, (spread,) * n, (dilation,) * n, layout, groups
    )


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


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _by_products(x: Array, kernel: Array, padding: Padding, dilation: int) -> Array:
    """The convolution as one matrix product for all taps, whose results are shifted and added."""
    taps, n_inputs, _ = kernel.shape
    products = jax.lax.optimization_barrier(
        _product(x, kernel.swapaxes(0, 1).reshape(n_inputs, -1))
    )
    shifted = (
        _pad_times(part, (padding[0] - i * dilation, padding[1] - (taps - 1 - i) * dilation))
        for i, part in enumerate(jnp.split(products, taps, axis=2))
    )
    return jax.lax.optimization_barrier(reduce(jnp.add, shifted))


def _by_products_backward(
    padding: Padding, dilation: int, saved: tuple[Array, Array], gradient: Array
) -> tuple[Array, Array]:
    """The gradient's taps, side by side, serve the products for both the input and the kernel."""
    x, kernel = saved
    taps, n_inputs, n_outputs = kernel.shape
    reach = dilation * (taps - 1)
    joined = _taps_joined(gradient, taps, (reach - padding[0], reach - padding[1]), dilation)
    to_kernel = x.reshape(-1, n_inputs).T @ joined.reshape(-1, taps * n_outputs)
    to_x = _product(joined, _flipped(kernel).reshape(-1, n_inputs))
    return to_x, to_kernel.reshape(n_inputs, taps, n_outputs).swapaxes(0, 1)[::-1]


def _pad_times(x: Array, padding: Padding) -> Array:
    """Negative padding cuts steps off."""
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), (*padding, 0), (0, 0, 0)])


def _taps_joined(x: Array, taps: int, padding: Padding, dilation: int) -> Array:
    padded = _pad_times(x, padding)
    padded, length = jax.lax.optimization_barrier(padded), padded.shape[1] - dilation * (taps - 1)
    shifted = [padded[:, i * dilation :][:, :length] for i in range(taps)]
    return jax.lax.optimization_barrier(jnp.concatenate(shifted, axis=2))


_by_products.defvjp(lambda *given: (_by_products(*given), given[:2]), _by_products_backward)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def _by_convolutions(
    x: Array, kernel: Array, stride: int, padding: Padding, dilation: int
) -> Array:
    return xla_convolution(x, kernel, stride, [padding] * (x.ndim - 2), dilation=dilation)


def _by_convolutions_backward(
    stride: int, padding: Padding, dilation: int, saved: tuple[Array, Array], gradient: Array
) -> tuple[Array, Array]:
    """Both gradients as convolutions with channels last.

    Autodiff's have other layouts. XLA rearranges those for its fast CPU kernel only outside
    loops, so in a compiled loop of steps they would run twenty times slower.
    """
    x, kernel = saved
    axes, before = range(1, x.ndim - 1), padding[0]
    reach = [dilation * (kernel.shape[axis - 1] - 1) for axis in axes]
    unused = [x.shape[axis] - 1 - stride * (gradient.shape[axis] - 1) for axis in axes]

    if stride > 1 and dilation == 1:
        to_x = _strided_input_gradient(gradient, kernel, stride, before, x.shape)
    else:
        widths = [(span - before, rest + before) for span, rest in zip(reach, unused, strict=True)]
        to_x = xla_convolution(gradient, _flipped(kernel), 1, widths, stride, dilation)

    widths = [(before, span - rest - before) for span, rest in zip(reach, unused, strict=True)]
    to_kernel = xla_convolution(
        x.swapaxes(0, -1), jnp.moveaxis(gradient, 0, -2), dilation, widths, dilation=stride
    )
    return to_x, jnp.moveaxis(to_kernel, 0, -2)


def _flipped(kernel: Array) -> Array:
    return jnp.flip(kernel, range(kernel.ndim - 2)).swapaxes(-1, -2)


def _strided_input_gradient(
    gradient: Array, kernel: Array, stride: int, before: int, shape: tuple[int, ...]
) -> Array:
    """The gradient of a strided convolution's input, with no products of inserted zeros.

    Along each axis, `stride` neighbouring inputs are taken as features of one step. That makes the
    stride 1, and the steps are taken apart again at the end.
    """
    n = kernel.ndim - 2
    padded = jnp.pad(kernel, [(0, -taps % stride) for taps in kernel.shape[:n]] + [(0, 0)] * 2)
    taps = [size // stride for size in padded.shape[:n]]
    split = padded.reshape(*(size for count in taps for size in (count, stride)), *kernel.shape[n:])
    merged = jnp.moveaxis(split, range(0, 2 * n, 2), range(n)).reshape(*taps, -1, kernel.shape[-1])
    steps = xla_convolution(gradient, _flipped(merged), 1, [(count - 1,) * 2 for count in taps])
    apart = steps.reshape(*steps.shape[:-1], *(stride,) * n, shape[-1])
    apart = jnp.moveaxis(apart, range(n + 1, 2 * n + 1), range(2, 2 * n + 1, 2))
    whole = apart.reshape(shape[0], *(stride * size for size in steps.shape[1:-1]), shape[-1])
    ends = [(-before, shape[i] + before - whole.shape[i], 0) for i in range(1, n + 1)]
    return jax.lax.pad(whole, jnp.zeros((), whole.dtype), [(0, 0, 0), *ends, (0, 0, 0)])


_by_convolutions.defvjp(
    lambda *given: (_by_convolutions(*given), given[:2]), _by_convolutions_backward
)
