"""Writing a store, one recording at a time."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tensorstore as ts

from megjax.data.layout import Layout
from megjax.data.store import FORMAT_VERSION, Label, Store, array_spec, open_store
from megjax.files import PathLike, atomic, new_path, write_json

_SHARD_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Recording:
    """One recording's trials, in the channels and times of a `Layout`."""

    subject: str
    session: str
    data: np.ndarray
    labels: list[Label] | None
    metadata: pd.DataFrame | None = None


def write_store(out: PathLike, layout: Layout, recordings: Iterable[Recording]) -> Store:
    path = new_path(out)
    with atomic(path) as scratch:
        names: list[str] = []
        for recording in recordings:
            names.append(f"{len(names):05d}")
            _write_recording(scratch / "recordings" / names[-1], recording)
        _write_group(scratch / "recordings", {})
        header = {"format": "megjax-store", "version": FORMAT_VERSION, "recordings": names}
        _write_group(scratch, {**header, "layout": layout.to_json()})
    return open_store(path)


def _write_group(path: Path, attributes: dict[str, Any]) -> None:
    write_json(
        path / "zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    )


def _write_recording(path: Path, recording: Recording) -> None:
    data = np.ascontiguousarray(recording.data, np.float32)
    per_shard = int(np.clip(_SHARD_BYTES // data[0].nbytes, 1, len(data)))
    checked = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
    sharding = {"chunk_shape": [1, *data.shape[1:]], "codecs": checked, "index_codecs": checked}
    metadata = {
        "shape": data.shape,
        "data_type": "float32",
        "dimension_names": ["trial", "channel", "time"],
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [per_shard, *data.shape[1:]]},
        },
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "attributes": {
            "subject": recording.subject,
            "session": recording.session,
            "labels": recording.labels,
            "metadata": _columns(recording.metadata),
            "digest": hashlib.sha256(data.data).hexdigest(),
        },
    }
    array = ts.open({**array_spec(path), "metadata": metadata}, create=True).result()
    for start in range(0, len(data), per_shard):
        shard = slice(start, min(start + per_shard, len(data)))
        array[shard].write(data[shard]).result()


def _columns(table: pd.DataFrame | None) -> dict[str, list[Any]]:
    if table is None:
        return {}
    options = {"orient": "values", "date_format": "iso", "double_precision": 15}
    return {str(name): json.loads(column.to_json(**options)) for name, column in table.items()}
