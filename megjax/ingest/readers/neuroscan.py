"""Neuroscan's .cnt files, whose headers often do not tell the width of a sample."""

import struct
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError
from megjax.ingest.readers.formats import first_bytes

_HEADER_BYTES, _CHANNEL_BYTES = 900, 75
# MNE counts the samples itself only in files under 2 GB.
_COUNTABLE_BYTES = 2e9
# Where newer releases refuse, MNE 1.9 gives this warning and goes on with a guess.
_GUESSING = "Could not define the number of bytes"


def read_cnt(read: partial[Any], path: Path) -> mne.io.BaseRaw:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", _GUESSING)
            return read(path)
    except RuntimeWarning as guess:
        if not str(guess).startswith(_GUESSING):
            raise
        raise MegjaxError(
            f"MNE {mne.__version__} cannot tell whether this Neuroscan file has samples of 16 or "
            "32 bits. Upgrade it with `pip install --upgrade mne`."
        ) from None
    except RuntimeError:
        if "data_format" in read.keywords:
            raise
    recount = {"recompute_n_samples": path.stat().st_size < _COUNTABLE_BYTES}
    return read(path, data_format=_sample_format(path), **recount | read.keywords)


def _sample_format(path: Path) -> str:
    """The upper half of a 32-bit sample is far smaller than the lower. 16-bit samples are alike."""
    header = first_bytes(path, _HEADER_BYTES)
    (n_channels,), (end,) = (
        struct.unpack_from("<H", header, 370),
        struct.unpack_from("<i", header, 886),
    )
    start = _HEADER_BYTES + _CHANNEL_BYTES * n_channels
    count = min(2**20, (end - start if end > start else path.stat().st_size) // 2)
    words = np.fromfile(path, "<i2", count, offset=start).astype(float)
    lower, upper = np.abs(words[: len(words) // 2 * 2].reshape(-1, 2)).sum(axis=0)
    if lower > 16 * upper:
        return "int32"
    if upper / 4 < lower < 4 * upper:
        return "int16"
    raise MegjaxError(
        "Neither its header nor its values tell whether this Neuroscan file has samples of 16 or "
        '32 bits. Give reader_options={"data_format": "int32"} or "int16".'
    )
