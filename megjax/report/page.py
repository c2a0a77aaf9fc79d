"""`write_report`: one self-contained page, built on `mne.Report`.

MNE escapes titles and captions but takes HTML as it is, so a user's text in HTML is escaped here.
"""

import tempfile
from collections.abc import Iterable
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from megjax import files
from megjax.errors import MegjaxError
from megjax.files import PathLike
from megjax.interpret.gradients import Attribution
from megjax.interpret.permutation.result import Importance
from megjax.interpret.runs import kept_results
from megjax.plots.scores import draw_accuracies, draw_chance, draw_confusion, draw_history
from megjax.plots.style import GUIDE, panels
from megjax.report import methods
from megjax.runs.description import describe_data, describe_model, describe_software
from megjax.runs.run import Run, load_run
from megjax.stats import wilson_interval
from megjax.store.reader import Store
from megjax.studies.figures import plot_predicted_values
from megjax.studies.outcomes import outcomes_of
from megjax.studies.outputs import study_figures
from megjax.studies.overview import overview
from megjax.studies.results import Study, load_study
from megjax.studies.time_course import TimeCourse
from megjax.summaries import as_html, candidate_table, number_text, regression_table, store_text

_TITLES = {
    "Attribution": "Attribution",
    "Embeddings": "Subject embeddings",
    "KernelSpectra": "Kernel spectra",
    "Patterns": "Activation patterns",
    "SlidingScores": "Linear baseline",
    "PairwiseScores": "Pairwise decoding",
    "ModelCorrelation": "Representational similarity",
    "DomainShift": "Domain shift",
}
_DPI = 110
_ACCURACY = ("accuracy", "low", "high", "majority_rate")
_OTHERS = ("balanced_accuracy", "auc", "loss")
_OPTIMISTIC = "The validation set also helped to choose the model, so its scores are optimistic."


def write_report(
    source: Run | Study | PathLike,
    out: PathLike | None = None,
    *,
    store: Store | PathLike | None = None,
) -> Path:
    """Write the report of a run or a study, with every analysis that was kept with it.

    Parameters
    ----------
    source : Run | Study | path
        What to report on.
    out : path | None, default None
        A new file. By default report.html in the folder, or the next free report-N.html.
    store : Store | path | None, default None
        Where the store is, if it has moved. Without it the page has no figures of the data.

    Returns
    -------
    Path
        The HTML page, which needs no other file.

    Examples
    --------
    >>> megjax.write_report(run, "report.html").name
    'report.html'
    """
    if not isinstance(source, Run | Study):
        folder = files.absolute(source)
        source = load_study(folder) if (folder / "study.json").exists() else load_run(folder)
    path = files.new_path(out or files.next_free(source.path / "report.html"))
    # MNE chooses its format by the ending, and would pickle for another.
    if path.suffix != ".html":
        raise MegjaxError(f"The report's name must end in .html, not {path.name!r}.")
    run = source if isinstance(source, Run) else source.load_run(source.runs["path"].iloc[0])
    found = run.find_store() if store is None else run.own_store(store)
    results = kept_results(source.path)

    page = _Page(f"megjax: {source.path.name}")
    warned = list(source.describe()["warnings"])
    warned += [text for result in results for text in getattr(result, "warnings", ())]
    if found is None:
        warned.append("The store has moved or changed, so the data is not shown.")
    page.text("Warnings", "Warnings", list(dict.fromkeys(warned)) or ["None."])
    if found is not None:
        _add_data(page, found)
    paragraphs = _add_run(page, run) if isinstance(source, Run) else _add_study(page, source)
    for result in results:
        _add_result(page, result)
    paragraphs = [describe_data(run.header), *paragraphs, describe_software(run.header)]
    page.text("Methods", "Methods", paragraphs)
    page.save(path)
    return path


class _Page:
    def __init__(self, title: str) -> None:
        self._report = mne.Report(title=title, image_format="png", verbose="error")

    def html(self, section: str, title: str, html: str) -> None:
        self._report.add_html(
            html, title, section=None if section == title else section, tags=(section.lower(),)
        )

    def text(self, section: str, title: str, paragraphs: Iterable[str]) -> None:
        self.html(section, title, "".join(f"<p>{escape(text)}</p>" for text in paragraphs))

    def table(self, section: str, title: str, table: pd.DataFrame, note: str = "") -> None:
        style: Any = {"border": 0, "justify": "left", "classes": "table table-sm"}
        cells = table.to_html(index=False, na_rep="", float_format=number_text, **style)
        html = f'<p>{escape(note)}</p><div class="table-responsive">{cells}</div>'
        self.html(section, title, html)

    def figure(self, section: str, title: str, figure: Figure, caption: str = "") -> None:
        # MNE's own rendering shears a figure whose width in pixels rounds down.
        with tempfile.TemporaryDirectory() as folder:
            figure.savefig(image := Path(folder, "figure.png"), dpi=_DPI)
            self._report.add_image(
                image, title, caption=caption, section=section, tags=(section.lower(),)
            )
        plt.close(figure)

    def save(self, path: Path) -> None:
        with files.atomic(path) as scratch:
            self._report.save(scratch, open_browser=False, verbose="error")


def _add_data(page: _Page, store: Store) -> None:
    page.html("Data", "Summary", as_html(store_text(store.describe())))
    data = overview(store)
    note = f"Means of up to 300 trials, for {len(data.classes)} of {len(store.classes)} classes."
    page.figure("Data", "Evoked fields", data.plot_evoked(), note)
    if data.bands:
        page.figure("Data", "Band powers", data.plot_band_powers(), note)


def _add_run(page: _Page, run: Run) -> list[str]:
    if len(run.history):
        _add_learning_curves(page, run)
    if len(run.candidates) > 1:
        note = "The model adds up these candidates' outputs. One with the weight 0 was left out."
        page.table("Training", "Candidates", candidate_table(run.log.candidates), note)
    if run.metrics:
        _add_scores(page, run)
    described = run.describe()["methods"]
    return [described["split"], described["model"]]


def _add_learning_curves(page: _Page, run: Run) -> None:
    histories = run.history.groupby(run.history.get("member", lambda _: ""), sort=False)
    with panels(len(histories), 2, (4, 2.8)) as (figure, rows):
        for axes, (member, history) in zip(rows, histories, strict=True):
            draw_history(axes, history, "C0")
            axes[0].set_title(member)
            for ax in axes if len(histories) == 1 else ():
                ax.axvline(run.best_epoch, **GUIDE)
        rows[0, 0].legend()
    caption = f"The weights are those of epoch {run.best_epoch}." * (len(histories) == 1)
    if run.before_refit:
        caption = (
            "These curves are of the first fit, before the refit on the validation trials too."
        )
    page.figure("Training", "Learning curves", figure, caption)


def _add_scores(page: _Page, run: Run) -> None:
    table = pd.DataFrame([{"set": name, **scores} for name, scores in run.metrics.items()])
    if not run.objective.predicts:
        page.table("Scores", "Overall", table, f"The loss is the {run.objective.loss_name}.")
        return
    is_optimistic = "validation" in run.metrics and run.metrics["validation"].get(
        "optimistic", True
    )
    if "r2" in table:
        _add_regression_scores(page, run, _OPTIMISTIC * is_optimistic)
        return
    table[["low", "high"]] = table["accuracy_interval"].tolist()
    note = f"low and high are Wilson's 95% interval. {_OPTIMISTIC * is_optimistic}"
    page.table("Scores", "Overall", table.filter(["set", "n_trials", *_ACCURACY, *_OTHERS]), note)
    for i, (name, scores) in enumerate(run.metrics.items(), 1):
        subjects = pd.DataFrame.from_dict(scores["per_subject"], orient="index")
        suffix = f" ({i})" * (len(run.metrics) > 1)
        page.figure("Scores", f"Subjects and confusion{suffix}", _plot_set(name, scores, subjects))
        subjects = subjects.reset_index(names="subject")
        page.table("Scores", f"By subject{suffix}", subjects, f"The {name} set.")


def _add_regression_scores(page: _Page, run: Run, note: str) -> None:
    outcomes = outcomes_of(run.path, run.classes)
    tables = {name: regression_table(scores) for name, scores in run.metrics.items()}
    overall = pd.concat(tables, names=["set", None]).reset_index("set")
    page.table("Scores", "Overall", overall, f"mae is in the target's units. {note}")
    for i, (name, scores) in enumerate(run.metrics.items(), 1):
        own = outcomes[outcomes["set"] == name].assign(model=run.config.model["name"])
        suffix = f" ({i})" * (len(run.metrics) > 1)
        page.figure("Scores", f"Predictions{suffix}", plot_predicted_values(own, name))
        subjects = pd.DataFrame.from_dict(scores["per_subject"], orient="index")
        page.table(
            "Scores",
            f"By subject{suffix}",
            subjects.reset_index(names="subject"),
            f"The {name} set.",
        )


def _plot_set(name: str, scores: dict[str, Any], subjects: pd.DataFrame) -> Figure:
    accuracy, sizes = subjects["accuracy"], subjects["n_trials"]
    intervals = wilson_interval(np.round(accuracy * sizes), sizes)
    with panels(1, 2, (4.6, 3.5)) as (figure, [(left, right)]):
        draw_accuracies(left, list(subjects.index), accuracy, intervals)
        draw_chance(left, scores["majority_rate"])
        left.set(xlabel="Subject", title=f"The {name} set", ylim=(0, 1.02))
        left.legend(loc="lower right")
        draw_confusion(right, np.array(scores["confusion"]), scores["classes"])
        return figure


def _add_study(page: _Page, study: Study) -> list[str]:
    kind = "Wilson's" if study.score == "accuracy" else "a"
    note = (
        f"low and high are {kind} 95% interval over trials, and the subject columns Student's "
        "over subjects."
    )
    is_optimistic = any(comparison.is_optimistic for comparison in study.comparisons.values())
    page.table("Scores", "Overall", study.summary, f"{note} {_OPTIMISTIC * is_optimistic}")
    if len(study.pairs):
        note = "Each model minus the other, with a 95% bootstrap interval and Holm-corrected p."
        page.table("Scores", "Model comparisons", study.pairs, note)
    page.table("Scores", "By subject", study.by_subject)
    if len(study.choices):
        page.table(
            "Training",
            "Search",
            study.choices,
            "The settings that each fold's validation trials chose.",
        )
    for name, figure in study_figures(study):
        section = "Training" if name == "training" else "Scores"
        page.figure(section, name.replace("-", " ").capitalize(), figure)
    trained = []
    for run in study.runs[study.runs["selected"]].drop_duplicates("model").itertuples():
        first = study.load_run(run.path)
        title = f"The model {run.model}, in its first run,"
        trained.append(describe_model(first.header, asdict(first.log), first.split, title))
    return [methods.describe_protocol(study.header, study.score), *trained]


def _add_result(page: _Page, result: Any) -> None:
    if not isinstance(result, Importance):
        caption = result.caption() if isinstance(result, TimeCourse | Attribution) else ""
        page.figure("Analyses", _TITLES[type(result).__name__], result.plot(), caption)
        return
    over = result.over.replace("_", " and ")
    title = f"Kernels over {over}" if "kernel" in result.axes else f"Over {over}"
    model = f"{result.settings['model']}: " if "model" in result.settings else ""
    page.figure("Importance", title, result.plot(), model + methods.describe_importance(result))
