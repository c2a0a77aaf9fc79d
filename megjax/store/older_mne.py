"""Stand-ins, with the same results, for functions that MNE gained after version 1.9."""

import datetime
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io.constants import FIFF
from mne.transforms import Transform
from mne.utils._bunch import NamedFloat, NamedInt

_TAG = "_mne_type"
_NAMED_NUMBERS = {"NamedInt": NamedInt, "NamedFloat": NamedFloat}
_DATES = {"datetime": datetime.datetime, "date": datetime.date}


def neuromag_info() -> mne.Info:
    """The 306 sensors of a Neuromag system, as `read_meg_canonical_info` gives them."""
    table = pd.read_csv(Path(__file__).with_name("neuromag306.csv"), comment="#", index_col="name")
    coils = table.pop("coil_type").tolist()
    types = ["grad" if coil == FIFF.FIFFV_COIL_VV_PLANAR_T1 else "mag" for coil in coils]
    info = mne.create_info(list(table.index), 1000.0, types)
    for channel, coil, place in zip(info["chs"], coils, table.to_numpy(), strict=True):
        channel.update(coil_type=coil, loc=place.copy(), coord_frame=FIFF.FIFFV_COORD_DEVICE)
    info["dev_head_t"] = Transform("meg", "head")
    return info


def to_json_dict(value: Any) -> Any:
    """Plain lists and dicts, in which the types that JSON lacks carry a tag."""
    kind = type(value).__name__
    if kind in _NAMED_NUMBERS:
        return {_TAG: kind, "value": value + 0, "name": value._name}
    if kind in _DATES:
        return {_TAG: kind, "value": value.isoformat()}
    if isinstance(value, Transform):
        frames = {"from": value["from"], "to": value["to"]}
        return {_TAG: "Transform", **frames, "trans": value["trans"].tolist()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: to_json_dict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_dict(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def from_json_dict(saved: dict[str, Any]) -> mne.Info:
    # A newer MNE may have written entries that this one would refuse to copy.
    entries = {key: _restored(item) for key, item in saved.items() if key in mne.Info._attributes}
    for step in entries.get("proc_history", []):
        if isinstance(step.get("date"), np.ndarray):
            step["date"] = tuple(step["date"].tolist())
    return mne.Info(entries)


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        is_array = value and all(isinstance(item, int | float | list) for item in value)
        return np.array(value) if is_array else [_restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    if (kind := value.get(_TAG)) is None:
        return {key: _restored(item) for key, item in value.items()}
    if kind == "Transform":
        return Transform(value["from"], value["to"], np.array(value["trans"]))
    if kind in _DATES:
        return _DATES[kind].fromisoformat(value["value"])
    return _NAMED_NUMBERS[kind](value["name"], value["value"])
