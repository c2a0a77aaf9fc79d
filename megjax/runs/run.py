"""A trained run, and opening its folder."""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import pandas as pd

from megjax import files
from megjax.errors import MegjaxError, warn
from megjax.files import PathLike
from megjax.ingest.conform import align_store
from megjax.inputs.scaling import Scaler
from megjax.inputs.splits import Split
from megjax.models.registry import build_model
from megjax.models.static import as_static, describe_fields
from megjax.runs.checkpoints import Checkpoints
from megjax.settings import differences
from megjax.store.classes import label_array
from megjax.store.layout import Layout
from megjax.store.reader import Store, TrialSource, is_store, open_store
from megjax.summaries import as_html, run_text
from megjax.training.config import Config
from megjax.training.predictor import Predictor

FORMAT_VERSION = 1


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
        saved = read_outputs(self.path)
        trials = pd.DataFrame({name: saved[name] for name in ("subject", "session")})
        labels = label_array(self.classes)[saved["label"]]
        table = self.tabulate(trials.assign(label=labels), saved["logits"])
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
            if is_store(folder) and self.was_trained_on(store := open_store(folder)):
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

    def own_trials(self, given: PathLike | Store | None = None) -> TrialSource:
        """The run's store in the run's order of channels, which a fine-tuned run inherits."""
        return align_store(self.own_store(given), self.layout)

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


def is_finished(path: Path) -> bool:
    return (path / "metrics.json").is_file()


def read_header(path: Path) -> dict[str, Any]:
    if not (path / "run.json").is_file():
        state = "is not a megjax run" if path.exists() else "does not exist"
        raise MegjaxError(f"{path} {state}. Make a run with `megjax train`.")
    header = files.read_json(path / "run.json")
    files.check_format(header, "run", FORMAT_VERSION, path)
    return dict(header)


def read_outputs(path: Path) -> dict[str, np.ndarray]:
    if not is_finished(path) or not (path / "outputs.npz").exists():
        raise MegjaxError(f"{path} has no predictions: it is unfinished, or held no trials out.")
    return files.read_arrays(path / "outputs.npz")


def read_split(path: Path) -> Split:
    saved = files.read_json(path / "split.json")
    return {name: np.array(rows, int) for name, rows in saved.items()}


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
    if model is None:
        sizes = len(header["classes"]), len(header["subjects"])
        model = build_model(config.model, *sizes, layout.sfreq / config.scale.decimate)
    elif header["own_model"]:
        for change in differences(config.model["fields"], describe_fields(model)):
            warn(f"This is not the module that {path} was trained with: {change}.")
    return Run(
        model=as_static(model),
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
