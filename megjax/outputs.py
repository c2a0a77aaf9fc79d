"""Where an output goes: to a new path, in place of an older one of its kind, or nowhere lasting."""

import json
import os
import shutil
import tempfile
import uuid
import weakref
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from megjax import files
from megjax.errors import MegjaxError, wrong_object
from megjax.files import PathLike

_STAGED = ".replacement"
_MARKER = ".megjax"


class Kind(NamedTuple):
    """A kind of output, and the test that tells one from a user's own file."""

    name: str
    test: Callable[[Path], bool]
    # A folder that has no header of its own is known by a marker in it.
    is_marked: bool = False

    def matches(self, path: Path) -> bool:
        try:
            return self.test(path)
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
            return False


def _is_result(path: Path) -> bool:
    with np.load(path, allow_pickle=False) as arrays:
        return bool(json.loads(arrays["header"].tobytes())["format"] == "megjax-result")


STORE = Kind(
    "store",
    lambda path: files.read_json(path / "zarr.json")["attributes"]["format"] == "megjax-store",
)
RUN = Kind("run", lambda path: files.read_json(path / "run.json")["format"] == "megjax-run")
STUDY = Kind("study", lambda path: files.read_json(path / "study.json")["format"] == "megjax-study")
RESULT = Kind("result", lambda path: zipfile.is_zipfile(path) and _is_result(path))


def folder_of(contents: str) -> Kind:
    """The kind of a folder of tables and figures, such as "importance maps"."""
    name = f"folder of {contents}"
    return Kind(name, lambda path: (path / _MARKER).read_text("utf-8") == name, is_marked=True)


def table_with(columns: Iterable[object]) -> Kind:
    """The kind of a CSV file that has all of these columns."""
    wanted = set(map(str, columns))
    return Kind("table of this kind", lambda path: wanted <= set(files.read_columns(path)))


class TemporaryFolder:
    """A folder that is removed with the last object that holds it, or else when Python exits."""

    def __init__(self) -> None:
        with files.writing(Path(tempfile.gettempdir())):
            self.path = files.absolute(tempfile.mkdtemp(prefix="megjax-"))
        _temporary[self.path] = self
        weakref.finalize(self, _remove_own, self.path, os.getpid())

    def __deepcopy__(self, _: Any) -> Self:
        return self


_temporary: weakref.WeakValueDictionary[Path, TemporaryFolder] = weakref.WeakValueDictionary()


def _remove_own(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked process leaves it to its parent.
        shutil.rmtree(path, ignore_errors=True)


def temporary_folder(path: Path) -> TemporaryFolder | None:
    """The temporary folder that `path` lies in, if any. Whatever reads from `path` must hold it."""
    return next(filter(None, map(_temporary.get, path.parents)), None)


@dataclass(frozen=True)
class Output:
    """A path that `claim` has found fit to write to."""

    path: Path
    kind: Kind
    replaces: bool = False
    resumes: bool = False
    temporary: TemporaryFolder | None = None

    @contextmanager
    def building(
        self,
        holds_same_work: Callable[[Path], bool] = lambda _: False,
        is_writer: bool = True,
        wait_for_all: Callable[[], None] = lambda: None,
    ) -> Iterator[Path]:
        """Yield where to write a folder. It exists already only if the work in it is to go on.

        A replacement is built beside the old output, and takes its place only once the block has
        ended well. An interrupted one waits there to be resumed. In a cluster all processes
        enter, and one is the writer.
        """
        staged = self.path.with_name(f".{self.path.name}{_STAGED}")
        places = [staged, self.path] if self.replaces and self.resumes else []
        same = next(
            (one for one in places if self.kind.matches(one) and holds_same_work(one)), None
        )
        if not self.replaces or same == self.path:
            try:
                yield self.path
            finally:
                if is_writer:
                    self._mark(self.path)
            return
        wait_for_all()  # All have looked at the folders before any changes.
        if not is_writer:
            wait_for_all()
            yield staged
        else:
            with files.sole_writer(self.path) as make_movable:
                if same is None:
                    with files.writing(staged):
                        files.remove(staged)
                wait_for_all()
                yield staged
                self._mark(staged)
                make_movable()
                old = self._swap(staged)
            shutil.rmtree(old, ignore_errors=True)
        wait_for_all()

    def _mark(self, folder: Path) -> None:
        if self.kind.is_marked and folder.is_dir():
            files.write_text(folder / _MARKER, self.kind.name)

    def _swap(self, staged: Path) -> Path:
        """Put the new folder in the place of the old, and return where that now is."""
        old = self.path.with_name(f".{self.path.name}.replaced-{uuid.uuid4().hex[:8]}")
        with files.writing(self.path):
            try:
                self.path.rename(old)
                staged.rename(self.path)
            finally:
                if not self.path.exists():
                    old.rename(self.path)
        return old


def claim(
    out: PathLike | None,
    kind: Kind,
    *,
    overwrite: bool = False,
    resume: bool | None = None,
    inputs: Iterable[Any] = (),
    name: str | None = None,
) -> Output:
    """Check, before any long work, that an output may be written. Nothing is changed yet.

    `resume` is None for work that cannot be resumed. Those of the `inputs` that are paths are never
    replaced, nor is a folder that holds one. If a `name` is given, `out` may be None, and the
    output then gets that name in a temporary folder.
    """
    for option, value in {"overwrite": overwrite, "resume": resume}.items():
        if not (
            value is None
            or isinstance(value, bool | np.bool_)
            or (type(value) is int and value in (0, 1))
        ):
            raise wrong_object(f"{option} to be True or False", value)
        if value and out is None and name is not None:
            raise MegjaxError(f"{option}=True needs `out`, the path of the {kind.name}.")
    if out is None and name is not None:
        temporary = TemporaryFolder()
        return Output(temporary.path / name, kind, temporary=temporary)
    path = files.absolute(out, f"the path to write the {kind.name} to")
    if not path.exists():
        files.check_creatable(path)
        return Output(path, kind)
    if resume and not overwrite:
        return Output(path, kind, resumes=True)
    if not kind.matches(path):
        raise MegjaxError(
            f"{out} already exists, and is not a megjax {kind.name}, so overwrite=True "
            "(--overwrite) cannot replace it. Choose another output, or remove it first."
        )
    if not overwrite:
        go_on = "go on with it with resume=True (--resume), " * (resume is not None)
        raise MegjaxError(
            f"{out} already exists. Replace it with overwrite=True (--overwrite), {go_on}or choose "
            "another output."
        )
    for given in inputs:
        if isinstance(given, str | os.PathLike) and files.absolute(given).is_relative_to(path):
            raise MegjaxError(
                f"Cannot overwrite {out}, since the input {given} would be lost with it. Choose "
                "another output."
            )
    files.check_creatable(path)
    return Output(path, kind, replaces=True, resumes=bool(resume))


def final_place(path: Path) -> Path:
    """Where a path will be once the replacement that holds it is complete."""
    return Path(
        *(
            part[1:].removesuffix(_STAGED) if part[0] == "." and part.endswith(_STAGED) else part
            for part in path.parts
        )
    )
