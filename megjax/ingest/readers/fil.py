"""Optically pumped magnetometers in the FIL format: a .bin file, described by tables beside it."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import mne

from megjax.errors import MegjaxError
from megjax.ingest.tables import read_table
from megjax.text import read_text

_LIMIT_MIB = 16
_POSITIONS = ["Px", "Py", "Pz", "Ox", "Oy", "Oz"]


def read_fil(read: partial[Any], path: Path) -> mne.io.BaseRaw:
    """MNE opens the tables itself, so it is given tidy copies of them."""
    base = path.name.removesuffix("meg.bin")
    for ending in ("channels.tsv", "meg.json"):
        if not path.with_name(base + ending).is_file():
            raise MegjaxError(f"This FIL recording needs the sidecar {base + ending} beside it.")
    with tempfile.TemporaryDirectory() as folder:
        for ending in ("meg.json", "coordsystem.json", "channels.tsv", "positions.tsv"):
            if (sidecar := path.with_name(base + ending)).is_file():
                _copy_tidily(sidecar, Path(folder, sidecar.name))
        # Only the size of the data is needed until values are read.
        with (stand_in := Path(folder, path.name)).open("wb") as file:
            file.truncate(path.stat().st_size)
        raw = read(stand_in, preload=False)
    raw.filenames = [path]
    return raw


def _copy_tidily(source: Path, target: Path) -> None:
    if source.suffix == ".json":
        target.write_text(read_text(source, _LIMIT_MIB), encoding="utf-8")
        return
    capitals = {name.lower(): name for name in _POSITIONS}
    table = read_table(source, texts=["name", "type", "units", "status"], numbers=capitals)
    table.rename(columns=capitals).to_csv(target, sep="\t", index=False, na_rep="n/a")
