"""Lines with intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from megjax.plots.style import GUIDE, palette

_MOST_IN_LEGEND = 16


def draw_curve(
    ax: Axes, x: Any, y: Any, interval: Any = None, colour: Any = "C0", label: str | None = None
) -> None:
    """A line with a band. A few points get markers, since nothing lies between them."""
    order = np.argsort(x)
    x, y = np.asarray(x)[order], np.asarray(y)[order]
    ax.plot(x, y, color=colour, label=label, marker="o" if len(x) < 12 else "", markersize=3)
    if interval is not None and np.isfinite(interval).all():
        low, high = np.asarray(interval)[:, order]
        if len(x) == 1:
            ax.vlines(x, low, high, color=colour)
        ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)


def draw_curves(
    ax: Axes, x: Any, lines: Any, intervals: Any, names: Sequence[Any], title: str | None = None
) -> None:
    for i, (name, colour) in enumerate(zip(names, palette(len(names)), strict=True)):
        interval = None if intervals is None else np.asarray(intervals)[:, i]
        # Matplotlib leaves out of the legend a label that starts with an underscore.
        draw_curve(ax, x, lines[i], interval, colour, f" {name}")
    draw_side_legend(ax, len(names), title)


def draw_side_legend(ax: Axes, count: int, title: str | None = None) -> None:
    if count <= _MOST_IN_LEGEND:
        ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1))


def draw_marks(ax: Axes, x: np.ndarray, label: str) -> None:
    """Squares along the foot of the axes."""
    if len(x):
        style: Any = {"color": "C1", "markersize": 2.5, "transform": ax.get_xaxis_transform()}
        ax.plot(x, np.full(len(x), 0.02), "s", label=label, **style)


def draw_guides(ax: Axes, x: Any, is_time: bool, level: float = 0.0) -> None:
    ax.axhline(level, **GUIDE)
    if is_time and np.min(x) < 0 < np.max(x):
        ax.axvline(0, **GUIDE)
