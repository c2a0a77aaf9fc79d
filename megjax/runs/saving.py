"""Copying a run or a study to a folder of the user's choice, so that it still finds its store."""

import shutil
from pathlib import Path

from megjax import files, outputs
from megjax.files import PathLike
from megjax.store import records
from megjax.store.reader import Store


def save_folder(
    source: Path, store: Store | None, out: PathLike, kind: outputs.Kind, overwrite: bool
) -> Path:
    """Copy the run or the study in `source`. A temporary `store` goes with it."""
    output = outputs.claim(out, kind, overwrite=overwrite, inputs=[source, store and store.path])
    files.check_outside(output.path, source)
    with output.building() as place, files.atomic(place) as scratch:
        shutil.copytree(source, scratch, ignore=files.WITHOUT_HIDDEN)
        if store is None:
            return output.path
        if store.path.is_relative_to(source):
            store_path = output.path / store.path.relative_to(source)
        elif (store_path := records.place_for(store, output.path)) != store.path:
            records.copy_store(store, scratch / records.OWN_STORE)
        for name in ("study.json", "run.json", "runs/*/*/*/run.json"):
            for path in scratch.glob(name):
                header, folder = files.read_json(path), path.parent.relative_to(scratch)
                header["store"] |= records.location(store_path, output.path / folder)
                files.write_header(path, header)
    return output.path
