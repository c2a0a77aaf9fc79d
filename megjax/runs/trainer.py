"""`train`: from a store and a config to a run on disk."""

import threading
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
from jax.sharding import Mesh

from megjax import devices, files, outputs
from megjax.devices.cluster import explaining_lost_peers
from megjax.devices.signals import saving_between_calls
from megjax.errors import MegjaxError, recorded_warnings, warn, wrong_object
from megjax.files import PathLike
from megjax.ingest.stores import as_store, path_of
from megjax.inputs.scaling import Scaler
from megjax.runs import folder
from megjax.runs.checkpoints import Checkpoints
from megjax.runs.resuming import changes_since, check_same_run
from megjax.runs.run import Run, load_run, read_scaler
from megjax.runs.writer import create_run, finish_run, first_fit_folder
from megjax.settings import config_file
from megjax.store.reader import Store
from megjax.training.config import ConfigLike, load_config
from megjax.training.fitting import Fit, divergence, fit_all
from megjax.training.predictor import Predictor
from megjax.training.spec import RunSpec, specify
from megjax.training.starting import fresh_start, tuning_start


def train(
    store: Any,
    config: ConfigLike,
    out: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    *,
    split: Mapping[str, Any] | None = None,
    model: nn.Module | None = None,
    overwrite: bool = False,
    sfreq: float | None = None,
) -> Run:
    """Fit a decoder on all devices, and score it on the held-out trials.

    Parameters
    ----------
    store : Store | path | Epochs | tuple | list | dict
        A store or a view of one, or anything that `prepare` takes: Epochs, ``(X, y)``, or a list
        or a dict of those with one for each subject. Such trials are taken as they are, and are
        kept with the run.
    config : str | path | dict
        The name of a built-in config, a TOML file, or its tables. Start with "auto".
    out : path | None, default None
        A new folder for the run. Without one the run is temporary, and `Run.save` keeps it.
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
    overwrite : bool, default False
        Replace the run in `out`, with all that its folder holds, once the new one is complete.
        Together with `resume`, the same run goes on, and only a different one is replaced.
    sfreq : float | None, default None
        The sampling rate of bare arrays, in hertz. Their first sample is at 0 s.

    Returns
    -------
    Run
        The trained run, with its scores in ``run.metrics``.

    Examples
    --------
    >>> run = megjax.train(store, "lda", "runs/lda", {"split.test": 0.2})
    >>> run.metrics["test"]["accuracy"] > 0.9
    True
    >>> megjax.train(all_epochs, "lda").subjects
    ['01', '02', '03']
    """
    plan = plan_run(store, config, out, overrides, resume, overwrite, split, model, sfreq)
    return train_into(*plan, model)


def plan_run(
    data: Any,
    config: ConfigLike,
    out: PathLike | None,
    overrides: Mapping[str, Any] | None,
    resume: bool,
    overwrite: bool,
    split: Mapping[str, Any] | None = None,
    model: nn.Module | None = None,
    sfreq: float | None = None,
) -> tuple[outputs.Output, RunSpec, Store]:
    """Check all of `train`'s arguments, the quick ones first. Nothing lasting is written."""
    name = Path(config).stem if isinstance(config, str | Path) and model is None else "run"
    claim = partial(claim_run, out, name or "run", overwrite, resume)
    output = claim([])
    goes_on = output.resumes and not output.replaces
    version = folder.started_in(folder.read_header(output.path)) if goes_on else None
    resolved = load_config(config, overrides, version)
    if output.replaces:
        claim([path_of(data), config_file(config), resolved.model.get("encoder_run")])
    store = as_store(data, sfreq)
    return output, specify(store, resolved, split, model), store


def claim_run(
    out: PathLike | None, name: str, overwrite: bool, resume: bool, inputs: list[Any]
) -> outputs.Output:
    if isinstance(out, Mapping):
        raise wrong_object("a folder for the run", out, "Give settings with overrides=.")
    return outputs.claim(
        out, outputs.RUN, overwrite=overwrite, resume=resume, inputs=inputs, name=name
    )


def train_into(output: outputs.Output, spec: RunSpec, store: Store, model: nn.Module | None) -> Run:
    """Train one run, in a new folder, in place of an old one, or from where it stopped."""
    mesh = devices.make_mesh()
    if output.temporary and mesh.is_multi_process:
        raise MegjaxError("A run of several processes needs `out`, a folder that all of them see.")
    building = output.building(
        lambda path: not changes_since(path, spec, store),
        devices.is_primary(mesh),
        partial(devices.wait_for_all, mesh),
    )
    with explaining_lost_peers(), building as path:
        train_runs({path: spec}, store, mesh)
    return load_run(output.path, model)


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
    fits: dict[Path, Fit] = {}
    checkpoints: dict[Path, Checkpoints] = {}

    def save() -> None:
        for path, fit in fits.items():
            if fit.step and (snapshot := fit.snapshot()):
                checkpoints[path].save(fit.step, snapshot)

    seconds = min(spec.config.train.checkpoint_seconds for spec in specs.values())
    with explaining_lost_peers(), ExitStack() as stack:
        with saving_between_calls(save, seconds, mesh, stop) as between_calls:
            for path, spec in specs.items():
                if (fit := _open_run(path, spec, store, mesh)) is None:
                    continue
                if devices.is_primary(mesh):
                    stack.enter_context(files.sole_writer(path))
                fits[path] = fit
                checkpoints[path] = Checkpoints(path / "checkpoints", mesh)
                if snapshot := checkpoints[path].latest_intact():
                    fit.restore(*snapshot)
            fitted = dict(zip(fits, fit_all([*fits.values()], mesh, between_calls), strict=True))
        for path, predictor in fitted.items():
            if predictor.log.is_usable:
                finish_run(path, specs[path], predictor, mesh)
    for path, predictor in fitted.items():
        if not predictor.log.is_usable and devices.is_primary(mesh):
            files.remove(path)
    for path, predictor in fitted.items():
        if not predictor.log.is_usable:
            raise MegjaxError(f"{path}: {divergence(predictor.log)}")
        if predictor.log.diverged and not may_diverge:
            raise MegjaxError(
                f"{divergence(predictor.log)} The best training epoch before it is saved in {path}."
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
        fit = Fit(replace(spec, mesh=mesh), partial(_start, earlier, store), scaler)
    if not exists and devices.is_primary(mesh):
        parent = earlier.header if earlier and spec.tuning else None
        warnings = [*spec.warnings, *warned]
        create_run(files.new_path(path), spec, fit.first_start, store, parent, warnings)
    return fit


def _start(earlier: Run | None, store: Store, spec: RunSpec, scaler: Scaler | None) -> Predictor:
    """The start of a fit. `earlier` is the run to fine-tune, or the autoencoder to take from."""
    if earlier is None:
        return fresh_start(spec, scaler)
    is_held_out = np.zeros(len(store), bool)
    for name in spec.split.keys() - {"train"}:
        is_held_out[spec.split[name]] = True
    if is_held_out[earlier.split_in(store).get("validation", [])].any():
        earlier = earlier.for_set("validation")
    if spec.tuning is not None:
        return tuning_start(spec, earlier, scaler)
    if earlier.objective.predicts:
        raise MegjaxError(
            f"model.encoder_run must be a run of time-autoencoder, and {earlier.path} is not."
        )
    if earlier.would_inflate(store, np.flatnonzero(is_held_out)):
        warn("The encoder was trained on trials that are held out here. Give both the same split.")
    return fresh_start(spec, scaler, earlier)
