"""MNE's band-pass filter, applied to many channels at once, which the FFT does faster."""

import mne
import numpy as np
import scipy.fft

_CHANNELS_AT_ONCE = 8
# The length of the FFT, in filter lengths. Shorter ones waste work, and longer ones the cache.
_BLOCK_LENGTH = 5


def band_pass(raw: mne.io.BaseRaw, l_freq: float | None, h_freq: float | None) -> None:
    """The values of ``raw.filter(l_freq, h_freq, picks="all")``, in place."""
    taps = mne.filter.create_filter(None, raw.info["sfreq"], l_freq, h_freq, verbose="error")
    stops = ("EDGE", "BAD_ACQ_SKIP")
    is_whole = not any(text.upper().startswith(stops) for text in raw.annotations.description)
    if not is_whole or len(taps) >= raw.n_times:
        raw.filter(l_freq, h_freq, picks="all")
        return
    reach = len(taps) // 2
    n_blocks = 1 + raw.n_times // (_BLOCK_LENGTH * len(taps))
    n_fft = scipy.fft.next_fast_len(-(-raw.n_times // n_blocks) + 2 * reach, real=True)
    response, step = scipy.fft.rfft(taps, n_fft), n_fft - 2 * reach
    for first in range(0, raw.info["nchan"], _CHANNELS_AT_ONCE):
        rows = slice(first, min(first + _CHANNELS_AT_ONCE, raw.info["nchan"]))
        values = raw[rows][0]
        padded = np.pad(values, [(0, 0), (reach, reach)], "reflect", reflect_type="odd")
        for start in range(0, raw.n_times, step):
            spectrum = scipy.fft.rfft(padded[:, start : start + n_fft], n_fft)
            spectrum *= response
            block = values[:, start : start + step]
            block[:] = scipy.fft.irfft(spectrum, n_fft)[:, 2 * reach :][:, : block.shape[1]]
        raw[rows] = values
