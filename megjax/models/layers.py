"""Small parts that many models share. Weights start as PyTorch's do."""

import math
from collections.abc import Callable
from typing import Annotated, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field

# Configs are checked against these bounds.
Size = Annotated[int, Field(ge=1)]
Rate = Annotated[float, Field(ge=0, lt=1)]

_SLICE_BYTES = 6 * 2**20


def uniform(fan_in: int) -> nn.initializers.Initializer:
    bound = fan_in**-0.5
    return lambda key, shape, dtype=jnp.float32: jax.random.uniform(
        key, shape, dtype, -bound, bound
    )


class Weights(nn.Module):
    """A kernel whose last axis is the outputs, and its bias."""

    shape: tuple[int, ...]

    @nn.compact
    def __call__(self) -> dict[Literal["kernel", "bias"], Array]:
        init = uniform(math.prod(self.shape[:-1]))
        return {
            "kernel": self.param("kernel", init, self.shape),
            "bias": self.param("bias", init, self.shape[-1:]),
        }


def dropout(module: nn.Module, x: Array, rate: float, shared_axes: tuple[int, ...] = ()) -> Array:
    """Dropout with one draw along `shared_axes`. A trial's draws ignore the trials after it."""
    if not rate:
        return x
    shape = tuple(1 if axis in shared_axes else size for axis, size in enumerate(x.shape))
    kept = _random_words(module.make_rng("dropout"), shape) >= np.uint32(rate * 2**32)
    return x * jnp.where(kept, 1 / (1 - rate), 0).astype(x.dtype)


def _random_words(key: Array, shape: tuple[int, ...]) -> Array:
    """Two rounds of MurmurHash3's finaliser over a keyed counter.

    JAX's own generator runs on a CPU as a loop over whole arrays, which costs more than the
    convolutions that it regularises. This fuses into the layer.
    """
    words = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    for secret in jax.random.key_data(key)[-2:]:
        words ^= secret
        words = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
        words = (words ^ words >> 13) * np.uint32(0xC2B2AE35)
    return words ^ words >> 16


def in_slices(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function of independent trials, on a CPU to a few trials at a time.

    A slice stays in cache and reuses one scratch buffer, which a whole batch would have to
    fault in page by page at every call.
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
