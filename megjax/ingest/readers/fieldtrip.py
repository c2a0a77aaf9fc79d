"""FieldTrip's raw data, and its timelocked data with the trials kept."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, listing, warn
from megjax.ingest.cells import plain_value
from megjax.ingest.channel_types import MEG, set_types, types_of
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.readers.matlab import as_items, read_variables

_CTF_REFERENCE_NAME = re.compile(r"(B[GPR]\d|[GPQR]\d\d)(-\d+)?")
_CTF_HEAD_NAME = re.compile(r"M[LRZ][A-Z]\d\d")
_AXES = ["rpt", "chan", "time"]


def find_structure(structures: dict[str, set[str]], wanted: str | None) -> str | None:
    """The name of the file's FieldTrip structure, if it has one."""
    own = {
        k: fields for k, fields in structures.items() if "label" in fields and wanted in (None, k)
    }
    names = [name for name, fields in own.items() if "trial" in fields]
    if len(names) > 1:
        raise MegjaxError(f"It holds the FieldTrip data {listing(names)}. Choose with variable=.")
    if not names and (others := [name for name, fields in own.items() if "dimord" in fields]):
        raise MegjaxError(
            f"Its FieldTrip structure {others[0]!r} holds an average or a spectrum, and no trials. "
            "Save the data before that step, or timelock it with cfg.keeptrials = 'yes'."
        )
    return names[0] if names else None


def read_fieldtrip(path: Path, name: str) -> Opened:
    struct = read_variables(path, [name])[name]
    struct["label"] = as_items(struct["label"])
    trials, times = _trials_and_times(struct)
    if "fsample" not in struct:
        struct["fsample"] = round((len(times[0]) - 1) / np.ptp(times[0]), 6)
    info = sensor_info(struct)
    if not set(info.get_channel_types()) & {*MEG, "eeg"}:
        # Without electrode positions, MNE cannot tell that the channels are EEG.
        set_types(info, {name: "eeg" for name, kind in types_of(info).items() if kind == "misc"})
    references = _references(struct)
    kept = [i for i, name in enumerate(struct["label"]) if name not in references]
    info = mne.pick_info(info, kept)
    if len(trials) == 1:
        return mne.io.RawArray(trials[0][kept], info)
    tmin, n_times, firsts = _common_times(times, info["sfreq"])

    def read(rows: np.ndarray) -> np.ndarray:
        return np.stack([trials[row][kept, firsts[row] : firsts[row] + n_times] for row in rows])

    labels, metadata = None, None
    if np.size(struct.get("trialinfo", ())) >= len(trials):
        metadata = pd.DataFrame(np.reshape(struct["trialinfo"], (len(trials), -1)))
        metadata.columns = [f"trialinfo{i + 1}" for i in metadata.columns]
        labels = [plain_value(value) for value in metadata["trialinfo1"]]
    return Epoched(info, tmin, n_times, len(trials), read, labels, metadata=metadata)


def _trials_and_times(struct: dict[str, Any]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each trial as (channels, times), although axes of length 1 were lost in reading."""
    n_channels, values, times = len(struct["label"]), struct["trial"], struct["time"]
    if isinstance(values, list):
        return [np.reshape(trial, (n_channels, -1)) for trial in values], list(times)
    axes = struct.get("dimord", "").replace("subj", "rpt").split("_")
    if values.ndim == 3 and sorted(axes) == sorted(_AXES):
        values = values.transpose([axes.index(axis) for axis in _AXES])
    values = values.reshape(-1, n_channels, len(times))
    return list(values), [times] * len(values)


def _common_times(times: list[np.ndarray], sfreq: float) -> tuple[float, int, np.ndarray]:
    """The start and length of the span that all trials cover, and its first sample in each."""
    starts, lengths = np.array([own[0] for own in times]), np.array([len(own) for own in times])
    shifts = np.round((starts - starts[0]) * sfreq).astype(int)
    firsts = shifts.max() - shifts
    tmin, n_times = float(starts[0] + shifts.max() / sfreq), int((lengths - firsts).min())
    if n_times < 2:
        raise MegjaxError(
            "Its FieldTrip trials cover different times, and share none. Give them one time axis "
            "with ft_redefinetrial."
        )
    if n_times < lengths.max() - 1:
        warn(
            f"FieldTrip trials of different times are cut to the span that all share, from "
            f"{tmin:g} to {tmin + (n_times - 1) / sfreq:g} s."
        )
    return tmin, n_times, firsts


def sensor_info(struct: dict[str, Any]) -> mne.Info:
    """The channels of a structure with label, fsample, and perhaps the sensors elec and grad."""
    # MNE's public readers use this too, but take neither timelocked data nor SPM's.
    from mne.io.fieldtrip.utils import _create_info

    try:
        return _create_info(struct, None)
    except (KeyError, RuntimeError) as error:
        warn(f"The sensor positions are in a form that MNE cannot read, and are not used: {error}")
        return _create_info({key: struct[key] for key in ("label", "fsample")}, None)


def _references(struct: dict[str, Any]) -> list[str]:
    """MNE types reference sensors as magnetometers. FieldTrip knows better."""
    sensors, names = struct.get("grad") or {}, struct["label"]
    types = dict(zip(sensors.get("label", ()), sensors.get("chantype", ()), strict=False))
    is_ctf = any(map(_CTF_HEAD_NAME.match, names))
    return [
        name
        for name in names
        if types.get(name, "").startswith("ref") or (is_ctf and _CTF_REFERENCE_NAME.fullmatch(name))
    ]
