"""A finished study: its runs, and their scores gathered into comparisons."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from megjax import files, outputs
from megjax.errors import MegjaxError, check_choice, wrong_object
from megjax.files import PathLike
from megjax.interpret.permutation.of_runs import importance_name
from megjax.interpret.permutation.pooling import importance_over_runs
from megjax.interpret.permutation.result import Importance
from megjax.interpret.runs import keep
from megjax.models.subjects import with_subjects
from megjax.references import cited_in
from megjax.runs.folder import is_finished, read_header
from megjax.runs.run import Run, load_run
from megjax.runs.saving import save_folder
from megjax.stats.scores import find_score
from megjax.store import records
from megjax.studies.comparison import Comparison
from megjax.studies.description import describe_study
from megjax.studies.header import changes_to_runs, read_study_header
from megjax.studies.moving import mend_origins
from megjax.studies.outcomes import Predictions, outcomes_of, task_of
from megjax.summaries import selection_text, summary_html, table_text
from megjax.training.spec import check_module

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUN_KEYS = ["model", "subset", "fold", "subject", "fraction"]


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """A finished study. Make one with `megjax.study`, or open one with `megjax.load_study`.

    Attributes
    ----------
    path : Path
        Its folder. If `megjax.study` was given none, it is temporary, and `save` keeps the study.
    header : dict
        The contents of its study.json, with the resolved settings under "config".
    modules : dict
        Your own Flax modules by name, if the study was given any.

    Examples
    --------
    >>> study = megjax.study(store, "linear", "study", {"study.folds": 2, "train.epochs": 2})
    >>> study.runs["fold"].tolist()
    ['fold1', 'fold2']
    >>> study.by_subject.columns.tolist()
    ['on', 'model', 'subject', 'accuracy']
    """

    path: Path
    header: dict[str, Any]
    modules: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Holding it keeps a temporary folder from being removed.
        vars(self)["_temporary"] = outputs.temporary_folder(self.path)

    def __repr__(self) -> str:
        title = f"{self._title}: {len(self.header['runs'])} runs"
        notes = [f"Warning: {message}" for message in self.warnings]
        chosen = [f"Settings that each fold chose\n{table_text(self.choices)}"] * bool(
            len(self.choices)
        )
        return "\n\n".join([title, *map(repr, self.comparisons.values()), *chosen, *notes])

    def _repr_html_(self) -> str:
        facts = {
            "Selected": selection_text(self._selected),
            "Runs": len(self.header["runs"]),
            "Protocol": self.header.get("splitter") or self._settings["protocol"],
        }
        is_optimistic = any(one.is_optimistic for one in self.comparisons.values())
        note = ", on trials that also helped to choose the models" * is_optimistic
        over_subjects = ["subject_mean", "subject_low", "subject_high"]
        tables = {
            f"Scores with 95% intervals{note}": self.summary.drop(
                columns=over_subjects, errors="ignore"
            ),
            "Differences, with Holm-corrected p": self.pairs,
            "Settings that each fold chose": self.choices,
        }
        return summary_html(self._title, facts, tables, self.warnings)

    @property
    def is_temporary(self) -> bool:
        """Whether the study lasts only as long as it is in use, unless it is saved."""
        return outputs.temporary_folder(self.path) is not None

    @cached_property
    def score(self) -> str:
        """The name of the score in the tables and figures, which ``study.score`` sets."""
        return find_score(self._settings.get("score"), task_of(self.outcomes)).name

    @cached_property
    def runs(self) -> pd.DataFrame:
        """One row for each run that made predictions.

        It has the run's `path`, `model`, `fold` and `seed`, whether it `diverged`, and whether it
        is `selected`. With ``study.select = "best"`` only the best-validating seed is, and with
        ``study.search`` only the best-validating `choice`.
        """
        runs = pd.DataFrame(self.header["runs"])
        runs["path"] = list(map(self._current_path().joinpath, runs["path"]))
        runs = runs[[(folder / "outputs.npz").exists() for folder in runs["path"]]]
        runs["diverged"] = [read_header(folder).get("diverged", False) for folder in runs["path"]]
        runs["selected"] = True
        keeps_seeds = self._settings["select"] == "all"
        if self._settings.get("search") or not keeps_seeds:
            costs = pd.DataFrame(map(self._validation_costs, runs["path"]), runs.index)
            ranked = costs.sort_values(list(costs), kind="stable")
            runs["selected"] = ~runs.loc[ranked.index].duplicated(
                _RUN_KEYS + ["seed"] * keeps_seeds
            )
        return runs

    @property
    def choices(self) -> pd.DataFrame:
        """The settings that each fold chose, with one column for each key of ``study.search``."""
        if "choice" not in self.runs:
            return pd.DataFrame()
        runs = self.runs[self.runs["selected"]].reset_index(drop=True)
        keys = runs[[*_RUN_KEYS, "seed"]].replace("", None).dropna(axis=1, how="all")
        return keys.join(pd.DataFrame(list(runs["choice"])))

    @property
    def warnings(self) -> list[str]:
        """The warnings given while planning, and one for each model whose loss turned NaN."""
        counts = self.runs.groupby("model", sort=False)["diverged"].agg(["sum", "size"])
        return self.header["warnings"] + [
            f"The loss became NaN in {diverged} of {model}'s {total} runs, which are scored at "
            "their best training epoch before it. Lower its train.learning_rate."
            for model, diverged, total in counts[counts["sum"] > 0].itertuples()
        ]

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """Every selected run's scored trials. Validation counts only where there is no other."""
        self._current_path()
        tables = []
        for run in self.runs[self.runs["selected"]].to_dict("records"):
            table = outcomes_of(run["path"], read_header(run["path"])["classes"])
            facts = {key: run[key] for key in ("model", "subset", "fraction", "seed")}
            tables.append(table.assign(**facts))
        outcomes = pd.concat(tables, ignore_index=True)
        if not self.runs["selected"].all():  # The validation trials chose among the runs.
            outcomes["optimistic"] = outcomes["set"] == "validation"
        is_tested = outcomes["set"] != "validation"
        return outcomes[is_tested] if is_tested.any() else outcomes

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """A `Comparison` for each test set, subset and share of a new subject, by its title."""
        comparisons = {}
        groups = self.outcomes.groupby(["subset", "fraction", "set"], sort=False, dropna=False)
        for (subset, fraction, name), own in groups:
            share = "" if pd.isna(fraction) else f"{fraction:.0%} of the new subject"
            title = ", ".join(filter(None, [subset, share, name]))
            comparisons[title] = Comparison(title, own, self.score)
        return comparisons

    @property
    def summary(self) -> pd.DataFrame:
        """Each model's score, intervals and test against chance, as in `Comparison.summary`."""
        table, counts = self._joined("summary"), self.runs.groupby("model")["diverged"].sum()
        return table.assign(diverged_runs=table["model"].map(counts)) if counts.any() else table

    @property
    def pairs(self) -> pd.DataFrame:
        """The difference of each pair of models and its tests, as in `Comparison.pairs`."""
        return self._joined("pairs")

    @property
    def by_subject(self) -> pd.DataFrame:
        """Each model's score in each subject, with one row for each."""
        tables = {name: one.by_subject.stack() for name, one in self.comparisons.items()}
        return pd.concat(tables, names=["on"]).rename(self.score).reset_index()

    def describe(self) -> dict[str, Any]:
        """Return the number of `runs`, the `comparisons`, `warnings` and `methods`, for JSON."""
        self._current_path()
        methods = describe_study(self)
        comparisons = [comparison.to_dict() for comparison in self.comparisons.values()]
        return {
            "path": str(self.path),
            **({"selected": self._selected} if self._selected else {}),
            "runs": len(self.header["runs"]),
            "comparisons": comparisons,
            "choices": self.choices.to_dict("records"),
            "warnings": self.warnings,
            "methods": methods,
            "references": cited_in(*methods.values()),
        }

    def plot(
        self, kind: str = "scores", *, on: str | None = None, axes: Any = None, **style: Any
    ) -> "Figure":
        """Draw one of the study's figures.

        Parameters
        ----------
        kind : "scores" | "subjects" | "confusion" | "predictions" | "training"
            "scores" (the default) is each model's score beside chance, with the differences
            between models, or for the protocol "new-subject" the score against the share of the
            subject's trials. "subjects" is each subject's score. "confusion" is for classes and
            "predictions" for regression. "training" is the learning curves of the networks.
        on : str | None
            One of `comparisons`, where the study has several test sets or subsets. By default
            the last.
        axes : matplotlib Axes | list of Axes | None
            Where to draw, with one for each panel. For "scores" the first alone is enough. By
            default a new figure is made.
        **style
            ``color``, ``xlim`` and ``ylim`` for points and curves; ``cmap``, ``vlim`` and
            ``colorbar`` for matrices; ``title`` and ``show``. They are named as in MNE.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> study = megjax.study(store, "lda", overrides={"study.folds": 2})
        >>> figure = study.plot("subjects")
        """
        from megjax.studies.study_plots import plot_study

        self._current_path()
        return plot_study(self, kind, on, axes, style)

    def save(self, path: PathLike, *, overwrite: bool = False) -> "Study":
        """Copy the study to a folder, with its runs, tables, figures and maps.

        Trials that were given in memory go with it, so that it can be analysed later.

        Parameters
        ----------
        path : path
            A new folder.
        overwrite : bool, default False
            Replace the study at `path`, once the copy is complete.

        Returns
        -------
        Study
            The saved study. Maps that are made of it from now on are kept in its folder.

        Examples
        --------
        >>> study = megjax.study(all_epochs, "lda", overrides={"study.folds": 2})
        >>> study.save("studies/kept").path.name
        'kept'
        """
        store = records.find_store(self.header["store"], self._current_path())
        saved = save_folder(self.path, store, path, outputs.STUDY, overwrite)
        mend_origins(saved, self.path, saved)
        return load_study(saved, self.modules)

    def importance(
        self,
        over: str = "time",
        *,
        model: str | None = None,
        subset: str | None = None,
        save: bool = True,
        **options: Any,
    ) -> Importance:
        """Map importance over all folds together, so that every tested trial counts.

        Parameters
        ----------
        over : str
            What is shuffled, as in `megjax.importance`. By default "time".
        model, subset : str | None
            Which model and which subset. Each is needed only if the study has several.
        save : bool
            Keep the map in the study's folder, so that its report shows it. By default True.
        **options
            The other arguments of `megjax.importance`.

        Returns
        -------
        Importance
        """
        runs = self.runs[self.runs["selected"]]
        choices = {"model": model, "subset": subset}
        for column, wanted in choices.items():
            present = list(runs[column].unique())
            if wanted is None and len(present) > 1:
                raise MegjaxError(f"This study has the {column}s {present}. Choose with {column}=.")
            choices[column] = present[0] if wanted is None else wanted
            check_choice(column, choices[column], present)
            runs = runs[runs[column] == choices[column]]
        if runs["fraction"].notna().any():
            runs = runs[runs["fraction"] == runs["fraction"].max()]
        result = importance_over_runs(
            [self.load_run(path) for path in runs["path"]], over, **options
        )
        result = replace(result, settings=result.settings | choices)
        if save:
            keep(self.path, result, importance_name(result))
        return result

    def load_run(self, path: PathLike) -> Run:
        """Open one of `runs`, with the user's own module if it was trained with one."""
        self._current_path()
        path = files.absolute(path, 'a path from study.runs["path"]')
        if not (self.runs["path"] == path).any():
            raise MegjaxError(f'{path} is not a run of this study. See study.runs["path"].')
        row = self.runs[self.runs["path"] == path].iloc[0]
        variants = self.header["config"]["study"]["models"]
        module = self.modules.get(variants[row["model"]].get("finetune", row["model"]))
        return load_run(path, with_subjects(module, len(read_header(path)["subjects"])))

    def _current_path(self) -> Path:
        """The study's folder, unless a study with other runs has taken its place there."""
        found = read_study_header(self.path)
        if found != self.header and changes_to_runs(self.header, found, self._settings["models"]):
            raise MegjaxError(
                f"{self.path} has been overwritten with another study since this one was loaded. "
                "Load it again with megjax.load_study."
            )
        return self.path

    @property
    def _title(self) -> str:
        return "Study (keep it with study.save)" if self.is_temporary else f"Study {self.path}"

    @property
    def _selected(self) -> list[dict[str, Any]]:
        """What `Store.select` was asked for, if the study is of a view."""
        return list(self.header["store"].get("view", {}).get("selected", ()))

    @property
    def _settings(self) -> dict[str, Any]:
        return dict(self.header["config"]["study"])

    def _validation_costs(self, folder: Path) -> tuple[float, float]:
        """What ranks a run among its seeds, lowest first: its score, and then its loss."""
        metrics = files.read_json(folder / "metrics.json")
        if "validation" not in metrics:
            return np.nan, np.nan
        outcomes = outcomes_of(folder, read_header(folder)["classes"])
        score = find_score(self._settings.get("score"), task_of(outcomes))
        value = Predictions.of(outcomes[outcomes["set"] == "validation"], score).value()
        return -score.sign * value, metrics["validation"]["loss"]

    def _joined(self, table: str) -> pd.DataFrame:
        parts = {name: getattr(comparison, table) for name, comparison in self.comparisons.items()}
        return pd.concat(parts, names=["on", None]).reset_index("on").reset_index(drop=True)


def own_modules(model: Any) -> dict[str, Any]:
    """The `model` argument of `study`, by name. A lone module goes by its class's."""
    if model is None:
        return {}
    modules = dict(model) if isinstance(model, Mapping) else {type(model).__name__: model}
    for name, module in modules.items():
        if not isinstance(name, str):
            raise wrong_object("each module in model= to have a name", name)
        check_module(module)
    return modules


def load_study(path: PathLike | Study, model: Any = None) -> Study:
    """Open a finished study.

    Parameters
    ----------
    path : path | Study
        The folder that `megjax.study` wrote. A `Study` is returned as it is.
    model : flax Module | dict | None
        Your own modules, as they were given to `megjax.study`. Only maps need them.

    Returns
    -------
    Study

    Examples
    --------
    >>> _ = megjax.study(store, "linear", "study", {"study.folds": 2, "train.epochs": 2})
    >>> megjax.load_study("study").summary["n_trials"].tolist()
    [180]
    """
    if isinstance(path, Study):
        return path
    if not isinstance(path, str | os.PathLike):
        raise wrong_object("a study or its folder", path, "megjax.study makes a study.")
    folder = files.absolute(path)
    header = read_study_header(folder)
    if left := sum(not is_finished(folder / run["path"]) for run in header["runs"]):
        raise MegjaxError(f"{path} has {left} runs left to train. Run it again with --resume.")
    return Study(folder, header, own_modules(model))
