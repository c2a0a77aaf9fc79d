"""Small parts that many models share. Weights start as PyTorch's do."""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field

from megjax.inputs.randomness import random_words
from megjax.models.convolution import convolve
from megjax.models.randomness import uniform

# Configs are checked against these bounds.
Size = Annotated[int, Field(ge=1)]
Sizes = Annotated[tuple[Size, ...], Field(min_length=1)]
Frequency = Annotated[float, Field(gt=0)]
Rate = Annotated[float, Field(ge=0, lt=1)]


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


class FoldedBatchNorm(nn.BatchNorm):
    """A batch norm that returns each feature's gain and offset, for a later layer to apply."""

    def __call__(self, x: Array, *, mask: Array | None = None) -> tuple[Array, Array]:  # type: ignore[override]
        return self.gain_and_offset(x.shape[-1], lambda: _moments(x, mask))

    @nn.compact
    def gain_and_offset(
        self, count: int, of_batch: Callable[[], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """`of_batch` gives the mean and the variance of the batch, and is called in training."""
        mean = self.variable("batch_stats", "mean", jnp.zeros, count)
        var = self.variable("batch_stats", "var", jnp.ones, count)
        moments = (mean.value, var.value) if self.use_running_average else of_batch()
        if not (self.use_running_average or self.is_initializing()):
            for running, now in zip((mean, var), moments, strict=True):
                running.value = self.momentum * running.value + (1 - self.momentum) * now
        scale = self.param("scale", self.scale_init, (count,))
        gain = scale * jax.lax.rsqrt(moments[1] + self.epsilon)
        return gain, self.param("bias", self.bias_init, (count,)) - gain * moments[0]


def _moments(x: Array, mask: Array | None) -> tuple[Array, Array]:
    """The mean and variance of each feature, over the rows that `mask` keeps."""
    is_kept = jnp.ones(len(x)) if mask is None else mask.ravel().astype(jnp.float32)
    rows, shares = x.reshape(len(x), -1).astype(jnp.float32), is_kept / is_kept.sum()
    mean, power = (
        jnp.matmul(shares, values, precision="highest").reshape(-1, x.shape[-1]).mean(axis=0)
        for values in (rows, rows**2)
    )
    return mean, jnp.maximum(power - mean**2, 0)


def narrow_product(x: Array, kernel: Array) -> Array:
    """``x @ kernel``, for a kernel with few outputs."""

    def on_cpu(x: Array, kernel: Array) -> Array:
        # The gradient is faster there with the outputs as rows.
        return jnp.einsum("bi,oi->bo", x, jax.lax.optimization_barrier(kernel.T))

    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=jnp.matmul)


def mix_sensors(x: Array, kernel: Array) -> Array:
    """Apply spatial filters: from (trials, channels, times) to (trials, times, components)."""

    def on_cpu(x: Array, kernel: Array) -> Array:
        # The barrier makes the product and its gradient share one transposed copy.
        samples = jax.lax.optimization_barrier(x.swapaxes(1, 2).reshape(-1, x.shape[1]))
        return (samples @ kernel).reshape(len(x), x.shape[2], -1)

    plain = partial(jnp.einsum, "bct,ck->btk")
    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=plain)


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


def in_slices(function: Callable[..., Array], *arrays: Array, n_bytes: int = 6 * 2**20) -> Array:
    """Apply a function that treats each row alone. On one CPU, apply it to a few at a time.

    A slice holds about `n_bytes` of the first array, so it stays in the cache and reuses one small
    scratch buffer. A whole batch needs a large one, which the system must map anew at every call.
    """
    n_rows = len(arrays[0])
    n_slices = min(n_rows, math.ceil(4 * arrays[0].size / n_bytes))
    # With several devices the rows may be shared out, and a slice would have to be fetched.
    if n_slices <= 1 or jax.device_count() > 1:
        return function(*arrays)

    def sliced(*arrays: Array) -> Array:
        padded = (jnp.pad(x, [(0, -n_rows % n_slices)] + [(0, 0)] * (x.ndim - 1)) for x in arrays)
        slices = [x.reshape(n_slices, -1, *x.shape[1:]) for x in padded]
        # For a gradient, computing a slice again costs less than keeping its inner values.
        parts = jax.lax.map(jax.checkpoint(lambda one: function(*one), prevent_cse=False), slices)
        return parts.reshape(-1, *parts.shape[2:])[:n_rows]

    return jax.lax.platform_dependent(*arrays, cpu=sliced, default=function)
