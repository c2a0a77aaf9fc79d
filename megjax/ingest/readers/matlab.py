"""Structures in MAT files of version 7 and 7.3."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymatreader
import scipy.io

from megjax.ingest.limits import check_size


def list_structures(path: Path) -> dict[str, set[str]]:
    """The fields of each structure in the file."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return {k: set(v) for k, v in file.items() if isinstance(v, h5py.Group)}
    names = [name for name, _, kind in scipy.io.whosmat(path) if kind in ("struct", "object")]
    check_size((path.stat().st_size,), 2)
    loaded = scipy.io.loadmat(path, variable_names=names) if names else {}
    return {name: set(loaded[name].dtype.names or ()) for name in names}


def read_variables(path: Path, names: list[str]) -> dict[str, Any]:
    check_size((path.stat().st_size,), 3)
    return dict(pymatreader.read_mat(path, variable_names=names, ignore_fields=["previous"]))


def as_items(value: Any) -> list[Any]:
    """A cell array's items. One item alone is read without its list."""
    return [value] if isinstance(value, str) or np.isscalar(value) else list(value)


def as_records(structures: Any, key: str) -> list[dict[str, Any]]:
    """An array of structures as one dict each, with None for an empty field.

    `key` is a field that holds one number or one text in each structure.
    """
    if isinstance(structures, dict) and key in structures:
        if np.isscalar(structures[key]):
            structures = [structures]
        else:
            count = len(structures[key])
            structures = [{k: v[i] for k, v in structures.items()} for i in range(count)]
    return [
        {k: None if isinstance(v, np.ndarray) and not v.size else v for k, v in item.items()}
        for item in structures
        if isinstance(item, dict)
    ]
