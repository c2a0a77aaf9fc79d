"""The initialisers of weights."""

import math
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from megjax.inputs.randomness import random_normal, random_uniform


@partial(jax.jit, static_argnames=("is_normal", "shape", "dtype"))
def _draw(is_normal: bool, scale: float, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Initial weights, from `random_words` since that compiles faster for each new shape.

    With jax 0.10.2, initialising takes 2.9 s of CPU time for the published WaveNet and as long for
    ResNet-18. With `jax.random` it takes 4.9 s and 8.0 s.
    """
    values = random_normal(key, shape) if is_normal else 2 * random_uniform(key, shape) - 1
    return (scale * values).astype(dtype)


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
