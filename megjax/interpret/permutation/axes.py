"""What importance is measured over: windows, bands and channel groups, checked and named."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError, check_choice, unknown
from megjax.ingest.channels import channel_key
from megjax.ingest.geometry import locations, neighbourhoods
from megjax.interpret.permutation.parts import Domain, Span

OVER = ("time", "sensors", "frequency", "sensors_time", "sensors_frequency", "embedding")
Groups = str | Sequence[Any] | Mapping[str, Any]

# The WaveNet paper's window in seconds, and its band in hertz.
DEFAULT_WIDTH = {"time": 0.1, "frequency": 5.0}
_MOST_DEFAULT_SPANS = 256
# With fewer locations than this, a neighbourhood of four is too large a part of the head.
_FEW_LOCATIONS = 16


def canonical_over(over: str) -> str:
    """Accept "sensors x time" and "sensors-time" for "sensors_time"."""
    name = "_".join(word for word in re.findall(r"[^-_ ]+", str(over)) if word != "x")
    check_choice("value of over", name, OVER)
    return name


@dataclass(frozen=True)
class Grid:
    """The samples of a trial, or its Fourier bins."""

    domain: Domain
    count: int
    first: float
    spacing: float
    unit: str

    @classmethod
    def of(cls, over: str, n_times: int, sfreq: float | None, tmin: float) -> "Grid":
        if over.endswith("frequency"):
            unit = "Hz" if sfreq else "cycles per sample"
            return cls("frequency", n_times // 2 + 1, 0.0, (sfreq or 1) / n_times, unit)
        return cls("time", n_times, tmin, 1 / (sfreq or 1), "s" if sfreq else "samples")

    def value(self, index: Any) -> Any:
        return self.first + np.asarray(index) * self.spacing

    def steps(self, name: str, length: float | None) -> int | None:
        """A length in seconds or hertz, as a number of samples or bins."""
        if length is None:
            return None
        if not 0.5 * self.spacing <= length < math.inf:
            raise MegjaxError(
                f"{name} = {length:g} {self.unit} is empty: the resolution is {self.spacing:.4g} "
                f"{self.unit}."
            )
        return math.floor(length / self.spacing + 0.5)

    def span(self, limits: Sequence[float | None], top: float) -> Span:
        """The samples or bins from the first limit to the second, both included."""
        what = "window" if self.domain == "time" else "band"
        try:
            low, high = (
                float(edge if end is None else end)
                for end, edge in zip(limits, (self.first, top), strict=True)
            )
        except (TypeError, ValueError):
            low = high = math.nan
        if not math.isfinite(low + high):
            raise MegjaxError(f"A {what} is a pair of numbers, (from, to), not {limits!r}.")
        if self.domain == "frequency" and high > top * (1 + 1e-9):
            raise MegjaxError(
                f"The band {low:g} to {high:g} Hz goes above the Nyquist frequency, {top:g} Hz."
            )
        if low < self.first - self.spacing / 2 or high > top + self.spacing:
            raise MegjaxError(
                f"The {what} {low:g} to {high:g} {self.unit} goes outside the data, which runs "
                f"from {self.first:g} to {top:g} {self.unit}."
            )
        start = max(0, math.ceil((low - self.first) / self.spacing - 1e-6))
        stop = min(self.count, math.floor((high - self.first) / self.spacing + 1e-6) + 1)
        if start >= stop:
            raise MegjaxError(
                f"The {what} {low:g} to {high:g} {self.unit} is empty: the resolution is "
                f"{self.spacing:.4g} {self.unit}."
            )
        return start, stop

    def sliding(self, width: int | None, step: int | None, is_crossed: bool) -> tuple[Span, ...]:
        """By default the paper's width. Crossed with sensors, spans overlap by half."""
        if width is None:
            has_rate = self.unit in ("s", "Hz")
            usual = DEFAULT_WIDTH[self.domain] / self.spacing if has_rate else self.count / 10
            width = int(np.clip(round(usual), 1, max(1, self.count // 2)))
        if step is None and _is_count(width):
            least = math.ceil((self.count - width) / _MOST_DEFAULT_SPANS)
            step = max(1, least, width // 2 if is_crossed else 0)
        if not (_is_count(width) and _is_count(step) and width <= self.count):
            items = "samples" if self.domain == "time" else "Fourier bins"
            raise MegjaxError(
                f"A window must hold from 1 to all {self.count} {items}, and move by 1 or more. "
                f"Found a window of {width} and a step of {step}."
            )
        starts = range(0, self.count - width + 1, step or 1)
        return tuple((start, start + width) for start in starts)

    def checked(self, spans: Sequence[Sequence[int]]) -> tuple[Span, ...]:
        for span in spans if len(spans) else [()]:
            is_pair = np.shape(span) == (2,) and np.asarray(span).dtype.kind in "iu"
            if not (is_pair and 0 <= span[0] < span[1] <= self.count):
                raise MegjaxError(
                    f"The window {span} is empty or outside the data. Expected whole numbers "
                    f"with 0 <= start < stop <= {self.count}."
                )
        return tuple((int(start), int(stop)) for start, stop in spans)


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and bool(value >= 1)


@dataclass(frozen=True)
class Sensors:
    """Groups of channels that are shuffled together. A group's result is shown at its `site`."""

    names: list[str]
    members: list[list[int]]
    sites: list[list[int]]


def group_sensors(info: mne.Info, groups: Groups | None, is_crossed: bool) -> Sensors:
    if groups is not None and not isinstance(groups, str):
        return _given_groups(info, groups)
    sites = locations(info)
    if groups is None and sites is None:
        groups = "channels"
    elif groups is None:
        groups = "neighbours" if is_crossed and len(sites or ()) >= _FEW_LOCATIONS else "locations"
    check_choice("value of groups", groups, ("locations", "neighbours", "channels"))
    if groups == "channels":
        sites = [[channel] for channel in range(info["nchan"])]
    if sites is None:
        raise MegjaxError(f'groups="{groups}" needs sensor positions, which this data lacks.')
    # A Neuromag location goes by the name of its magnetometer.
    types = info.get_channel_types()
    names = [info["ch_names"][min(site, key=lambda i: types[i] != "mag")] for site in sites]
    return Sensors(names, neighbourhoods(info, sites) if groups == "neighbours" else sites, sites)


def _given_groups(info: mne.Info, groups: Sequence[Any] | Mapping[str, Any]) -> Sensors:
    by_key = {channel_key(name): i for i, name in enumerate(info["ch_names"])}

    def index(channel: Any) -> int:
        if isinstance(channel, int | np.integer) and 0 <= channel < info["nchan"]:
            return int(channel)
        if not isinstance(channel, str) or channel_key(channel) not in by_key:
            raise unknown("channel", channel, info["ch_names"])
        return by_key[channel_key(channel)]

    lists = groups.values() if isinstance(groups, Mapping) else groups
    members = [
        sorted(set(map(index, [g] if np.ndim(g) == 0 and not isinstance(g, set) else g)))
        for g in lists
    ]
    if not members or not all(members):
        raise MegjaxError("groups must hold one group or more, each with one channel or more.")
    joined = ["+".join(info["ch_names"][i] for i in group) for group in members]
    names = list(map(str, groups)) if isinstance(groups, Mapping) else joined
    return Sensors(names, members, members)
