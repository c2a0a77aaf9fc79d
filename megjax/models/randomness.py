"""The initialisers of weights."""

import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array

from megjax.inputs.randomness import random_normal, random_uniform, uniform_on_host


def _draw(is_normal: bool, scale: float, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Initial weights. JAX would compile a program for each shape, so NumPy draws them."""
    values: Any
    if isinstance(key, jax.core.Tracer):
        values = random_normal(key, shape) if is_normal else 2 * random_uniform(key, shape) - 1
    else:
        values = 2 * uniform_on_host(key, shape) - 1
        values = math.sqrt(2) * scipy.special.erfinv(values) if is_normal else values
    return jax.device_put((scale * values).astype(dtype))


def uniform(fan_in: int) -> nn.initializers.Initializer:
    """PyTorch's default initialiser: uniform between plus and minus ``1 / sqrt(fan_in)``."""

    def draw(key: Array, shape: tuple[int, ...], dtype: Any = jnp.float32) -> Array:
        return _draw(False, fan_in**-0.5, key, tuple(shape), dtype)

    return draw


def normal(deviation: float | None) -> nn.initializers.Initializer:
    """A normal initialiser. None gives He's standard deviation, from a convolution's fan-out."""

    def draw(key: Array, shape: tuple[int, ...], dtype: Any = jnp.float32) -> Array:
        scale = deviation or math.sqrt(2 / (math.prod(shape[:-2]) * shape[-1]))
        return _draw(True, scale, key, tuple(shape), dtype)

    return draw
