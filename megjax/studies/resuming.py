"""Which changes a stopped study can go on with."""

from pathlib import Path
from typing import Any

import pandas as pd

from megjax.errors import MegjaxError
from megjax.runs.resuming import FREE_ON_RESUME
from megjax.settings import clauses, differences
from megjax.studies.results import read_study_header
from megjax.training.config import Config

_FREE = ("study.vectorize", "study.analyses", "study.score", *FREE_ON_RESUME)


def check_same_study(path: Path, header: dict[str, Any]) -> None:
    """Refuse any change that would mix runs of different settings."""
    saved = read_study_header(path)
    fixed = _fixed_models(path, saved["config"]["study"]["models"])
    old, new = (_with_models(one["config"], fixed) for one in (saved, header))
    changes: list[object] = [one for one in differences(old, new) if not one.key.endswith(_FREE)]
    if saved["store"]["fingerprint"] != header["store"]["fingerprint"]:
        changes = [f"the store holds other data than {saved['store']['path']} did"]
    if not changes and saved["folds"] != header["folds"]:
        changes = ["the folds hold other trials"]
    if changes:
        raise MegjaxError(
            f"Cannot resume {path}: {clauses(changes)}. Undo that, or use a new folder."
        )


def _fixed_models(path: Path, models: dict[str, Any]) -> set[str]:
    """The models that have runs or results, and those that they started from."""
    fixed = {name for name in models if any((path / "runs" / name).glob("*/*/run.json"))}
    if (path / "summary.csv").exists():
        fixed |= set(pd.read_csv(path / "summary.csv", dtype=str, na_filter=False)["model"])
    for name in reversed(models):
        if name in fixed:
            fixed |= {models[name].get(key) for key in ("finetune", "encoder_from")} - {None}
    return fixed


def _with_models(config: dict[str, Any], names: set[str]) -> dict[str, Any]:
    """The config with these models only, and with the settings that later releases added."""
    models = {
        name: table
        | Config.parse({key: table[key] for key in table.keys() & Config.model_fields}).tables()
        for name, table in config["study"]["models"].items()
        if name in names
    }
    return config | {"study": {"search": {}} | config["study"] | {"models": models}}
