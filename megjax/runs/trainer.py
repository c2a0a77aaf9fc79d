"""`train`: from a store and a config to a run on disk."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import flax.linen as nn
from jax.sharding import Mesh

from megjax import devices, files
from megjax.devices.cluster import explaining_lost_peers
from megjax.devices.signals import saving_between_steps
from megjax.errors import MegjaxError, recorded_warnings
from megjax.files import PathLike
from megjax.inputs.scaling import Scaler
from megjax.runs import run as runs
from megjax.runs.checkpoints import Checkpoints
from megjax.runs.plan import Outline, Plan, make_plan, outline, warn_of_encoders_trials
from megjax.runs.run import Run
from megjax.runs.writer import create_run, finish_run
from megjax.settings import differences
from megjax.store.reader import Store, open_store
from megjax.training.config import ConfigLike, load_config
from megjax.training.loop import Fit, run_fits

# These change how a run goes, and not what comes of it.
FREE_ON_RESUME = ("train.data", "train.checkpoint_seconds")


@dataclass(frozen=True)
class Job:
    """A run to train. `planner` is given the saved scaler where the run is resumed."""

    path: Path
    store: Store
    outline: Outline
    planner: Callable[[Outline, Scaler | None], Plan]
    notes: dict[str, Any]
    # Whether the best epoch before a NaN loss will do, so that other runs are not held up.
    may_diverge: bool = False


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
    train_jobs([Job(path, store, outlined, make_plan, notes)])
    return runs.load_run(path, model)


def train_jobs(
    jobs: Sequence[Job], mesh: Mesh | None = None, stop: threading.Event | None = None
) -> None:
    """Start these runs or go on with them. Several must be alike, and take their steps together."""
    mesh = mesh or devices.make_mesh()
    with explaining_lost_peers(), ExitStack() as locks:
        plans = {job.path: plan for job in jobs if (plan := _open_run(job, mesh))}
        for path in plans if devices.is_primary() else ():
            locks.enter_context(files.sole_writer(path))
        fits = _train(plans, mesh, stop) if plans else {}
        for path, fit in fits.items():
            if fit.schedule.history:
                finish_run(path, fit.plan, fit.result(), asdict(fit.schedule), mesh)
    for path, fit in fits.items():
        if fit.schedule.diverged and not fit.schedule.history and devices.is_primary():
            files.remove(path)
    for job in jobs:
        if job.path in fits:
            _check_converged(job, fits[job.path])


def _check_converged(job: Job, fit: Fit) -> None:
    if fit.schedule.diverged and not fit.schedule.history:
        raise MegjaxError(f"{job.path}: {fit.divergence()}")
    if fit.schedule.diverged and not job.may_diverge:
        raise MegjaxError(f"{fit.divergence()} The best epoch before it is saved in {job.path}.")


def _train(plans: dict[Path, Plan], mesh: Mesh, stop: threading.Event | None) -> dict[Path, Fit]:
    with ExitStack() as stack:
        fits, checkpoints = {}, {}
        for path, plan in plans.items():
            checkpoints[path] = stack.enter_context(closing(Checkpoints(path / "checkpoints")))
            (has_saved,) = devices.in_any_process(mesh, (path / "checkpoints").exists())
            fits[path] = Fit(plan, mesh, checkpoints[path].latest_intact() if has_saved else None)

        def save() -> None:
            for path, fit in fits.items():
                if fit.check_finite():
                    checkpoints[path].save(fit.step, fit.snapshot(), in_background=stop is None)

        seconds = min(fit.settings.checkpoint_seconds for fit in fits.values())
        with saving_between_steps(save, seconds, mesh, stop) as after_step:
            run_fits(list(fits.values()), after_step)
    return fits


def _open_run(job: Job, mesh: Mesh) -> Plan | None:
    """Create the folder, or check that it holds this very run. None means that it is finished."""
    exists, is_finished = devices.in_any_process(
        mesh, job.path.exists(), runs.is_finished(job.path)
    )
    if exists:
        _check_same_run(job)
        scaler = runs.read_scaler(job.path, job.outline.config, job.outline.source.layout)
        return None if is_finished else job.planner(job.outline, scaler)
    with recorded_warnings() as warned:
        plan = job.planner(job.outline, None)
        warn_of_encoders_trials(job.outline, job.store)
    if devices.is_primary():
        notes = job.notes | {"warnings": job.notes["warnings"] + warned}
        create_run(files.new_path(job.path), plan, job.store, notes)
    return plan


def _check_same_run(job: Job) -> None:
    path, store, outlined = job.path, job.store, job.outline
    header = runs.read_header(path)
    changes = differences(header["config"], outlined.config.tables())
    changes += differences(header.get("finetuned"), job.notes.get("finetuned"), "finetuned")
    free = (*FREE_ON_RESUME, "finetuned.from")  # The first run may have moved.
    changes = [change for change in changes if change.split()[0] not in free]
    origin = header["store"]
    if store.fingerprint() != origin["fingerprint"]:
        changes = [
            f"the store was {origin['path']} with {origin['n_trials']} trials, and {store.path} "
            f"with {len(store)} holds other data"
        ]
    old, new = (files.digest(sorted(s.items())) for s in (runs.read_split(path), outlined.split))
    if not changes and old != new:
        changes = ["the split holds other trials"]
    if changes:
        raise MegjaxError(
            f"Cannot resume {path}: {'; '.join(changes)}. Undo that, or train to a new folder."
        )
