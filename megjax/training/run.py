"""A run's folder: writing it, and opening it again."""

import os
import platform
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
import tomli_w

import megjax
from megjax import files
from megjax.data.classes import label_array
from megjax.data.layout import Layout
from megjax.data.scaling import Scaler
from megjax.data.splits import Split
from megjax.data.store import Store, open_store
from megjax.errors import MegjaxError, warn
from megjax.files import PathLike
from megjax.models.registry import build_model
from megjax.summaries import as_html, run_text
from megjax.training import devices
from megjax.training.checkpoints import Checkpoints
from megjax.training.config import Config
from megjax.training.plan import Plan
from megjax.training.predictor import Predictor
from megjax.training.scoring import Scored, score_split

FORMAT_VERSION = 1
_PACKAGES = ("jax", "flax", "optax", "orbax-checkpoint", "mne", "numpy", "scipy")


@dataclass(frozen=True, repr=False, eq=False)
class Run(Predictor):
    """A trained model in its folder. Make one with `train`, or open one with `load_run`.

    Attributes
    ----------
    path : Path
    model : flax.linen.Module
    variables : dict
        The weights of the best epoch.
    classes, subjects : list
    config : Config
    metrics : dict
        Scores by held-out set. "validation" also chose the epoch, and so is optimistic.
    history : DataFrame
        One row an epoch.
    split : dict of str to ndarray
        The store's trial numbers, by set.
    predictions : DataFrame
        One row a held-out trial.
    """

    path: Path
    config: Config
    metrics: dict[str, Any]
    history: pd.DataFrame
    best_epoch: int
    header: dict[str, Any]

    def __repr__(self) -> str:
        score = "accuracy" if self.is_classifier else "loss"
        scores = "".join(f", {name} {score} {row[score]:.3f}" for name, row in self.metrics.items())
        return f"<Run {self.path.name}: {self.config.model['name']}{scores}>"

    def _repr_html_(self) -> str:
        return as_html(run_text(self.describe()))

    @cached_property
    def split(self) -> Split:
        return read_split(self.path)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        self.require_classifier()
        saved = files.read_arrays(self.path / "outputs.npz")
        trials = pd.DataFrame({name: saved[name] for name in ("subject", "session")})
        table = self.tabulate(
            trials.assign(label=label_array(self.classes)[saved["label"]]), saved["logits"]
        )
        table.insert(0, "trial", saved["trial"])
        table.insert(0, "set", saved["set"])
        return table

    def was_trained_on(self, store: Store) -> bool:
        origin = self.header["store"]
        return bool(store.fingerprint(origin["n_trials"]) == origin["fingerprint"])

    def find_store(self) -> Store | None:
        """The store that the run was trained on, if it has stayed or moved with the run."""
        origin = self.header["store"]
        for folder in (self.path / origin["relative_path"], Path(origin["path"])):
            if (folder / "zarr.json").is_file() and self.was_trained_on(
                store := open_store(folder)
            ):
                return store
        return None

    def own_store(self, given: PathLike | Store | None = None) -> Store:
        store = self.find_store() if given is None else open_store(given)
        if store is None:
            raise MegjaxError(
                f"The run's store is no longer at {self.header['store']['path']}, or has changed. "
                "Say where it is with store= (--store)."
            )
        if not self.was_trained_on(store):
            raise MegjaxError(f"{store.path} is not the store that {self.path} was trained on.")
        return store

    def describe(self) -> dict[str, Any]:
        """What `megjax info` prints."""
        return {
            "path": str(self.path),
            "model": self.config.model["name"],
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(self.variables["params"])),
            "store": self.header["store"]["path"],
            "subjects": self.subjects,
            "classes": self.classes,
            "split": {name: len(rows) for name, rows in self.split.items()},
            "epochs": len(self.history),
            "best_epoch": self.best_epoch,
            "metrics": self.metrics,
            "warnings": self.header["warnings"],
            "config": self.config.tables(),
            "versions": self.header["versions"],
        }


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
            "trained_digests": store.digests(plan.split["train"]),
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
    path: Path, plan: Plan, trained: Predictor, notes: dict[str, Any], mesh: Any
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
        files.write_json(path / "metrics.json", {k: part.metrics() for k, part in scored.items()})
        files.remove(path / "checkpoints")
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


def is_finished(path: Path) -> bool:
    return (path / "metrics.json").is_file()


def read_header(path: Path) -> dict[str, Any]:
    if not (path / "run.json").is_file():
        state = "is not a megjax run" if path.exists() else "does not exist"
        raise MegjaxError(f"{path} {state}. Make a run with `megjax train`.")
    header = files.read_json(path / "run.json")
    files.check_format(header, "run", FORMAT_VERSION, path)
    return dict(header)


def read_split(path: Path) -> Split:
    return {
        name: np.array(rows, int) for name, rows in files.read_json(path / "split.json").items()
    }


def read_scaler(path: Path, config: Config, layout: Layout) -> Scaler:
    return Scaler.from_arrays(config.scale, layout, **files.read_arrays(path / "scaler.npz"))


def load_run(path: PathLike | Run, model: nn.Module | None = None) -> Run:
    """Open a finished run.

    Parameters
    ----------
    path : path
    model : flax.linen.Module | None
        Your own module, if the run was trained with one. A run never imports code.
    """
    if isinstance(path, Run):
        return path
    folder = files.absolute(path)
    header = read_header(folder)
    if not is_finished(folder):
        raise MegjaxError(f"{path} has not finished training. Train again with --resume.")
    config, layout = Config.parse(header["config"]), Layout.from_json(header["layout"])
    if header["own_model"] and model is None:
        raise MegjaxError(
            f"{path} was trained with your own module {config.model['name']}. Pass it again, as "
            "in megjax.load_run(path, model=module)."
        )
    with closing(Checkpoints(folder / "weights", read_only=True)) as weights:
        variables, notes = weights.latest()
    if notes["diverged"]:
        warn(f"The training of {path} ended when its loss became NaN. This is its best epoch.")
    return Run(
        model=model
        or build_model(
            config.model,
            n_classes=len(header["classes"]),
            n_subjects=len(header["subjects"]),
            sfreq=layout.sfreq / config.scale.decimate,
        ),
        variables=variables,
        scaler=read_scaler(folder, config, layout),
        layout=layout,
        classes=header["classes"],
        subjects=header["subjects"],
        batch_size=config.train.batch_size,
        path=folder,
        config=config,
        metrics=files.read_json(folder / "metrics.json"),
        history=pd.DataFrame(notes["history"]),
        best_epoch=notes["best_epoch"],
        header=header,
    )
