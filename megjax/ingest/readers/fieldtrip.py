"""FieldTrip's data structures, in MAT files of version 7 and 7.3."""

import re
from dataclasses import replace
from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pymatreader
import scipy.io

from megjax.errors import MegjaxError, listing
from megjax.ingest.readers.base import Opened, check_size, from_epochs
from megjax.ingest.tables import plain_value

# Without an Info, MNE types reference sensors as magnetometers. FieldTrip knows better.
_REFERENCE_TYPE = re.compile("ref")
_CTF_REFERENCE_NAME = re.compile(r"(B[GPR]\d|[GPQR]\d\d)(-\d+)?")
_CTF_HEAD_NAME = re.compile(r"M[LRZ][A-Z]\d\d")


def find_structure(path: Path, wanted: str | None) -> str | None:
    """The name of the file's FieldTrip structure, if it has one."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            groups = {k: v for k, v in file.items() if isinstance(v, h5py.Group)}
            names = [name for name, group in groups.items() if {"trial", "label"} <= set(group)]
    else:
        structs = [name for name, _, kind in scipy.io.whosmat(path) if kind == "struct"]
        check_size((path.stat().st_size,), 2)
        loaded = scipy.io.loadmat(path, variable_names=structs) if structs else {}
        names = [
            name for name in structs if {"trial", "label"} <= set(loaded[name].dtype.names or ())
        ]
    names = [name for name in names if wanted in (None, name)]
    if len(names) > 1:
        raise MegjaxError(f"It holds the FieldTrip data {listing(names)}. Choose with variable=.")
    return names[0] if names else None


def read_fieldtrip(path: Path, name: str) -> Opened:
    check_size((path.stat().st_size,), 3)
    struct = pymatreader.read_mat(path, variable_names=[name], ignore_fields=["previous"])[name]
    is_continuous = isinstance(struct["trial"], np.ndarray) and struct["trial"].ndim == 2
    if is_continuous:
        loaded = mne.io.read_raw_fieldtrip(path, None, name)
    else:
        if len({np.round(times[[0, -1]], 6).tobytes() for times in struct["time"]}) > 1:
            raise MegjaxError("Its trials cover different times. Cut them alike in FieldTrip.")
        loaded = mne.read_epochs_fieldtrip(path, None, name)
    loaded.drop_channels(_references(struct, loaded.ch_names))
    if "meg" not in loaded and "eeg" not in loaded:
        # Without electrode positions, MNE cannot tell that the channels are EEG.
        types = zip(loaded.ch_names, loaded.get_channel_types(), strict=True)
        loaded.set_channel_types({name: "eeg" for name, kind in types if kind == "misc"})
    if is_continuous:
        return loaded
    labels, metadata = None, None
    if "trialinfo" in struct:
        metadata = pd.DataFrame(np.reshape(struct["trialinfo"], (len(loaded), -1)))
        metadata.columns = [f"trialinfo{i + 1}" for i in metadata.columns]
        labels = [plain_value(value) for value in metadata["trialinfo1"]]
    tmin = float(struct["time"][0][0])
    trials = from_epochs(loaded)
    return replace(trials, tmin=tmin, labels=labels, codes=None, metadata=metadata)


def _references(struct: dict, names: list[str]) -> list[str]:
    sensors = struct.get("grad", {})
    types = dict(zip(sensors.get("label", ()), sensors.get("chantype", ()), strict=False))
    is_ctf = any(map(_CTF_HEAD_NAME.match, names))
    return [
        name
        for name in names
        if _REFERENCE_TYPE.match(types.get(name, ""))
        or (is_ctf and _CTF_REFERENCE_NAME.fullmatch(name))
    ]
