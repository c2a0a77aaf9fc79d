"""Bare arrays: in memory, or in .npy, .npz, .mat and HDF5 files."""

import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import mne
import numpy as np
import scipy.io

from megjax.errors import MegjaxError, listing, unknown, warn
from megjax.ingest.cells import plain_value
from megjax.ingest.limits import check_size
from megjax.ingest.options import AXES, PrepareSettings
from megjax.ingest.readers.base import Epoched, Opened

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_DATA_NAMES = ("X", "x", "data")
_LABEL_NAMES = ("y", "labels", "label")


class Variable(NamedTuple):
    """An array whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    load: Callable[[], Any]

    @classmethod
    def of(cls, value: Any) -> "Variable":
        return cls(np.shape(value), lambda: value)

    def read(self) -> np.ndarray:
        check_size(self.shape, 8)
        return np.asarray(self.load())


def list_variables(path: Path) -> dict[str, Variable]:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with path.open("rb") as file:
            shape = _npy_shape(file, "its array")
        return {"X": Variable(shape, partial(np.load, path, mmap_mode="r", allow_pickle=False))}
    if suffix == ".npz":
        return _list_npz(path)
    if h5py.is_hdf5(path) or suffix != ".mat":
        return _list_hdf5(path, from_matlab=suffix == ".mat")
    return {
        name: Variable(shape, partial(_load_matlab, path, name))
        for name, shape, _ in scipy.io.whosmat(path)
    }


def _npy_shape(file: Any, name: str) -> tuple[int, ...]:
    major, _ = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise MegjaxError(
            f"{name} holds pickled Python objects, which could run code and are never loaded. "
            "Save numbers or text, as with np.asarray(values, dtype=str)."
        )
    return shape


def _list_npz(path: Path) -> dict[str, Variable]:
    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                variables[name] = Variable(_npy_shape(file, repr(name)), partial(load, name))
    return variables


def _load_matlab(path: Path, name: str) -> np.ndarray:
    value = scipy.io.loadmat(path, variable_names=[name])[name]
    if value.dtype == object:  # A cell array of text.
        return np.array([cell.item() for cell in value.ravel()])
    return np.char.rstrip(value) if value.dtype.kind == "U" else value


def _list_hdf5(path: Path, from_matlab: bool) -> dict[str, Variable]:
    def load(name: str) -> np.ndarray:
        with h5py.File(path) as file:
            dataset = file[name]
            if h5py.check_string_dtype(dataset.dtype):
                return np.array(dataset.asstr()[()], str)
            if h5py.check_ref_dtype(dataset.dtype):  # MATLAB's cell array of text.
                cells = [file[reference][()].ravel() for reference in dataset[()].ravel()]
                return np.array(["".join(map(chr, cell)) for cell in cells])
            return dataset[()].T if from_matlab else dataset[()]

    variables = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            # MATLAB stores its axes in reverse.
            shape = item.shape[::-1] if from_matlab else item.shape
            variables[name] = Variable(shape, partial(load, name))

    with h5py.File(path) as file:
        attributes = {k: Variable.of(file.attrs[k]) for k in ("sfreq", "tmin") if k in file.attrs}
        file.visititems(visit)
    return attributes | variables


def from_variables(variables: Mapping[str, Variable], settings: PrepareSettings) -> Opened:
    """Trials from a 3-D array, or a continuous recording from a 2-D one."""
    data = variables[_data_name(variables, settings.variable)]
    axes = tuple(settings.axes or AXES[-len(data.shape) :])
    if len(data.shape) not in (2, 3) or len(axes) != len(data.shape) or not all(data.shape):
        raise MegjaxError(
            f"Expected an array of ({', '.join(settings.axes or AXES)}), not {data.shape}."
        )
    order = [axes.index(axis) for axis in AXES if axis in axes]
    *n_trials, n_channels, n_times = (data.shape[axis] for axis in order)
    check_size(data.shape, 8)

    def optional(*names: str) -> list[Any] | None:
        found = next((variables[name] for name in names if name in variables), None)
        return None if found is None else _as_list(names[0], found.read())

    @cache
    def load() -> np.ndarray:
        values = data.read()
        if values.dtype.kind not in "fiu":
            raise MegjaxError(f"Expected real numbers, but the array holds {values.dtype}.")
        return values.transpose(order)

    names = _channel_names(optional("ch_names"), n_channels, settings)
    info = _make_info(n_channels, names, optional("ch_types"), _rate(optional("sfreq"), settings))
    if not n_trials:
        return mne.io.RawArray(load().astype(np.float64), info)
    labels = optional(*_LABEL_NAMES)
    if labels is not None and len(labels) != n_trials[0]:
        raise MegjaxError(
            f"There are {len(labels)} labels for {n_trials[0]} trials. If the array of shape "
            f"{data.shape} is not ({', '.join(axes)}), state its order with axes=."
        )
    (tmin,) = optional("tmin") or [settings.tmin or 0.0]
    trials = Epoched(info, float(tmin), n_times, n_trials[0], lambda rows: load()[rows], labels)
    return replace(trials, states_tmin="tmin" in variables)


def _data_name(variables: Mapping[str, Variable], wanted: str | None) -> str:
    if wanted is not None:
        if wanted not in variables:
            raise unknown("variable", wanted, list(variables))
        return wanted
    usual = [name for name in _DATA_NAMES if name in variables]
    large = [name for name, item in variables.items() if sum(n > 1 for n in item.shape) > 1]
    if len(candidates := usual or large) != 1:
        raise MegjaxError(
            f"Cannot tell which of {listing(variables)} holds the data. Name it with variable=."
        )
    return candidates[0]


def _as_list(name: str, values: np.ndarray) -> list[Any]:
    if sum(size > 1 for size in values.shape) > 1:
        raise MegjaxError(f"Expected {name} to be a list, but it has shape {values.shape}.")
    return (values.astype(str) if values.dtype.kind == "S" else values).ravel().tolist()


def as_names(name: str, values: np.ndarray) -> list[str]:
    """MATLAB stores the number 1 as 1.0."""
    return [
        item if isinstance(item, str) else str(plain_value(item)) for item in _as_list(name, values)
    ]


def _rate(in_file: list[Any] | None, settings: PrepareSettings) -> float:
    if in_file is None and settings.sfreq is None:
        raise MegjaxError("An array has no sampling rate. Give it with sfreq= (--sfreq).")
    stated = None if settings.is_inherited else settings.sfreq
    if in_file and stated and not np.isclose(in_file[0], stated):
        raise MegjaxError(f"The file says {in_file[0]:g} Hz, but sfreq = {stated:g}.")
    return float(in_file[0] if in_file else settings.sfreq)  # type: ignore[arg-type]


def check_array_settings(info: mne.Info, settings: PrepareSettings) -> None:
    """Do not pass over settings for bare arrays, where a recording has its own rate and names."""
    if settings.is_inherited:
        return
    if settings.ch_names and settings.ch_names != info["ch_names"]:
        raise MegjaxError(
            f"ch_names is for bare arrays, but this recording has the names "
            f"{listing(info['ch_names'], 4)}."
        )
    if settings.axes:
        warn("axes is for bare arrays, and has no effect on a recording that knows its own.")
    if settings.sfreq and not np.isclose(settings.sfreq, info["sfreq"], rtol=1e-3):
        warn(
            f"sfreq = {settings.sfreq:g} is for bare arrays, and a recording at {info['sfreq']:g} "
            "Hz keeps its rate. To change a rate, use resample."
        )


def _channel_names(
    in_file: list[Any] | None, n_channels: int, settings: PrepareSettings
) -> list[Any] | None:
    if settings.is_inherited:
        fits = len(settings.ch_names or ()) == n_channels
        return in_file or (settings.ch_names if fits else None)
    if in_file and settings.ch_names and list(map(str, in_file)) != settings.ch_names:
        raise MegjaxError(f"The file names its channels {listing(in_file, 4)}, unlike ch_names.")
    return in_file or settings.ch_names


def _make_info(
    n_channels: int, names: list[Any] | None, types: list[Any] | None, sfreq: float
) -> mne.Info:
    for what, values in (("ch_names", names), ("ch_types", types)):
        if values is not None and len(values) != n_channels:
            raise MegjaxError(f"There are {len(values)} {what} for {n_channels} channels.")
    if names is not None and len(set(names)) != n_channels:
        raise MegjaxError("Some of the ch_names occur more than once.")
    return mne.create_info(
        n_channels if names is None else list(map(str, names)), sfreq, types or "misc"
    )
