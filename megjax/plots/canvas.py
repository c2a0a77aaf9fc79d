"""Where every figure is drawn: in a new figure or the user's axes, with their colours and limits.

Each public `plot` hands its `axes` and its keyword arguments to `canvas`.
"""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm, is_color_like
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from megjax.errors import MegjaxError, check_choice, warn
from megjax.plots.style import FONT_SIZE, ink, is_users, palette, points, unless_set

Style = Mapping[str, Any]
"""The keyword arguments of a `plot`: any of `OPTIONS`."""

OPTIONS = ("color", "cmap", "vlim", "colorbar", "xlim", "ylim", "legend", "title", "show")
AT_CHANCE = "The model scores at chance, so this map means nothing"

_PURPOSES = {
    "color": "curves and bars that no colour scale paints",
    **dict.fromkeys(("cmap", "vlim", "colorbar"), "the colour scale of a head or a matrix"),
    **dict.fromkeys(("xlim", "ylim"), "the axes of curves and bars"),
    "legend": "figures with a legend",
}
_ALERT = "#D0202F"
_is_offscreen = ContextVar("is_offscreen", default=False)


@contextmanager
def offscreen() -> Iterator[None]:
    """Figures made inside are only for saving: pyplot is not imported, and never shows them."""
    token = _is_offscreen.set(True)
    try:
        yield
    finally:
        _is_offscreen.reset(token)


class Canvas:
    """A figure's panels, in reading order, and the user's wishes for them."""

    def __init__(self, axes: list[Axes], columns: int, style: Style, is_own: bool) -> None:
        self.axes, self.is_own = axes, is_own
        self.figure: Any = axes[0].figure.figure  # The whole figure, also from a subfigure.
        self._columns, self._style, self._unused = columns, style, set(style)

    def colours(self, count: int) -> list[Any]:
        """One for each line or series."""
        wanted = self._option("color")
        if wanted is None:
            return palette(count)
        cycle = [wanted] if is_color_like(wanted) else list(wanted)
        return [cycle[i % len(cycle)] for i in range(count)]

    def scale(
        self, values: Any, centre: float | None = 0.0, cmap: str = "Reds", signed: str = "RdBu_r"
    ) -> dict[str, Any]:
        """The `cmap` and `norm` that all panels of these values share.

        Values on both sides of `centre` get the map `signed`, with its white there. Those above
        it get `cmap` from it upward, and with no centre `cmap` spans the values.
        """
        finite = np.asarray(values, float)[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        if centre is not None:
            reach = max(high - centre, centre - low) or 1.0
            low, high = centre - reach * (low < centre), centre + reach
        span = high - low or 1.0
        first, last = self._option("vlim", (None, None))
        low, high = low if first is None else first, high if last is None else last
        if low >= high:  # The values are all alike, or lie beyond the one limit that was given.
            low, high = (low, low + span) if last is None else (high - span, high)
        norm: Normalize = Normalize(low, high)
        chosen = self._option("cmap")
        if chosen is None and centre is not None and low < centre:
            chosen = signed if high > centre else "Blues_r"
            if high > centre and not np.isclose(high - centre, centre - low, atol=0):
                norm = TwoSlopeNorm(centre, low, high)
        elif chosen is None:
            chosen = mpl.rcParams["image.cmap"] if is_users("image.cmap") else cmap
        return {"cmap": mpl.colormaps.get_cmap(chosen), "norm": norm}

    def colorbar(self, image: Any, axes: Sequence[Axes], label: str) -> Any:
        """One bar beside these panels, unless the user wants none."""
        if not self._option("colorbar", True):
            return None
        panel = points(axes[0])[1]
        height = np.ptp([ax.bbox.intervaly for ax in axes]) * 72 / self.figure.dpi
        length = min(0.85 * height, max(panel, 22 * mpl.rcParams["font.size"]))
        label = _wrapped(label, max(height, 1.3 * length))
        return axes[0].figure.colorbar(
            image, ax=list(axes), label=label, shrink=length / height, aspect=length / 8
        )

    def limit(self, *axes: Axes, share: str = "") -> None:
        """Give these panels the user's limits, and otherwise the same on the axes in `share`."""
        for name in "xy":
            if name in share:
                ends = [getattr(ax, f"get_{name}lim")() for ax in axes]
                for ax in axes:
                    ax.set(**{f"{name}lim": (np.min(ends), np.max(ends))})
            if axes and (wanted := self._option(f"{name}lim")) is not None:
                for ax in axes:
                    ax.set(**{f"{name}lim": wanted})

    def label(self, axes: Sequence[Axes], x: str = "", y: str = "") -> None:
        """Name the axes of like panels. In a grid of our own, once for each column and row."""
        n_rows = -(-len(self.axes) // self._columns)
        for ax in axes:
            place = self.axes.index(ax)
            if not self.is_own or place + self._columns >= len(self.axes):
                ax.set_xlabel(_wrapped(x, 1.25 * points(ax)[0]))
            if not self.is_own or (n_rows == 1 and ax is axes[0]):
                ax.set_ylabel(_wrapped(y, 1.25 * points(ax)[1]))
        if self.is_own and n_rows > 1 and y:
            self.figure.supylabel(y)

    def legend(self, ax: Axes, title: str | None = None) -> None:
        """Of what this panel shows: below a figure of our own, or with the user's panel."""
        handles, labels = ax.get_legend_handles_labels()
        if not self._option("legend", True) or not handles:
            return
        if not self.is_own:
            self._legend_in_users(ax, handles, labels, title)
            return
        entry = (0.5 * max(map(len, labels)) + 4) * 0.85 * mpl.rcParams["font.size"]
        columns = max(1, int(72 * self.figure.get_figwidth() / entry))
        self.figure.legend(handles, labels, title=title, loc="outside lower center", ncols=columns)

    def _legend_in_users(self, ax: Axes, handles: Any, labels: list[str], title: Any) -> None:
        """Above the panel's data, or below a head."""
        width, height = points(ax)
        is_small = min(width, height) < 18 * mpl.rcParams["font.size"]
        # A legend that is wider than its panel would make matplotlib shrink the panel away.
        texts = [_wrapped(label, (1.45 if is_small else 1.25) * width) for label in labels]
        columns = max(1, int(width / (4.5 * max(map(len, texts)) + 35)))
        look = {"legend.fontsize": "xx-small" if is_small else "x-small", "legend.frameon": False}
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
        place = {"loc": "upper left"} if ax.axison else below
        with mpl.rc_context(unless_set(look)):
            legend = ax.legend(handles, texts, title=title, ncols=columns, **place)
        legend.set_in_layout(not ax.axison)
        has_own_limits = "ylim" in self._style or not (
            ax.get_autoscaley_on() or ax.yaxis_inverted()
        )
        if ax.axison and not has_own_limits:
            share = min(0.45, 1.25 * legend.get_window_extent().height / ax.bbox.height)
            low, high = ax.get_ylim()
            ax.set_ylim(low, low + (high - low) / (1 - share), auto=None)

    def side_legend(self, ax: Axes) -> None:
        """Beside a panel whose entries are its own, and not those of the whole figure."""
        if self._option("legend", True):
            count = len(ax.get_legend_handles_labels()[0])
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + count // 8)

    def _option(self, name: str, default: Any = None) -> Any:
        self._unused.discard(name)
        return self._style.get(name, default)

    def _add_titles(self, at_chance: bool) -> None:
        """The user's figure keeps its own title, so there both go to the first panel."""
        first, title = self.axes[0], self._option("title")
        for ax in () if self.is_own else self.axes:  # The user's panels may be narrow.
            lines = (_wrapped(line, 0.85 * points(ax)[0]) for line in ax.get_title().splitlines())
            ax.title.set_text("\n".join(lines))
        if title is not None and not (self.is_own and len(self.axes) > 1):
            first.set_title(title, parse_math=True)
            title = None
        if not self.is_own and at_chance:
            box = {"facecolor": first.get_facecolor(), "edgecolor": _ALERT, "alpha": 0.85}
            look: Any = {"color": _ALERT, "size": "small", "ha": "center", "va": "center"}
            banner = _wrapped(AT_CHANCE, 0.8 * points(first).min())
            first.text(0.5, 0.5, banner, transform=first.transAxes, bbox=box, **look)
        elif title or at_chance:
            parts = filter(None, [title, AT_CHANCE * at_chance])
            text = "\n".join(_wrapped(part, 72 * self.figure.get_figwidth()) for part in parts)
            self.figure.suptitle(text, parse_math=True, color=_ALERT if at_chance else ink())


@contextmanager
def canvas(
    axes: Any,
    style: Style | None,
    size: tuple[float, float],
    count: int = 1,
    *,
    columns: int | None = None,
    least: int | None = None,
    ratios: Sequence[float] | None = None,
    at_chance: bool = False,
) -> Iterator[Canvas]:
    """Yield `count` panels of `size` inches, in rows of `columns`. Draw inside the block.

    The user's `axes` take their place, and may stop after the first `least`.
    """
    style, columns = _checked(style or {}), min(count, columns or count)
    is_own = axes is None
    # A label such as "$5" stays text. The user's axes have a look already, and keep it.
    settings: Any = {"text.parse_math": False} | (unless_set() if is_own else {})
    with mpl.rc_context(settings):
        if is_own:
            panels = _new_panels(size, count, columns, ratios)
        else:
            panels = _given_panels(axes, least or count, count)
        sheet = Canvas(panels, columns, style, is_own)
        yield sheet
        _allow_math_in_numbers(sheet.figure)
        sheet._add_titles(at_chance)
    if sheet._option("show"):
        import matplotlib.pyplot as plt

        plt.show()
    for name in sorted(sheet._unused):
        if style[name] is not False:
            warn(f"{name} has no effect on this figure. It is for {_PURPOSES[name]}.")


def _new_panels(
    size: tuple[float, float], count: int, columns: int, ratios: Sequence[float] | None
) -> list[Axes]:
    rows, zoom = -(-count // columns), max(1, mpl.rcParams["font.size"] / FONT_SIZE)
    options: Any = {"layout": "constrained"}
    if count > 1 or not is_users("figure.figsize"):
        options["figsize"] = zoom * size[0] * columns, zoom * size[1] * rows
    if _is_offscreen.get():
        figure = Figure(**options)
    else:
        import matplotlib.pyplot as plt

        figure = plt.figure(**options)
    grid = figure.add_gridspec(rows, columns, width_ratios=ratios)
    return [figure.add_subplot(grid[i]) for i in range(count)]


def _given_panels(axes: Any, least: int, count: int) -> list[Axes]:
    given = list(axes.values() if isinstance(axes, Mapping) else np.array(axes, object).flat)
    are_axes = all(isinstance(ax, Axes) for ax in given)
    if not (are_axes and least <= len(given) <= count):
        number = f"from {least} to {count}" if least < count else count
        raise MegjaxError(
            f"Expected axes to be {number} matplotlib Axes, one for each panel of this figure, but "
            f"found {len(given) if are_axes else f'a {type(axes).__name__}'}."
        )
    return given


def _checked(style: Style) -> dict[str, Any]:
    for name in style:
        if name in ("vmin", "vmax"):
            raise MegjaxError(f"Give the colour scale's limits as vlim=(low, high), not {name}.")
        check_choice("argument of plot", name, ("axes", *OPTIONS))
    given = {name: value for name, value in style.items() if value is not None}
    for name in given.keys() & {"vlim", "xlim", "ylim"}:
        _check_limits(name, given[name])
    if not isinstance(cmap := given.get("cmap", "Reds"), mpl.colors.Colormap):
        check_choice("cmap", str(cmap), list(mpl.colormaps))
    colour = given.get("color", "black")
    is_list = isinstance(colour, list | tuple | np.ndarray) and len(colour) > 0
    if not (is_color_like(colour) or (is_list and all(map(is_color_like, colour)))):
        raise MegjaxError(f"color must be a matplotlib colour or a list of them, not {colour!r}.")
    return given


def _check_limits(name: str, limits: Any) -> None:
    try:
        low, high = (None if end is None else end + 0.0 for end in limits)
        ends = [end for end in (low, high) if end is not None]
        is_valid = np.isfinite(ends).all() and (
            name != "vlim" or len(ends) < 2 or ends[0] < ends[1]
        )
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise MegjaxError(
            f"{name} must be a pair (low, high), in which None is an automatic end, not {limits!r}."
        )


def _allow_math_in_numbers(figure: Figure) -> None:
    """A style may typeset the numbers along an axis as mathematics."""
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            labels = [label for tick in axis.majorTicks for label in (tick.label1, tick.label2)]
            for text in (axis.offsetText, *labels):
                text.set_parse_math(True)


def _wrapped(text: str, room: float) -> str:
    """Broken into lines that are at most `room` points long."""
    width = max(12, int(room / (0.55 * mpl.rcParams["font.size"])))
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
