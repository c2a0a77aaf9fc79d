"""Matrices with named rows and columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from megjax.plots.style import ink_on, name_ticks, points, small_size

_LEAST_FONT_SIZE = 5.5


def draw_matrix(ax: Axes, values: np.ndarray, names: Sequence[Any], scale: dict[str, Any]) -> Any:
    """A square matrix, with its values written in the cells if they fit."""
    image = ax.imshow(values, interpolation="nearest", **scale)
    ax.grid(False)
    for axis in "xy":
        name_ticks(ax, axis, names, is_square=True)
    size = min(small_size(), points(ax).min() / len(names) / 3)
    if size >= _LEAST_FONT_SIZE:
        for (row, column), value in np.ndenumerate(values):
            if np.isfinite(value):
                colour = ink_on(image.to_rgba(value))
                ax.text(column, row, f"{value:.2f}", ha="center", va="center", c=colour, size=size)
    return image


def draw_rows(
    ax: Axes, x: Any, rows: np.ndarray, names: Sequence[Any], scale: dict[str, Any]
) -> Any:
    """Named rows of colours, for more series than lines or bars can show.

    `x` holds the columns' coordinates, or their names.
    """
    is_named = isinstance(x[0], str)
    places = np.arange(len(x)) if is_named else np.asarray(x)
    order = np.argsort(places)
    ax.grid(False)
    image = ax.pcolormesh(
        places[order], np.arange(len(rows)), rows[:, order], rasterized=True, **scale
    )
    ax.invert_yaxis()
    name_ticks(ax, "y", names)
    if is_named:
        name_ticks(ax, "x", x)
    return image
