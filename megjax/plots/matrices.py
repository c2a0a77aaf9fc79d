"""Matrices with named rows and columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

_MOST_NAMED = 30
_MOST_NUMBERED = 10


def draw_matrix(
    ax: Axes,
    values: np.ndarray,
    names: Sequence[Any],
    label: str,
    number: str = "{:.2f}",
    **image: Any,
) -> None:
    shown = ax.imshow(values, **image)
    ax.figure.colorbar(shown, ax=ax, label=label, shrink=0.8)
    ticks = np.arange(len(names))[:: 1 + (len(names) - 1) // _MOST_NAMED]
    texts = [str(names[i]) for i in ticks]
    slant: Any = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 24 else {}
    ax.set_xticks(ticks, texts, **slant)
    ax.set_yticks(ticks, texts)
    if len(names) <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(values):
            is_dark = np.mean(shown.cmap(shown.norm(value))[:3]) < 0.5
            text = number.format(value) if np.isfinite(value) else ""
            colour = "white" if is_dark else "black"
            ax.text(column, row, text, ha="center", va="center", color=colour, size=7)
