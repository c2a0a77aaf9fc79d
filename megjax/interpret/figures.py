"""The figures of importance maps, kernels and embeddings."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from megjax.plots.curves import draw_curve, draw_curves, draw_guides, draw_marks
from megjax.plots.matrices import draw_matrix
from megjax.plots.sensors import draw_bars, draw_field, draw_topomap, main_type, map_layouts
from megjax.plots.style import panels

if TYPE_CHECKING:
    from megjax.interpret.embeddings import Embeddings
    from megjax.interpret.patterns import Patterns
    from megjax.interpret.permutation.result import By, Importance
    from megjax.interpret.spectra import KernelSpectra

_SCORES = {
    "log_loss": "log-loss (nats)",
    "accuracy": "accuracy (proportion)",
    "balanced_accuracy": "balanced accuracy",
    "output_deviation": "output deviation (a.u.)",
}
_ALPHA = 0.05
_COLUMNS = 5


def plot_importance(result: Importance, by: By) -> Figure:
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
    if any("at chance" in warning for warning in result.warnings):
        figure.suptitle("The model scores at chance, so this map means nothing", color="#B00020")
    return figure


def _value_label(result: Importance) -> str:
    score, inverse = result.settings["score"], result.settings["inverse"]
    rises = (score in ("log_loss", "output_deviation")) != inverse
    return f"{'Rise' if rises else 'Fall'} in {_SCORES[score]}"


def _label_axis(ax: Axes, result: Importance) -> np.ndarray:
    """Name the time or frequency axis, and return its coordinates."""
    assert result.domain is not None
    x = np.array(result.axes[result.domain])
    ax.set_xlabel(f"{result.domain.capitalize()} ({result.unit})")
    draw_guides(ax, x, result.domain == "time")
    return x


def _plot_course(result: Importance, by: By) -> Figure:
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
    result: Importance, maps: np.ndarray, titles: list[str], columns: int, intervals: Any = None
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


def _plot_channelwise(result: Importance, maps: np.ndarray, titles: list[str]) -> Figure:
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


def _by_layer(kernels: list[str]) -> dict[str, list[int]]:
    runs = groupby(range(len(kernels)), lambda i: kernels[i].partition(":")[0].capitalize())
    return {layer: list(rows) for layer, rows in runs}


def _plot_kernels(result: Importance) -> Figure:
    """Kernels differ greatly in size, so each is divided by its highest deviation."""
    kernels = result.axes["kernel"]
    layers, titles = _by_layer(kernels), [name.capitalize() for name in kernels]
    if "channel" in result.axes and result.domain is not None:
        firsts = [rows[0] for rows in layers.values()]
        return _plot_channelwise(result, result.values[firsts], [titles[i] for i in firsts])
    scale = np.maximum(np.abs(result.values).max(axis=1, keepdims=True), np.finfo(float).tiny)
    values, intervals = result.values / scale, np.array(result.interval()) / scale
    if result.domain is None:
        return _plot_maps(result, values, titles, max(map(len, layers.values())))
    with panels(len(layers), 1, (6.2, 1.7), sharex=True) as (figure, axes):
        for ax, (layer, rows) in zip(axes.flat, layers.items(), strict=True):
            names = [kernels[i].partition(": ")[2] for i in rows]
            draw_curves(
                ax, _label_axis(ax, result), values[rows], intervals[:, rows], names, "Kernel"
            )
            ax.set_title(layer)
            ax.label_outer()
        figure.supylabel(
            "Output deviation (share of highest), 95% interval over permutations", size=9
        )
        return figure


def plot_spectra(result: KernelSpectra) -> Figure:
    layers = list(_by_layer(result.kernels).values())
    shape = len(layers), max(map(len, layers))
    with panels(*shape, (1.9, 1.4), sharex=True, sharey=True) as (figure, axes):
        for row, kernels in zip(axes, layers, strict=True):
            for ax, i in zip(row, kernels, strict=False):
                draw_curve(ax, result.frequencies, result.power[i])
                ax.set(title=result.kernels[i].capitalize(), ylim=(0, 1.05))
        figure.supxlabel("Frequency (Hz)", size=9)
        figure.supylabel("Power under white noise (share of highest)", size=9)
        return figure


def plot_embeddings(result: Embeddings) -> Figure:
    with panels(2, 3, (3.5, 3.0)) as (figure, axes):
        (ablation, swap, correlation), (pca, tsne, spare) = axes
        scores = np.array([result.accuracy, result.shuffled, result.zeroed])
        ablation.bar(["Own", "Another's", "Zeros"], scores.mean(axis=1), color="C5")
        ablation.plot(scores, "o-", color="0.3", linewidth=0.5, markersize=2.5)
        ablation.set(ylabel="Accuracy, a line for each subject", xlabel="Embedding", ylim=(0, 1.02))

        draw_matrix(swap, result.swap, result.subjects, "Share of own accuracy", cmap="Greens")
        swap.set(xlabel="Embedding of subject", ylabel="Trials of subject")

        table = result.correlations()
        correlation.bar(
            table["component"], table["r"], color=np.where(table["p"] < _ALPHA, "C1", "0.6")
        )
        correlation.set(ylabel="Correlation with accuracy (r)", ylim=(-1, 1))
        correlation.set_title(f"Coloured where corrected p < {_ALPHA}")
        correlation.tick_params(axis="x", rotation=90)

        for ax, points, name in ((pca, result.components, "PC"), (tsne, result.tsne, "t-SNE")):
            points = np.pad(points, [(0, 0), (0, 1)])[:, :2]
            dots = ax.scatter(*points.T, c=result.accuracy, edgecolors="k", linewidths=0.4)
            for subject, point in zip(result.subjects, points, strict=True):
                ax.annotate(subject, point, xytext=(4, 3), textcoords="offset points", size=7)
            ax.set(xlabel=f"{name} 1 (a.u.)", ylabel=f"{name} 2 (a.u.)")
            ax.margins(0.15)
        spare.set_axis_off()
        figure.colorbar(dots, cax=spare.inset_axes((0, 0.1, 0.05, 0.8)), label="Accuracy")
        return figure


def plot_patterns(result: Patterns, count: int) -> Figure:
    shown = np.argsort(-result.relevance)[:count]
    has_times = len(result.times) > 1
    n_rows = 2 if has_times or result.responses is not None else 1
    with panels(n_rows, len(shown), (2.4, 2.1)) as (figure, axes):
        for column, i in zip(axes.T, shown, strict=True):
            # Sensor types differ in unit, so the time course is of one type.
            picks, factor, unit = main_type(result.info)
            power = factor * np.sqrt(np.mean(result.patterns[i, picks] ** 2, axis=0))
            draw_field(column[0], result.patterns[i, :, power.argmax()], result.info)
            when = f" at {result.times[power.argmax()]:.3f} s" if has_times else ""
            share = f"{result.relevance[i]:.0%} of variance by class"
            column[0].set_title(f"{result.names[i].capitalize()}{when}\n{share}")
            if has_times:
                draw_curve(column[1], result.times, power)
                column[1].set(xlabel="Time (s)", ylabel=f"Root mean square ({unit})")
            elif result.responses is not None:
                draw_curve(column[1], result.frequencies, result.responses[i])
                column[1].set(xlabel="Frequency (Hz)", ylabel="Filter gain", ylim=0)
        return figure
