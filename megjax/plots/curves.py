"""Lines with intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from megjax.plots.canvas import Canvas
from megjax.plots.style import GUIDE, ink, short

MOST_LINES = 12
"""More lines than this cannot be told apart by their colours."""


def draw_curve(
    ax: Axes, x: Any, y: Any, interval: Any, colour: Any, label: str | None = None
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
    sheet: Canvas, ax: Axes, x: Any, lines: Any, intervals: Any, names: Sequence[Any]
) -> None:
    for i, (name, colour) in enumerate(zip(names, sheet.colours(len(names)), strict=True)):
        interval = None if intervals is None else np.asarray(intervals)[:, i]
        draw_curve(ax, x, lines[i], interval, colour, legend_entry(name))


def legend_entry(name: object) -> str:
    """Matplotlib leaves out of the legend a label that starts with an underscore."""
    return f" {short(name)}"


def draw_marks(ax: Axes, x: np.ndarray, label: str) -> None:
    """Squares along the foot of the axes."""
    if len(x):
        style: Any = {"color": ink(), "markersize": 2.5, "transform": ax.get_xaxis_transform()}
        ax.plot(x, np.full(len(x), 0.02), "s", label=label, **style)


def draw_guides(ax: Axes, x: Any, is_time: bool, level: float | None = 0.0) -> None:
    if level is not None:
        ax.axhline(level, **GUIDE)
    if is_time and np.min(x) < 0 < np.max(x):
        ax.axvline(0, **GUIDE)
