"""The figures of importance maps."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from megjax.interpret.kernels import rows_by_layer
from megjax.interpret.permutation.statistics import By, MapStatistics
from megjax.plots.curves import draw_curve, draw_curves, draw_guides, draw_marks
from megjax.plots.sensors import draw_bars, draw_topomap, map_layouts
from megjax.plots.style import draw_chance_banner, panels

_SCORES = {
    "log_loss": "log-loss (nats)",
    "accuracy": "accuracy (proportion)",
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "r2": "R\N{SUPERSCRIPT TWO}",
    "correlation": "correlation",
    "mae": "mean absolute error (target's units)",
    "output_deviation": "output deviation (a.u.)",
}
_ALPHA = 0.05
_COLUMNS = 5


def plot_importance(result: MapStatistics, by: By) -> Figure:
    if "kernel" in result.axes:
        figure = _plot_kernels(result)
    elif "channel" not in result.axes:
        figure = _plot_course(result, by)
    else:
        names, maps = ([""], result.values[None]) if by is None else result.select(by)
        titles = [f"{by or ''} {name}".strip().capitalize() for name in names]
        if result.domain is not None:
            figure = _plot_channelwise(result, maps, titles)
        else:
            intervals = np.reshape(result.interval(by=by), (2, *maps.shape))
            figure = _plot_maps(result, maps, titles, min(_COLUMNS, len(maps)), intervals)
    if result.at_chance:
        draw_chance_banner(figure)
    return figure


def _value_label(result: MapStatistics) -> str:
    score, inverse = result.settings["score"], result.settings["inverse"]
    rises = (score in ("log_loss", "mae", "output_deviation")) != inverse
    return f"{'Rise' if rises else 'Fall'} in {_SCORES[score]}"


def _label_axis(ax: Axes, result: MapStatistics) -> np.ndarray:
    """Name the time or frequency axis, and return its coordinates."""
    assert result.domain is not None
    x = np.array(result.axes[result.domain])
    ax.set_xlabel(f"{result.domain.capitalize()} ({result.unit})")
    draw_guides(ax, x, result.domain == "time")
    return x


def _plot_course(result: MapStatistics, by: By) -> Figure:
    with panels(size=(6.2, 3.3)) as (figure, [[ax]]):
        x = _label_axis(ax, result)
        ax.set_ylabel(_value_label(result))
        what = "of the subject embedding" if result.over == "embedding" else f"over {result.domain}"
        ax.set_title(f"Importance {what}")
        if by is not None:
            names, lines = result.select(by)
            draw_curves(ax, x, lines, result.interval(by=by), names, by.capitalize())
            ax.set_title(f"{ax.get_title()}, with 95% intervals over permutations")
            return figure
        if len(result.subjects) > 1:
            mean, interval = result.per_subject.mean(axis=0), result.interval("subjects")
            draw_curve(ax, x, mean, interval, "0.6", "Mean of subjects, 95% interval over subjects")
        band = ", 95% interval over permutations" if result.settings["n_permutations"] > 1 else ""
        draw_curve(ax, x, result.values, result.interval(), "C0", f"All trials{band}")
        if len(result.subjects) > 1 and result.effects is not None:
            marked = x[result.p_values("cluster") < _ALPHA]
            draw_marks(ax, marked, f"Cluster p < {_ALPHA} over subjects")
        figure.legend(loc="outside lower center", ncols=2)
        return figure


def _plot_maps(
    result: MapStatistics, maps: np.ndarray, titles: list[str], columns: int, intervals: Any = None
) -> Figure:
    """One panel for each row of `maps`, or one for its MEG and one for its EEG."""
    layouts = map_layouts(result.info, result.sites)
    cells = [(i, kind) for i in range(len(maps)) for kind in layouts or [""]]
    columns *= max(1, len(layouts)) if len(maps) == 1 else 1
    single = (4.2, 3.4) if layouts else (5.0, 1.2 + 0.14 * min(30, maps.shape[1]))
    size = single if len(maps) == 1 else (1.9, 1.8) if layouts else (2.8, single[1])
    with panels(-(-len(cells) // columns), columns, size) as (figure, axes):
        for ax, (i, kind) in zip(axes.flat, cells, strict=False):
            if layouts:
                own, info = layouts[kind]
                image = draw_topomap(ax, maps[i, own], info, maps.max())
            else:
                interval = None if intervals is None else intervals[:, i]
                draw_bars(ax, result.axes["channel"], maps[i], interval)
            title = titles[i] or "Importance over sensors"
            ax.set_title(f"{title}, {kind}" if len(layouts) > 1 else title)
        for ax in axes.flat[len(cells) :]:
            ax.set_axis_off()
        label = _value_label(result)
        if layouts:
            if "kernel" in result.axes:
                label = "Output deviation (share of each kernel's highest)"
            figure.colorbar(image, ax=axes, label=label, shrink=0.8, aspect=20 * len(axes) ** 0.5)
        else:
            has_bars = intervals is not None and np.isfinite(intervals).all()
            figure.supxlabel(label + ", 95% interval over permutations" * bool(has_bars), size=9)
        return figure


def _plot_channelwise(result: MapStatistics, maps: np.ndarray, titles: list[str]) -> Figure:
    """A line for each group of sensors, in the colour that it has in the map beside it."""
    layouts = map_layouts(result.info, result.sites)
    ratios = [2.2] + [1.2] * max(1, len(layouts))
    size = (7.5 / len(ratios), 3.2 if len(maps) == 1 else 2.1)
    with panels(len(maps), len(ratios), size, width_ratios=ratios) as (figure, axes):
        for (ax, *sides), values, title in zip(axes, maps, titles, strict=True):
            x, highest = _label_axis(ax, result), values.max(axis=1)
            top = max(highest.max(), np.finfo(float).tiny)
            for row in np.argsort(highest):
                colour = plt.get_cmap("Reds")(0.1 + 0.9 * max(highest[row], 0) / top)
                draw_curve(ax, x, values[row], colour=colour)
            ax.set(
                ylabel=_value_label(result),
                title=title or f"Importance over sensors and {result.domain}",
            )
            for side, (kind, (own, info)) in zip(sides, layouts.items(), strict=False):
                image = draw_topomap(side, highest[own], info, top)
                side.set_title(f"Each {kind} line's peak")
            if layouts:
                figure.colorbar(image, ax=sides, shrink=0.7)
            else:
                draw_bars(sides[0], result.axes["channel"], highest)
                sides[0].set_xlabel("Each line's peak")
        return figure


def _plot_kernels(result: MapStatistics) -> Figure:
    """Kernels differ greatly in size, so each is divided by its highest deviation."""
    kernels = result.axes["kernel"]
    layers, titles = rows_by_layer(result.layers), [name.capitalize() for name in kernels]
    if "channel" in result.axes and result.domain is not None:
        firsts = [rows[0] for rows in layers.values()]
        return _plot_channelwise(result, result.values[firsts], [titles[i] for i in firsts])
    scale = np.maximum(np.abs(result.values).max(axis=1, keepdims=True), np.finfo(float).tiny)
    values, intervals = result.values / scale, np.array(result.interval()) / scale
    if result.domain is None:
        return _plot_maps(result, values, titles, max(map(len, layers.values())))
    with panels(len(layers), 1, (6.2, 1.7), sharex=True) as (figure, axes):
        for ax, (layer, rows) in zip(axes.flat, layers.items(), strict=True):
            names = [kernels[i].removeprefix(f"layer {layer}: ") for i in rows]
            draw_curves(
                ax, _label_axis(ax, result), values[rows], intervals[:, rows], names, "Kernel"
            )
            ax.set_title(f"Layer {layer}")
            ax.label_outer()
        figure.supylabel(
            "Output deviation (share of highest), 95% interval over permutations", size=9
        )
        return figure
