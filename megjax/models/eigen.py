"""Eigendecomposition of many small symmetric matrices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

Decomposition = tuple[Float[Array, "*batch size"], Float[Array, "*batch size size"]]


def _all_at_once(matrices: Array) -> Decomposition:
    values, vectors = jnp.linalg.eigh(matrices)
    return values, vectors


@custom_vmap
def _one_at_a_time(matrices: Array) -> Decomposition:
    values, vectors = jax.lax.map(_all_at_once, matrices.reshape(-1, *matrices.shape[-2:]))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


@_one_at_a_time.def_vmap
def _with_one_more_axis(size: int, is_batched: Any, matrices: Array) -> Any:
    return _one_at_a_time(matrices), (True, True)


@jax.custom_jvp
def eigh(matrices: Float[Array, "*batch size size"]) -> Decomposition:
    """`jnp.linalg.eigh`, in a form that several programs on a CPU can run at once.

    There a batch blocks one of XLA's threads until the others have decomposed it. When as many
    batches do so as there are cores, no thread is left, and the process hangs.
    """
    return jax.lax.platform_dependent(matrices, cpu=_one_at_a_time, default=_all_at_once)


@eigh.defjvp
def _first_order_change(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """JAX's own rule would decompose the whole batch at once again."""
    values, vectors = eigh(*primals)
    change = (tangents[0] + tangents[0].mT) / 2
    rotated = vectors.mT @ change @ vectors
    unit = jnp.broadcast_to(jnp.eye(values.shape[-1], dtype=values.dtype), vectors.shape)
    inverse_gaps = (1 - unit) / (values[..., None, :] - values[..., None] + unit)
    changes = jnp.diagonal(rotated, axis1=-2, axis2=-1), vectors @ (inverse_gaps * rotated)
    return (values, vectors), changes
