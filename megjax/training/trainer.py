"""`train`: from a store and a config to a run on disk."""

from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
from jax.sharding import Mesh

from megjax import files
from megjax.data.scaling import Scaler
from megjax.data.store import Store, open_store
from megjax.errors import MegjaxError, recorded_warnings
from megjax.files import PathLike
from megjax.settings import differences
from megjax.training import devices
from megjax.training import run as runs
from megjax.training.checkpoints import Checkpoints
from megjax.training.cluster import explaining_lost_peers
from megjax.training.config import ConfigLike, load_config
from megjax.training.interrupts import saving_between_steps
from megjax.training.loop import Fit, run_fits
from megjax.training.plan import Outline, Plan, make_plan, outline
from megjax.training.run import Run

# These change how a run goes, and not what comes of it.
_FREE_ON_RESUME = ("train.data ", "train.checkpoint_seconds ")


def train(
    store: Store | PathLike,
    config: ConfigLike,
    out: PathLike,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    *,
    split: Mapping[str, Any] | None = None,
    model: nn.Module | None = None,
) -> Run:
    """Train a decoder on all devices, and save it as a run.

    Parameters
    ----------
    store : Store | path
    config : str | path | dict
        The name of a built-in config, a TOML file, or its tables.
    out : path
        A new folder.
    overrides : dict | None
        Values by dotted key, such as ``{"train.epochs": 20}``.
    resume : bool
        Go on from the last checkpoint in `out`, if there is one.
    split : dict | None
        Trial numbers by set, in place of the config's split: "train", optionally "validation",
        and test sets under any other names.
    model : flax.linen.Module | None
        Your own module, in place of the config's. It takes (trials, channels, times), and
        `subject` and `train` if it declares them, and returns logits.
    """
    store = open_store(store)
    path = files.absolute(out) if resume else files.new_path(out)
    with recorded_warnings() as warned:
        outlined = outline(store, load_config(config, overrides), split, model)
    notes = {"own_model": model is not None, "warnings": warned}
    train_to(path, store, outlined, make_plan, notes)
    return runs.load_run(path, model)


def train_to(
    path: Path,
    store: Store,
    outlined: Outline,
    planner: Callable[[Outline, Scaler | None], Plan],
    notes: dict[str, Any],
) -> None:
    """Start the run at `path`, or go on with the one that is there."""
    mesh = devices.make_mesh()
    plan = open_run(path, store, outlined, planner, notes, mesh)
    if plan is None:
        return
    lock = files.sole_writer(path) if devices.is_primary() else nullcontext()
    with explaining_lost_peers(), lock:
        devices.wait_for_all(mesh)
        with closing(Checkpoints(path / "checkpoints")) as checkpoints:
            fit = Fit(plan, mesh, checkpoints.latest_intact())

            def save() -> None:
                if fit.check_finite():
                    checkpoints.save(fit.step, fit.snapshot())

            with saving_between_steps(save, fit.settings.checkpoint_seconds, mesh) as after_step:
                run_fits([fit], after_step)
        close_run(path, fit)


def open_run(
    path: Path,
    store: Store,
    outlined: Outline,
    planner: Callable[[Outline, Scaler | None], Plan],
    notes: dict[str, Any],
    mesh: Mesh,
) -> Plan | None:
    """Create the folder, or check that it holds this very run. None means that it is finished."""
    exists, is_finished = devices.in_any_process(mesh, path.exists(), runs.is_finished(path))
    if exists:
        _check_same_run(path, store, outlined)
        scaler = runs.read_scaler(path, outlined.config, store.layout)
        return None if is_finished else planner(outlined, scaler)
    files.new_path(path)
    plan = planner(outlined, None)
    devices.wait_for_all(mesh)
    if devices.is_primary():
        runs.create_run(path, plan, store, notes)
    return plan


def close_run(path: Path, fit: Fit) -> None:
    """Save a finished fit. If it diverged, its best epoch is kept all the same."""
    if fit.schedule.history:
        runs.finish_run(path, fit.plan, fit.result(), asdict(fit.schedule), fit.mesh)
    if fit.schedule.diverged:
        kept = f" The best epoch before it is saved in {path}." if fit.schedule.history else ""
        raise MegjaxError(f"{fit.divergence()}{kept}")


def _check_same_run(path: Path, store: Store, outlined: Outline) -> None:
    header = runs.read_header(path)
    changes = differences(header["config"], outlined.config.tables())
    changes = [change for change in changes if not change.startswith(_FREE_ON_RESUME)]
    origin = header["store"]
    if store.fingerprint() != origin["fingerprint"]:
        changes = [
            f"the store was {origin['path']} with {origin['n_trials']} trials, and {store.path} "
            f"with {len(store)} holds other data"
        ]
    saved = runs.read_split(path)
    if not changes and not (
        saved.keys() == outlined.split.keys()
        and all(np.array_equal(saved[name], outlined.split[name]) for name in saved)
    ):
        changes = ["the split holds other trials"]
    if changes:
        raise MegjaxError(
            f"Cannot resume {path}: {'; '.join(changes)}. Undo that, or train to a new folder."
        )
