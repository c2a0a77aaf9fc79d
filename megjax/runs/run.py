"""A trained run, and opening its folder."""

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pandas as pd
from flax.traverse_util import unflatten_dict

from megjax import files, outputs
from megjax.errors import MegjaxError, warn, wrong_object
from megjax.files import PathLike
from megjax.ingest.stores import align_store
from megjax.inputs.scaling import Scaler
from megjax.inputs.splits import Split
from megjax.models.static import as_static, describe_fields
from megjax.runs import folder, overlap
from megjax.runs.description import describe_run
from megjax.runs.saving import save_folder
from megjax.settings import differences
from megjax.store import records
from megjax.store.layout import Layout
from megjax.store.reader import Store, TrialSource, is_store, open_store
from megjax.summaries import run_html
from megjax.training.config import Config
from megjax.training.objectives import objective_type
from megjax.training.predictor import FitLog, Predictor
from megjax.training.spec import assemble, check_module


@dataclass(frozen=True, repr=False, eq=False)
class Run(Predictor):
    """A trained model in its folder. Make one with `train`, or open one with `load_run`.

    Attributes
    ----------
    path : Path
        The run's folder. If `train` was given none, it is temporary, and `save` keeps the run.
    model : flax.linen.Module
        The model, which takes scaled trials and subject indices.
    variables : dict
        Its fitted variables: those of the best training epoch, or of the refit if there was one.
    classes : list
        The labels, in the order of the columns of `predict_proba`, or a regression's targets.
    subjects : list of str
        The subjects that it was trained on.
    times : ndarray, shape (n_times,)
        The times that the model sees, in seconds.
    config : Config
        Every setting, with the defaults filled in.
    metrics : dict
        The scores of each held-out set. Those of "validation" are marked as ``optimistic`` if its
        trials chose the training epoch or weighed the candidates. After a refit they are the
        first fit's, which was not trained on them.
    history : DataFrame
        The scores of each training epoch, for each member if the model has several.
    candidates : DataFrame
        Each model that was tried: its `name`, its `weight`, and the settings that it chose.
    split : dict of str to ndarray
        The trial numbers in each set, as the store or the view that it was trained on has them.
    predictions : DataFrame
        One row for each held-out trial, as `predict_table` gives it.
    """

    path: Path
    metrics: dict[str, Any]
    header: dict[str, Any]
    split: Split
    _identity: str | None
    # Holding it keeps a temporary folder from being removed.
    _temporary: outputs.TemporaryFolder | None

    def __repr__(self) -> str:
        score = self.objective.headline_score
        scores = "".join(
            f", {name} {score} {row[score] or 0:.3f}" for name, row in self.metrics.items()
        )
        return f"<Run {self.path.name}: {self.config.model['name']}{scores}>"

    def _repr_html_(self) -> str:
        return run_html(self.describe(), self.is_temporary)

    @cached_property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.log.history)

    @property
    def best_epoch(self) -> int:
        return self.log.best_epoch

    @property
    def candidates(self) -> pd.DataFrame:
        return pd.DataFrame(self.log.candidates)

    @property
    def is_temporary(self) -> bool:
        """Whether the run lasts only as long as it is in use, unless it is saved."""
        return self._temporary is not None

    @cached_property
    def predictions(self) -> pd.DataFrame:
        self.objective.require_predictions()
        saved = folder.read_outputs(self.current_path())
        trials = pd.DataFrame({name: saved[name] for name in ("subject", "session")})
        table = self.held_out_table(trials, saved["label"], saved["logits"])
        table.insert(0, "trial", saved["trial"])
        table.insert(0, "set", saved["set"])
        return table

    def for_set(self, name: str) -> "Run":
        """The run with the weights that may be scored and mapped on this set."""
        fitted = super().for_set(name)
        return replace(self, **_fields_of(fitted))

    def current_path(self) -> Path:
        """The run's folder, unless another run has taken its place there."""
        if folder.identity(self.path) not in (None, self._identity):
            raise MegjaxError(
                f"{self.path} has been overwritten with another run since this one was loaded. "
                "Load it again with megjax.load_run."
            )
        return self.path

    def save(self, path: PathLike, *, overwrite: bool = False) -> "Run":
        """Copy the run to a folder, with the maps that have been kept with it.

        Trials that were given in memory go with it, so that it can be analysed later.

        Parameters
        ----------
        path : path
            A new folder.
        overwrite : bool, default False
            Replace the run at `path`, once the copy is complete.

        Returns
        -------
        Run
            The saved run. Maps that are made of it from now on are kept in its folder.

        Examples
        --------
        >>> megjax.train(all_epochs, "lda").save("runs/kept").path.name
        'kept'
        """
        saved = save_folder(self.current_path(), self.find_store(), path, outputs.RUN, overwrite)
        return replace(self, **_folder_fields(saved, folder.read_header(saved)))

    def was_trained_on(self, store: Store) -> bool:
        """Whether `store` is the run's own, or any view of it. Its trial numbers may differ."""
        return records.is_of_same_store(self.header["store"], store)

    def split_in(self, store: Store) -> Split:
        """The run's sets as far as `store` holds them, in its trial numbers."""
        return overlap.split_in(self.header["store"], self.split, store)

    def has_learned(self, store: Store) -> np.ndarray:
        """A mask of the store's trials that this run, or one that it began as, was fitted to."""
        return overlap.was_trained(self.header["store"], self.split, store)

    def would_inflate(self, store: Store, held_out: np.ndarray) -> bool:
        """Whether a run that starts from this one would be scored on trials that it has learned."""
        # Where validation trials are held out again, the start is the fit that never saw them.
        rest = np.setdiff1d(held_out, self.split_in(store).get("validation", []))
        return bool(self.has_learned(store)[rest].any())

    def is_own_store(self, data: Any) -> bool:
        return is_store(data) and self.was_trained_on(open_store(data))

    def find_store(self) -> Store | None:
        """The store or view that the run was trained on, if it has stayed or moved with the run."""
        return records.find_store(self.header["store"], self.path)

    def own_store(self, given: PathLike | Store | None = None) -> Store:
        return records.own_store(self.header["store"], self.path, given)

    def own_trials(self, given: PathLike | Store | None = None) -> TrialSource:
        """The run's store in the run's order of channels, which a fine-tuned run inherits."""
        return align_store(self.own_store(given), self.layout)

    def describe(self) -> dict[str, Any]:
        """Summarise the run.

        Returns
        -------
        dict
            What ``megjax info --json`` prints: the model and its size, the data, the split, the
            scores, the warnings, the config, and the methods in words.
        """
        return describe_run(self.current_path())


def _fields_of(predictor: Predictor) -> dict[str, Any]:
    return {field.name: getattr(predictor, field.name) for field in fields(Predictor)}


def _folder_fields(path: Path, header: dict[str, Any]) -> dict[str, Any]:
    return {
        "path": path,
        "header": header,
        "metrics": files.read_json(path / "metrics.json"),
        "split": folder.read_split(path),
        "_identity": folder.identity(path),
        "_temporary": outputs.temporary_folder(path),
    }


def read_scaler(path: Path, config: Config, layout: Layout) -> Scaler:
    return Scaler.from_arrays(config.scale, layout, **files.read_arrays(path / "scaler.npz"))


def estimator_in(given: Any) -> Any:
    """The `Classifier` or `Regressor` that this is, or that a search has found best, if any."""
    estimator = getattr(given, "best_estimator_", given)
    if hasattr(estimator, "named_steps"):
        raise MegjaxError(
            "A pipeline changes the trials before its model sees them. Give its last step, "
            "pipeline[-1], whose maps are of those changed trials."
        )
    is_ours = hasattr(estimator, "to_run") and not isinstance(estimator, type)
    return estimator if is_ours else None


def load_run(path: PathLike | Run, model: nn.Module | None = None) -> Run:
    """Open a finished run.

    Parameters
    ----------
    path : path | Run | Classifier | Regressor
        The folder that `train` or `finetune` wrote. A run is returned as it is, and a fitted
        estimator as a temporary run, so that these go wherever a run goes.
    model : flax.linen.Module | None, default None
        Your own module, if the run was trained with one. A run never imports code.

    Returns
    -------
    Run
        The run, which needs no store to predict.

    Examples
    --------
    >>> megjax.load_run(run.path).classes
    ['left', 'right']
    """
    if isinstance(path, Run):
        path.current_path()
        return path
    if (estimator := estimator_in(path)) is not None:
        return load_run(estimator.to_run())
    if not isinstance(path, str | os.PathLike):
        raise wrong_object("a run or its folder", path, "megjax.train makes a run.")
    if model is not None:
        check_module(model)
    place = files.absolute(path)
    header = folder.read_header(place)
    folder.check_finished(place)
    described = header["config"]["model"]
    if header["own_model"] and model is None:
        raise MegjaxError(
            f"{path} was trained with your own module {described['name']}. Pass it again, as in "
            "megjax.load_run(path, model=module)."
        )
    if header["own_model"] and model is not None:
        changes = differences(described["fields"], describe_fields(model))
        is_tuned = "finetuned" in header  # Then it has one subject, whatever it is built with.
        for change in (one for one in changes if not (is_tuned and one.key == "n_subjects")):
            warn(f"This is not the module that {path} was trained with: {change}.")
    fitted = _read_predictor(place, header, None if model is None else as_static(model))
    if fitted.log.diverged:
        warn(
            f"The training of {path} ended when its loss became NaN. These are the weights of its "
            "best training epoch."
        )
    return Run(**_fields_of(fitted), **_folder_fields(place, header))


def _read_predictor(path: Path, header: dict[str, Any], own: nn.Module | None) -> Predictor:
    config, layout = Config.parse(header["config"]), Layout.from_json(header["layout"])
    weights, facts = folder.read_fit(path, header)
    # NumPy's files do not know bfloat16, and keep it as plain bytes.
    weights = {
        k: w.view(jnp.bfloat16) if w.dtype == np.dtype("V2") else w for k, w in weights.items()
    }
    log, sizes = FitLog(**facts["log"]), (len(header["classes"]), len(facts["subjects"]))
    model = assemble(config, *sizes, layout.sfreq, own, "finetuned" in header, log.weights)
    earlier = path / folder.BEFORE_REFIT
    return Predictor(
        model=model,
        variables={"params": {}} | unflatten_dict(weights, sep="/"),
        scaler=read_scaler(path, config, layout),
        layout=layout,
        config=config,
        objective=objective_type(model, config.train)(
            tuple(header["classes"]), **header.get("objective", {})
        ),
        subjects=facts["subjects"],
        recordings=facts["recordings"],
        log=log,
        before_refit=_read_predictor(earlier, header, own) if facts.get("before_refit") else None,
    )
