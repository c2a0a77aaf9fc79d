"""Fields at the sensors: on a head where there are positions, and as bars where there are none."""

from collections.abc import Sequence

import mne
import numpy as np
from matplotlib.axes import Axes

from megjax.ingest.geometry import locations
from megjax.plots.bars import bar_limits, draw_channel_bars
from megjax.plots.canvas import Canvas
from megjax.plots.heads import draw_head, find_heads

_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "\N{MICRO SIGN}V")}


def main_type(info: mne.Info) -> tuple[np.ndarray, float, str]:
    """The channels of the type that is best to draw, and its factor and unit."""
    types = np.array(info.get_channel_types())
    kind = next((kind for kind in _UNITS if kind in types), types[0])
    return np.flatnonzero(types == kind), *_UNITS.get(kind, (1.0, "a.u."))


def draw_fields(
    sheet: Canvas, axes: Sequence[Axes], fields: np.ndarray, info: mne.Info, unit: str | None = None
) -> None:
    """A panel for each row of (fields, channels), all on one scale.

    They are in physical units, unless `unit` names another.
    """
    picks, factor, physical = main_type(info)
    info, values = mne.pick_info(info, picks), (1.0 if unit else factor) * fields[:, picks]
    sites, names = locations(info) or [], info["ch_names"]
    heads = find_heads(info, sites, [names[site[0]] for site in sites])
    if not heads:
        for ax, field in zip(axes, values, strict=True):
            draw_channel_bars(ax, names, field, "0.5")
            ax.set(xlabel=unit or physical, xlim=bar_limits(values))
        return
    if len(sites) < len(names):  # A pair of planar gradiometers has no one sign.
        values = np.transpose([np.sqrt(np.mean(values[:, site] ** 2, axis=1)) for site in sites])
    scale = sheet.scale(values)
    for ax, field in zip(axes, values, strict=True):
        image = draw_head(ax, heads[0], field, scale)
    sheet.colorbar(image, axes, unit or physical)
