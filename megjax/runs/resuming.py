"""Whether a folder holds the very run that is about to be trained."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from megjax import files
from megjax.errors import MegjaxError
from megjax.models.registry import resolve_fields
from megjax.runs import folder
from megjax.settings import clauses, differences
from megjax.store.reader import Store
from megjax.training.config import Config
from megjax.training.spec import RunSpec

FREE_ON_RESUME = ("train.data", "train.checkpoint_seconds")
"""These settings change how a run goes, and not what comes of it."""


def with_new_defaults(tables: Mapping[str, Any]) -> dict[str, Any]:
    """A saved config, with the settings that later releases added."""
    config = Config.parse(tables)
    if not config.has_own_model:
        config = config.model_copy(update={"model": resolve_fields(config.model)})
    return config.tables()


def check_same_run(path: Path, spec: RunSpec, store: Store) -> None:
    if changes := changes_since(path, spec, store):
        raise MegjaxError(
            f"Cannot resume {path}: {clauses(changes)}. Undo that, start anew with overwrite=True "
            "(--overwrite), or train to a new folder."
        )


def changes_since(path: Path, spec: RunSpec, store: Store) -> list[object]:
    """How this run differs from the one in `path`, as clauses of a message."""
    header = folder.read_header(path)
    old = with_new_defaults(header["config"]) | {"finetuned": header.get("finetuned")}
    new = spec.config.tables() | {"finetuned": spec.tuning and spec.tuning.record()}
    free = (*FREE_ON_RESUME, "finetuned.from")  # The first run may have moved.
    changes: list[object] = [change for change in differences(old, new) if change.key not in free]
    origin = header["store"]
    if store.fingerprint() != origin["fingerprint"]:
        changes = [
            f"the store was {origin['path']} with {origin['n_trials']} trials, and {store.path} "
            f"with {len(store)} holds other data"
        ]
    splits = (
        files.digest(sorted(split.items())) for split in (folder.read_split(path), spec.split)
    )
    if not changes and len(set(splits)) > 1:
        changes = ["the split holds other trials"]
    return changes
