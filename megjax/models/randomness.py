"""Random numbers that compile to one fused loop, for dropout and for initial weights."""

import math
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def random_words(key: Array, shape: tuple[int, ...]) -> Array:
    """Two rounds of MurmurHash3's finaliser over a keyed counter.

    JAX's own generator runs on a CPU as a loop over whole arrays, which costs more than the
    convolutions that dropout regularises, and is slow to compile for every shape of weights.
    """
    words = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    for secret in jax.random.key_data(key)[-2:]:
        words ^= secret
        words = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
        words = (words ^ words >> 13) * np.uint32(0xC2B2AE35)
    return words ^ words >> 16


@partial(jax.jit, static_argnames=("is_normal", "shape", "dtype"))
def _draw(is_normal: bool, scale: float, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    # The middles of 2**23 equal steps between -1 and 1, all of which float32 holds exactly.
    values = ((random_words(key, shape) >> 9).astype(jnp.float32) + 0.5) * 2**-22 - 1
    return (scale * (math.sqrt(2) * jax.lax.erf_inv(values) if is_normal else values)).astype(dtype)


def uniform(fan_in: int) -> nn.initializers.Initializer:
    """PyTorch's default: within one over the root of the fan-in."""

    def draw(key: Array, shape: tuple[int, ...], dtype: Any = jnp.float32) -> Array:
        return _draw(False, fan_in**-0.5, key, tuple(shape), dtype)

    return draw


def normal(deviation: float | None) -> nn.initializers.Initializer:
    """None is He's deviation for a convolution, from its fan-out."""

    def draw(key: Array, shape: tuple[int, ...], dtype: Any = jnp.float32) -> Array:
        scale = deviation or math.sqrt(2 / (math.prod(shape[:-2]) * shape[-1]))
        return _draw(True, scale, key, tuple(shape), dtype)

    return draw
