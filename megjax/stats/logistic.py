"""Logistic regressions for all the folds of one data set at once."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

# scikit-learn's tolerance on the mean loss's gradient, and several times its iterations.
_TOLERANCE = 1e-4
_MOST_ITERATIONS = 500
_MEMORY = 5


def fit_logistic(
    targets: Float[Array, "outputs trials"],
    is_training: Bool[Array, "folds trials"],
    C: float,
    x: Float[Array, "trials features"],
) -> tuple[Float[Array, "folds features outputs"], Float[Array, "folds outputs"]]:
    """Standardise and fit. The targets are one-hot, with one row only for two classes.

    The folds share the data, so that one product with it serves them all.
    """
    kernels, biases = jax.vmap(partial(_fit, x, targets, C))(is_training.astype(x.dtype))
    return kernels.swapaxes(1, 2), biases


def _probabilities(logits: Array) -> Array:
    return jax.nn.sigmoid(logits) if len(logits) == 1 else jax.nn.softmax(logits, axis=0)


def _fit(x: Array, targets: Array, C: float, mask: Array) -> tuple[Array, Array]:
    """L-BFGS on standardised channels. The last column of the weights is the bias."""
    count = mask.sum()
    mean = mask @ x / count
    variance = mask @ x**2 / count - mean**2
    varies = variance > 1e-6 * mean**2
    gain = jnp.where(varies, jax.lax.rsqrt(jnp.maximum(variance, 1e-30)), 0)[None]
    penalty = jnp.append(jnp.full(x.shape[1], 1 / C), 0)[None]

    def unscale(weights: Array) -> tuple[Array, Array]:
        kernel = weights[:, :-1] * gain
        return kernel, weights[:, -1] - kernel @ mean

    def apply(weights: Array) -> Array:
        kernel, bias = unscale(weights)
        return kernel @ x.T + bias[:, None]

    def gradient(weights: Array, logits: Array) -> Array:
        errors = (_probabilities(logits) - targets) * mask[None]
        totals = errors.sum(axis=1, keepdims=True)
        return jnp.hstack([(errors @ x - totals * mean[None]) * gain, totals]) + penalty * weights

    def line_search(weights: Array, logits: Array, direction: Array, moved: Array) -> Array:
        """Newton's method on the step's length, which needs only the logits and not the data."""

        def slope(length: Array) -> Array:
            errors = (_probabilities(logits + length * moved) - targets) * mask[None]
            pull = penalty * (weights + length * direction)
            return jnp.sum(errors * moved) + jnp.sum(pull * direction)

        def refine(length: Array, _: None) -> tuple[Array, None]:
            first, second = jax.jvp(slope, (length,), (jnp.ones_like(length),))
            better = length - first / jnp.maximum(second, 1e-30)
            return jnp.clip(better, length / 4, length * 4), None

        return jax.lax.scan(refine, jnp.ones((), x.dtype), length=2)[0]

    def step(state: Any) -> Any:
        weights, logits, slopes, history = state
        direction, history = lbfgs.update(slopes, history, weights)
        moved = apply(-direction)
        length = line_search(weights, logits, -direction, moved)
        weights, logits = weights - length * direction, logits + length * moved
        return weights, logits, gradient(weights, logits), history

    def is_unfinished(state: Any) -> Array:
        return (jnp.abs(state[2]).max() > _TOLERANCE * count) & (state[3].count < _MOST_ITERATIONS)

    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    weights, logits = jnp.zeros((len(targets), x.shape[1] + 1)), jnp.zeros_like(targets)
    start = weights, logits, gradient(weights, logits), lbfgs.init(weights)
    return unscale(jax.lax.while_loop(is_unfinished, step, start)[0])
