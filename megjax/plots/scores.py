"""Accuracies, confusion matrices and learning curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from megjax.plots.matrices import draw_matrix

_FEWEST_FOR_A_BOX = 5


def draw_chance(ax: Axes, level: float, label: str = "Largest class") -> None:
    ax.axhline(level, color="0.4", linestyle="--", linewidth=0.8, label=label, zorder=0)


def draw_accuracies(
    ax: Axes, names: Sequence[str], means: Any, intervals: Any, points: Any = None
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
    label = "Mean, 95% interval"
    ax.errorbar(places, means, errors, fmt="o", color="C0", markersize=4, capsize=3, label=label)
    slant: Any = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 30 else {}
    ax.set_xticks(places, names, **slant)
    ax.set(ylabel="Accuracy", xlim=(-0.6, len(names) - 0.4))


def draw_confusion(ax: Axes, counts: np.ndarray, classes: Sequence[Any]) -> None:
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    draw_matrix(ax, shares, classes, "Share of the true class", cmap="Blues", vmin=0, vmax=1)
    ax.set(xlabel="Predicted class", ylabel="True class")


def draw_history(
    axes: Sequence[Axes], history: pd.DataFrame, colour: Any, labelled: bool = True, **line: Any
) -> None:
    """Loss and accuracy by epoch: dotted in training, and solid on the validation set."""
    line |= {"color": colour, "marker": "." * (len(history) < 3)}
    for ax, score in zip(axes, ("loss", "accuracy"), strict=True):
        ax.set(xlabel="Epoch", ylabel=score.capitalize())
        ax.locator_params(axis="x", integer=True)
        for part, style in (("train", ":"), ("validation", "-")):
            if (column := f"{part}_{score}") in history:
                name = part.capitalize() if labelled else None
                ax.plot(history["epoch"], history[column], style, label=name, **line)
