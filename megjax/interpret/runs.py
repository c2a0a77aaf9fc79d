"""What all analyses of a run share: choosing its trials, and keeping results in its folder."""

from pathlib import Path
from typing import Any

from megjax import devices, files
from megjax.errors import MegjaxError, check_choice, warn
from megjax.inputs.splits import Split
from megjax.interpret.saving import Saved
from megjax.runs.run import Run


def choose_set(run: Run, on: str | None) -> str:
    """The set to analyse: the one asked for, or else the test set, or else the validation set."""
    return choose_from(run.split, on)


def choose_from(split: Split, on: str | None) -> str:
    others = [name for name in split if name != "train"]
    if on is None and not others:
        raise MegjaxError(
            'This run holds no trials out. To use its training trials, pass on="train".'
        )
    if on is None:
        on = next(name for name in ("test", "validation", others[0]) if name in others)
    check_choice("set", on, list(split))
    return on


def result_name(kind: str, request: Any) -> str:
    """The same request gets the same name, and another request never takes its place."""
    return f"{kind}-{files.digest(request)[:6]}"


def keep(folder: Path, result: Saved, name: str) -> None:
    """Save a result with its run or study, whose report will show it."""
    path = folder / "importance" / f"{name}.npz"
    if devices.is_primary() and not path.exists():
        try:
            result.save(path)
        except MegjaxError as error:
            warn(f"The result was not kept for the report. {error}")


def kept_results(folder: Path) -> list[Saved]:
    """In the order in which they were made."""
    paths = sorted((folder / "importance").glob("[!.]*.npz"), key=lambda path: path.stat().st_mtime)
    return list(map(Saved.load, paths))
