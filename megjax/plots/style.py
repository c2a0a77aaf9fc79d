"""One look for every figure."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7, "zorder": 0}

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": plt.cycler(color=COLOURS),
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "text.parse_math": False,  # A label such as "$5" stays text.
}


@contextmanager
def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.5, 3.2), **options: Any
) -> Iterator[tuple[Figure, np.ndarray]]:
    """A figure with a 2-D array of axes, each of `size` inches. Draw inside the block."""
    with plt.rc_context(_STYLE):
        figsize = size[0] * columns, size[1] * rows
        yield plt.subplots(
            rows, columns, figsize=figsize, squeeze=False, layout="constrained", **options
        )


def palette(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(plt.get_cmap("turbo")(np.linspace(0.05, 0.95, count)))


@contextmanager
def grid(count: int, columns: int, size: tuple[float, float]) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure with a list of `count` axes, in rows of up to `columns`."""
    with panels(-(-count // columns), min(count, columns), size) as (figure, axes):
        for spare in axes.flat[count:]:
            spare.set_axis_off()
        yield figure, list(axes.flat[:count])


def draw_chance_banner(figure: Figure) -> None:
    figure.suptitle("The model scores at chance, so this map means nothing", color="#B00020")
