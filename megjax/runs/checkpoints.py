"""Checkpoints of host arrays, which therefore restore on any number of devices.

Only the processes of the run's own mesh take part, so those of a study can each save their own.
"""

import io
import json
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict
from jax.sharding import Mesh

from megjax import devices, files
from megjax.errors import MegjaxError, WriteError, warn
from megjax.training.descent import Snapshot

_ARRAYS, _NOTES = Path("arrays", "arrays.npz"), Path("notes", "metadata")


@dataclass(frozen=True)
class Checkpoints:
    """A folder with the last two snapshots, each in a folder that is named by its step."""

    folder: Path
    mesh: Mesh

    def save(self, step: int, snapshot: Snapshot) -> None:
        if devices.is_primary(self.mesh) and step > max(self._steps(), default=-1):
            try:
                self._write(step, snapshot)
            except OSError as error:
                raise WriteError(
                    f"Could not write the checkpoint in {self.folder} ({error.strerror}). Check "
                    "the disk's free space, then resume: earlier checkpoints are intact."
                ) from error
        devices.wait_for_all(self.mesh)

    def latest_intact(self) -> Snapshot | None:
        """The newest snapshot that every process can read. Newer ones are set aside."""
        while True:
            steps, snapshot = self._steps(), None
            with suppress(MegjaxError, IndexError):
                snapshot = read_snapshot(self.folder / str(steps[-1]))
            has_saved, is_unread = devices.in_any_process(self.mesh, bool(steps), snapshot is None)
            if not (has_saved and is_unread):
                return snapshot
            if steps and devices.is_primary(self.mesh):
                self._set_aside(steps[-1])
            devices.wait_for_all(self.mesh)

    def _steps(self) -> list[int]:
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdecimal())

    def _write(self, step: int, snapshot: Snapshot) -> None:
        (arrays, notes), scratch = snapshot, self.folder / f"{step}.tmp"
        for part in (_ARRAYS, _NOTES):
            (scratch / part).parent.mkdir(parents=True, exist_ok=True)
        packed = io.BytesIO()  # Where a write fails, NumPy 2.0 leaves its archive open.
        np.savez(packed, **arrays)
        (scratch / _ARRAYS).write_bytes(packed.getbuffer())
        (scratch / _NOTES).write_text(json.dumps({"notes": notes, "checksum": _checksum(snapshot)}))
        files.flush(scratch)
        scratch.rename(self.folder / str(step))
        kept = [str(number) for number in self._steps()[-2:]]
        for path in list(self.folder.iterdir()):
            if path.name not in kept:
                files.remove(path)

    def _set_aside(self, step: int) -> None:
        """It is not deleted, since the fault may be a passing one of the file system."""
        folder = self.folder / str(step)
        aside = files.next_free(self.folder.with_name(f"{self.folder.name}-unread-{step}"))
        warn(
            f"The checkpoint {folder} is damaged, so training repeats the steps that led to it. "
            f"The result will be the same. It is kept as {aside.name} until the run ends."
        )
        with files.writing(aside):
            folder.rename(aside)


def read_snapshot(folder: Path) -> Snapshot:
    try:
        saved = files.read_json(folder / _NOTES)
        read = _read_arrays if (folder / _ARRAYS).exists() else _read_orbax_arrays
        snapshot = read(folder), saved["notes"]
        is_whole = _checksum(snapshot) == saved["checksum"]
    except (ValueError, KeyError, TypeError) as error:
        raise MegjaxError(f"The checkpoint {folder} is missing or damaged.") from error
    if not is_whole:
        raise MegjaxError(f"The checkpoint {folder} is damaged: its checksum does not match.")
    return snapshot


def _read_arrays(folder: Path) -> dict[str, Any]:
    # NumPy's files do not know bfloat16, and keep it as plain bytes.
    return {
        name: array.view(jnp.bfloat16) if array.dtype == np.dtype("V2") else array
        for name, array in files.read_arrays(folder / _ARRAYS).items()
    }


def _read_orbax_arrays(folder: Path) -> dict[str, Any]:
    """Format 1 saved with Orbax, which keeps each leaf as a Zarr array in one key-value store."""
    import tensorstore

    base = {"driver": "file", "path": f"{(folder / 'arrays').resolve()}/"}
    leaves: dict[tuple[str, ...], Any] = {}
    for entry in files.read_json(folder / "arrays" / "_METADATA")["tree_metadata"].values():
        keys = tuple(part["key"] for part in entry["key_metadata"])
        if entry["value_metadata"]["skip_deserialize"]:  # An empty collection of variables.
            leaves[keys] = {}
            continue
        kvstore = {"driver": "ocdbt", "base": base, "path": ".".join(keys)}
        array = tensorstore.open({"driver": "zarr", "kvstore": kvstore}, write=False).result()
        leaves[keys] = array.read().result()
    return dict(unflatten_dict(leaves))


def _checksum(snapshot: Snapshot) -> int:
    arrays, notes = snapshot
    checksum = zlib.crc32(files.to_json(notes).encode())
    for leaf in jax.tree.leaves(arrays):
        checksum = zlib.crc32(np.ravel(leaf).view(np.uint8).data, checksum)
    return checksum
