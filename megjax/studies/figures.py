"""The figures of comparisons and studies, drawn from their tables."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from megjax.errors import MegjaxError
from megjax.plots.curves import draw_curve
from megjax.plots.matrices import draw_matrix
from megjax.plots.scores import draw_accuracies, draw_chance, draw_confusion, draw_history
from megjax.plots.style import GUIDE, grid, palette, panels
from megjax.stats import t_interval
from megjax.stats.scores import Score
from megjax.studies.outcomes import Predictions, true_targets

ALPHA = 0.05


@contextmanager
def canvas(axes: Any, count: int, size: tuple[float, float]) -> Iterator[tuple[Figure, list[Axes]]]:
    """A new figure with a row of `count` panels, or the user's axes for the first of them."""
    if axes is None:
        with panels(1, count, size) as (figure, [row]):
            yield figure, list(row)
        return
    given = list(np.ravel(axes))
    if not 1 <= len(given) <= count or not all(isinstance(ax, Axes) for ax in given):
        wanted = "one matplotlib Axes" if count == 1 else f"from 1 to {count} matplotlib Axes"
        raise MegjaxError(f"Expected axes to be {wanted}, but found {axes!r}.")
    yield given[0].get_figure(root=True), given


def plot_comparison(
    summary: pd.DataFrame,
    pairs: pd.DataFrame,
    by_subject: pd.DataFrame | None,
    score: Score,
    chance: float,
    on: str,
    axes: Any,
) -> Figure:
    names, unit, columns = list(summary["model"]), "trials", [score.name, "low", "high"]
    if by_subject is not None:
        unit, columns = "subjects", ["subject_mean", "subject_low", "subject_high"]
    points = None if by_subject is None or by_subject.isna().any(axis=None) else by_subject
    mean, *interval = summary[columns].to_numpy().T
    size = max(4.2, 0.55 * len(names)), 4.0
    with canvas(axes, 1 + bool(len(pairs)), size) as (figure, (first, *others)):
        draw_accuracies(first, names, mean, interval, points)
        draw_chance(first, chance, score.chance_title)
        first.set(ylabel=score.title, title=f"{on.capitalize()}, with intervals over {unit}")
        if axes is None:
            figure.legend(loc="outside lower left", ncols=3)
        for ax in others:
            _draw_differences(ax, names, mean, pairs, score)
        return figure


def _draw_differences(
    ax: Axes, names: list[str], means: np.ndarray, pairs: pd.DataFrame, score: Score
) -> None:
    differences = means[:, None] - means[None]
    limit = max(np.abs(differences).max(), 1e-3)
    label = f"{score.title}, row minus column"
    draw_matrix(ax, differences, names, label, cmap="RdBu_r", vmin=-limit, vmax=limit)
    for pair in pairs[pairs["p_t"] < ALPHA].itertuples():
        places = np.array([names.index(pair.model), names.index(pair.minus)])
        ax.plot(places + 0.3, places[::-1] - 0.3, "k*", markeredgecolor="w", markeredgewidth=0.4)
    ax.set_title(f"Starred: Holm-corrected paired t, p < {ALPHA}")


def plot_learning_curve(
    outcomes: pd.DataFrame, parents: Mapping[str, str | None], score: Score
) -> Figure:
    """A fine-tuned model's curve starts from the score of its parent, the group model."""
    groups = outcomes.groupby(["model", "fraction"], sort=False)
    table = pd.DataFrame({key: Predictions.of(own, score).by_subject for key, own in groups}).T
    shown = [name for name in table.index.unique(0) if name not in parents.values()]
    with panels(size=(6, 3.6)) as (figure, [[ax]]):
        for name, colour in zip(shown, palette(len(shown)), strict=True):
            scores = pd.concat([table.loc[part] for part in (parents[name], name) if part])
            percent = 100 * scores.index.to_numpy(float)
            draw_curve(ax, percent, scores.mean(axis=1), t_interval(scores), colour, name)
        draw_chance(ax, Predictions.of(outcomes, score).chance(), score.chance_title)
        ax.set(
            xlabel="The new subject's training trials used (%)",
            ylabel=f"{score.title}, 95% interval over subjects",
        )
        ax.legend()
        return figure


def plot_confusions(outcomes: pd.DataFrame, on: str) -> Figure:
    # Labels are text here, so those that are numbers sort by their length first.
    classes = sorted(set(outcomes["label"]), key=lambda name: (len(name) * name.isdigit(), name))
    groups = outcomes.groupby("model", sort=False)
    with grid(len(groups), 3, (3.6, 3.1)) as (figure, axes):
        for ax, (model, own) in zip(axes, groups, strict=True):
            counts = pd.crosstab(own["label"], own["predicted"])
            counts = counts.reindex(index=classes, columns=classes, fill_value=0)
            draw_confusion(ax, counts.to_numpy(), classes)
            ax.set_title(f"{model}, {on}")
        return figure


def plot_predicted_values(outcomes: pd.DataFrame, on: str) -> Figure:
    """A regression's predictions against the truth, with a column of panels for each target."""
    groups, n_targets = outcomes.groupby("model", sort=False), true_targets(outcomes).shape[1]
    with panels(len(groups), n_targets, (3.6, 3.1)) as (figure, axes):
        for row, (model, own) in zip(axes, groups, strict=True):
            for i, ax in enumerate(row, 1):
                truth = own[f"label_{i}"]
                ax.plot(truth, own[f"predicted_{i}"], ".", markersize=3, alpha=0.5, rasterized=True)
                ax.axline((truth.mean(), truth.mean()), slope=1, **GUIDE)
                ax.set(xlabel="True value", ylabel="Predicted value")
                ax.set_title(f"{model}, {on}" + f", target {i}" * (n_targets > 1))
        return figure


def plot_histories(histories: Mapping[str, list[pd.DataFrame]]) -> Figure:
    """A row of panels for each title, with a curve for each run and member of an ensemble."""
    with panels(len(histories), 2, (3.6, 2.1)) as (figure, axes):
        for row, (title, runs) in zip(axes, histories.items(), strict=True):
            members = (run.groupby(run.get("member", lambda _: ""), sort=False) for run in runs)
            for i, (_, history) in enumerate(itertools.chain(*members)):
                draw_history(row, history, "C0", i == 0, linewidth=0.7)
            row[0].set_title(title)
        axes[0, 0].legend()
        return figure
