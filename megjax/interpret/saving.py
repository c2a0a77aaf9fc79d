"""Results on disk: one .npz file of arrays, with all else in a JSON header."""

import json
import re
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar, Self

import mne
import numpy as np
import pandas as pd

from megjax import files, outputs
from megjax.errors import MegjaxError
from megjax.files import PathLike
from megjax.store.layout import info_from_json, info_to_json
from megjax.summaries import summary_html

FORMAT_VERSION = 2

# Endings that promise another format, with what to do. Any other name gets an .npz file's contents.
_OTHER_FORMATS = {
    f".{ending}": advice
    for advice, endings in {
        "Use result.plot().savefig(path).": "png jpg jpeg pdf svg eps ps tif tiff gif webp",
        "Results with sensors have to_evoked(), whose save writes one.": "fif",
        "result.to_frame() is a pandas table, which writes many others.": (
            "tsv txt tab dat xls xlsx ods json html md tex parquet feather h5 hdf5 nc mat npy pkl "
            "pickle joblib gz bz2 xz zst zarr"
        ),
    }.items()
    for ending in endings.split()
}


class Saved(ABC):
    """A dataclass of arrays, an `info`, and values that JSON can hold."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def _repr_html_(self) -> str:
        title, tables = self._for_notebooks()
        facts = {"Result": self.caption()}
        return summary_html(title, facts, tables, getattr(self, "warnings", ()))

    @abstractmethod
    def _for_notebooks(self) -> tuple[str, dict[str, pd.DataFrame]]:
        """A title, and a few rows by their caption."""

    @abstractmethod
    def caption(self) -> str:
        """Say what the result shows."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the result as a table."""

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the whole result, or its table, to a file.

        Parameters
        ----------
        path : path
            A new file. A .npz file holds the whole result, which `load` reads back. A .csv file
            holds the table of `to_frame`, with the name of any test in a column `test`.
        overwrite : bool, default False
            Replace a result, or a table with the same columns, that is at `path`.
        """
        suffix = files.absolute(path, "the path to write the result to").suffix.lower()
        if suffix == ".csv":
            table = self.to_frame()
            output = outputs.claim(path, outputs.table_with(table), overwrite=overwrite)
            return files.write_csv(output.path, _with_test(table))
        if suffix in _OTHER_FORMATS:
            raise MegjaxError(
                "save writes .npz files, which load reads back, and .csv tables, but not "
                f"{suffix}. {_OTHER_FORMATS[suffix]}"
            )
        return self._write(outputs.claim(path, outputs.RESULT, overwrite=overwrite).path)

    def _write(self, path: Path) -> None:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        plain = {
            name: info_to_json(value) if isinstance(value, mne.Info) else value
            for name, value in values.items()
            if name not in arrays
        }
        header = {"format": "megjax-result", "version": FORMAT_VERSION, "type": type(self).__name__}
        text = files.to_json(header | {"fields": plain}, indent=None)
        files.write_arrays(path, arrays | {"header": np.frombuffer(text.encode(), np.uint8)})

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
        place = files.absolute(path, "the path of a saved result")
        if place.exists() and not zipfile.is_zipfile(place):
            raise MegjaxError(
                f"{path} is not a megjax result, or is damaged. load reads the .npz files that "
                "save writes, and no tables."
            )
        arrays = files.read_arrays(place)
        header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else {}
        files.check_format(header, "result", FORMAT_VERSION, place)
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


def _with_test(table: pd.DataFrame) -> pd.DataFrame:
    """A file has no place for a table's `attrs`, so the test of its p-values becomes a column."""
    return table.assign(test=table.attrs["test"]) if "test" in table.attrs else table


def write_table_and_figure(
    table: pd.DataFrame, draw: Callable[[], Any], stem: Path
) -> dict[str, Path]:
    """Write STEM.csv and STEM.png, or the next free number's, so that no file is replaced.

    `draw` returns the figure.
    """
    from megjax.plots.saving import write_figure

    free = files.next_free(stem.with_suffix(".csv"), ".png")
    paths = {"table": free, "figure": free.with_suffix(".png")}
    files.write_csv(paths["table"], _with_test(table))
    write_figure(draw, paths["figure"])
    return paths
