"""Results on disk: one .npz file of arrays, with all else in a JSON header."""

import json
import re
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar, Self

import mne
import numpy as np
import pandas as pd

from megjax import files
from megjax.errors import MegjaxError
from megjax.files import PathLike
from megjax.store.layout import info_from_json, info_to_json

FORMAT_VERSION = 2


class Saved:
    """A dataclass of arrays, an `info`, and values that JSON can hold."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def save(self, path: PathLike) -> None:
        """Write the result to a file, which `load` reads back.

        Parameters
        ----------
        path : path
            A new .npz file. One that exists is never replaced.
        """
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        plain = {
            name: info_to_json(value) if isinstance(value, mne.Info) else value
            for name, value in values.items()
            if name not in arrays
        }
        header = {"format": "megjax-result", "version": FORMAT_VERSION, "type": type(self).__name__}
        text = files.to_json(header | {"fields": plain}, indent=None)
        files.write_arrays(
            files.new_path(path), arrays | {"header": np.frombuffer(text.encode(), np.uint8)}
        )

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a result that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : path
            The .npz file.

        Returns
        -------
        result
            An object of the class that was saved.
        """
        arrays = files.read_arrays(files.absolute(path))
        header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else {}
        files.check_format(header, "result", FORMAT_VERSION, files.absolute(path))
        kinds = {kind.__name__: kind for kind in (cls, *cls.__subclasses__())}
        if header["type"] not in kinds:
            raise MegjaxError(
                f"{path} holds a result of type {header['type']}, not {cls.__name__}."
            )
        values = header["fields"] | arrays
        if header["version"] == 1:
            values |= _added_in_version_2(header["type"], values)
        if values.get("info") is not None:
            values["info"] = info_from_json(values["info"])
        return kinds[header["type"]](**values)


def _added_in_version_2(kind: str, values: dict[str, Any]) -> dict[str, Any]:
    """The fields whose contents version 1 held only within its texts."""
    if kind not in ("Importance", "KernelSpectra"):
        return {}
    names = values["kernels"] if kind == "KernelSpectra" else values["axes"].get("kernel", [])
    layers = {"layers": [int(re.findall(r"\d+", name)[0]) for name in names]}
    if kind == "KernelSpectra":
        return layers
    at_chance = any(text.startswith("The model scores at chance") for text in values["warnings"])
    return layers | {"at_chance": at_chance}


def write_table_and_figure(table: pd.DataFrame, figure: Any, stem: Path) -> dict[str, Path]:
    """Write STEM.csv and STEM.png, or the next free number's, so that no file is replaced."""
    free = files.next_free(stem.with_suffix(".csv"), ".png")
    paths = {"table": free, "figure": free.with_suffix(".png")}
    files.write_csv(paths["table"], table)
    files.write_figure(paths["figure"], figure)
    return paths
