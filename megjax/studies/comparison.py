"""Models' scores on the same trials, with intervals and paired tests."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from megjax import files, outputs, stats
from megjax.errors import MegjaxError, check_choice, listing, wrong_object
from megjax.files import PathLike
from megjax.runs.folder import read_header
from megjax.stats.scores import Score, find_score, scores_of
from megjax.store import records
from megjax.studies.outcomes import Predictions, outcomes_of, task_of, true_targets
from megjax.summaries import summary_html, table_text

if TYPE_CHECKING:  # `megjax compare` starts without JAX and matplotlib.
    from matplotlib.figure import Figure

    from megjax.runs.run import Run


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Several models, scored on one set of trials. `megjax.compare` and studies make these.

    Attributes
    ----------
    on : str
        The name of the set of trials.
    outcomes : DataFrame
        One row for each model, seed and trial. For classes it has the true `label` and the
        `predicted` one as text, and the logits.
    score : str
        What the intervals, tests and figures are about. By default "accuracy".
    """

    on: str
    outcomes: pd.DataFrame
    score: str = "accuracy"

    def __repr__(self) -> str:
        note = ", which also helped to choose the models" if self.is_optimistic else ""
        title = f"{self._score.title} on {self.on}{note}, with 95% intervals"
        blocks = [f"{title}\n{table_text(self.summary)}"]
        if len(self.pairs):
            blocks.append(
                f"Differences over {self.unit}s, with Holm-corrected p\n{table_text(self.pairs)}"
            )
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        note = ", which also helped to choose the models" * self.is_optimistic
        tables = {
            "Scores with 95% intervals": self.summary,
            f"Differences over {self.unit}s, with Holm-corrected p": self.pairs,
        }
        return summary_html(f"{self._score.title} on {self.on}{note}", {}, tables)

    @property
    def is_optimistic(self) -> bool:
        """Whether these trials also helped to choose a model, as validation trials mostly do."""
        return "optimistic" in self.outcomes and bool(self.outcomes["optimistic"].any())

    @property
    def unit(self) -> str:
        """What is resampled and tested: "subject", or "trial" if there is only one subject."""
        return "subject" if self.outcomes["subject"].nunique() > 1 else "trial"

    @cached_property
    def by_subject(self) -> pd.DataFrame:
        """The score, with a row for each model and a column for each subject.

        Seeds are averaged. It is NaN where a subject's trials do not define the score, as when
        they hold one class and the score is AUC.
        """
        rows = {model: one.by_subject for model, one in self._predictions.items()}
        return pd.DataFrame(rows).T.rename_axis(index="model", columns="subject")

    def accuracies(self, by: str = "subject") -> pd.DataFrame:
        """Tabulate the accuracy, whatever the comparison's score.

        Parameters
        ----------
        by : "subject" | "trial"
            What the columns are. By default subjects.

        Returns
        -------
        DataFrame
            One row for each model. Seeds are averaged.
        """
        find_score("accuracy", task_of(self.outcomes))
        hits = self.outcomes.assign(hit=self.outcomes["label"] == self.outcomes["predicted"])
        return hits.pivot_table("hit", "model", by, sort=False).astype(float)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row for each model.

        It has the score over all trials, with its 95% interval over trials (`low`, `high`); the
        mean over subjects, with Student's interval (`subject_mean`, `subject_low`,
        `subject_high`); the chance level; and `p_chance`, against shuffles within subjects.
        """
        return pd.DataFrame([self._summarize(model) for model in self._predictions])

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """One row for each pair of models.

        It has the mean `difference` of `model` `minus` the other, its 95% bootstrap interval
        (`low`, `high`), and Holm-corrected paired tests (`p_t`, `p_wilcoxon`).
        """
        first, second = np.triu_indices(len(self._predictions), 1)
        if not len(first):
            return pd.DataFrame()
        scores = self._over_units
        # A score can be undefined, as AUC is when only one subject has one of the classes.
        if scores.shape[1] < 2 or scores.isna().all(axis=0).any():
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
        """Return `on`, `score`, `unit`, and the rows of `summary` and `pairs`, for JSON."""
        summary, pairs = (table.to_dict("records") for table in (self.summary, self.pairs))
        facts = {"on": self.on, "score": self.score, "unit": self.unit}
        return facts | {"summary": summary, "pairs": pairs}

    def plot(self, axes: Any = None, **style: Any) -> "Figure":
        """Draw each model's score over subjects, and the differences of all pairs.

        Parameters
        ----------
        axes : matplotlib Axes | list of Axes | None
            One for the scores, and optionally a second for the differences. By default a new
            figure is made.
        **style
            ``color``, ``xlim`` and ``ylim`` for the scores; ``cmap``, ``vlim`` and ``colorbar`` for
            the differences; ``legend``, ``title`` and ``show``. They are named as in MNE.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from megjax.studies.figures import plot_comparison

        points = self.by_subject if self.unit == "subject" else None
        return plot_comparison(
            self.summary, self.pairs, points, self._score, self.chance, self.on, axes, style
        )

    @property
    def chance(self) -> float:
        """The score of a model that ignores its input, such as the share of the largest class."""
        return next(iter(self._predictions.values())).chance()

    @property
    def _score(self) -> Score:
        return find_score(self.score, task_of(self.outcomes))

    @cached_property
    def _by_model(self) -> dict[Any, pd.DataFrame]:
        return dict(iter(self.outcomes.groupby("model", sort=False)))

    @cached_property
    def _predictions(self) -> dict[str, Predictions]:
        return {model: Predictions.of(own, self._score) for model, own in self._by_model.items()}

    @cached_property
    def _over_units(self) -> pd.DataFrame:
        values = {
            model: one.over_subjects if self.unit == "subject" else one.over_trials
            for model, one in self._predictions.items()
        }
        return pd.DataFrame(values).T

    def _summarize(self, model: str) -> dict[str, Any]:
        predictions, score = self._predictions[model], self._score
        value, n_trials = predictions.value(), len(predictions.trial_numbers)
        if score.name == "accuracy":
            low, high = stats.wilson_interval(round(value * n_trials), n_trials)
        else:
            low, high = np.clip(stats.t_interval(predictions.over_trials), *score.limits)
        row = {"model": model, "n_trials": n_trials, score.name: value, "low": low, "high": high}
        if self.unit == "subject":
            values = self._over_units.loc[model].to_numpy()
            low, high = stats.t_interval(values)
            row |= {"subject_mean": values.mean(), "subject_low": low, "subject_high": high}
        for other in scores_of(score.task):
            if other is not score and other.reads != "logits":  # AUC is slow with many classes.
                row[other.name] = Predictions.of(self._by_model[model], other).value()
        level = "majority_rate" if score.name == "accuracy" else "chance"
        return row | {level: predictions.chance(), "p_chance": predictions.p_chance()}


def compare(
    runs: "Sequence[Run | PathLike] | Mapping[str, Run | PathLike]",
    on: str | None = None,
    *,
    score: str | None = None,
) -> Comparison:
    """Compare runs that were scored on the same trials.

    Parameters
    ----------
    runs : list | dict
        Two or more runs, or their folders. A dict names them; otherwise their folders do. They
        may be of different views of one store, such as two kinds of channel.
    on : str | None
        The set of trials. By default "test", or else "validation".
    score : str | None
        For classes "accuracy" (the default), "balanced_accuracy" or "auc", which with several
        classes is the mean AUC of each against the rest. For regression "r2" (the default),
        "correlation" or "mae".

    Returns
    -------
    Comparison
        Its `summary` has each run's score, and its `pairs` the tests of their differences.

    Examples
    --------
    >>> linear = megjax.train(store, "linear", "linear", {"train.epochs": 2}, split=run.split)
    >>> comparison = megjax.compare({"wavenet": run, "linear": linear}, score="auc")
    >>> comparison.summary["model"].tolist()
    ['wavenet', 'linear']
    >>> comparison.pairs.columns.tolist()
    ['model', 'minus', 'difference', 'low', 'high', 'p_t', 'p_wilcoxon']
    """
    if not isinstance(runs, Iterable) or isinstance(runs, str):
        advice = "A study compares its own models, in study.summary and study.pairs."
        raise wrong_object("a list or a dict of runs", runs, advice * hasattr(runs, "pairs"))
    # An estimator's run lasts only while it is held.
    given = list(map(_as_run, runs.values() if isinstance(runs, Mapping) else runs))
    folders = [run if isinstance(run, Path) else run.current_path() for run in given]
    if len(set(folders)) < max(2, len(folders)):
        raise MegjaxError("Give two runs or more to compare, and each of them once.")
    names = list(map(str, runs)) if isinstance(runs, Mapping) else _names(folders)
    headers = [read_header(folder) for folder in folders]
    tables = [
        outcomes_of(folder, header["classes"])
        for folder, header in zip(folders, headers, strict=True)
    ]
    sets = [name for table in tables for name in table["set"].unique()]
    on = on or next(name for name in ("test", "validation", *sets) if name in sets)
    for i, (name, header, table) in enumerate(zip(names, headers, tables, strict=True)):
        check_choice(f"set of {name}", on, list(table["set"].unique()))
        own = table[table["set"] == on]
        trials = records.whole_rows(header["store"], own["trial"].to_numpy())
        tables[i] = own.assign(model=name, seed=0, trial=trials)
        if _fingerprint(header) != _fingerprint(headers[0]):
            raise MegjaxError(
                f"{name} and {names[0]} were scored on different trials: their stores differ."
            )
        if unshared := sorted(set(tables[i]["trial"]) ^ set(tables[0]["trial"])):
            raise MegjaxError(
                f"{name} and {names[0]} were scored on different trials: only one of them has "
                f"{listing(unshared, 5)} in its {on} set. Train them with the same split."
            )
        own, first = (
            true_targets(one.set_index("trial").sort_index()) for one in (tables[i], tables[0])
        )
        if not own.equals(first):
            raise MegjaxError(f"{name} and {names[0]} predict different targets for these trials.")
    outcomes = pd.concat(tables, ignore_index=True)
    return Comparison(on, outcomes, find_score(score, task_of(outcomes)).name)


def _as_run(given: Any) -> "Run | Path":
    if isinstance(given, str | os.PathLike):
        return files.absolute(given)
    from megjax.runs.run import load_run

    return load_run(given)


def _names(folders: list[Path]) -> list[str]:
    """Their own names if those differ. Otherwise their paths, or numbers where they have none."""
    if len({folder.name for folder in folders}) == len(folders):
        return [folder.name for folder in folders]
    return [
        f"{folder.name}-{i}" if outputs.temporary_folder(folder) else str(folder)
        for i, folder in enumerate(folders, 1)
    ]


def _fingerprint(header: dict[str, Any]) -> str:
    return str(records.whole_identity(header["store"])["fingerprint"])
