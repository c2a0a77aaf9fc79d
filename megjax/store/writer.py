"""Writing a store, one recording at a time, so that a stopped job loses only the last."""

import hashlib
import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from megjax import files
from megjax.errors import MegjaxError, WriteError
from megjax.store.classes import Label
from megjax.store.layout import Layout
from megjax.store.reader import array_spec, ts

_SHARD_BYTES = 64 * 2**20
# After bad input, work is kept for the next attempt if it took longer than this.
_SECONDS_WORTH_KEEPING = 30


@dataclass(frozen=True)
class Recording:
    """One recording's trials, in the channels and times of a `Layout`."""

    subject: str
    session: str
    data: np.ndarray
    labels: Sequence[Label]
    metadata: pd.DataFrame | None = None
    report: dict[str, Any] = field(default_factory=dict)


class StoreWriter:
    """A folder of recordings. They are part of the store once `commit` has listed them."""

    def __init__(self, folder: Path, layout: Layout) -> None:
        self._folder, self._layout = folder, layout

    def add(self, recording: Recording) -> dict[str, Any]:
        """Write a recording, and return its entry."""
        data = np.ascontiguousarray(recording.data, np.float32)
        entry = {
            "subject": recording.subject,
            "session": recording.session,
            "labels": recording.labels,
            "metadata": _columns(recording.metadata),
            "digest": hashlib.sha256(data.data).hexdigest() if len(data) else None,
            "report": recording.report,
        }
        entry = json.loads(files.to_json(entry, indent=None))
        path = self._path(recording.subject, recording.session)
        files.remove(path)
        with files.atomic(path) as scratch:
            try:
                _write_array(scratch, data, entry)
            except ValueError as error:  # As TensorStore reports a full disk.
                raise OSError(str(error).split(" [")[0]) from error
        return entry

    def find(self, subject: str, session: str) -> dict[str, Any] | None:
        """The entry of a recording that is already written."""
        header = self._path(subject, session) / "zarr.json"
        return dict(files.read_json(header)["attributes"]) if header.is_file() else None

    def commit(self, entries: list[dict[str, Any]]) -> None:
        names = [self._path(entry["subject"], entry["session"]).name for entry in entries]
        for leftover in (self._folder / "recordings").iterdir():
            if leftover.name not in (*names, "zarr.json"):
                files.remove(leftover)
        _write_group(self._folder / "recordings", {})
        version = self._layout.origin.version
        header = {"format": "megjax-store", "version": version, "recordings": names}
        _write_group(self._folder, {**header, "layout": self._layout.to_json()})

    def _path(self, subject: str, session: str) -> Path:
        # Names come from users, so they never become part of a path.
        name = files.digest([subject, session])
        return self._folder / "recordings" / name


@contextmanager
def creating(path: Path, layout: Layout) -> Iterator[StoreWriter]:
    """Build a store beside `path`, going on from a stopped attempt, and then move it there."""
    folder = path.with_name(f".{path.name}.partial")
    with files.writing(path):
        folder.mkdir(parents=True, exist_ok=True)
    started, plan = time.monotonic(), folder / "layout.json"
    with files.sole_writer(folder) as make_movable:
        wanted = json.loads(files.to_json(layout.to_json()))
        is_resumed = plan.is_file() and files.read_json(plan) == wanted
        if not is_resumed:
            files.remove(folder / "recordings")
            files.write_json(plan, wanted, indent=None)
        try:
            yield StoreWriter(folder, layout)
        except MegjaxError as error:
            is_costly = time.monotonic() - started > _SECONDS_WORTH_KEEPING
            if is_resumed or is_costly or isinstance(error, WriteError):
                kept = f"Finished recordings wait in {folder}, and the same command goes on."
                raise type(error)(f"{error} {kept}") from error
            files.remove(folder)
            raise
        # Until the folder has moved, another writer would take it for a stopped attempt.
        make_movable()
        with files.writing(path):
            folder.rename(files.new_path(path))
            (path / plan.name).unlink()
            # filelock does not count a lock on a file that was deleted while it waited.
            (path / ".lock").unlink(missing_ok=True)


@contextmanager
def extending(path: Path, layout: Layout) -> Iterator[StoreWriter]:
    with files.sole_writer(path):
        yield StoreWriter(path, layout)


def _write_group(path: Path, attributes: dict[str, Any]) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    files.write_json(path / "zarr.json", group, indent=None)


def _write_array(path: Path, data: np.ndarray, attributes: dict[str, Any]) -> None:
    trial_shape = list(data.shape[1:])
    per_shard = max(1, min(len(data), _SHARD_BYTES // (4 * trial_shape[0] * trial_shape[1])))
    checked = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
    sharding = {"chunk_shape": [1, *trial_shape], "codecs": checked, "index_codecs": checked}
    grid = {"name": "regular", "configuration": {"chunk_shape": [per_shard, *trial_shape]}}
    metadata = {
        "shape": data.shape,
        "data_type": "float32",
        "dimension_names": ["trial", "channel", "time"],
        "chunk_grid": grid,
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "attributes": attributes,
    }
    array = ts.open({**array_spec(path), "metadata": metadata}, create=True).result()
    for start in range(0, len(data), per_shard):
        shard = slice(start, min(start + per_shard, len(data)))
        array[shard].write(data[shard]).result()


def _columns(table: pd.DataFrame | None) -> dict[str, list[Any]]:
    if table is None:
        return {}
    options = {"date_format": "iso", "double_precision": 15, "default_handler": str}
    texts = {name: column.to_json(orient="values", **options) for name, column in table.items()}
    return {str(name): json.loads(text) for name, text in texts.items()}
