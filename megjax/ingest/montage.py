"""Electrode positions: reading them from a name or a file, and giving them to a recording."""

import math
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import mne
import numpy as np

from megjax import files
from megjax.errors import MegjaxError, listing, unknown
from megjax.ingest.tables import read_table
from megjax.settings import Settings
from megjax.text import read_text

_LIMIT_MIB = 16
_AXES = ["x", "y", "z"]
_LANDMARKS = {"nasion": "nasion", "nas": "nasion", "nz": "nasion", "lpa": "lpa", "rpa": "rpa"}
# MNE's radius of a head, in metres.
_HEAD_RADIUS = 0.095


class Montage(Settings):
    """A montage in a form that JSON can hold, so that a run needs no file to apply it again.

    Attributes
    ----------
    name : str
        The built-in name or the path that it was read from.
    positions : dict
        The arguments of `mne.channels.make_dig_montage`, in metres.
    """

    name: str
    positions: dict[str, Any]


def as_montage(given: Any) -> Any:
    """Read a built-in name, a file or a `DigMontage`."""
    if isinstance(given, mne.channels.DigMontage):
        positions = _positions(given)
        return Montage(name=f"DigMontage {files.digest(positions)}", positions=positions)
    if isinstance(given, str | os.PathLike):
        return Montage(name=os.fspath(given), positions=_positions(_read(os.fspath(given))))
    return given


def _positions(montage: mne.channels.DigMontage) -> dict[str, Any]:
    found = montage.get_positions()
    places = {k: v.tolist() for k, v in (found.pop("ch_pos") or {}).items() if np.isfinite(v).all()}
    return {k: np.asarray(v).tolist() for k, v in found.items()} | {"ch_pos": places}


def _read(name: str) -> mne.channels.DigMontage:
    path, builtin = Path(name).expanduser(), mne.channels.get_builtin_montages()
    # MNE has renamed the montages that most users know as standard_1020 and so on.
    for known in (
        name,
        name.replace("standard_", "colin27_"),
        name.replace("colin27_", "standard_"),
    ):
        if known in builtin:
            return mne.channels.make_standard_montage(known)
    if not path.is_file():
        raise unknown("montage or file", name, ["standard_1020", "standard_1005", *builtin])
    if path.suffix.lower() in (".csv", ".tsv"):
        return read_positions(path)
    try:
        if path.suffix.lower() == ".fif":
            return mne.channels.read_dig_fif(path)
        with tempfile.TemporaryDirectory() as folder:
            # MNE's readers take neither a byte-order mark nor UTF-16.
            copy = Path(folder, "montage" + path.suffix.lower())
            copy.write_text(read_text(path, _LIMIT_MIB).strip() + "\n", encoding="utf-8")
            if copy.suffix == ".bvct":
                return mne.channels.read_dig_captrak(copy)
            return mne.channels.read_custom_montage(copy)
    except Exception as error:
        raise MegjaxError(f"Could not read the montage {path}: {error}") from error


def read_positions(
    path: Path, metres_per_unit: float | None = None, x_to_nose: bool = False
) -> mne.channels.DigMontage:
    """A table of name, x, y and z. Without a unit, the size of a head tells which it is."""
    titles = ["name", "label", "ch_name", "channel", "electrode"]
    table = read_table(path, texts=titles, numbers=_AXES)
    title = next((title for title in titles if title in table), None)
    if title is None or not set(_AXES) <= set(table):
        raise MegjaxError(f"{path} needs the columns name, x, y and z, not {listing(table)}.")
    table = table.dropna(subset=[title, *_AXES])
    if (is_repeat := table[title].duplicated()).any():
        raise MegjaxError(f"{path} lists {listing(table[title][is_repeat])} more than once.")
    points = table[_AXES].to_numpy(float)
    if metres_per_unit is None:
        radius = float(np.median(np.linalg.norm(points, axis=1))) if points.any() else _HEAD_RADIUS
        is_unit_sphere = 0.5 < radius < 2
        power = round(math.log10(_HEAD_RADIUS / radius))
        metres_per_unit = _HEAD_RADIUS / radius if is_unit_sphere else 10.0**power
    if x_to_nose:
        points = points[:, [1, 0, 2]] * [-1, 1, 1]
    places = dict(zip(table[title], points * metres_per_unit, strict=True))
    marks = {_LANDMARKS[k.lower()]: v for k, v in places.items() if k.lower() in _LANDMARKS}
    if len(marks) == 3 and not x_to_nose:
        return mne.channels.make_dig_montage(places, **marks)
    return mne.channels.make_dig_montage(places, coord_frame="head")


def _electrode_key(name: str) -> str:
    """Files spell the electrode FC5 as "Fc5.", "EEG FC5" or "FC5-REF"."""
    return re.sub(r"^eeg[ _-]?(?=[a-z])|[ _-](ref|le|avg)$|[. ]", "", name.lower())


def match_electrodes(montage: Montage, names: list[str]) -> dict[str, np.ndarray]:
    """The positions of those channels that the montage knows."""
    exact = montage.positions["ch_pos"]
    by_key = {_electrode_key(name): place for name, place in exact.items()}
    found = {name: exact.get(name) or by_key.get(_electrode_key(name)) for name in names}
    return {name: np.array(place) for name, place in found.items() if place is not None}


def set_positions(info: mne.Info, montage: Montage) -> None:
    """Give the electrodes their positions. Those that the montage lacks get none."""
    types = zip(info["ch_names"], info.get_channel_types(), strict=True)
    electrodes = [name for name, kind in types if kind in ("eeg", "seeg", "ecog", "dbs")]
    if places := match_electrodes(montage, electrodes):
        others = {
            k: np.array(v) if isinstance(v, list) else v for k, v in montage.positions.items()
        }
        own = mne.channels.make_dig_montage(**others | {"ch_pos": places})
        info.set_montage(own, on_missing="ignore", verbose="error")
