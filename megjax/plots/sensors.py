"""Values at sensors: topomaps where there are positions, and bars where there are none."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes

from megjax.ingest.geometry import Sites, locations
from megjax.plots.style import GUIDE

_FEWEST_FOR_A_MAP = 4
_MOST_BARS = 30
_BAR_INCHES = 0.13
_HEAD_RADIUS = 0.095
_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "\N{MICRO SIGN}V")}


def map_layouts(info: mne.Info, sites: Sites) -> dict[str, tuple[list[int], mne.Info]]:
    """For MEG and for EEG, the sites that it has and an Info with one channel at each.

    It is empty unless every site is one whole location on the scalp or the helmet.
    """
    known = locations(info) or []
    types = info.get_channel_types()
    if not all(list(site) in known for site in sites):
        return {}
    layouts = {}
    for name, kinds in (("MEG", ("mag", "grad")), ("EEG", ("eeg", "csd"))):
        own = [i for i, site in enumerate(sites) if types[site[0]] in kinds]
        if len(own) >= _FEWEST_FOR_A_MAP:
            positions = np.array([info["chs"][sites[i][0]]["loc"][:3] for i in own])
            layouts[name] = own, _info_at(positions, kinds[0])
    return layouts if sum(len(own) for own, _ in layouts.values()) == len(sites) else {}


def _info_at(positions: np.ndarray, kind: str) -> mne.Info:
    radius = np.median(np.linalg.norm(positions, axis=1))
    if radius > 0.5:  # No head is this large in metres, so the file has another unit.
        positions = positions * _HEAD_RADIUS / radius
    info = mne.create_info(len(positions), 1.0, kind)
    for channel, position in zip(info["chs"], positions, strict=True):
        channel["loc"][:3] = position
    return info


def draw_topomap(
    ax: Axes, values: np.ndarray, info: mne.Info, top: float, signed: bool = False
) -> Any:
    """Reds from 0 up to `top`, or blue to red either side of 0."""
    top = top if top > 0 else 1.0
    image, _ = mne.viz.plot_topomap(
        values,
        info,
        axes=ax,
        cmap="RdBu_r" if signed else "Reds",
        vlim=(-top if signed else 0, top),
        contours=0,
        sphere=(0, 0, 0, _HEAD_RADIUS),
        extrapolate="head" if len(values) > 16 else "local",
        show=False,
    )
    return image


def draw_bars(ax: Axes, names: Sequence[str], values: np.ndarray, interval: Any = None) -> None:
    """The highest values, in the order given. A low panel gets fewer, so that names stay apart."""
    inches = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    count = int(np.clip(inches / _BAR_INCHES, 1, _MOST_BARS))
    shown = np.sort(np.argsort(-np.abs(values))[:count])
    has_interval = interval is not None and np.isfinite(interval).all()
    errors = np.abs(np.asarray(interval) - values)[:, shown] if has_interval else None
    ax.barh(range(len(shown)), values[shown], xerr=errors, error_kw={"linewidth": 0.8})
    texts = [name if len(name) < 30 else f"{name[:27]}..." for name in np.array(names)[shown]]
    ax.set_yticks(range(len(shown)), texts)
    ax.set_ylim(len(shown) - 0.5, -0.5)
    share = "" if len(shown) == len(names) else f" (top {len(shown)} of {len(names)})"
    ax.set_ylabel(f"Channel{share}")
    ax.axvline(0, **GUIDE)


def main_type(info: mne.Info) -> tuple[np.ndarray, float, str]:
    """The channels of the type that is best to draw, and its factor and unit."""
    types = np.array(info.get_channel_types())
    kind = next((kind for kind in _UNITS if kind in types), types[0])
    return np.flatnonzero(types == kind), *_UNITS.get(kind, (1.0, "a.u."))


def draw_field(
    ax: Axes, values: np.ndarray, info: mne.Info, top: float | None = None, unit: str | None = None
) -> None:
    """One value a channel, in physical units unless `unit` names another. `top` is in the same."""
    picks, factor, physical = main_type(info)
    info, factor = mne.pick_info(info, picks), 1.0 if unit else factor
    values, unit = factor * values[picks], unit or physical
    sites = locations(info)
    layouts = map_layouts(info, sites) if sites else {}
    if not sites or not layouts:
        draw_bars(ax, info["ch_names"], values)
        ax.set_xlabel(unit)
        return
    # A pair of planar gradiometers has no one sign, so it shows its root mean square.
    is_paired = len(sites) < info["nchan"]
    at_sites = np.array(
        [np.sqrt(np.mean(values[site] ** 2)) if is_paired else values[site[0]] for site in sites]
    )
    ((own, layout),) = layouts.values()
    limit = np.abs(at_sites).max() if top is None else factor * top
    image = draw_topomap(ax, at_sites[own], layout, limit, signed=bool(at_sites.min() < 0))
    ax.figure.colorbar(image, ax=ax, label=unit, shrink=0.6)
