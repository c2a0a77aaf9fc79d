"""Reading a run's folder without building its model, and so without importing JAX."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from megjax import files
from megjax.errors import MegjaxError

FORMAT_VERSION = 2
BEFORE_REFIT = "before-refit"
"""The folder within a refitted run that holds its first fit."""


def is_finished(path: Path) -> bool:
    return (path / "metrics.json").is_file()


def check_finished(path: Path) -> None:
    if not is_finished(path):
        raise MegjaxError(f"{path} has not finished training. Train again with --resume.")


def read_header(path: Path) -> dict[str, Any]:
    if not (path / "run.json").is_file():
        state = "is not a megjax run" if path.exists() else "does not exist"
        raise MegjaxError(f"{path} {state}. Make a run with `megjax train`.")
    header = files.read_json(path / "run.json")
    files.check_format(header, "run", FORMAT_VERSION, path)
    return dict(header)


def started_in(header: dict[str, Any]) -> int:
    """The format in which a run or a study was begun, whose built-in configs it goes on with."""
    return int(header.get("started_in", header["version"]))


def read_outputs(path: Path) -> dict[str, np.ndarray]:
    if not is_finished(path) or not (path / "outputs.npz").exists():
        raise MegjaxError(f"{path} has no predictions: it is unfinished, or held no trials out.")
    return files.read_arrays(path / "outputs.npz")


def read_split(path: Path) -> dict[str, np.ndarray]:
    saved = files.read_json(path / "split.json")
    return {name: np.array(rows, int) for name, rows in saved.items()}


def read_fit(path: Path, header: dict[str, Any]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The weights by their paths, such as "params/output/kernel", and the contents of fit.json."""
    if header["version"] > 1:
        return files.read_arrays(path / "weights.npz"), files.read_json(path / "fit.json")
    from flax.traverse_util import flatten_dict

    from megjax.runs.checkpoints import read_snapshot

    variables, notes = read_snapshot(path / "weights" / "0")
    log = {key: notes[key] for key in ("history", "best_epoch", "diverged")}
    log["candidates"] = []
    facts = {"subjects": header["subjects"], "recordings": [], "log": log}
    return flatten_dict(variables, sep="/"), facts


def identity(path: Path) -> str | None:
    """A hash that changes when another run takes this one's place. None if there is no run."""
    parts = [path / name for name in ("run.json", "split.json", "metrics.json")]
    if not parts[0].is_file():
        return None
    return hashlib.sha256(
        b"".join(part.read_bytes() for part in parts if part.is_file())
    ).hexdigest()
