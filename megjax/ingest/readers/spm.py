"""SPM's M/EEG format: a MAT file with the structure D, and the values in a .dat file beside it."""

from pathlib import Path, PureWindowsPath
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError
from megjax.ingest.cells import plain_value
from megjax.ingest.channel_types import set_types
from megjax.ingest.limits import check_size
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.readers.fieldtrip import sensor_info
from megjax.ingest.readers.matlab import as_records, read_variables

# NIfTI's codes, which SPM uses for its arrays on disk.
_DTYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}
_TYPES = {
    **dict.fromkeys(["MEG", "MEGMAG", "MEGGRAD"], "mag"),
    **dict.fromkeys(["MEGPLANAR", "MEGCOMB"], "grad"),
    **dict.fromkeys(["REF", "REFMAG", "REFGRAD", "REFPLANAR"], "ref_meg"),
    **dict.fromkeys(["EOG", "VEOG", "HEOG"], "eog"),
    **{"EEG": "eeg", "LFP": "seeg", "ECG": "ecg", "EMG": "emg", "PHYS": "bio"},
}
_TO_SI = {"uV": 1e-6, "µV": 1e-6, "mV": 1e-3, "fT": 1e-15, "fT/mm": 1e-12, "fT/cm": 1e-13}
_TO_SI |= {"fT/m": 1e-15, "T/mm": 1e3, "T/cm": 1e2}


def is_spm(structures: dict[str, set[str]]) -> bool:
    return {"Fsample", "channels", "trials", "data"} <= structures.get("D", set())


def read_spm(path: Path) -> Opened:
    header = read_variables(path, ["D"])["D"]
    _check_holds_trials(header)
    channels, trials = (as_records(header[key], "label") for key in ("channels", "trials"))
    info, n_times = _make_info(header, channels), int(header["Nsamples"])
    array = _as_dict(header["data"])
    array = _as_dict(array.get("y", array))  # As SPM8 nests it.
    check_size((len(trials), n_times, len(channels)), 4)
    values = _map_values(path, array, (len(trials), n_times, len(channels)))
    units = np.array([_TO_SI.get(channel.get("units") or "", 1.0) for channel in channels])
    slope, intercept = (np.ravel(array.get(key, ())) for key in ("scl_slope", "scl_inter"))

    def read(rows: np.ndarray) -> np.ndarray:
        scaled = values[rows].astype(float) * (slope if slope.size else 1)
        return ((scaled + (intercept if intercept.size else 0)) * units).transpose(0, 2, 1)

    if len(trials) == 1:
        raw = mne.io.RawArray(read(np.array([0]))[0], info)
        return raw.set_annotations(_annotations(trials[0], info["sfreq"]))
    labels = [plain_value(trial["label"]) for trial in trials]
    rejected = tuple(row for row, trial in enumerate(trials) if trial.get("bad"))
    tmin = float(header["timeOnset"])
    return Epoched(info, tmin, n_times, len(trials), read, labels, rejected=rejected)


def _as_dict(value: Any) -> dict[str, Any]:
    """The fields of a structure, or of an object such as SPM's file_array."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: np.ravel(value)[0][name] for name in value.dtype.names}
    return dict(value) if isinstance(value, dict) else {}


def _check_holds_trials(header: dict[str, Any]) -> None:
    if _as_dict(header.get("transform")).get("ID", "time") != "time":
        raise MegjaxError("This SPM file holds time-frequency data. Give the one before that step.")
    if header.get("type") in ("evoked", "grandmean"):
        raise MegjaxError("This SPM file holds averages. Give the one with the single trials.")
    if np.any(_as_dict(header.get("montage")).get("Mind", 0)):
        raise MegjaxError(
            "This SPM file has an online montage, which its values do not include. Write it to a "
            "new file with spm_eeg_montage."
        )


def _make_info(header: dict[str, Any], channels: list[dict[str, Any]]) -> mne.Info:
    struct = {"label": [channel["label"] for channel in channels], "fsample": header["Fsample"]}
    sensors = _as_dict(header.get("sensors"))
    for own, key in (("meg", "grad"), ("eeg", "elec")):
        struct |= {key: sensors[own]} if _as_dict(sensors.get(own)) else {}
    info = sensor_info(struct)
    kinds = {c["label"]: _TYPES.get(str(c.get("type")).upper(), "misc") for c in channels}
    set_types(info, kinds)
    info["bads"] = [channel["label"] for channel in channels if channel.get("bad")]
    return info


def _map_values(path: Path, array: dict[str, Any], shape: tuple[int, int, int]) -> np.ndarray:
    """The file named in D is looked for beside D, since data sets move between machines."""
    named = path.with_name(PureWindowsPath(str(array.get("fname", "")) or path.name).name)
    found = next((p for p in (path.with_suffix(".dat"), named) if p.is_file() and p != path), None)
    if found is None:
        raise MegjaxError(f"The values of this SPM file are in {path.stem}.dat, which is missing.")
    dtype = np.dtype((">" if array.get("be") else "<") + _DTYPES[int(array.get("dtype", 16))])
    offset = int(array.get("offset", 0))
    if found.stat().st_size < offset + dtype.itemsize * np.prod(shape):
        raise MegjaxError(f"{found.name} is shorter than this SPM file says. It may be truncated.")
    return np.memmap(found, dtype, "r", offset, shape)


def _annotations(trial: dict[str, Any], sfreq: float) -> mne.Annotations:
    """Events are named by their value, or by their type if they have none or are artefacts."""
    # Where the onset is 0, SPM counts the first sample as 1 / sfreq.
    start = trial.get("onset") or 1 / sfreq
    found = mne.Annotations([], [], [])
    for event in as_records(trial.get("events") or (), "type"):
        kind, value = str(event["type"]), plain_value(event.get("value"))
        if kind.startswith("artefact"):
            value = f"BAD_{kind}"
        # SPM lists both flanks of a trigger, and the trials of the file that it converted.
        if not (kind.endswith("_down") or kind == "trial"):
            name = kind if value is None else str(value)
            found.append(event["time"] - start, event.get("duration") or 0, name)
    return found
