"""Small parts that many models share. Weights start as PyTorch's do."""

import math
from collections.abc import Callable
from typing import Annotated, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array
from pydantic import Field

# Configs are checked against these bounds.
Size = Annotated[int, Field(ge=1)]
Rate = Annotated[float, Field(ge=0, lt=1)]

_SLICE_BYTES = 6 * 2**20


def uniform(fan_in: int) -> nn.initializers.Initializer:
    bound = fan_in**-0.5
    return lambda key, shape, dtype=jnp.float32: jax.random.uniform(key, shape, dtype, -bound, bound)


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


def in_slices(function: Callable[[Array], Array], x: Array) -> Array:
    """Apply a function of independent trials, on a CPU to a few trials at a time.

    A slice stays in cache and reuses one scratch buffer, which a whole batch would have to
    fault in page by page at every call.
    """
    n_slices = min(len(x), math.ceil(x.size * x.dtype.itemsize / _SLICE_BYTES))
    if n_slices <= 1:
        return function(x)

    def sliced(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -len(x) % n_slices)] + [(0, 0)] * (x.ndim - 1))
        # Strided slices keep a sharded first axis sharded.
        strided = padded.reshape(-1, n_slices, *x.shape[1:])
        parts = jax.lax.map(lambda index: function(strided[:, index]), jnp.arange(n_slices))
        return parts.swapaxes(0, 1).reshape(len(padded), *parts.shape[2:])[: len(x)]

    return jax.lax.platform_dependent(x, cpu=sliced, default=function)
