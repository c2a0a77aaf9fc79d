"""Writing a run's folder."""

import platform
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from flax.traverse_util import flatten_dict
from jax.sharding import Mesh

import megjax
from megjax import devices, files
from megjax.runs import folder
from megjax.runs.description import validation_chose
from megjax.runs.overlap import trained_record
from megjax.runs.scoring import ScoredSet, score_split
from megjax.store import records
from megjax.store.reader import Store
from megjax.training.predictor import Predictor
from megjax.training.spec import RunSpec

_PACKAGES = ("jax", "flax", "optax", "mne", "numpy", "scipy")


def first_fit_folder(path: Path, spec: RunSpec) -> Path:
    return path / folder.BEFORE_REFIT if spec.first_fit().for_refit() else path


def create_run(
    path: Path,
    spec: RunSpec,
    start: Predictor,
    store: Store,
    parent: dict[str, Any] | None,
    warnings: list[str],
) -> None:
    """Write all that is known before training. `parent` is the header of a run to be fine-tuned."""
    last = spec.for_refit() or spec
    header = {
        "format": "megjax-run",
        "version": folder.FORMAT_VERSION,
        "config": spec.config.tables(),
        "classes": start.classes,
        "objective": {k: v for k, v in asdict(spec.objective).items() if k != "names"},
        "subjects": last.subjects,
        "store": records.record_of(store, path)
        | records.location(records.place_for(store, path), path)
        | trained_record(store, last.split["train"], parent and parent["store"]),
        "versions": _versions(),
        "own_model": spec.config.has_own_model,
        "split_given": spec.is_split_given,
        "warnings": warnings,
        **({"finetuned": spec.tuning.record()} if spec.tuning else {}),
        "layout": start.layout.to_json(),
    }
    with files.atomic(path) as scratch:
        files.write_header(scratch / "run.json", header)
        files.write_text(scratch / "config.toml", tomli_w.dumps(spec.config.tables()))
        files.write_json(scratch / "split.json", spec.split, indent=None)
        files.write_arrays(first_fit_folder(scratch, spec) / "scaler.npz", start.scaler.arrays())
        if records.needs_keeping(store, path):
            records.copy_store(store, scratch / records.OWN_STORE)


@cache
def _versions() -> dict[str, str]:
    own = {"megjax": megjax.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _PACKAGES}


def finish_run(path: Path, spec: RunSpec, fitted: Predictor, mesh: Mesh) -> None:
    """Write the weights and the scores. `metrics.json` comes last, and marks a finished run."""
    scored = score_split(fitted, spec.source, spec.split, mesh)
    if devices.is_primary(mesh):
        _write_predictor(path, fitted, mesh)
        files.write_csv(path / "history.csv", pd.DataFrame(fitted.log.history or {"epoch": []}))
        if scored and fitted.objective.predicts:
            _write_outputs(path, fitted, scored)
        _update_header(path, fitted.log.diverged)
        metrics = {name: part.metrics() for name, part in scored.items()}
        if "validation" in metrics:
            chosen = validation_chose(spec.config.tables(), asdict(fitted.log))
            metrics["validation"]["optimistic"] = bool(chosen)
        files.write_json(path / "metrics.json", metrics)
        for checkpoints in path.glob("checkpoints*"):
            files.remove(checkpoints)
    devices.wait_for_all(mesh)


def _update_header(path: Path, diverged: bool) -> None:
    header = saved = folder.read_header(path)
    if saved["version"] < folder.FORMAT_VERSION:
        header = header | {"version": folder.FORMAT_VERSION, "started_in": saved["version"]}
    if diverged:
        header = header | {"diverged": True}
    if header is not saved:
        files.write_header(path / "run.json", header)


def _write_predictor(path: Path, fitted: Predictor, mesh: Mesh) -> None:
    facts = {
        "subjects": fitted.subjects,
        "recordings": fitted.recordings,
        "devices": [device.device_kind for device in mesh.devices],
        "backend": devices.platform(mesh),
        "before_refit": fitted.before_refit is not None,
        "log": asdict(fitted.log),
    }
    files.write_arrays(
        path / "weights.npz", flatten_dict(devices.to_host(fitted.variables), sep="/")
    )
    files.write_arrays(path / "scaler.npz", fitted.scaler.arrays())
    files.write_json(path / "fit.json", facts, indent=None)
    if fitted.before_refit is not None:
        _write_predictor(path / folder.BEFORE_REFIT, fitted.before_refit, mesh)


def _write_outputs(path: Path, fitted: Predictor, scored: dict[str, ScoredSet]) -> None:
    trials = pd.concat({name: part.trials for name, part in scored.items()}, names=["set", "trial"])
    in_units = fitted.objective.require_predictions().in_units
    outputs = in_units(np.concatenate([part.outputs for part in scored.values()]))
    targets = in_units(np.concatenate([part.targets for part in scored.values()]))
    table = fitted.held_out_table(trials, targets, outputs).reset_index()
    files.write_csv(path / "predictions.csv", table)
    # The CSV escapes text for spreadsheets, so the exact values are kept apart.
    arrays = {name: table[name].to_numpy(str) for name in ("set", "subject", "session")}
    arrays |= {"trial": table["trial"].to_numpy(), "label": targets, "logits": outputs}
    files.write_arrays(path / "outputs.npz", arrays)
