"""The parts of a study's report."""

from functools import partial

from megjax.prose import in_a_sentence
from megjax.report.answers import OPTIMISTIC, pairs_table, score_sentences, summary_table
from megjax.report.document import Document
from megjax.stats.scores import find_score
from megjax.studies.description import describe_study
from megjax.studies.results import Study
from megjax.studies.study_plots import plot_study, study_figures

_MOST_SETS = 3
_LATER = {"confusion": "Scores", "predictions": "Scores", "training": "Training"}


class StudyParts:
    """What the page asks of a study. `RunParts` answers the same for a run."""

    def __init__(self, study: Study) -> None:
        self.path, self.first_run = study.path, study.runs["path"].iloc[0]
        self._study, self._figures = study, study_figures(study)
        self._score = find_score(study.score)

    def answer(self) -> list[str]:
        comparisons = list(self._study.comparisons.values())
        if len(comparisons) > _MOST_SETS:  # The table under Scores has those in between.
            comparisons = [comparisons[0], comparisons[-1]]
        return [sentence for one in comparisons for sentence in score_sentences(one)]

    def warnings(self) -> list[str]:
        is_optimistic = any(one.is_optimistic for one in self._study.comparisons.values())
        return [*self._study.warnings, *[OPTIMISTIC] * is_optimistic]

    def methods(self) -> list[str]:
        return list(describe_study(self._study).values())

    def add_overview(self, page: Document) -> None:
        title = self._score.title
        caption = f"Each model's {in_a_sentence(title)} with its 95% interval. Chance is dashed."
        for name, draw in self._figures.items():
            if name not in _LATER:
                page.figure(
                    "Answer",
                    name.replace("-", " ").capitalize().replace("Auc", "AUC"),
                    draw,
                    caption,
                )

    def add_scores(self, page: Document) -> None:
        study = self._study
        note = (
            "In brackets are 95% intervals, over trials or for the mean of subjects over subjects."
        )
        page.table("Scores", "Overall", summary_table(study.summary, study.score), note)
        if len(study.pairs):
            note = "Each model minus the other, with a 95% bootstrap interval and Holm-corrected p."
            page.table("Scores", "Model comparisons", pairs_table(study.pairs), note)
        for on, comparison in study.comparisons.items():
            scores = comparison.by_subject
            title = "By subject" + f": {on}" * (len(study.comparisons) > 1)
            table = scores.T.rename_axis(index="Subject", columns=None).reset_index(
                allow_duplicates=True
            )
            page.table("Scores", title, table, f"{self._score.title} of each model.")
        if scores.shape[1] > 1 and scores.notna().any(axis=None):
            page.figure("Scores", f"Subjects: {on}", partial(plot_study, study, "subjects"))
        self._add_figures(page, "Scores")

    def add_training(self, page: Document) -> None:
        if len(self._study.choices):
            note = "The settings that each fold's validation trials chose."
            page.table("Training", "Search", self._study.choices, note)
        self._add_figures(page, "Training")

    def _add_figures(self, page: Document, section: str) -> None:
        for name, draw in self._figures.items():
            if _LATER.get(name) == section:
                page.figure(
                    section, "Learning curves" if name == "training" else name.capitalize(), draw
                )
