"""Linear decoders for every time and fold, fitted in one compiled program."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from megjax.stats.class_pairs import LEAST_SHRINKAGE
from megjax.stats.logistic import fit_logistic

RIDGE_PENALTIES = np.logspace(0, 6, 13)
_LOGISTIC_TIMES_AT_ONCE = 4

Weights = tuple[Float[Array, "*folds features outputs"], Float[Array, "*folds outputs"]]


@dataclass(frozen=True)
class LinearDecoder:
    """A kind of decoder, bound to the targets and to each fold's training trials.

    Classes are indices from 0, and each fold must train on all of them. As in scikit-learn, two
    classes have one output, which is the evidence for the second. A continuous target is fitted
    relative to an `offset` and in a `unit`.
    """

    fit: Partial
    times_at_once: int | None = None
    offset: float = 0.0
    unit: float = 1.0

    @classmethod
    def logistic(cls, labels: np.ndarray, is_training: np.ndarray, C: float) -> Self:
        targets = np.eye(labels.max() + 1, dtype=np.float32)[:, labels]
        targets = targets[1:] if len(targets) == 2 else targets
        return cls(Partial(fit_logistic, targets, is_training, C), _LOGISTIC_TIMES_AT_ONCE)

    @classmethod
    def lda(cls, labels: np.ndarray, is_training: np.ndarray) -> Self:
        is_member = is_training[:, None] & (labels == np.arange(labels.max() + 1)[:, None])
        return cls(Partial(_each_fold, Partial(_fit_lda), _padded_rows(is_member)))

    @classmethod
    def ridge(cls, values: np.ndarray, is_training: np.ndarray, penalties: np.ndarray) -> Self:
        # Standardised targets keep their precision in float32, as time stamps would not.
        offset, unit = values.mean(), values.std()
        fit = Partial(_fit_ridge, (values - offset) / unit, penalties)
        return cls(Partial(_each_fold, fit, _padded_rows(is_training)), offset=offset, unit=unit)

    def fit_each_window(
        self, x: Float[np.ndarray, "times trials channels"], starts: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Kernels of (windows, folds, width * channels, outputs), and their biases."""
        weights = _fit_each_window(self.fit, x, starts, width, self.times_at_once)
        kernels, biases = jax.device_get(weights)
        return kernels * np.float32(self.unit), biases.astype(float) * self.unit + self.offset


def window_features(samples: Any) -> Any:
    """One row for each trial, from a window of (samples, trials, channels)."""
    return samples.swapaxes(0, 1).reshape(samples.shape[1], -1)


@partial(jax.jit, static_argnames=("width", "at_once"))
def _fit_each_window(fit: Partial, x: Array, starts: Array, width: int, at_once: int | None) -> Any:
    def one_window(start: Array) -> Weights:
        features = window_features(jax.lax.dynamic_slice_in_dim(x, start, width))
        center = features.mean(axis=0)
        kernels, biases = fit(features - center[None])
        return kernels, biases - center @ kernels

    with jax.default_matmul_precision("highest"):
        return jax.lax.map(one_window, starts, batch_size=at_once)


def _each_fold(fit: Partial, folds: tuple[Array, Array], x: Array) -> Weights:
    """On a CPU the folds take turns, since batched decompositions can deadlock XLA's threads."""
    at_once = None if jax.default_backend() == "cpu" else len(folds[0])
    return jax.lax.map(lambda fold: fit(*fold, x), folds, batch_size=at_once)


def _padded_rows(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that each mask chooses, padded to one length, and which entries are real."""
    rows = np.argsort(~masks, axis=-1, kind="stable")[..., : masks.sum(axis=-1).max()]
    return rows, np.take_along_axis(masks, rows, axis=-1)


def _centered(x: Array, is_real: Array) -> tuple[Array, Array, Array]:
    """Residuals, which are 0 in the padding, and the mean and variance with a leading axis."""
    count, mask = is_real.sum(), is_real[:, None]
    mean = jnp.sum(x * mask, axis=0, keepdims=True) / count
    residuals = (x - mean) * mask
    return residuals, mean, jnp.sum(residuals**2, axis=0, keepdims=True) / count


def _gain(variance: Array, mean: Array) -> Array:
    """What standardises each feature. It is 0 for one that varies only by rounding."""
    varies = variance > 1e-10 * mean**2
    return jnp.where(varies, jax.lax.rsqrt(jnp.maximum(variance, 1e-30)), 0)


def _smaller_gram(a: Array) -> Array:
    return a @ a.T if len(a) < a.shape[1] else a.T @ a


def _ledoit_wolf_shrinkage(z: Array, count: Array) -> Array:
    """For centred rows, of which `count` are not padding."""
    squared_lengths = jnp.sum(z**2, axis=1)
    norm = jnp.sum(_smaller_gram(z) ** 2) / count**2
    noise = (jnp.sum(squared_lengths**2) / count - norm) / count
    distance = norm - (squared_lengths.sum() / count) ** 2 / z.shape[1]
    return jnp.clip(noise / jnp.maximum(distance, 1e-30), LEAST_SHRINKAGE, 1)


def _solve_with_identity(a: Array, right: Array) -> Array:
    """Solve (A'A + I) w = right. With few rows, Woodbury's identity gives a smaller system."""
    gram = _smaller_gram(a)
    solve = partial(jax.scipy.linalg.solve, gram + jnp.eye(len(gram)), assume_a="pos")
    return right - a.T @ solve(a @ right) if len(a) < a.shape[1] else solve(right)


def _fit_lda(
    rows: Int[Array, "classes members"], is_real: Bool[Array, "classes members"], x: Array
) -> Weights:
    """Each class's covariance is shrunk towards its diagonal, and they are pooled by class size."""
    sizes = is_real.sum(axis=1)
    priors = sizes / sizes.sum()
    residuals, means, variances = jax.vmap(_centered)(x[rows], is_real)
    shrinkage = jax.vmap(_ledoit_wolf_shrinkage)(residuals * _gain(variances, means), sizes)
    # The second term keeps a feature that has no noise within the classes.
    diagonal = (priors * shrinkage) @ variances[:, 0] + 1e-8 * priors @ means[:, 0] ** 2
    gain = _gain(diagonal, jnp.zeros(()))[None]
    pooled = residuals * jnp.sqrt((1 - shrinkage) / sizes.sum())[:, None, None]
    means = means[:, 0]
    kernel = gain.T * _solve_with_identity(pooled.reshape(-1, x.shape[1]) * gain, (means * gain).T)
    bias = jnp.log(priors) - jnp.sum(means.T * kernel, axis=0) / 2
    return (jnp.diff(kernel), jnp.diff(bias)) if len(sizes) == 2 else (kernel, bias)


def _fit_ridge(
    values: Float[Array, "trials 1"], penalties: Array, rows: Array, is_real: Array, x: Array
) -> Weights:
    """Standardise, and choose the penalty by leave-one-out error, as `RidgeCV` does."""
    residuals, mean, variance = _centered(x[rows], is_real)
    y, offset, _ = _centered(values[rows], is_real)
    gain = _gain(variance, mean)
    z = residuals * gain
    spectrum, vectors = jnp.linalg.eigh(_smaller_gram(z))
    spectrum = jnp.maximum(spectrum, 0)[:, None]
    inverses = 1 / (spectrum + penalties[None])
    if len(z) < z.shape[1]:
        kernels = z.T @ (vectors @ (vectors.T @ y * inverses))
        leverages = vectors**2 @ (spectrum * inverses)
    else:
        components = z @ vectors
        kernels = vectors @ (components.T @ y * inverses)
        leverages = components**2 @ inverses
    errors = (y - z @ kernels) / (1 - leverages - 1 / is_real.sum())
    kernel = kernels[:, jnp.sum(errors**2, axis=0).argmin(), None] * gain.T
    return kernel, (offset - mean @ kernel)[0]
