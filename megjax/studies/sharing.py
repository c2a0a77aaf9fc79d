"""How several processes work on one study, with nothing in common but its folder.

They agree by file locks, which the system frees when a process dies. A process trains a run only
while it holds that run's lock, so the run of a killed process is simply free again.
"""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import filelock

from megjax import files
from megjax.errors import WriteError
from megjax.runs.folder import is_finished


@dataclass(frozen=True)
class SharedFolder:
    """The folder of a study that other processes may be working on too."""

    path: Path

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Wait for this process's turn to write what all share: the header, or the tables."""
        with self._holding(self.path / ".lock", wait=True):
            _refresh(self.path)
            yield

    @contextmanager
    def present(self) -> Iterator[None]:
        """Count as one of the study's workers."""
        file = self._locks / f"worker-{uuid.uuid4().hex}"
        try:
            with self._holding(file):
                yield
        finally:
            file.unlink(missing_ok=True)

    def has_workers(self) -> bool:
        """Ask only while `alone`, since no worker can arrive then."""
        for file in self._locks.glob("worker-*"):
            with self._holding(file) as has_left:
                if not has_left:
                    return True
            file.unlink(missing_ok=True)
        return False

    @contextmanager
    def claiming(self, runs: Iterable[Path]) -> Iterator[list[Path]]:
        """Yield the unfinished runs, up to the first that another process is training.

        Stopping there keeps two processes from each taking a part of one bundle.
        """
        claimed = []
        with ExitStack() as stack:
            for run in runs:
                relative = run.relative_to(self.path)
                lock = self._holding(self._locks / f"run-{files.digest(relative.parts)}")
                if not stack.enter_context(lock):
                    break
                _refresh(*(self.path / part for part in reversed(relative.parents)), run)
                if not is_finished(run):
                    claimed.append(run)
            yield claimed

    def has_results(self) -> bool:
        """Whether the tables and figures of the finished runs have been written, and are there."""
        _refresh(self._locks)
        return self._list_of_results.exists() and all(
            (self.path / name).exists() for name in files.read_json(self._list_of_results)
        )

    def note_results(self) -> None:
        found = (
            path
            for folder in ("", "figures/", "importance/")
            for path in self.path.glob(f"{folder}[!.]*")
        )
        files.write_json(self._list_of_results, [path.relative_to(self.path) for path in found])

    def forget_results(self) -> None:
        with files.writing(self.path):
            self._list_of_results.unlink(missing_ok=True)

    @property
    def _list_of_results(self) -> Path:
        return self._locks / "results.json"

    @property
    def _locks(self) -> Path:
        return self.path / ".locks"

    @contextmanager
    def _holding(self, file: Path, wait: bool = False) -> Iterator[bool]:
        """Yield whether this process got the lock."""
        lock = filelock.FileLock(file, blocking=wait)
        try:
            file.parent.mkdir(exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            pass
        except OSError as error:
            raise WriteError(f"Could not lock {self.path}: {error.strerror}.") from error
        try:
            yield lock.is_locked
        finally:
            lock.release()


def _refresh(*folders: Path) -> None:
    """NFS goes on saying that a file is absent, until the folder that holds it is opened anew."""
    for folder in filter(Path.is_dir, folders):
        os.scandir(folder).close()
