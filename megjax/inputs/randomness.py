"""Random numbers that compile to one fused loop. A value ignores the size of the first axis."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def random_words(key: Array, shape: tuple[int, ...]) -> Array:
    """Random 32-bit words: two rounds of MurmurHash3's finaliser over a keyed counter.

    JAX's own generator runs on a CPU as a loop over whole arrays. With jax 0.10.2, a dropout mask
    of 4 million values takes 112 ms of CPU time that way, and 1 ms this way. Saved runs resume
    exactly only while these words stay the same.
    """
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _hashed(counter, jax.random.key_data(key))


def _hashed(words: Any, secrets: Any) -> Any:
    for secret in secrets[-2:]:
        words ^= secret
        words = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
        words = (words ^ words >> 13) * np.uint32(0xC2B2AE35)
    return words ^ words >> 16


def random_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """The middles of 2**23 equal steps between 0 and 1, all of which float32 holds exactly."""
    return _as_uniform(random_words(key, shape))


def uniform_on_host(key: Array, shape: tuple[int, ...]) -> np.ndarray:
    """The values of `random_uniform`, from NumPy, which has nothing to compile."""
    counter = np.arange(math.prod(shape), dtype=np.uint32)
    return _as_uniform(_hashed(counter, np.asarray(jax.random.key_data(key)))).reshape(shape)


def _as_uniform(words: Any) -> Any:
    return ((words >> 9).astype(np.float32) + 0.5) * 2**-23


def random_normal(key: Array, shape: tuple[int, ...]) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * random_uniform(key, shape) - 1)
