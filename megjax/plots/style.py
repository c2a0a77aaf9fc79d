"""The default look of figures, which yields to every setting that the user has made."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.rcsetup import cycler

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999999")
GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7, "zorder": 0}
FONT_SIZE = 9

_DEFAULTS = {
    "font.size": FONT_SIZE,
    "axes.titlesize": "medium",
    "figure.titlesize": "medium",
    "figure.labelsize": "medium",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "legend.frameon": False,
    "legend.fontsize": "small",
    "lines.linewidth": 1.3,
}


def is_users(setting: Any) -> bool:
    """Whether the user's style, or their own code, has changed one of matplotlib's settings."""
    return bool(mpl.rcParams[setting] != mpl.rcParamsDefault[setting])


def unless_set(settings: dict[str, Any] = _DEFAULTS) -> Any:
    """Those of these matplotlib settings that the user has left alone."""
    return {key: value for key, value in settings.items() if not is_users(key)}


def palette(count: int) -> list[Any]:
    """The style's colours, or a rainbow where they are too few."""
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", [ink()])
    if count <= len(colours):
        return list(colours[:count])
    return list(mpl.colormaps["turbo"](np.linspace(0.05, 0.95, count)))


def ink() -> Any:
    """The colour of text, which stands out on light and dark styles alike."""
    return mpl.rcParams["text.color"]


def ink_on(colour: Any) -> str:
    """A colour for text on this background."""
    return "white" if np.dot(colour[:3], (0.3, 0.59, 0.11)) < 0.5 else "black"


def small_size() -> float:
    """The size in points of text within a panel."""
    return 0.8 * float(mpl.rcParams["font.size"])


def points(ax: Any) -> np.ndarray:
    """The width and height of a panel in points, before any layout has made more of the room."""
    return np.asarray(ax.bbox.size) * 72 / ax.figure.dpi


def short(name: object, length: int = 28) -> str:
    text = str(name)
    return text if len(text) <= length else f"{text[: length - 1]}\N{HORIZONTAL ELLIPSIS}"


def name_ticks(ax: Any, axis: str, names: Any, is_square: bool = False) -> None:
    """Name the places 0, 1 and so on. Crowded names shrink, then turn, and last are thinned out."""
    texts, size = [short(name) for name in names], float(mpl.rcParams["font.size"])
    room = (0.9 * points(ax).min() if is_square else points(ax)["xy".index(axis)]) / len(texts)
    longest = max(len(line) for text in texts for line in text.splitlines() or [" "])
    options: dict[str, Any] = {}
    if room < 1.1 * size:
        options["fontsize"] = size = max(room, 0.65 * size)
    if axis == "x" and 0.7 * size <= (fitting := room / (0.58 * longest)) < size:
        options["fontsize"] = size = fitting
    elif axis == "x" and fitting < size:
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        options |= slant if room > 1.8 * size else {"rotation": 90}
    ticks = np.arange(len(texts))[:: int(np.ceil(0.9 * size / room))]
    getattr(ax, f"{axis}axis").set_ticks(ticks, [texts[i] for i in ticks], **options)
