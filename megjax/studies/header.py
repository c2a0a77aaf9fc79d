"""A study's study.json: what it holds, and how two studies differ."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from megjax import files
from megjax.errors import MegjaxError
from megjax.runs.resuming import FREE_ON_RESUME
from megjax.settings import differences
from megjax.store.records import whole_identity
from megjax.training.config import Config

Header = dict[str, Any]

FORMAT_VERSION = 2
# These change how the runs are trained, and not what comes of it.
_OF_ONE_PROCESS = ("study.vectorize", *FREE_ON_RESUME)
_OF_THE_TABLES = ("study.analyses", "study.score")


def read_study_header(path: Path) -> Header:
    if not (path / "study.json").is_file():
        raise MegjaxError(f"{path} is not a megjax study. Make one with `megjax study`.")
    header = files.read_json(path / "study.json")
    files.check_format(header, "study", FORMAT_VERSION, path)
    return dict(header)


def write_study_header(path: Path, header: Header) -> None:
    files.write_json(path / "study.json", header)
    files.write_text(path / "config.toml", tomli_w.dumps(header["config"]))


def changes_to_results(saved: Header, header: Header) -> list[object]:
    """The settings by which the two would give other tables, as clauses of a message."""
    old, new = (
        _with_models(one["config"], one["config"]["study"]["models"]) for one in (saved, header)
    )
    return [one for one in differences(old, new) if not one.key.endswith(_OF_ONE_PROCESS)]


def changes_to_runs(saved: Header, header: Header, models: Collection[str]) -> list[object]:
    """The changes by which these models' runs would differ, as clauses of a message."""
    old, new = (_with_models(one["config"], models) for one in (saved, header))
    free = _OF_ONE_PROCESS + _OF_THE_TABLES
    was, now = saved["store"], header["store"]
    if was["fingerprint"] != now["fingerprint"]:
        if whole_identity(was)["fingerprint"] == whole_identity(now)["fingerprint"]:
            return ["other trials, channels or times of the store are selected"]
        return [f"the store holds other data than {was['path']} did"]
    changes: list[object] = [one for one in differences(old, new) if not one.key.endswith(free)]
    return changes or ["the folds hold other trials"] * (saved["folds"] != header["folds"])


def changes_since(path: Path, header: Header) -> list[object]:
    """What keeps the study in `path` from going on as `header`. Untrained models may change."""
    saved = read_study_header(path)
    return changes_to_runs(saved, header, _fixed_models(path, saved["config"]["study"]["models"]))


def _fixed_models(path: Path, models: dict[str, Any]) -> set[str]:
    """The models that have runs or results, and those that they started from."""
    fixed = {name for name in models if any((path / "runs" / name).glob("*/*/run.json"))}
    if (path / "summary.csv").exists():
        fixed |= set(pd.read_csv(path / "summary.csv", dtype=str, na_filter=False)["model"])
    for name in reversed(models):
        if name in fixed:
            fixed |= {models[name].get(key) for key in ("finetune", "encoder_from")} - {None}
    return fixed


def _with_models(config: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """The config with these models only, and with the settings that later releases added."""
    models = {
        name: table
        | Config.parse({key: table[key] for key in table.keys() & Config.model_fields}).tables()
        for name, table in config["study"]["models"].items()
        if name in names
    }
    return config | {"study": {"search": {}} | config["study"] | {"models": models}}
