"""Named bars with intervals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from megjax.plots.style import GUIDE, ink, name_ticks, points

MOST_BARS = 30


class Whiskers(NamedTuple):
    """Means and the ends of their intervals, with the legend's words for them."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    label: str

    def at(self, index: Any) -> "Whiskers":
        return Whiskers(self.mean[index], self.low[index], self.high[index], self.label)


class Marks(NamedTuple):
    """Which parts of a map are significant, and by which test."""

    mask: np.ndarray
    label: str

    def at(self, index: Any) -> "Marks":
        return Marks(self.mask[index], self.label)


def draw_whiskers(ax: Axes, places: Any, whiskers: Whiskers | None, along: str = "y") -> None:
    if whiskers is None or not np.isfinite(whiskers[:3]).all():
        return
    errors: Any = {f"{along}err": np.abs(np.array([whiskers.low, whiskers.high]) - whiskers.mean)}
    x, y = (places, whiskers.mean) if along == "y" else (whiskers.mean, places)
    style: Any = {"fmt": "o", "color": ink(), "markersize": 2, "elinewidth": 0.8}
    ax.errorbar(x, y, label=whiskers.label, **errors, **style)


def _draw_stars(ax: Axes, marks: Marks | None, along: str) -> None:
    """In a row beyond the longest bar, at each significant one."""
    if marks is None or not len(places := np.flatnonzero(marks.mask)):
        return
    low, high = getattr(ax.dataLim, f"interval{along}")
    edge = np.full(len(places), high + 0.07 * (high - low))
    x, y = (places, edge) if along == "y" else (edge, places)
    ax.plot(x, y, "*", color=ink(), markersize=5, label=marks.label)


def draw_channel_bars(
    ax: Axes,
    names: Sequence[str],
    values: np.ndarray,
    colour: Any,
    whiskers: Whiskers | None = None,
    marks: Marks | None = None,
) -> None:
    """Level bars in the order given. Where the names would not fit, only the largest, by rank."""
    count = int(np.clip(points(ax)[1] / mpl.rcParams["font.size"], 1, MOST_BARS))
    is_whole = len(names) <= count
    shown = np.arange(len(names)) if is_whole else np.argsort(-np.abs(values))[:count]
    places = np.arange(len(shown))
    ax.barh(places, values[shown], color=colour, alpha=0.75)
    draw_whiskers(ax, places, whiskers and whiskers.at(shown), along="x")
    _draw_stars(ax, marks and marks.at(shown), along="x")
    name_ticks(ax, "y", np.array(names)[shown])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.set_ylabel("Channel" + f" (largest {len(shown)} of {len(names)})" * (not is_whole))
    ax.axvline(0, **GUIDE)


def draw_bar_groups(
    ax: Axes,
    names: Sequence[str],
    series: np.ndarray,
    labels: Sequence[str],
    colours: Sequence[Any],
    whiskers: Whiskers,
    marks: Marks | None = None,
) -> None:
    """Upright bars, with one for each row of `series` above each name."""
    width = 0.75 / len(series)
    places = np.arange(len(names)) + width * (
        np.arange(len(series))[:, None] - (len(series) - 1) / 2
    )
    for own, values, label, colour in zip(places, series, labels, colours, strict=True):
        ax.bar(own, values, width, color=colour, alpha=0.75, label=label)
    mean, low, high = map(np.ravel, whiskers[:3])
    draw_whiskers(ax, places.ravel(), Whiskers(mean, low, high, whiskers.label))
    _draw_stars(ax, marks, along="y")
    name_ticks(ax, "x", names)
    ax.axhline(0, **GUIDE)


def bar_limits(values: np.ndarray) -> tuple[float, float | None]:
    """Limits that hold all these bars, for panels that are compared."""
    finite = np.nan_to_num(values)
    return 1.05 * min(finite.min(), 0), 1.05 * max(finite.max(), 0) or None
