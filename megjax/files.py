"""Writing files so that each is whole or absent, and reading our own back."""

import csv
import hashlib
import itertools
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, WriteError, wrong_object

PathLike = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_scratch_paths: set[Path] = set()

WITHOUT_HIDDEN = shutil.ignore_patterns(".*")
"""For copying a folder without its locks and its unfinished files."""


def absolute(path: PathLike | None, expected: str = "a path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise wrong_object(expected, path)
    return Path(path).expanduser().resolve()


def new_path(path: PathLike) -> Path:
    """The absolute form of an output path that nothing occupies yet."""
    target = absolute(path)
    if target.exists():
        raise MegjaxError(f"{path} already exists. Choose another output, or remove it first.")
    check_creatable(target)
    return target


def check_creatable(path: Path) -> None:
    ancestor = next(parent for parent in path.parents if parent.exists())
    if not ancestor.is_dir() or not os.access(ancestor, os.W_OK):
        raise MegjaxError(
            f"Cannot create {path}: {ancestor} is not a folder that you can write to."
        )


def check_outside(path: Path, folder: Path) -> None:
    if path.is_relative_to(folder):
        raise MegjaxError(f"Cannot copy {folder} into itself. Choose another output than {path}.")


def next_free(path: Path, *suffixes: str) -> Path:
    """`path`, or else the first of NAME-2, NAME-3 and so on that is free with every suffix."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(
        candidate
        for candidate in itertools.chain([path], numbered)
        if not any(candidate.with_suffix(suffix).exists() for suffix in (path.suffix, *suffixes))
    )


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(to_json(value, indent=None).encode()).hexdigest()[:16]


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"Could not write {path}: {error.strerror or error}.") from error


def flush(path: Path) -> None:
    """Force a file, or the files in a folder, onto the disk.

    Without this, a power cut soon after a rename can leave an empty file under the new name.
    """
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which becomes `path` if all goes well."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    _scratch_paths.add(scratch)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            if _scratch_paths.isdisjoint(path.parents):  # Or it is flushed with that folder.
                flush(scratch)
            scratch.replace(path)
    finally:
        _scratch_paths.remove(scratch)
        remove(scratch)


@contextmanager
def sole_writer(folder: Path) -> Iterator[Callable[[], None]]:
    """Hold a folder against other writers. The system frees the lock of a killed process.

    Call what this yields before moving the folder. It lets go only on Windows, which cannot move a
    folder with an open file in it, and so keeps a second writer's folder in place by itself.
    """
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise MegjaxError(
            f"Another process is writing to {folder}. Wait for it, or choose another output."
        ) from None
    except OSError as error:
        raise WriteError(f"Could not lock {folder}: {error.strerror}.") from error
    try:
        yield lock.release if os.name == "nt" else lambda: None
    finally:
        lock.release()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def to_json(value: Any, indent: int | None = 1) -> str:
    """Strict JSON, with NumPy values as plain ones and NaN as null."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def _plain(value: Any) -> Any:
    # An Info and a split hold thousands of these, so they are let through first.
    if (kind := type(value)) in (str, int):
        return value
    if kind is float:
        return value if math.isfinite(value) else None
    if kind is np.ndarray and value.dtype.kind in "iub":
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, value: Any, indent: int | None = 1) -> None:
    write_text(path, to_json(value, indent) + "\n")


def write_header(path: Path, header: Mapping[str, Any]) -> None:
    """JSON with one line for each key. Indenting all of it would be slow."""
    lines = (f" {json.dumps(key)}: {to_json(value, None)}" for key, value in header.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise MegjaxError(f"{path} is missing or damaged: {error}") from error


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    if objects := [name for name, array in arrays.items() if np.asarray(array).dtype.hasobject]:
        raise TypeError(f"{objects[0]} holds Python objects, which NumPy would pickle.")
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise MegjaxError(f"{path} is missing or damaged: {error}") from error


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table in which no text can run as a spreadsheet formula."""
    safe = table.copy()
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].astype(object).map(_as_text)
    write_text(path, safe.rename(columns=_as_text).to_csv(index=False))


def read_columns(path: Path) -> list[str]:
    """The names in the first line of a CSV file."""
    with path.open(encoding="utf-8", newline="") as file:
        return next(csv.reader([file.readline(csv.field_size_limit())]), [])


def _as_text(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def check_format(header: Any, kind: str, newest: int, path: Path) -> None:
    """Refuse a header that is not of this kind, or that a later release wrote."""
    if not isinstance(header, dict) or header.get("format") != f"megjax-{kind}":
        raise MegjaxError(f"{path} is not a megjax {kind}.")
    if header["version"] > newest:
        raise MegjaxError(
            f"{path} has {kind} format version {header['version']}, but this release reads "
            f"versions up to {newest}. Upgrade megjax to open it."
        )
