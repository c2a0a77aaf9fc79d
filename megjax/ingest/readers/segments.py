"""Marking the breaks that MNE's readers join without an annotation."""

import struct
from pathlib import Path

import mne
import numpy as np

from megjax.ingest.marks import add_breaks
from megjax.ingest.readers import edf
from megjax.ingest.readers.formats import first_bytes, is_bti

# BioSemi raises this bit of its Status channel when saving starts again after a pause.
_BIOSEMI_NEW_EPOCH = 1 << 16
_GDF_NEW_SEGMENT = "32766"
# In a .res4 file: the samples in a trial, the rate, and the samples before its trigger.
_CTF_SIZES, _CTF_SIZES_OFFSET = struct.Struct(">i4xd12xi"), 1288


def mark_breaks(raw: mne.io.BaseRaw) -> None:
    """Annotate a recording's breaks, whether a path was given or the user read it with MNE."""
    path = raw.filenames[0]
    suffix = path.suffix.lower() if path is not None and path.is_file() else ""
    if suffix in edf.SUFFIXES:
        edf.mark_gaps(raw, path)
    if suffix == ".gdf" and _GDF_NEW_SEGMENT in raw.annotations.description:
        raw.annotations.rename({_GDF_NEW_SEGMENT: "boundary"})
    if suffix == ".meg4":
        _mark_ctf_trials(raw, path)
    if path is not None and is_bti(path):
        _mark_bti_epochs(raw)
    if suffix == ".bdf" and "Status" in raw.ch_names:
        is_new = raw.get_data(["Status"])[0].astype(np.int64) & _BIOSEMI_NEW_EPOCH > 0
        add_breaks(raw, (np.flatnonzero(is_new[1:] & ~is_new[:-1]) + 1) / raw.info["sfreq"])


def _mark_ctf_trials(raw: mne.io.BaseRaw, path: Path) -> None:
    """CTF saves in trials, which may or may not follow each other. Its clock channel tells."""
    header = first_bytes(path.with_suffix(".res4"), _CTF_SIZES_OFFSET + _CTF_SIZES.size)
    n_samples, sfreq, n_before_trigger = _CTF_SIZES.unpack_from(header, _CTF_SIZES_OFFSET)
    length = n_samples / sfreq
    starts = np.arange(1, (raw.first_time + raw.duration) / length) * length - raw.first_time
    starts = starts[(starts > 0) & (starts < raw.times[-1])]
    clock = [name for name in raw.ch_names if name.startswith("SCLK")][:1]
    if clock and len(starts) and raw.info["sfreq"] == sfreq:
        # The two ends show whether the whole clock needs reading.
        first, last = (raw.get_data(clock, i, i + 1).item() for i in (0, raw.n_times - 1))
        if abs(last - first - raw.times[-1]) < 0.5 / sfreq:
            return
        samples = np.round(starts * sfreq).astype(int)
        steps = np.diff(raw.get_data(clock)[0])
        add_breaks(raw, starts[np.abs(steps[samples - 1] - np.median(steps)) > 0.5 / sfreq])
    elif n_before_trigger > 0:
        add_breaks(raw, starts)


def _mark_bti_epochs(raw: mne.io.BaseRaw) -> None:
    # MNE offers no public way to the sizes of the epochs that it has joined.
    header = raw._raw_extras[0]
    if len(epochs := header.get("epochs", ())) > 1:
        ends = np.cumsum([epoch["pts_in_epoch"] for epoch in epochs[:-1]])
        add_breaks(raw, ends * float(header["sample_period"]) - raw.first_time)
