"""Scores, confusion matrices and learning curves."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from megjax.plots.canvas import Canvas
from megjax.plots.matrices import draw_matrix
from megjax.plots.style import name_ticks

_FEWEST_FOR_A_BOX = 5


def draw_chance(ax: Axes, level: float, label: str) -> None:
    ax.axhline(level, color="0.5", linestyle="--", linewidth=0.8, label=label, zorder=0)


def draw_scores(
    ax: Axes,
    names: Sequence[str],
    means: Any,
    intervals: Any,
    colour: Any,
    label: str,
    points: Any = None,
) -> None:
    """A mean with its interval for each name, over the subjects' `points` and their box."""
    places = np.arange(len(names))
    if points is not None:
        if np.shape(points)[1] >= _FEWEST_FOR_A_BOX:
            grey = {"color": "0.6", "linewidth": 0.8}
            style: Any = {f"{part}props": grey for part in ("box", "whisker", "cap", "median")}
            ax.boxplot(np.transpose(points), positions=places, widths=0.5, sym="", **style)
        spread = places[:, None] + np.linspace(-0.18, 0.18, np.shape(points)[1])
        ax.plot(spread.ravel(), np.ravel(points), ".", color="0.55", markersize=4, label="Subjects")
    errors = np.abs(np.asarray(intervals) - np.asarray(means))
    ax.errorbar(places, means, errors, fmt="o", color=colour, markersize=4, capsize=2, label=label)
    name_ticks(ax, "x", names)
    ax.set_xlim(-0.6, len(names) - 0.4)


def draw_confusions(
    sheet: Canvas, axes: Sequence[Axes], matrices: Sequence[Any], classes: Sequence[Any]
) -> None:
    """Each matrix of counts as shares of its rows, on one scale."""
    scale = sheet.scale([0, 1], cmap="Blues")
    for ax, counts in zip(axes, map(np.asarray, matrices), strict=True):
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        image = draw_matrix(ax, shares, classes, scale)
        ax.set(xlabel="Predicted class", ylabel="True class")
    sheet.colorbar(image, axes, "Share of the true class")


def scores_in(histories: Iterable[pd.DataFrame]) -> list[str]:
    """What was followed during training. Regression has a loss only."""
    has_accuracy = any("train_accuracy" in history for history in histories)
    return ["loss", "accuracy"] if has_accuracy else ["loss"]


def draw_history(
    axes: Sequence[Axes], history: pd.DataFrame, colours: Sequence[Any], labelled: bool
) -> None:
    """The loss and any accuracy after each training epoch, on the training and validation sets."""
    line: Any = {"marker": "." * (len(history) < 3), "linewidth": 1}
    parts = {"train": "Training trials", "validation": "Validation trials"}
    for ax, score in zip(axes, ("loss", "accuracy"), strict=False):
        ax.set(xlabel="Training epoch", ylabel=score.capitalize())
        ax.locator_params(axis="x", integer=True)
        for (part, name), colour in zip(parts.items(), colours, strict=True):
            if (column := f"{part}_{score}") in history:
                label = name if labelled else None
                ax.plot(history["epoch"], history[column], color=colour, label=label, **line)
