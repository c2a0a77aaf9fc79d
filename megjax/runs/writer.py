"""Writing a run's folder."""

import os
import platform
from contextlib import closing
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from jax.sharding import Mesh

import megjax
from megjax import devices, files
from megjax.runs.checkpoints import Checkpoints
from megjax.runs.plan import Plan
from megjax.runs.run import FORMAT_VERSION, read_header
from megjax.store.reader import Store
from megjax.training.predictor import Predictor
from megjax.training.scoring import Scored, score_split

_PACKAGES = ("jax", "flax", "optax", "orbax-checkpoint", "mne", "numpy", "scipy")


def create_run(path: Path, plan: Plan, store: Store, notes: dict[str, Any]) -> None:
    """Write all that is known before training."""
    header = {
        "format": "megjax-run",
        "version": FORMAT_VERSION,
        "config": plan.config.tables(),
        "classes": plan.start.classes,
        "subjects": plan.start.subjects,
        "store": {
            "path": str(store.path),
            "relative_path": _relative(store.path, path),
            "n_trials": len(store),
            "fingerprint": store.fingerprint(),
            "trained_digests": sorted({*store.digests(plan.split["train"]), *plan.inherited}),
        },
        "versions": {
            "megjax": megjax.__version__,
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in _PACKAGES},
        },
        **notes,
        "layout": plan.start.layout.to_json(),
    }
    with files.atomic(path) as scratch:
        files.write_json(scratch / "run.json", header)
        files.write_text(scratch / "config.toml", tomli_w.dumps(plan.config.tables()))
        files.write_json(scratch / "split.json", plan.split, indent=None)
        files.write_arrays(scratch / "scaler.npz", plan.start.scaler.arrays())


def _relative(target: Path, start: Path) -> str:
    return os.path.relpath(target, start) if target.drive == start.drive else str(target)


def finish_run(
    path: Path, plan: Plan, trained: Predictor, notes: dict[str, Any], mesh: Mesh
) -> None:
    """Write the weights and the scores. `metrics.json` comes last, and marks a finished run."""
    scored = score_split(trained, plan.source, plan.split, mesh)
    if devices.is_primary():
        files.remove(path / "weights")  # Left by an attempt that was killed just here.
    devices.wait_for_all(mesh)
    with closing(Checkpoints(path / "weights")) as weights:
        weights.save(0, (devices.to_host(trained.variables), notes))
    if devices.is_primary():
        files.write_csv(path / "history.csv", pd.DataFrame(notes["history"]))
        if scored and trained.is_classifier:
            _write_outputs(path, trained, scored)
        if notes["diverged"]:
            files.write_json(path / "run.json", read_header(path) | {"diverged": True})
        files.write_json(path / "metrics.json", {k: part.metrics() for k, part in scored.items()})
        for folder in path.glob("checkpoints*"):
            files.remove(folder)
    devices.wait_for_all(mesh)


def _write_outputs(path: Path, trained: Predictor, scored: dict[str, Scored]) -> None:
    trials = pd.concat({name: part.trials for name, part in scored.items()}, names=["set", "trial"])
    logits = np.concatenate([part.logits for part in scored.values()])
    table = trained.tabulate(trials, logits).reset_index()
    files.write_csv(path / "predictions.csv", table)
    # The CSV escapes text for spreadsheets, so the exact values are kept apart.
    arrays = {name: table[name].to_numpy(str) for name in ("set", "subject", "session")}
    labels = np.concatenate([part.labels for part in scored.values()])
    arrays |= {"trial": table["trial"].to_numpy(), "label": labels, "logits": logits}
    files.write_arrays(path / "outputs.npz", arrays)
