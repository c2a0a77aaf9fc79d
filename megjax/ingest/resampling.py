"""MNE's resampling of trials, done for all of them at once."""

from functools import lru_cache

import mne
import numpy as np

# Above this, the matrix costs more than MNE's Fourier transform of each channel of each trial.
_MOST_MATRIX_ENTRIES = 2**20


def resample(values: np.ndarray, sfreq: float, new_sfreq: float) -> np.ndarray:
    """The values of `mne.Epochs.resample`, for an array whose last axis is time."""
    if np.isclose(sfreq, new_sfreq, rtol=1e-6, atol=0):
        return values
    n_times = values.shape[-1]
    is_small = n_times**2 * max(new_sfreq / sfreq, 0.1) <= _MOST_MATRIX_ENTRIES
    if not is_small or values.size // n_times < 2 * n_times:
        return _resample_with_mne(values, sfreq, new_sfreq)
    product = values.reshape(-1, n_times) @ _matrix(n_times, sfreq, new_sfreq)
    return product.reshape(*values.shape[:-1], -1)


def _resample_with_mne(values: np.ndarray, sfreq: float, new_sfreq: float) -> np.ndarray:
    return np.asarray(mne.filter.resample(values, new_sfreq, sfreq, npad="auto", pad="edge"))


@lru_cache(maxsize=2)
def _matrix(n_times: int, sfreq: float, new_sfreq: float) -> np.ndarray:
    """Resampling is linear, so its result for each single sample says all about it."""
    return _resample_with_mne(np.eye(n_times), sfreq, new_sfreq)
