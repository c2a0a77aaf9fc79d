"""The figures of importance maps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from megjax.interpret.kernels import rows_by_layer
from megjax.interpret.permutation.statistics import ALPHA, TESTS, By, Correction, MapStatistics
from megjax.plots.bars import (
    MOST_BARS,
    Marks,
    Whiskers,
    bar_limits,
    draw_bar_groups,
    draw_channel_bars,
)
from megjax.plots.canvas import Canvas, Style, canvas
from megjax.plots.curves import (
    MOST_LINES,
    draw_curve,
    draw_curves,
    draw_guides,
    draw_marks,
    legend_entry,
)
from megjax.plots.heads import Head, draw_head, find_heads
from megjax.plots.matrices import draw_rows
from megjax.plots.style import short

_OVER_SUBJECTS = "Mean of subjects, 95% interval over subjects"
_OVER_PERMUTATIONS = "95% interval over permutations"
_SHARE_OF_HIGHEST = "Output deviation (share of the kernel's highest)"
_COLUMNS = 6


@dataclass(frozen=True)
class ImportanceFigure:
    """The figure of a map, for all trials or `by` subject or class. `draw` chooses its form."""

    result: MapStatistics
    by: By
    correction: Correction | None
    axes: Any
    style: Style

    def draw(self) -> Figure:
        result = self.result
        if "kernel" in result.axes:
            return self._kernels()
        names, maps = ([""], result.values[None]) if self.by is None else result.select(self.by)
        titles = [f"{self.by.capitalize()} {short(name)}" if self.by else "" for name in names]
        if len(maps) > MOST_LINES and maps.ndim == 2 and not self._heads:
            return self._rows(names, maps)
        if "channel" not in result.axes:
            return self._span_bars(names, maps) if result.span_names else self._course(names, maps)
        if result.domain is None:
            return self._sensors(maps, titles, self._whiskers, self._marks)
        if result.span_names:
            return self._sensors_in_each_span(maps, titles)
        return self._channelwise(maps, titles)

    @property
    def shows_test(self) -> bool:
        result = self.result
        has_places = len(result.axes) == 1 or bool(result.span_names)
        return self.by is None and result.is_testable and has_places

    def _canvas(self, size: tuple[float, float], count: int = 1, **options: Any) -> Any:
        return canvas(
            self.axes, self.style, size, count, at_chance=self.result.at_chance, **options
        )

    @cached_property
    def _heads(self) -> list[Head]:
        result = self.result
        names = result.axes.get("channel")
        return find_heads(result.info, result.sites, names) if names else []

    @property
    def _whiskers(self) -> Whiskers:
        """Over subjects where there are several, with a first axis for the series."""
        result = self.result
        if self.by is not None:
            maps = result.select(self.by)[1]
            return Whiskers(maps, *result.interval(by=self.by), _OVER_PERMUTATIONS)
        if len(result.subjects) > 1 and np.isfinite(result.per_subject).all():
            mean = result.per_subject.mean(axis=0)
            return Whiskers(mean, *result.interval("subjects"), _OVER_SUBJECTS).at(None)
        return Whiskers(result.values, *result.interval(), _OVER_PERMUTATIONS).at(None)

    @cached_property
    def _marks(self) -> Marks | None:
        if self.correction is None or not self.shows_test:
            return None
        mask = self.result.p_values(self.correction) < ALPHA
        return Marks(mask, f"p < {ALPHA}, {TESTS[self.correction]}")

    @property
    def _title(self) -> str:
        over = self.result.over
        what = "of the subject embedding" if over == "embedding" else f"over {over}"
        return f"Importance {what.replace('_', ' and ')}"

    @property
    def _value_label(self) -> str:
        return self.result.measure[0].upper() + self.result.measure[1:]

    @property
    def _coordinates(self) -> tuple[np.ndarray, str]:
        """The times or frequencies, and their axis's label."""
        domain = str(self.result.domain)
        return np.array(self.result.axes[domain]), f"{domain.capitalize()} ({self.result.unit})"

    def _legend(self, sheet: Canvas) -> None:
        """It names the test even where that finds nothing, if it could have."""
        ax = max(sheet.axes, key=lambda ax: len(ax.get_legend_handles_labels()[0]))
        if self._marks and not self._marks.mask.any() and self.result.can_be_significant:
            ax.plot([], [], " ", label=f"No {self._marks.label}")
        has_series = "channel" not in self.result.axes
        sheet.legend(ax, self.by.capitalize() if self.by and has_series else None)

    def _course(self, names: list[Any], maps: np.ndarray) -> Figure:
        result, (x, label) = self.result, self._coordinates
        with self._canvas((5.6, 3.5)) as sheet:
            (ax,), title = sheet.axes, self._title
            draw_guides(ax, x, result.domain == "time")
            has_band = result.settings["n_permutations"] > 1
            if self.by is not None:
                draw_curves(sheet, ax, x, maps, result.interval(by=self.by), names)
                title += ", with 95% intervals over permutations" * has_band
            else:
                if (spread := self._whiskers.at(0)).label == _OVER_SUBJECTS:
                    draw_curve(ax, x, spread.mean, spread[1:3], "0.55", spread.label)
                name = "All trials" + f", {_OVER_PERMUTATIONS}" * has_band
                draw_curve(ax, x, result.values, result.interval(), sheet.colours(1)[0], name)
            if self._marks is not None:
                draw_marks(ax, x[self._marks.mask], self._marks.label)
            ax.set(xlabel=label, ylabel=self._value_label, title=title)
            sheet.limit(ax)
            self._legend(sheet)
        return sheet.figure

    def _span_bars(self, names: list[Any], maps: np.ndarray) -> Figure:
        spans = self.result.span_names
        width = np.clip(1.2 + len(spans) * max(0.8, 0.14 * len(maps)), 4.8, 10)
        with self._canvas((width, 3.6)) as sheet:
            (ax,), colours = sheet.axes, sheet.colours(len(maps))
            labels = list(map(legend_entry, names)) if self.by else ["All trials"]
            draw_bar_groups(ax, spans, maps, labels, colours, self._whiskers, self._marks)
            ax.set(ylabel=self._value_label, title=self._title)
            sheet.limit(ax)
            self._legend(sheet)
        return sheet.figure

    def _rows(self, names: list[Any], maps: np.ndarray) -> Figure:
        """A row of colours for each of many subjects or classes."""
        result = self.result
        named = result.axes.get("channel") or result.span_names
        x, label = (named, "Channel" * (result.domain is None)) if named else self._coordinates
        with self._canvas((6.0, min(7, 1.4 + 0.12 * len(maps)))) as sheet:
            (ax,) = sheet.axes
            sheet.colorbar(
                draw_rows(ax, x, maps, names, sheet.scale(maps)), [ax], self._value_label
            )
            ax.set(xlabel=label, ylabel=str(self.by).capitalize(), title=self._title)
            sheet.limit(ax)
        return sheet.figure

    def _sensors_in_each_span(self, maps: np.ndarray, titles: list[str]) -> Figure:
        """A row of sensor maps for each series, with one for each named window or band."""
        spans = self.result.span_names

        def panels(array: Any) -> np.ndarray:
            return np.swapaxes(array, -1, -2).reshape(-1, maps.shape[1])

        *ends, label = self._whiskers
        mean, low, high = map(panels, ends)
        marks = self._marks and Marks(panels(self._marks.mask), self._marks.label)
        titles = [f"{title}\n{span}".strip() for title in titles for span in spans]
        columns = len(spans) * max(1, _COLUMNS // len(spans)) if len(spans) <= 8 else _COLUMNS
        columns = len(spans) if 1 < len(maps) <= MOST_LINES else columns
        return self._sensors(panels(maps), titles, Whiskers(mean, low, high, label), marks, columns)

    def _sensors(
        self,
        maps: np.ndarray,
        titles: list[str],
        whiskers: Whiskers,
        marks: Marks | None,
        columns: int | None = None,
    ) -> Figure:
        """A panel for each row of `maps`, or one for its MEG and one for its EEG."""
        label = _SHARE_OF_HIGHEST if "kernel" in self.result.axes else self._value_label
        marks = marks and Marks(marks.mask.reshape(maps.shape), marks.label)
        if not self._heads:
            return self._sensor_bars(maps, titles, whiskers, marks, columns or 4, label)
        cells = [(i, head) for i in range(len(maps)) for head in self._heads]
        columns = (columns or _COLUMNS // len(self._heads)) * len(self._heads)
        size = (4.4, 3.7) if len(maps) == 1 else (2.5, 2.6) if len(cells) <= 4 else (1.8, 1.9)
        with self._canvas(size, len(cells), columns=columns) as sheet:
            scale = sheet.scale(maps)
            for ax, (i, head) in zip(sheet.axes, cells, strict=True):
                image = draw_head(ax, head, maps[i], scale, marks and marks.at(i))
                ax.set_title((titles[i] or self._title) + f", {head.kind}" * (len(self._heads) > 1))
            sheet.colorbar(image, sheet.axes, label)
            self._legend(sheet)
        return sheet.figure

    def _sensor_bars(
        self,
        maps: np.ndarray,
        titles: list[str],
        whiskers: Whiskers,
        marks: Marks | None,
        columns: int,
        label: str,
    ) -> Figure:
        names, is_alone = self.result.axes["channel"], len(maps) == 1
        height = 1.5 + 0.15 * min(MOST_BARS if is_alone else 10, len(names))
        with self._canvas((5 if is_alone else 2.5, height), len(maps), columns=columns) as sheet:
            for i, ax in enumerate(sheet.axes):
                own = whiskers.at(i), marks and marks.at(i)
                draw_channel_bars(ax, names, maps[i], sheet.colours(1)[0], *own)
                ax.set_title(titles[i] or self._title)
            sheet.label(sheet.axes, x=label)
            sheet.limit(*sheet.axes, share="x")
            self._legend(sheet)
        return sheet.figure

    def _channelwise(self, maps: np.ndarray, titles: list[str]) -> Figure:
        """A line for each group of sensors, in the colour that it has in the map beside it."""
        (x, label), names = self._coordinates, self.result.axes["channel"]
        ratios = [1.8] + [1.0] * max(1, len(self._heads))
        n_abreast = 1 + (len(maps) > 3) + (len(maps) > MOST_LINES)
        size = (3.7, 3.1) if len(maps) == 1 else (3.0, 2.1) if n_abreast == 1 else (2.2, 1.8)
        layout = {"columns": n_abreast * len(ratios), "ratios": ratios * n_abreast}
        least = 1 if len(maps) == 1 else None
        peaks = np.take_along_axis(maps, np.abs(maps).argmax(axis=2)[..., None], 2)[..., 0]
        with self._canvas(size, len(maps) * len(ratios), least=least, **layout) as sheet:
            scale, courses, heads = sheet.scale(peaks), sheet.axes[:: len(ratios)], []
            for i, ax in enumerate(courses):
                draw_guides(ax, x, self.result.domain == "time")
                for row in np.argsort(np.abs(peaks[i])):
                    draw_curve(ax, x, maps[i, row], None, _line_colour(scale, peaks[i, row]))
                ax.set_title(titles[i] or self._title)
                sides = sheet.axes[i * len(ratios) + 1 : (i + 1) * len(ratios)]
                for side, head in zip(sides, self._heads, strict=False):
                    image = draw_head(side, head, peaks[i], scale)
                    side.set_title(f"Each {head.kind} line's peak" * (i < n_abreast))
                    heads.append(side)
                for side in () if self._heads else sides:
                    draw_channel_bars(side, names, peaks[i], "0.5")
                    side.set(title="Each line's peak", xlim=bar_limits(peaks))
            sheet.label(courses, label, self._value_label)
            sheet.limit(*courses, share="y")
            if heads:
                sheet.colorbar(image, sheet.axes, self._value_label)
        return sheet.figure

    def _kernels(self) -> Figure:
        """Kernels differ greatly in size, so each is divided by its highest deviation."""
        result, kernels = self.result, self.result.axes["kernel"]
        layers, titles = rows_by_layer(result.layers), [name.capitalize() for name in kernels]
        if "channel" in result.axes and result.domain is not None:
            firsts = [rows[0] for rows in layers.values()]
            return self._channelwise(result.values[firsts], [titles[i] for i in firsts])
        highest = np.maximum(np.abs(result.values).max(axis=1, keepdims=True), np.finfo(float).tiny)
        values, (low, high) = result.values / highest, np.array(result.interval()) / highest
        whiskers = Whiskers(values, low, high, _OVER_PERMUTATIONS)
        if result.domain is None:
            return self._sensors(values, titles, whiskers, None, max(map(len, layers.values())))
        x, label = self._coordinates
        with self._canvas((6.2, max(1.7, 3.6 / len(layers))), len(layers), columns=1) as sheet:
            for ax, (layer, rows) in zip(sheet.axes, layers.items(), strict=True):
                names = [kernels[i].removeprefix(f"layer {layer}: ") for i in rows]
                if result.span_names:
                    own = names, sheet.colours(len(rows)), whiskers.at(rows)
                    draw_bar_groups(ax, result.span_names, values[rows], *own)
                else:
                    draw_guides(ax, x, result.domain == "time")
                    draw_curves(sheet, ax, x, values[rows], (low[rows], high[rows]), names)
                ax.set_title(f"Layer {layer}")
                sheet.side_legend(ax)
            sheet.label(sheet.axes, "" if result.span_names else label, _SHARE_OF_HIGHEST)
            sheet.limit(*sheet.axes, share="y")
        return sheet.figure


def _line_colour(scale: dict[str, Any], value: float) -> Any:
    """The value's colour, but no paler than a line on white can be."""
    *colour, alpha = scale["cmap"](scale["norm"](value))
    return (*np.multiply(colour, min(1, 0.85 / max(np.mean(colour), 0.85))), alpha)
