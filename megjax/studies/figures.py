"""The figures of studies, baselines and the data itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from megjax.plots.curves import draw_curve, draw_curves, draw_guides, draw_side_legend
from megjax.plots.matrices import draw_matrix
from megjax.plots.scores import draw_accuracies, draw_chance, draw_confusion, draw_history
from megjax.plots.sensors import draw_field, main_type
from megjax.plots.style import GUIDE, grid, palette, panels
from megjax.stats import t_interval

if TYPE_CHECKING:
    from megjax.studies.comparison import Comparison
    from megjax.studies.overview import Overview
    from megjax.studies.results import Study
    from megjax.studies.shift import DomainShift
    from megjax.studies.sliding import SlidingScores

_ALPHA = 0.05
_MOST_HISTORIES = 10


def plot_comparison(comparison: Comparison) -> Figure:
    summary, pairs = comparison.summary, comparison.pairs
    names, points, columns = list(summary["model"]), None, ["accuracy", "low", "high"]
    if comparison.unit == "subject":
        points, columns = comparison.accuracies(), ["subject_mean", "subject_low", "subject_high"]
    mean, *interval = summary[columns].to_numpy().T
    with panels(1, 1 + bool(len(pairs)), (max(4.2, 0.55 * len(names)), 4.0)) as (figure, [axes]):
        draw_accuracies(axes[0], names, mean, interval, points)
        draw_chance(axes[0], summary["majority_rate"].iloc[0])
        axes[0].set_title(f"{comparison.on.capitalize()}, with intervals over {comparison.unit}s")
        figure.legend(loc="outside lower left", ncols=3)
        if len(pairs):
            _draw_differences(axes[1], names, mean, pairs)
        return figure


def _draw_differences(ax: Axes, names: list[str], means: np.ndarray, pairs: pd.DataFrame) -> None:
    differences = means[:, None] - means[None]
    limit = max(np.abs(differences).max(), 1e-3)
    label = "Row's accuracy minus column's"
    draw_matrix(ax, differences, names, label, cmap="RdBu_r", vmin=-limit, vmax=limit)
    for pair in pairs[pairs["p_t"] < _ALPHA].itertuples():
        places = np.array([names.index(pair.model), names.index(pair.minus)])
        ax.plot(places + 0.3, places[::-1] - 0.3, "k*", markeredgecolor="w", markeredgewidth=0.4)
    ax.set_title(f"Starred: Holm-corrected paired t, p < {_ALPHA}")


def plot_learning_curve(study: Study) -> Figure:
    """A fine-tuned model's curve starts from its group model's score."""
    outcomes = study.outcomes.assign(hit=study.outcomes["label"] == study.outcomes["predicted"])
    table = outcomes.pivot_table("hit", ["model", "fraction"], "subject", sort=False).astype(float)
    variants = study.header["config"]["study"]["models"]
    parents = {name: variant.get("finetune") for name, variant in variants.items()}
    shown = [name for name in table.index.unique("model") if name not in parents.values()]
    with panels(size=(6, 3.6)) as (figure, [[ax]]):
        for name, colour in zip(shown, palette(len(shown)), strict=True):
            scores = pd.concat([table.loc[part] for part in (parents[name], name) if part])
            percent = 100 * scores.index.to_numpy(float)
            draw_curve(ax, percent, scores.mean(axis=1), t_interval(scores), colour, name)
        draw_chance(ax, outcomes["label"].value_counts(normalize=True).max())
        ax.set(
            xlabel="The new subject's training trials used (%)",
            ylabel="Test accuracy, 95% interval over subjects",
        )
        ax.legend()
        return figure


def plot_confusions(study: Study) -> Figure:
    *_, last = study.comparisons.values()
    classes = sorted(
        set(last.outcomes["label"]), key=lambda name: (len(name) * name.isdigit(), name)
    )
    groups = last.outcomes.groupby("model", sort=False)
    with grid(len(groups), 3, (3.6, 3.1)) as (figure, axes):
        for ax, (model, own) in zip(axes, groups, strict=True):
            counts = pd.crosstab(own["label"], own["predicted"])
            counts = counts.reindex(index=classes, columns=classes, fill_value=0)
            draw_confusion(ax, counts.to_numpy(), classes)
            ax.set_title(f"{model}, {last.on}")
        return figure


def plot_histories(study: Study) -> Figure:
    groups = study.runs.groupby("model", sort=False)
    with panels(len(groups), 2, (3.6, 2.1)) as (figure, axes):
        for row, (model, runs) in zip(axes, groups, strict=True):
            for i, path in enumerate(runs["path"][:_MOST_HISTORIES]):
                draw_history(row, pd.read_csv(path / "history.csv"), "C0", i == 0, linewidth=0.7)
            row[0].set_title(f"{model}: {min(len(runs), _MOST_HISTORIES)} of {len(runs)} runs")
        axes[0, 0].legend()
        return figure


def plot_sliding(result: SlidingScores) -> Figure:
    is_auc = result.score == "roc_auc"
    label = "Area under the ROC curve" if is_auc else "Accuracy"
    name = "Mean, 95% interval over subjects" if len(result.subjects) > 1 else None
    mean, interval = result.diagonal.mean(axis=0), t_interval(result.diagonal, axis=0)
    with panels(1, result.scores.ndim - 1, (4.6, 3.4)) as (figure, [axes]):
        draw_curve(axes[0], result.times, mean, interval, label=name)
        draw_guides(axes[0], result.times, True, result.chance)
        draw_chance(axes[0], result.chance, "Chance" if is_auc else "Largest class")
        axes[0].set(xlabel="Time (s)", ylabel=label, title="A linear decoder at each time")
        figure.legend(loc="outside lower left", ncols=2)
        if result.scores.ndim == 3:
            _draw_generalization(axes[1], result, label)
        return figure


def _draw_generalization(ax: Axes, result: SlidingScores, label: str) -> None:
    mean, times = result.scores.mean(axis=0), result.times
    reach = max(np.abs(mean - result.chance).max(), 1e-3)
    low, high = result.chance - reach, result.chance + reach
    image = ax.pcolormesh(times, times, mean, cmap="RdBu_r", vmin=low, vmax=high, rasterized=True)
    ax.figure.colorbar(image, label=label).ax.set_ylim(max(0, low), min(1, high))
    ax.set(xlabel="Test time (s)", ylabel="Training time (s)", aspect=1)
    ax.set_title("Temporal generalisation")


def plot_shift(result: DomainShift) -> Figure:
    columns = {"set": result.sets, "label": result.labels}
    with panels(1, 2, (4.8, 3.6)) as (figure, [axes]):
        for ax, (title, values) in zip(axes, columns.items(), strict=True):
            names = list(dict.fromkeys(values if title == "set" else sorted(values)))
            for name, colour in zip(names, palette(len(names)), strict=True):
                points = result.tsne[np.array(values) == name]
                ax.scatter(*points.T, s=9, color=colour, label=f" {name}")
            ax.set(xlabel="t-SNE 1 (a.u.)", ylabel="t-SNE 2 (a.u.)")
            ax.set_title(f"Trials' features, by {title}")
            draw_side_legend(ax, len(names))
        return figure


def plot_evoked(data: Overview) -> Figure:
    """Each class's field at the time when the classes differ most."""
    info, times = data.layout.info, data.layout.times
    picks, factor, unit = main_type(info)
    peak = data.evoked[:, picks].var(axis=0).sum(axis=0).argmax()
    top = np.abs(data.evoked[:, picks, peak]).max()
    with grid(1 + len(data.classes), 5, (2.7, 2.3)) as (figure, (course, *axes)):
        strengths = factor * np.sqrt(np.mean(data.evoked[:, picks] ** 2, axis=1))
        colours = palette(len(data.classes))
        for ax, label, field, strength, colour in zip(
            axes, data.classes, data.evoked, strengths, colours, strict=True
        ):
            draw_curve(course, times, strength, colour=colour)
            draw_field(ax, field[:, peak], info, top)
            ax.set_title(f"{label} at {times[peak]:.3f} s", color=colour)
        course.axvline(times[peak], **GUIDE)
        course.set(xlabel="Time (s)", ylabel=f"Root mean square ({unit})", title="Evoked responses")
        return figure


def plot_band_powers(data: Overview) -> Figure:
    names, info = [f"{low:g}-{high:g} Hz" for low, high in data.bands], data.layout.info
    with grid(1 + len(names), 4, (3.0, 2.4)) as (figure, (lines, *axes)):
        draw_curves(lines, range(len(names)), data.powers.mean(axis=1), None, data.classes, "Class")
        lines.set_xticks(range(len(names)), names, rotation=40, ha="right")
        lines.set(ylabel="Share of power", title="Mean over channels")
        for ax, name, powers in zip(axes, names, data.powers.mean(axis=0).T, strict=True):
            draw_field(ax, powers, info, unit="Share of power")
            ax.set_title(f"{name}, all classes")
        return figure
