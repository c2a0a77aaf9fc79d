"""Features of trials. They are JAX functions, so that a model can compute them from its input."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

BANDS = ((0.5, 4.0), (4.0, 8.0), (8.0, 10.0), (10.0, 12.0), (12.0, 30.0), (30.0, 50.0))
# Two cycles of the lowest band's edge.
_SEGMENT_SECONDS = 4


def relative_band_power(
    x: Float[Array, "... times"], sfreq: float, bands: Sequence[tuple[float, float]] = BANDS
) -> Float[Array, "... bands"]:
    """Each band's share of Welch's spectrum, integrated by Simpson's rule.

    Segments are Hann-windowed, 4 s or the whole trial, and overlap by half. A band's edges are
    included. A band that holds one frequency gets its rectangle, and an empty one gets 0.
    """
    segment = min(x.shape[-1], round(_SEGMENT_SECONDS * sfreq))
    # Squares of values in tesla would underflow float32, and a share does not depend on scale.
    x = jnp.asarray(x, jnp.float32)
    x = _divide(x, jnp.abs(x).max(axis=-1, keepdims=True))
    with jax.numpy_rank_promotion("allow"):
        _, spectrum = jax.scipy.signal.welch(x, nperseg=segment)
    frequencies = np.fft.rfftfreq(segment, 1 / sfreq)
    masks = [(low <= frequencies) & (frequencies <= high) for low, high in (*bands, (0, np.inf))]
    weights = np.stack([_simpson_weights(mask) for mask in masks], axis=1)
    powers = jnp.matmul(spectrum, weights.astype(np.float32), precision="highest")
    return _divide(powers[..., :-1], powers[..., -1:])


def _simpson_weights(mask: np.ndarray) -> np.ndarray:
    weights = mask.astype(float)
    if mask.sum() > 1:
        weights[mask] = scipy.integrate.simpson(np.eye(mask.sum()))
    return weights


def summary_features(x: Float[Array, "trials channels times"]) -> Float[Array, "trials features"]:
    """Seven statistics of each channel, then the upper triangle of their correlation matrix.

    They are the mean, deviation, maximum, minimum and range, and the mean and the deviation of
    the amplitude spectrum. A flat channel correlates with nothing.
    """
    x = jnp.asarray(x, jnp.float32)
    mean, high, low = x.mean(axis=2), x.max(axis=2), x.min(axis=2)
    centred = x - mean[:, :, None]
    deviation = _root(jnp.mean(centred**2, axis=2))
    amplitudes = jnp.abs(jnp.fft.rfft(x))
    spread = _root(amplitudes.var(axis=2))
    statistics = [mean, deviation, high, low, high - low, amplitudes.mean(axis=2), spread]
    scores = _divide(centred, jnp.where(high > low, deviation, 0)[:, :, None])
    correlations = jnp.matmul(scores, scores.swapaxes(1, 2), precision="highest") / x.shape[2]
    rows, columns = np.triu_indices(x.shape[1], 1)
    return jnp.concatenate([*statistics, correlations[:, rows, columns]], axis=1)


def fit_standardized_pca(features: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a matrix that standardise features and keep this share of their variance."""
    from sklearn.decomposition import PCA

    mean, deviation = features.mean(axis=0), features.std(axis=0)
    gain = np.divide(1, deviation, out=np.zeros_like(mean), where=deviation > 1e-6 * np.abs(mean))
    axes = PCA(variance, svd_solver="full").fit((features - mean) * gain).components_
    return mean, (axes * gain).T


def _divide(x: Array, by: Array) -> Array:
    """0 where `by` is, with a finite gradient there."""
    return x * jnp.where(by > 0, 1 / jnp.where(by > 0, by, 1), 0)


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
