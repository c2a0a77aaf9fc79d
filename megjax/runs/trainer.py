"""`train`: from a store and a config to a run on disk."""

import threading
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
from jax.sharding import Mesh

from megjax import devices, files
from megjax.devices.cluster import explaining_lost_peers
from megjax.devices.signals import saving_between_calls
from megjax.errors import MegjaxError, recorded_warnings, warn
from megjax.files import PathLike
from megjax.inputs.scaling import Scaler
from megjax.runs import folder
from megjax.runs.checkpoints import Checkpoints
from megjax.runs.resuming import check_same_run
from megjax.runs.run import Run, load_run, read_scaler
from megjax.runs.writer import create_run, finish_run, first_fit_folder
from megjax.store.reader import Store, open_store
from megjax.training.config import ConfigLike, load_config
from megjax.training.fitting import Fit, divergence, fit_all
from megjax.training.predictor import Predictor
from megjax.training.spec import RunSpec, specify
from megjax.training.starting import fresh_start, tuning_start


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
    """Fit a decoder on all devices, score it on the held-out trials, and save it as a run.

    Parameters
    ----------
    store : Store | path
        The prepared trials.
    config : str | path | dict
        The name of a built-in config, a TOML file, or its tables. Start with "auto".
    out : path
        A new folder for the run.
    overrides : dict | None, default None
        Settings by dotted key, such as ``{"train.epochs": 20}``, which replace the config's.
    resume : bool, default False
        Go on from the last checkpoint in `out`, if there is one.
    split : dict | None, default None
        The trial numbers of each set, in place of the config's split: "train", optionally
        "validation", and test sets under any other names.
    model : flax.linen.Module | None, default None
        Your own module, in place of the config's. It takes (trials, channels, times), and
        `subject` and `train` if it declares them, and returns logits.

    Returns
    -------
    Run
        The trained run, with its scores in ``run.metrics``.

    Examples
    --------
    >>> run = megjax.train(store, "lda", "runs/lda", {"split.test": 0.2})
    >>> run.metrics["test"]["accuracy"] > 0.9
    True
    """
    store = open_store(store)
    path = files.absolute(out) if resume else files.new_path(out)
    version = folder.started_in(folder.read_header(path)) if path.exists() else None
    spec = specify(store, load_config(config, overrides, version), split, model)
    train_runs({path: spec}, store)
    return load_run(path, model)


def train_runs(
    specs: Mapping[Path, RunSpec],
    store: Store,
    mesh: Mesh | None = None,
    stop: threading.Event | None = None,
    may_diverge: bool = False,
) -> None:
    """Start these runs or go on with them. Those that are alike take their steps together.

    With `may_diverge`, the best epoch before a NaN loss will do, so that a study is not held up.
    """
    mesh = mesh or devices.make_mesh()
    with explaining_lost_peers(), ExitStack() as stack:
        fits = {
            path: fit for path, spec in specs.items() if (fit := _open_run(path, spec, store, mesh))
        }
        checkpoints = {}
        for path, fit in fits.items():
            if devices.is_primary():
                stack.enter_context(files.sole_writer(path))
            checkpoints[path] = stack.enter_context(Checkpoints(path / "checkpoints"))
            (has_saved,) = devices.in_any_process(mesh, (path / "checkpoints").exists())
            if has_saved and (snapshot := checkpoints[path].latest_intact()):
                fit.restore(*snapshot)

        def save() -> None:
            for path, fit in fits.items():
                if fit.step and (snapshot := fit.snapshot()):
                    checkpoints[path].save(fit.step, snapshot, in_background=stop is None)

        seconds = min(spec.config.train.checkpoint_seconds for spec in specs.values())
        with saving_between_calls(save, seconds, mesh, stop) as between_calls:
            fitted = dict(zip(fits, fit_all([*fits.values()], mesh, between_calls), strict=True))
        for path, predictor in fitted.items():
            checkpoints[path].close()
            if predictor.log.is_usable:
                finish_run(path, specs[path], predictor, mesh)
    for path, predictor in fitted.items():
        if not predictor.log.is_usable and devices.is_primary():
            files.remove(path)
    for path, predictor in fitted.items():
        if not predictor.log.is_usable:
            raise MegjaxError(f"{path}: {divergence(predictor.log)}")
        if predictor.log.diverged and not may_diverge:
            raise MegjaxError(
                f"{divergence(predictor.log)} The best epoch before it is saved in {path}."
            )


def _open_run(path: Path, spec: RunSpec, store: Store, mesh: Mesh) -> Fit | None:
    """Create the folder, or check that it holds this very run. None means that it is finished."""
    exists, is_finished = devices.in_any_process(mesh, path.exists(), folder.is_finished(path))
    scaler = None
    if exists:
        check_same_run(path, spec, store)
        scaler = read_scaler(first_fit_folder(path, spec), spec.config, spec.source.layout)
    if is_finished:
        return None
    origin = spec.tuning.parent if spec.tuning else spec.config.model.get("encoder_run")
    earlier = load_run(origin, spec.own_model) if origin else None
    with recorded_warnings() as warned:
        fit = Fit(spec, partial(_start, earlier, store), scaler)
    if not exists and devices.is_primary():
        parent = earlier.header if earlier and spec.tuning else None
        warnings = [*spec.warnings, *warned]
        create_run(files.new_path(path), spec, fit.first_start, store, parent, warnings)
    return fit


def _start(earlier: Run | None, store: Store, spec: RunSpec, scaler: Scaler | None) -> Predictor:
    """The start of a fit. `earlier` is the run to fine-tune, or the autoencoder to take from."""
    if earlier is None:
        return fresh_start(spec, scaler)
    held_out = np.concatenate([[], *(rows for name, rows in spec.split.items() if name != "train")])
    is_same_store = earlier.was_trained_on(store)
    if is_same_store and np.isin(held_out, earlier.split.get("validation", [])).any():
        earlier = earlier.for_set("validation")
    if spec.tuning is not None:
        return tuning_start(spec, earlier, scaler)
    if earlier.objective.predicts:
        raise MegjaxError(
            f"model.encoder_run must be a run of time-autoencoder, and {earlier.path} is not."
        )
    if is_same_store and np.isin(held_out, earlier.split["train"]).any():
        warn("The encoder was trained on trials that are held out here. Give both the same split.")
    return fresh_start(spec, scaler, earlier)
