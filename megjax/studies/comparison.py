"""Models' scores on the same trials, with intervals and paired tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from megjax import files, stats
from megjax.errors import MegjaxError, check_choice, listing
from megjax.files import PathLike
from megjax.runs.folder import read_header, read_outputs
from megjax.runs.run import Run
from megjax.store.classes import Label
from megjax.summaries import as_html, table_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHANCE_PERMUTATIONS = 9999


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Several models, scored on one set of trials.

    Attributes
    ----------
    on : str
        The set's name. "validation" also chose the epochs, and so is optimistic.
    outcomes : DataFrame
        One row for each model, seed and trial, with its `label` and `predicted` class as text.
    """

    on: str
    outcomes: pd.DataFrame

    def __repr__(self) -> str:
        note = ", which also chose the epochs" if self.on.endswith("validation") else ""
        blocks = [f"Accuracy on {self.on}{note}, with 95% intervals\n{table_text(self.summary)}"]
        if len(self.pairs):
            blocks.append(
                f"Differences over {self.unit}s, with Holm-corrected p\n{table_text(self.pairs)}"
            )
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    @property
    def unit(self) -> str:
        """What is resampled and tested: subjects, or the trials of a single one."""
        return "subject" if self.outcomes["subject"].nunique() > 1 else "trial"

    def accuracies(self, by: str = "subject") -> pd.DataFrame:
        """A row for each model and a column for each subject, or trial. Seeds are averaged."""
        hits = self.outcomes.assign(hit=self.outcomes["label"] == self.outcomes["predicted"])
        return hits.pivot_table("hit", "model", by, sort=False).astype(float)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """`low` and `high` are Wilson's interval, and the `subject_` columns Student's."""
        by_model = self.outcomes.groupby("model", sort=False)
        table = pd.DataFrame([{"model": model, **_scores(own)} for model, own in by_model])
        if self.unit == "subject":
            by_subject = self.accuracies().loc[table["model"]].to_numpy()
            low, high = stats.t_interval(by_subject)
            columns = {"subject_high": high, "subject_low": low, "subject_mean": by_subject.mean(1)}
            for name, values in columns.items():
                table.insert(table.columns.get_loc("high") + 1, name, values)
        return table

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Each pair's mean difference, its bootstrap interval, and corrected paired tests."""
        scores = self.accuracies(self.unit)
        first, second = np.triu_indices(len(scores), 1)
        if not len(first) or scores.shape[1] < 2:
            return pd.DataFrame()
        difference, low, high = stats.paired_bootstrap(scores)
        tests = {
            "p_t": stats.paired_tests(scores, "t"),
            "p_wilcoxon": stats.paired_tests(scores, "wilcoxon"),
        }
        numbers = {"difference": difference, "low": low, "high": high, **tests}
        names = {"model": scores.index[first], "minus": scores.index[second]}
        return pd.DataFrame(
            names | {name: values[first, second] for name, values in numbers.items()}
        )

    def to_dict(self) -> dict[str, Any]:
        summary, pairs = (table.to_dict("records") for table in (self.summary, self.pairs))
        return {"on": self.on, "unit": self.unit, "summary": summary, "pairs": pairs}

    def plot(self) -> "Figure":
        """Each model's accuracies over subjects, and the differences of all pairs."""
        from megjax.studies.figures import plot_comparison

        return plot_comparison(self)


def _scores(outcomes: pd.DataFrame) -> dict[str, Any]:
    """One model's scores. Seeds and repeated folds score the same trials, and add no evidence."""
    hits, once = outcomes["label"] == outcomes["predicted"], outcomes.drop_duplicates("trial")
    low, high = stats.wilson_interval(round(hits.mean() * len(once)), len(once))
    p_chance = np.nan  # Where each subject has one label, there is nothing to shuffle within one.
    if (once.groupby("subject")["label"].nunique() > 1).any():
        columns = once["label"], once["predicted"], once["subject"]
        p_chance = stats.chance_test(*columns, _CHANCE_PERMUTATIONS)
    return {
        "n_trials": len(once),
        "accuracy": hits.mean(),
        "low": low,
        "high": high,
        "balanced_accuracy": hits.groupby(outcomes["label"]).mean().mean(),
        "majority_rate": once["label"].value_counts(normalize=True).max(),
        "p_chance": p_chance,
    }


def outcomes_of(folder: Any, classes: Sequence[Label]) -> pd.DataFrame:
    """A run's held-out trials, with its predictions."""
    saved, names = read_outputs(folder), np.array([str(label) for label in classes])
    columns = {name: saved[name] for name in ("set", "trial", "subject")}
    return pd.DataFrame(
        columns | {"label": names[saved["label"]], "predicted": names[saved["logits"].argmax(1)]}
    )


def compare(
    runs: Sequence[Run | PathLike] | Mapping[str, Run | PathLike], on: str | None = None
) -> Comparison:
    """Compare runs that were scored on the same trials.

    Parameters
    ----------
    runs : list | dict
        Runs or their folders. A dict names them.
    on : str | None
        The set. By default "test", or else "validation".
    """
    given = list(runs.values() if isinstance(runs, Mapping) else runs)
    folders = [run.path if isinstance(run, Run) else files.absolute(run) for run in given]
    if len(set(folders)) < max(2, len(folders)):
        raise MegjaxError("Give two runs or more to compare, and each of them once.")
    names = (
        list(map(str, runs)) if isinstance(runs, Mapping) else [folder.name for folder in folders]
    )
    names = names if len(set(names)) == len(names) else list(map(str, folders))
    headers = [read_header(folder) for folder in folders]
    tables = [
        outcomes_of(folder, header["classes"])
        for folder, header in zip(folders, headers, strict=True)
    ]
    sets = [name for table in tables for name in table["set"].unique()]
    on = on or next(name for name in ("test", "validation", *sets) if name in sets)
    for i, (name, header, table) in enumerate(zip(names, headers, tables, strict=True)):
        check_choice(f"set of {name}", on, list(table["set"].unique()))
        tables[i] = table[table["set"] == on].assign(model=name, seed=0)
        if header["store"]["fingerprint"] != headers[0]["store"]["fingerprint"]:
            raise MegjaxError(
                f"{name} and {names[0]} were scored on different trials: their stores differ."
            )
        if unshared := sorted(set(tables[i]["trial"]) ^ set(tables[0]["trial"])):
            raise MegjaxError(
                f"{name} and {names[0]} were scored on different trials: only one of them has "
                f"{listing(unshared, 5)} in its {on} set. Train them with the same split."
            )
    return Comparison(on, pd.concat(tables, ignore_index=True))
