"""Self-attention, as several models use it."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.errors import MegjaxError

Heads = Float[Array, "trials heads times features"]

_QUERIES_AT_ONCE = 128


def split_heads(projected: Float[Array, "trials times 3*width"], heads: int) -> Array:
    """The queries, keys and values, stacked, each as (trials, heads, times, features)."""
    n_trials, n_times, width = projected.shape
    if width // 3 % heads:
        raise MegjaxError(
            f"{heads} heads do not divide a width of {width // 3}. Change model.heads."
        )
    return projected.reshape(n_trials, n_times, 3, heads, -1).transpose(2, 0, 3, 1, 4)


def self_attention(
    projected: Float[Array, "trials times 3*width"], heads: int, drop: Callable[[Array], Array]
) -> Float[Array, "trials times width"]:
    """Scaled dot-product attention, with `drop` applied to its weights."""
    query, key, value = split_heads(projected, heads)
    weights = jax.nn.softmax(query * query.shape[-1] ** -0.5 @ key.swapaxes(2, 3))
    return (drop(weights) @ value).swapaxes(1, 2).reshape(*projected.shape[:2], -1)


def mean_attention(query: Heads, key: Heads, value: Heads) -> Float[Array, "trials heads features"]:
    """The mean over time of ``softmax(query @ key.T) @ value``, without holding the scores.

    That mean needs only each key's mean weight over the queries. Blocks of queries are scored in
    turn, and scored again for the gradient.
    """
    n_times = query.shape[2]
    n_blocks = math.ceil(n_times / _QUERIES_AT_ONCE)
    padding = -n_times % n_blocks
    padded = jnp.pad(query, [(0, 0), (0, 0), (0, padding), (0, 0)])
    blocks = jnp.moveaxis(padded.reshape(*query.shape[:2], n_blocks, -1, query.shape[3]), 2, 0)
    shares = jnp.pad(jnp.full(n_times, 1 / n_times), (0, padding)).reshape(n_blocks, -1)

    @jax.checkpoint
    def weigh(block: Array, share: Array) -> Array:
        scores = (block @ key.swapaxes(2, 3)).astype(jnp.float32)
        powers = jnp.exp(scores - jax.lax.stop_gradient(scores.max(axis=3, keepdims=True)))
        return jnp.einsum("bhq,bhqk->bhk", share[None, None] / powers.sum(axis=3), powers)

    start = jnp.zeros(key.shape[:3], jnp.float32)
    weights, _ = jax.lax.scan(lambda total, xs: (total + weigh(*xs), None), start, (blocks, shares))
    return jnp.einsum("bhk,bhkf->bhf", weights.astype(value.dtype), value)
