"""The figures of comparisons and studies, drawn from their tables."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from megjax.plots.canvas import Canvas, Style, canvas
from megjax.plots.curves import draw_curve, legend_entry
from megjax.plots.matrices import draw_matrix
from megjax.plots.scores import draw_chance, draw_confusions, draw_history, draw_scores, scores_in
from megjax.plots.style import GUIDE, name_ticks
from megjax.stats import t_interval
from megjax.stats.scores import Score
from megjax.studies.outcomes import Predictions, true_targets

_ALPHA = 0.05


def plot_comparison(
    summary: pd.DataFrame,
    pairs: pd.DataFrame,
    by_subject: pd.DataFrame | None,
    score: Score,
    chance: float,
    on: str,
    axes: Any,
    style: Style,
) -> Figure:
    names, columns = list(summary["model"]), [score.name, "low", "high"]
    label = "All trials, 95% interval over trials"
    if by_subject is not None:
        columns = ["subject_mean", "subject_low", "subject_high"]
        label = "Mean, 95% interval over subjects"
    points = None if by_subject is None or by_subject.isna().any(axis=None) else by_subject
    mean, *interval = summary[columns].to_numpy().T
    size = max(4.2, 0.55 * len(names)), 3.8
    with canvas(axes, style, size, 1 + bool(len(pairs)), least=1) as sheet:
        first, *others = sheet.axes
        draw_scores(first, names, mean, interval, sheet.colours(1)[0], label, points)
        draw_chance(first, chance, score.chance_title)
        first.set(ylabel=score.title, title=on[:1].upper() + on[1:])
        sheet.limit(first)
        sheet.legend(first)
        for ax in others:
            _draw_differences(sheet, ax, names, mean, pairs, score)
    return sheet.figure


def _draw_differences(
    sheet: Canvas, ax: Axes, names: list[str], means: np.ndarray, pairs: pd.DataFrame, score: Score
) -> None:
    differences = means[:, None] - means[None]
    image = draw_matrix(ax, differences, names, sheet.scale(np.append(differences, -1e-3)))
    sheet.colorbar(image, [ax], f"{score.title}, row minus column")
    for pair in pairs[pairs["p_t"] < _ALPHA].itertuples():
        places = np.array([names.index(pair.model), names.index(pair.minus)])
        ax.plot(places + 0.3, places[::-1] - 0.3, "k*", ms=9, mec="w", mew=0.5)
    ax.set_title(f"Starred: p < {_ALPHA} by paired\nt-tests, Holm-corrected")


def plot_subjects(
    by_subject: pd.DataFrame, score: Score, chance: float, axes: Any, style: Style | None
) -> Figure:
    """A marker for each model, in the rows of the table, above each subject."""
    n_models, n_subjects = by_subject.shape
    with canvas(axes, style, (np.clip(1.5 + 0.25 * n_subjects, 4.2, 9), 3.4)) as sheet:
        (ax,), offsets = sheet.axes, 0.5 * (np.arange(n_models) - (n_models - 1) / 2) / n_models
        rows = zip(by_subject.iterrows(), offsets, sheet.colours(n_models), strict=True)
        for (model, scores), offset, colour in rows:
            places = np.arange(n_subjects) + offset
            ax.plot(places, scores, "o", markersize=4, color=colour, label=legend_entry(model))
        draw_chance(ax, chance, score.chance_title)
        name_ticks(ax, "x", by_subject.columns)
        ax.set(xlabel="Subject", ylabel=score.title, xlim=(-0.6, n_subjects - 0.4))
        sheet.limit(ax)
        sheet.legend(ax)
    return sheet.figure


def plot_learning_curve(
    outcomes: pd.DataFrame,
    parents: Mapping[str, str | None],
    score: Score,
    axes: Any = None,
    style: Style | None = None,
) -> Figure:
    """A fine-tuned model's curve starts from the score of its parent, the group model."""
    groups = outcomes.groupby(["model", "fraction"], sort=False)
    table = pd.DataFrame({key: Predictions.of(own, score).by_subject for key, own in groups}).T
    shown = [name for name in table.index.unique(0) if name not in parents.values()]
    with canvas(axes, style, (5.6, 3.8)) as sheet:
        (ax,) = sheet.axes
        for name, colour in zip(shown, sheet.colours(len(shown)), strict=True):
            scores = pd.concat([table.loc[part] for part in (parents[name], name) if part])
            percent = 100 * scores.index.to_numpy(float)
            draw_curve(ax, percent, scores.mean(axis=1), t_interval(scores), colour, name)
        draw_chance(ax, Predictions.of(outcomes, score).chance(), score.chance_title)
        ax.set(
            xlabel="The new subject's training trials used (%)",
            ylabel=f"{score.title}, 95% interval over subjects",
        )
        sheet.limit(ax)
        sheet.legend(ax)
    return sheet.figure


def plot_confusions(
    outcomes: pd.DataFrame, on: str, axes: Any = None, style: Style | None = None
) -> Figure:
    # Labels are text here, so those that are numbers sort by their length first.
    labels = {*outcomes["label"], *outcomes["predicted"]}
    classes = sorted(labels, key=lambda name: (len(name) * name.isdigit(), name))
    counts = {
        model: pd.crosstab(own["label"], own["predicted"]).reindex(
            index=classes, columns=classes, fill_value=0
        )
        for model, own in outcomes.groupby("model", sort=False)
    }
    size = (4.0 if len(counts) == 1 else 3.3), 3.1
    with canvas(axes, style, size, len(counts), columns=3) as sheet:
        draw_confusions(sheet, sheet.axes, list(counts.values()), classes)
        for ax, model in zip(sheet.axes, counts, strict=True):
            ax.set_title(f"{model}, {on}")
    return sheet.figure


def plot_predicted_values(
    outcomes: pd.DataFrame, on: str, axes: Any = None, style: Style | None = None
) -> Figure:
    """A regression's predictions against the truth, with a panel for each model and target."""
    groups, n_targets = outcomes.groupby("model", sort=False), true_targets(outcomes).shape[1]
    count, columns = len(groups) * n_targets, n_targets if n_targets > 1 else 3
    with canvas(axes, style, (3.3, 3.1), count, columns=columns) as sheet:
        dots: Any = {"color": sheet.colours(1)[0], "ms": 3, "alpha": 0.5, "rasterized": True}
        for i in range(1, n_targets + 1):
            panels = sheet.axes[i - 1 :: n_targets]
            for ax, (model, own) in zip(panels, groups, strict=True):
                truth = own[f"label_{i}"]
                ax.plot(truth, own[f"predicted_{i}"], ".", **dots)
                ax.axline((truth.mean(), truth.mean()), slope=1, **GUIDE)
                ax.set(xlabel="True value", ylabel="Predicted value")
                ax.set_title(f"{model}, {on}" + f", target {i}" * (n_targets > 1))
            sheet.limit(*panels, share="xy")
    return sheet.figure


def plot_histories(
    histories: Mapping[str, list[pd.DataFrame]], axes: Any = None, style: Style | None = None
) -> Figure:
    """A row of panels for each title, with a curve for each run and member of an ensemble."""
    n_scores = len(scores_in(itertools.chain(*histories.values())))
    size = 3.6, 2.9 if len(histories) == 1 else 2.1
    with canvas(axes, style, size, len(histories) * n_scores, columns=n_scores) as sheet:
        for row, (title, runs) in enumerate(histories.items()):
            panels = sheet.axes[row * n_scores : (row + 1) * n_scores]
            members = (run.groupby(run.get("member", lambda _: ""), sort=False) for run in runs)
            for i, (_, history) in enumerate(itertools.chain(*members)):
                draw_history(panels, history, sheet.colours(2), labelled=i == 0)
            panels[0].set_title(title)
        for column in range(n_scores):
            sheet.limit(*sheet.axes[column::n_scores], share="y")
        sheet.legend(sheet.axes[0])
    return sheet.figure
