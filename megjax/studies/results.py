"""A finished study: its runs, and their scores gathered into comparisons."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from megjax import files
from megjax.errors import MegjaxError, check_choice
from megjax.files import PathLike
from megjax.interpret.permutation.of_runs import importance_name
from megjax.interpret.permutation.pooling import importance_over_runs
from megjax.interpret.permutation.result import Importance
from megjax.interpret.runs import keep
from megjax.models.subjects import with_subjects
from megjax.runs.folder import is_finished, read_header
from megjax.runs.run import Run, load_run
from megjax.studies.comparison import Comparison, outcomes_of
from megjax.summaries import as_html

FORMAT_VERSION = 2
_RUN_KEYS = ["model", "subset", "fold", "subject", "fraction"]


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """Make one with `megjax.study`, or open one with `megjax.load_study`.

    Attributes
    ----------
    path : Path
    runs : DataFrame
        One row a classifier's run: its `path`, `model`, `fold`, `seed`, and whether it is
        `selected`, which with ``select = "best"`` only the best-validating seed is.
    comparisons : dict of str to Comparison
        One for each test set, and for each subset or share of a new subject's trials.
    summary : DataFrame
        Their summaries in one table.
    """

    path: Path
    header: dict[str, Any]
    modules: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        title = f"Study {self.path}: {len(self.header['runs'])} runs"
        notes = [f"Warning: {message}" for message in self.warnings]
        return "\n\n".join([title, *map(repr, self.comparisons.values()), *notes])

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    @cached_property
    def runs(self) -> pd.DataFrame:
        runs = pd.DataFrame(self.header["runs"])
        runs["path"] = [self.path / folder for folder in runs["path"]]
        metrics = [files.read_json(folder / "metrics.json") for folder in runs["path"]]
        runs["diverged"] = [read_header(folder).get("diverged", False) for folder in runs["path"]]
        runs["selected"] = True
        if self.header["config"]["study"]["select"] == "best":
            scores = pd.DataFrame([row.get("validation", {}) for row in metrics])
            scores = scores.reindex(columns=["accuracy", "loss"])
            ranked = scores.sort_values(list(scores), ascending=[False, True], kind="stable")
            runs["selected"] = ~runs.loc[ranked.index].duplicated(_RUN_KEYS)
        return runs[[any("accuracy" in part for part in row.values()) for row in metrics]]

    @property
    def warnings(self) -> list[str]:
        """Those given while planning, and one for each model whose loss turned NaN."""
        counts = self.runs.groupby("model", sort=False)["diverged"].agg(["sum", "size"])
        return self.header["warnings"] + [
            f"The loss became NaN in {diverged} of {model}'s {total} runs, which are scored at "
            "their best epoch before it. Lower its train.learning_rate."
            for model, diverged, total in counts[counts["sum"] > 0].itertuples()
        ]

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """Every selected run's scored trials. Validation counts only where there is no other."""
        tables = []
        for run in self.runs[self.runs["selected"]].to_dict("records"):
            table = outcomes_of(run["path"], read_header(run["path"])["classes"])
            facts = {key: run[key] for key in ("model", "subset", "fraction", "seed")}
            tables.append(table.assign(**facts))
        outcomes = pd.concat(tables, ignore_index=True)
        is_tested = outcomes["set"] != "validation"
        return outcomes[is_tested] if is_tested.any() else outcomes

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        comparisons = {}
        groups = self.outcomes.groupby(["subset", "fraction", "set"], sort=False, dropna=False)
        for (subset, fraction, name), own in groups:
            share = "" if pd.isna(fraction) else f"{fraction:.0%} of the new subject"
            title = ", ".join(filter(None, [subset, share, name]))
            comparisons[title] = Comparison(title, own)
        return comparisons

    @property
    def summary(self) -> pd.DataFrame:
        table, counts = self._joined("summary"), self.runs.groupby("model")["diverged"].sum()
        return table.assign(diverged_runs=table["model"].map(counts)) if counts.any() else table

    @property
    def pairs(self) -> pd.DataFrame:
        return self._joined("pairs")

    @property
    def by_subject(self) -> pd.DataFrame:
        """Each model's accuracy in each subject."""
        tables = {name: one.accuracies().stack() for name, one in self.comparisons.items()}
        return pd.concat(tables, names=["on"]).rename("accuracy").reset_index()

    def describe(self) -> dict[str, Any]:
        comparisons = [comparison.to_dict() for comparison in self.comparisons.values()]
        return {
            "path": str(self.path),
            "runs": len(self.header["runs"]),
            "comparisons": comparisons,
            "warnings": self.warnings,
        }

    def importance(
        self,
        over: str = "time",
        *,
        model: str | None = None,
        subset: str | None = None,
        save: bool = True,
        **options: Any,
    ) -> Importance:
        """Importance pooled over all folds, so that every tested trial counts.

        `model` and `subset` are needed where the study has several. All else is as in
        `megjax.importance`.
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

    def load_run(self, path: Path) -> Run:
        """Open one of `runs`, with the user's own module if it was trained with one."""
        row = self.runs[self.runs["path"] == path].iloc[0]
        variants = self.header["config"]["study"]["models"]
        module = self.modules.get(variants[row["model"]].get("finetune", row["model"]))
        return load_run(path, with_subjects(module, len(read_header(path)["subjects"])))

    def _joined(self, table: str) -> pd.DataFrame:
        parts = {name: getattr(comparison, table) for name, comparison in self.comparisons.items()}
        return pd.concat(parts, names=["on", None]).reset_index("on").reset_index(drop=True)


def read_study_header(path: Path) -> dict[str, Any]:
    if not (path / "study.json").is_file():
        raise MegjaxError(f"{path} is not a megjax study. Make one with `megjax study`.")
    header = files.read_json(path / "study.json")
    files.check_format(header, "study", FORMAT_VERSION, path)
    return dict(header)


def own_modules(model: Any) -> dict[str, Any]:
    """The `model` argument of `study`, by name. A lone module goes by its class's."""
    if model is None or isinstance(model, Mapping):
        return dict(model or {})
    return {type(model).__name__: model}


def load_study(path: PathLike | Study, model: Any = None) -> Study:
    """Open a finished study."""
    if isinstance(path, Study):
        return path
    folder = files.absolute(path)
    header = read_study_header(folder)
    if left := sum(not is_finished(folder / run["path"]) for run in header["runs"]):
        raise MegjaxError(f"{path} has {left} runs left to train. Run it again with --resume.")
    return Study(folder, header, own_modules(model))
