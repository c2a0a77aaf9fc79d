"""Values on a head: a topomap where sensors cover it, and named markers where they are few."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection

from megjax.ingest.geometry import Sites, locations
from megjax.plots.bars import Marks
from megjax.plots.style import ink, ink_on, points, short, small_size

_RADIUS = 0.095
_FEWEST_FOR_A_HEAD = 4
_MOST_FOR_MARKERS = 16
_LEAST_FONT_SIZE = 4.5


class Head(NamedTuple):
    """The sensors of one kind, MEG or EEG: their rows in a map, their names and flat positions."""

    kind: str
    rows: list[int]
    names: list[str]
    xy: np.ndarray

    @property
    def is_covered(self) -> bool:
        """Whether a topomap would interpolate between sensors, and not invent the rest."""
        if len(self.rows) <= _MOST_FOR_MARKERS:
            return False
        # Points that fill a disc have a variance of a quarter of its squared radius.
        share = 4 * np.sqrt(abs(np.linalg.det(np.cov(self.xy.T)))) / _RADIUS**2
        return bool(share > 0.3 and np.linalg.norm(self.xy.mean(axis=0)) < 0.35 * _RADIUS)


def find_heads(info: mne.Info, sites: Sites, names: Sequence[str]) -> list[Head]:
    """There are none unless every site is one whole location on the scalp or the helmet."""
    known, types = locations(info) or [], info.get_channel_types()
    if len(sites) < _FEWEST_FOR_A_HEAD or not all(list(site) in known for site in sites):
        return []
    heads = []
    for kind, members in (("MEG", ("mag", "grad")), ("EEG", ("eeg", "csd"))):
        if rows := [i for i, site in enumerate(sites) if types[site[0]] in members]:
            positions = np.array([info["chs"][sites[i][0]]["loc"][:3] for i in rows])
            heads.append(Head(kind, rows, [names[i] for i in rows], _flattened(positions)))
    return heads if sum(len(head.rows) for head in heads) == len(sites) else []


def _flattened(positions: np.ndarray) -> np.ndarray:
    """MNE's projection, in which the angle from the vertex becomes the distance from the centre."""
    x, y, z = positions.T
    radius = np.linalg.norm(positions, axis=1)
    if np.median(radius) > 0.5:  # No head is this large in metres, so the file has another unit.
        radius *= _RADIUS / np.median(radius)
    distance, angle = radius * np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.column_stack([distance * np.cos(angle), distance * np.sin(angle)])


def draw_head(
    ax: Axes, head: Head, values: np.ndarray, scale: dict[str, Any], marks: Marks | None = None
) -> Any:
    """Draw the head's rows of a map, and return what a colour bar needs."""
    draw = _draw_topomap if head.is_covered else _draw_markers
    return draw(ax, head, values[head.rows], scale, marks and marks.at(head.rows))


def _draw_topomap(
    ax: Axes, head: Head, values: np.ndarray, scale: dict[str, Any], marks: Marks | None
) -> Any:
    xy = head.xy
    if head.kind == "MEG":  # A helmet is larger than the head, and would spill over its outline.
        xy = xy * min(1, 0.98 * _RADIUS / np.linalg.norm(xy, axis=1).max())
    image, _ = mne.viz.plot_topomap(
        np.nan_to_num(values),
        xy,
        axes=ax,
        cmap=scale["cmap"],
        cnorm=scale["norm"],
        contours=0,
        sphere=(0, 0, 0, _RADIUS),
        extrapolate="head",
        res=128,
        show=False,
    )
    ax.set_axis_off()
    if marks is not None and marks.mask.any():
        style: Any = {"mfc": "white", "mec": "black", "markersize": 4, "label": marks.label}
        ax.plot(*xy[marks.mask].T, "o", **style)
    return image


def _draw_markers(
    ax: Axes, head: Head, values: np.ndarray, scale: dict[str, Any], marks: Marks | None
) -> Any:
    # The head has a radius of 1 here, and sensors below its equator are drawn inside it too.
    xy = head.xy / max(_RADIUS, np.linalg.norm(head.xy, axis=1).max() / 0.82)
    gaps = np.linalg.norm(xy[:, None] - xy[None], axis=2) + np.diag(np.full(len(xy), np.inf))
    width = float(np.clip(0.95 * gaps.min(), 0.1, 0.34))
    is_marked = np.zeros(len(xy), bool) if marks is None else marks.mask
    edges: Any = {"edgecolors": ink(), "linewidths": np.where(is_marked, 1.8, 0.4)}
    markers = EllipseCollection(
        width, width, 0, units="xy", offsets=xy, offset_transform=ax.transData, **edges, **scale
    )
    markers.set_array(values)
    ax.add_collection(markers)
    if marks is not None and is_marked.any():
        ax.plot([], [], "o", mfc="none", mec=ink(), mew=1.8, label=marks.label)
    _draw_outline(ax)
    names = [short(re.sub(r"^(MEG|EEG) ?(?=\d)", "", name), 12) for name in head.names]
    per_point = np.ptp(ax.get_xlim()) / points(ax).min()
    size = min(small_size(), width / per_point / (0.56 * max(map(len, names))))
    if size >= _LEAST_FONT_SIZE:
        for name, (x, y), fill in zip(names, xy, markers.to_rgba(values), strict=True):
            ax.text(x, y, name, size=size, c=ink_on(fill), ha="center", va="center_baseline")
    else:
        _name_beside(ax, names, xy, np.argsort(-np.abs(values)), width, per_point)
    return markers


def _name_beside(
    ax: Axes, names: list[str], xy: np.ndarray, order: np.ndarray, width: float, per_point: float
) -> None:
    """Put each name beside its marker, in this order, as long as there is room."""
    size = 0.75 * small_size()
    centres, extents = list(xy), [np.full(2, 0.9 * width)] * len(xy)
    for i in order:
        extent = per_point * size * np.array([0.62 * len(names[i]), 1.0])
        for side in ((0, -1), (0, 1), (-1, 0), (1, 0)):
            centre = xy[i] + np.multiply(side, width + extent) / 2
            overlaps = np.abs(np.array(centres) - centre) < (np.array(extents) + extent) / 2
            if not overlaps.all(axis=1).any():
                ax.text(centre[0], centre[1], names[i], size=size, ha="center", va="center")
                centres.append(centre)
                extents.append(extent)
                break


def _draw_outline(ax: Axes) -> None:
    circle, half = np.linspace(0, 2 * np.pi, 101), np.linspace(-np.pi / 2, np.pi / 2, 21)
    ear = 0.985 + 0.1 * np.cos(half), 0.17 * np.sin(half)
    nose = [-0.15, 0, 0.15], [0.989, 1.14, 0.989]
    for x, y in ((np.cos(circle), np.sin(circle)), nose, ear, (-ear[0], ear[1])):
        ax.plot(x, y, color=ink(), linewidth=0.9, zorder=0)
    ax.set(xlim=(-1.12, 1.12), ylim=(-1.06, 1.18), aspect="equal")
    ax.set_axis_off()
