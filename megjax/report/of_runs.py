"""The parts of a run's report. They need only its folder, and so not a user's own module."""

from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from megjax.plots.canvas import canvas
from megjax.plots.scores import draw_chance, draw_confusions, draw_scores
from megjax.plots.style import GUIDE
from megjax.report.answers import OPTIMISTIC, score_sentences, titled, with_interval
from megjax.report.document import Document
from megjax.runs import folder
from megjax.runs.description import describe_run
from megjax.stats import wilson_interval
from megjax.stats.scores import find_score
from megjax.studies.comparison import Comparison
from megjax.studies.description import describe_statistics
from megjax.studies.figures import plot_histories, plot_predicted_values
from megjax.studies.outcomes import outcomes_of, task_of
from megjax.summaries import candidate_table, regression_table

_COLUMNS = ("set", "n_trials", "accuracy", "majority_rate", "balanced_accuracy", "auc", "loss")


class RunParts:
    """What the page asks of a run. `StudyParts` answers the same for a study."""

    def __init__(self, path: Path) -> None:
        self.path = self.first_run = path
        self._summary = describe_run(path)
        self._metrics = self._summary["metrics"]
        self._log = folder.read_fit(path, folder.read_header(path))[1]["log"]

    def answer(self) -> list[str]:
        if not self._metrics:
            return ["No trials were held out, so there are no scores."]
        if not self._comparisons:
            return [
                f"The mean squared error of the rebuilt {name} trials is {scores['loss']:.4f}."
                for name, scores in self._metrics.items()
            ]
        return [
            sentence
            for one in self._comparisons
            for sentence in score_sentences(
                one, self._metrics[one.on].get("chance", {}).get(one.score)
            )
        ]

    def warnings(self) -> list[str]:
        return [
            *self._summary["warnings"],
            *["Training ended when the loss became NaN."] * self._log["diverged"],
            *[OPTIMISTIC] * any(one.is_optimistic for one in self._comparisons),
        ]

    def methods(self) -> list[str]:
        *paragraphs, software = self._summary["methods"].values()
        tests = [describe_statistics(self._comparisons)] if self._comparisons else []
        return [*paragraphs, *tests, software]

    def add_overview(self, page: Document) -> None:
        """A run's sentence says it all."""

    def add_scores(self, page: Document) -> None:
        if not self._comparisons:
            return
        note = OPTIMISTIC * self._metrics.get("validation", {"optimistic": False}).get(
            "optimistic", True
        )
        has_classes = self._comparisons[0].score == "accuracy"
        if has_classes:
            table = pd.DataFrame([{"set": name, **one} for name, one in self._metrics.items()])
            table[["low", "high"]] = table["accuracy_interval"].tolist()
            table = with_interval(table, "accuracy", "low", "high").filter(_COLUMNS)
            note = f"In brackets is Wilson's 95% interval over trials. {note}"
        else:
            tables = {name: regression_table(scores) for name, scores in self._metrics.items()}
            table = pd.concat(tables, names=["set", None]).reset_index("set")
            note = f"The mean absolute error is in the target's units. {note}"
        page.table("Scores", "Overall", titled(table), note)
        for name, scores in self._metrics.items():
            subjects = pd.DataFrame.from_dict(scores["per_subject"], orient="index")
            if has_classes:
                draw = partial(_plot_set, name, scores, subjects)
            else:
                draw = partial(plot_predicted_values, self._outcomes(name), name)
            what = "Subjects and confusion" if has_classes else "Predictions"
            page.figure("Scores", f"{what}: {name}", draw)
            page.table(
                "Scores", f"By subject: {name}", titled(subjects.reset_index(names="subject"))
            )

    def add_training(self, page: Document) -> None:
        if len(self._log["candidates"]) > 1:
            note = (
                "The model adds up these candidates' outputs. One with the weight 0 was left out."
            )
            page.table(
                "Training", "Candidates", titled(candidate_table(self._log["candidates"])), note
            )
        if not self._log["history"]:
            return
        history = pd.DataFrame(self._log["history"])
        members = history.groupby(history.get("member", lambda _: ""), sort=False)
        best = self._log["best_epoch"] if len(members) == 1 else 0
        caption = f"The weights are those of training epoch {best}." * bool(best)
        if (self.path / folder.BEFORE_REFIT).is_dir():
            caption = (
                "These curves are of the first fit, before the refit on the validation trials."
            )

        def draw() -> Figure:
            figure = plot_histories({name: [own] for name, own in members})
            for ax in figure.axes if best else ():
                ax.axvline(best, **GUIDE)
            return figure

        page.figure("Training", "Learning curves", draw, caption)

    @cached_property
    def _comparisons(self) -> list[Comparison]:
        """One for each test set, or else for the validation set. An autoencoder has none."""
        if not (self.path / "outputs.npz").exists():
            return []
        names = [name for name in self._metrics if name != "validation"] or ["validation"]
        tables = {name: self._outcomes(name) for name in names}
        return [
            Comparison(name, table, find_score(None, task_of(table)).name)
            for name, table in tables.items()
        ]

    def _outcomes(self, name: str) -> pd.DataFrame:
        table = outcomes_of(self.path, self._summary["classes"])
        return table[table["set"] == name].assign(model=self._summary["model"], seed=0)


def _plot_set(name: str, scores: dict[str, Any], subjects: pd.DataFrame) -> Figure:
    accuracy, sizes = subjects["accuracy"], subjects["n_trials"]
    intervals = wilson_interval(np.round(accuracy * sizes), sizes)
    with canvas(None, None, (4.0, 3.5), 2, ratios=[1 + len(subjects) / 30, 1]) as sheet:
        (left, right), label = sheet.axes, "95% interval over trials"
        draw_scores(left, list(subjects.index), accuracy, intervals, sheet.colours(1)[0], label)
        draw_chance(left, scores["majority_rate"], "Largest class")
        left.set(xlabel="Subject", ylabel="Accuracy", title=f"The {name} set", ylim=(0, 1.02))
        sheet.legend(left)
        draw_confusions(sheet, [right], [scores["confusion"]], scores["classes"])
    return sheet.figure
