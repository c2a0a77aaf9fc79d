"""How a run or a study remembers its store or view, and finds it again."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from megjax import files
from megjax.errors import MegjaxError
from megjax.outputs import final_place, temporary_folder
from megjax.store.reader import Store, StoreView, is_store, open_store
from megjax.store.selection import Selection, from_ranges

Record = Mapping[str, Any]
"""The entry "store" of a header. A view's also has "view", which describes the whole store."""

OWN_STORE = "store.zarr"
"""Where a run or a study keeps trials that have no other place."""


def record_of(store: Store, folder: Path) -> dict[str, Any]:
    """The record for the header in `folder`."""
    record = location(store.path, folder) | _identity(store)
    if isinstance(store, StoreView):
        record["view"] = _identity(store.whole) | store.selection.to_json()
    return record


def location(store_path: Path, folder: Path) -> dict[str, Any]:
    target, start = final_place(store_path), final_place(folder)
    relative = os.path.relpath(target, start) if target.drive == start.drive else str(target)
    return {"path": str(target), "relative_path": relative}


def _identity(store: Store) -> dict[str, Any]:
    return {"n_trials": len(store), "fingerprint": store.fingerprint()}


def whole_identity(record: Record) -> Record:
    """The `fingerprint` and `n_trials` of the whole store, which all of its views share."""
    whole: Record = record.get("view", record)
    return whole


def whole_rows(record: Record, rows: Any) -> np.ndarray:
    """The whole store's numbers for trials that are numbered as in the record's view."""
    return from_ranges(record["view"]["rows"])[rows] if "view" in record else np.asarray(rows)


def is_of_same_store(record: Record, store: Store) -> bool:
    """Whether `store` is the recorded one, perhaps with more recordings, or any view of that."""
    whole = whole_identity(record)
    return bool(store.whole.fingerprint(whole.get("n_trials")) == whole["fingerprint"])


def find_store(record: Record, folder: Path) -> Store | None:
    """The recorded store or view, if the store has stayed or has moved with `folder`."""
    for place in (folder / record.get("relative_path", record["path"]), Path(record["path"])):
        if is_store(place) and is_of_same_store(record, store := open_store(place)):
            return _as_recorded(record, store)
    return None


def own_store(record: Record, folder: Path, given: Any = None) -> Store:
    """The recorded store or view. `given` is its store, or any view of that, if it has moved."""
    if given is None:
        if (found := find_store(record, folder)) is None:
            raise MegjaxError(
                f"The run's store is no longer at {record['path']}, or has changed. Say where it "
                "is with store= (--store)."
            )
        return found
    store = open_store(given)
    if not is_of_same_store(record, store):
        raise MegjaxError(f"{store.path} is not the store that {folder} was trained on.")
    own = _as_recorded(record, store)
    if isinstance(store, StoreView) and store.fingerprint() != own.fingerprint():
        raise MegjaxError(
            f"store= only says where the store of {folder} is, and cannot choose other trials, "
            "channels or times. Give the whole store, or train on this view."
        )
    return own


def _as_recorded(record: Record, store: Store) -> Store:
    if "view" not in record:
        return store.whole
    return StoreView(store.whole, Selection.from_json(record["view"]))


def needs_keeping(store: Store, folder: Path) -> bool:
    """Whether the store is a temporary one that `folder` would outlast."""
    return temporary_folder(store.path) not in (None, temporary_folder(folder))


def place_for(store: Store, folder: Path) -> Path:
    """Where the run or study in `folder` will find this store."""
    return folder / OWN_STORE if needs_keeping(store, folder) else store.path


def copy_store(store: Store, path: Path) -> Store:
    """Copy the whole of a temporary store, and return the same view of the copy."""

    def link(source: str, target: str) -> None:
        try:  # A store's files are only ever replaced whole, so two stores can share them.
            os.link(source, target)
        except OSError:
            shutil.copy2(source, target)

    with files.atomic(path) as scratch:
        shutil.copytree(store.path, scratch, copy_function=link, ignore=files.WITHOUT_HIDDEN)
    return _as_recorded(record_of(store, path), open_store(path))


def kept_with(store: Store, folder: Path) -> Store:
    """The store, or if it is temporary its copy in the run or study `folder`, made if need be."""
    if not needs_keeping(store, folder):
        return store
    if is_store(path := folder / OWN_STORE):
        return own_store(record_of(store, folder), folder, path)
    return copy_store(store, path)
