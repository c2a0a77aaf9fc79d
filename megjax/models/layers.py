"""Small parts that many models share. Weights start as PyTorch's do."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Annotated

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field

from megjax.models.convolution import convolve
from megjax.models.randomness import random_words, uniform

# Configs are checked against these bounds.
Size = Annotated[int, Field(ge=1)]
Sizes = Annotated[tuple[Size, ...], Field(min_length=1)]
Frequency = Annotated[float, Field(gt=0)]
Rate = Annotated[float, Field(ge=0, lt=1)]

_SLICE_BYTES = 6 * 2**20


class Weights(nn.Module):
    """A kernel whose last axis is the outputs, and its bias."""

    shape: tuple[int, ...]
    use_bias: bool = True
    fan_in: int | None = None

    @nn.compact
    def __call__(self) -> dict[str, Array]:
        init = uniform(self.fan_in or math.prod(self.shape[:-1]))
        weights = {"kernel": self.param("kernel", init, self.shape)}
        if self.use_bias:
            weights["bias"] = self.param("bias", init, self.shape[-1:])
        return weights


class Dense(nn.Module):
    """A linear map of the last axis, as one 2-D product."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        init = uniform(x.shape[-1])
        kernel = self.param("kernel", init, (x.shape[-1], self.features))
        bias = self.param("bias", init, (self.features,))
        return (x.reshape(-1, x.shape[-1]) @ kernel + bias[None]).reshape(*x.shape[:-1], -1)


class Conv(nn.Module):
    """A convolution over (rows, times, features) or (rows, height, width, features).

    Padding is explicit and the same at both ends, since "SAME" differs from PyTorch at stride 2.
    """

    features: int
    kernel: tuple[int, ...]
    stride: int = 1
    padding: int = 0
    dilation: int = 1
    use_bias: bool = True
    kernel_init: nn.initializers.Initializer | None = None

    @nn.compact
    def __call__(self, x: Array) -> Array:
        shape = *self.kernel, x.shape[-1], self.features
        init = uniform(math.prod(shape[:-1]))
        kernel = self.param("kernel", self.kernel_init or init, shape)
        y = convolve(x, kernel, self.stride, (self.padding, self.padding), self.dilation)
        if not self.use_bias:
            return y
        return y + jnp.expand_dims(self.param("bias", init, shape[-1:]), range(y.ndim - 1))


@jax.custom_jvp
def asinh(x: Array) -> Array:
    """The inverse hyperbolic sine, twice as fast as `jnp.arcsinh`.

    Its error is under 2e-7, which near 0 is an absolute error and not a relative one.
    """
    size = jnp.abs(x).astype(jnp.float32)
    return jnp.copysign(jnp.log(size + jnp.sqrt(size * size + 1)).astype(x.dtype), x)


asinh.defjvps(lambda tangent, _, x: tangent * jax.lax.rsqrt(x * x + 1))


def batch_norm(train: bool, name: str, epsilon: float = 1e-5) -> nn.BatchNorm:
    return nn.BatchNorm(use_running_average=not train, momentum=0.9, epsilon=epsilon, name=name)


def narrow_product(x: Array, kernel: Array) -> Array:
    """``x @ kernel`` for few outputs. XLA's CPU gradient is faster with the outputs as rows."""
    return jnp.einsum("bi,oi->bo", x, jax.lax.optimization_barrier(kernel.T))


def mix_sensors(x: Array, kernel: Array) -> Array:
    """From (trials, channels, times) to (trials, times, components)."""
    # The barrier makes the product and its gradient share one transposed copy.
    samples = jax.lax.optimization_barrier(x.swapaxes(1, 2).reshape(-1, x.shape[1]))
    return (samples @ kernel).reshape(len(x), x.shape[2], -1)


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
    """Pool the axes after the first without overlap, as a reshape and not a window."""
    for axis, size in enumerate(sizes, 1):
        x = reduce(_larger, jnp.unstack(_runs(x, axis, size), axis=axis + 1))
    return x


def mean_pool(x: Array, size: int) -> Array:
    """Average each run of `size` steps of (trials, times, features), without overlap."""
    return _runs(x, 1, size).mean(2)


def sliding_mean(x: Array, size: int, stride: int) -> Array:
    """Average (trials, times, features) in overlapping windows, as a product with a band matrix."""
    starts = stride * jnp.arange((x.shape[1] - size) // stride + 1)
    offsets = jnp.arange(x.shape[1])[None] - starts[:, None]
    inside = ((offsets >= 0) & (offsets < size)).astype(x.dtype)
    return jnp.einsum("wt,btf->bwf", inside, x) / size


def _runs(x: Array, axis: int, size: int) -> Array:
    """Split an axis into (runs, `size`), dropping what is left over."""
    count = x.shape[axis] // size
    whole = jax.lax.slice_in_dim(x, 0, count * size, axis=axis)
    return whole.reshape(*x.shape[:axis], count, size, *x.shape[axis + 1 :])


def sliding_max(x: Array, size: int, stride: int, padding: int = 0, ceil: bool = False) -> Array:
    """Max-pool an image with overlap. Shifted slices have a far cheaper gradient than a window."""
    for axis in (1, 2):
        room = x.shape[axis] + 2 * padding - size
        count = max(0, -(-room // stride) if ceil else room // stride) + 1
        widths = [(0, 0)] * x.ndim
        widths[axis] = padding, max(0, (count - 1) * stride + size - x.shape[axis] - padding)
        padded = jnp.pad(x, widths, constant_values=-jnp.inf)
        stop = (count - 1) * stride + 1
        shifted = [jax.lax.slice_in_dim(padded, i, i + stop, stride, axis) for i in range(size)]
        x = reduce(_larger, shifted)
    return x


def flatten(x: Array) -> Array:
    """Flatten each trial in PyTorch's order, with the features before the positions."""
    return jnp.moveaxis(x, -1, 1).reshape(len(x), -1)


def dropout(
    module: nn.Module, x: Array, rate: float, train: bool, shared_axes: tuple[int, ...] = ()
) -> Array:
    """Zero a share `rate` of the values in training, and scale up the rest.

    Values along `shared_axes` are dropped together. What is dropped from a trial does not depend on
    how many trials follow it, so padding a batch changes nothing.
    """
    if not (train and rate):
        return x
    shape = tuple(1 if axis in shared_axes else size for axis, size in enumerate(x.shape))
    kept = random_words(module.make_rng("dropout"), shape) >= np.uint32(rate * 2**32)
    return x * jnp.where(kept, 1 / (1 - rate), 0).astype(x.dtype)


def in_slices(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function that treats each trial alone. On a CPU, apply it to a few at a time.

    A slice stays in the cache and reuses one small scratch buffer. A whole batch needs a large one,
    which the system must map anew at every call.
    """
    n_trials = len(arrays[0])
    n_slices = min(n_trials, math.ceil(4 * arrays[0].size / _SLICE_BYTES))
    if n_slices <= 1:
        return function(*arrays)

    def sliced(*arrays: Array) -> Array:
        # Strided slices keep a sharded first axis sharded.
        padding = [(0, -n_trials % n_slices)]
        strided = [
            jnp.pad(x, padding + [(0, 0)] * (x.ndim - 1)).reshape(-1, n_slices, *x.shape[1:])
            for x in arrays
        ]
        parts = jax.lax.map(lambda i: function(*(x[:, i] for x in strided)), jnp.arange(n_slices))
        return parts.swapaxes(0, 1).reshape(-1, *parts.shape[2:])[:n_trials]

    return jax.lax.platform_dependent(*arrays, cpu=sliced, default=function)
