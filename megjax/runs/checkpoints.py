"""Orbax checkpoints of host arrays, which therefore restore on any number of devices."""

import logging
import threading
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import sync_global_devices

from megjax.devices import is_primary
from megjax.errors import MegjaxError, warn
from megjax.files import next_free, to_json
from megjax.training.descent import Snapshot

# Orbax numbers its operations across the process, so threads that train at once take turns.
_orbax = threading.RLock()
# Each of Orbax's threads logs the trace of a failed write, which then reaches us as one error.
logging.getLogger("absl").addFilter(
    lambda record: not (record.exc_info and "orbax" in record.pathname)
)


def _ocp() -> Any:
    """Orbax takes a second to import, and a short run never needs it."""
    import orbax.checkpoint

    return orbax.checkpoint


class Checkpoints(AbstractContextManager["Checkpoints"]):
    """A folder with the last two snapshots."""

    def __init__(self, folder: Path, read_only: bool = False) -> None:
        self._folder, self._read_only = folder, read_only

    @cached_property
    def _manager(self) -> Any:
        """Made on first use, since a short run never saves."""
        ocp = _ocp()
        options = (
            ocp.CheckpointManagerOptions(create=False)
            if self._read_only
            else ocp.CheckpointManagerOptions(max_to_keep=2, cleanup_tmp_directories=True)
        )
        return ocp.CheckpointManager(self._folder, options=options)

    def save(self, step: int, snapshot: Snapshot, in_background: bool = False) -> None:
        """Saving in the background goes on until `close`, and is only for a lone thread."""
        ocp, (arrays, notes) = _ocp(), snapshot
        items = ocp.args.Composite(
            arrays=ocp.args.StandardSave(arrays),
            notes=ocp.args.JsonSave({"notes": notes, "checksum": _checksum(snapshot)}),
        )
        with self._explaining("write"):
            self._manager.save(step, args=items)
            if not in_background:
                self._manager.wait_until_finished()

    def latest(self) -> Snapshot:
        with self._explaining("read"):
            return self._restore(max(self._manager.all_steps()))

    def latest_intact(self) -> Snapshot | None:
        """The newest snapshot that is whole. Newer ones are set aside."""
        with self._explaining("read"):
            steps = sorted(self._manager.all_steps(), reverse=True)
        for step in steps:
            try:
                with self._explaining("read"):
                    return self._restore(step)
            except MegjaxError:
                self._set_aside(step)
        return None

    def _set_aside(self, step: int) -> None:
        """It is not deleted, since the fault may be a passing one of the file system."""
        folder = self._folder / str(step)
        aside = next_free(self._folder.with_name(f"{self._folder.name}-unread-{step}"))
        warn(
            f"The checkpoint {folder} is damaged, so training repeats the steps that led to it. "
            f"The result will be the same. It is kept as {aside.name} until the run ends."
        )
        with self._explaining("write"):
            sync_global_devices("read")
            if is_primary():
                folder.rename(aside)
            sync_global_devices("moved")
            self._manager.reload()

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if "_manager" in vars(self):
            with self._explaining("write"):
                vars(self).pop("_manager").close()

    def _restore(self, step: int) -> Snapshot:
        ocp = _ocp()
        items = ocp.args.Composite(arrays=ocp.args.StandardRestore(), notes=ocp.args.JsonRestore())
        saved = self._manager.restore(step, args=items)
        snapshot = saved.arrays, saved.notes["notes"]
        if _checksum(snapshot) != saved.notes["checksum"]:
            raise ValueError("its checksum does not match")
        return snapshot

    @contextmanager
    def _explaining(self, action: str) -> Iterator[None]:
        # Orbax passes on whatever its storage layers raise, plain Exception included.
        try:
            with _orbax:
                yield
        except Exception as error:
            cause = str(error).split(" [")[0].splitlines()[0] if str(error) else repr(error)
            advice = (
                "Check the disk's free space, then resume: earlier checkpoints are intact."
                if action == "write"
                else "It is missing or damaged."
            )
            raise MegjaxError(
                f"Could not {action} the checkpoint in {self._folder} ({cause}). {advice}"
            ) from error


def _checksum(snapshot: Snapshot) -> int:
    arrays, notes = snapshot
    checksum = zlib.crc32(to_json(notes).encode())
    leaves: list[Any] = jax.tree.leaves(arrays)
    for leaf in leaves:
        checksum = zlib.crc32(np.ascontiguousarray(leaf).data, checksum)
    return checksum
