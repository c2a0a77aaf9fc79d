"""Checking every recording's header, and working out the layout that they will share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError, listing
from megjax.ingest import channels
from megjax.ingest.channels import channel_key
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import Epoched, Opened, check_size, naming
from megjax.ingest.sources import Source
from megjax.progress import progress_bar
from megjax.store.layout import Layout, Origin, info_from_json, info_to_json

_DEFAULT_SPAN = (-0.2, 0.5)
# FIF files round the rate to float32.
_RATE_TOLERANCE = 1e-6
# What a store of many subjects keeps of its first recording's Info.
_SHARED_INFO = ("chs", "ch_names", "nchan", "dev_head_t", "dig", "line_freq", "kit_system_id")


@dataclass(frozen=True)
class Cut:
    """Where trials lie: `start` is a sample from the event, or a column of trials already cut."""

    start: int
    n_times: int
    tmin: float
    sfreq: float

    @property
    def tmax(self) -> float:
        return self.tmin + (self.n_times - 1) / self.sfreq

    def n_resampled(self, sfreq: float) -> int:
        return max(1, round(self.n_times * (sfreq / self.sfreq)))


def find_cut(opened: Opened, tmin: float | None, tmax: float | None, window: float | None) -> Cut:
    sfreq = float(opened.info["sfreq"])
    if not isinstance(opened, Epoched):
        if window is not None:
            return Cut(0, max(1, round(window * sfreq)), 0.0, sfreq)
        first = round((_DEFAULT_SPAN[0] if tmin is None else tmin) * sfreq)
        last = round((_DEFAULT_SPAN[1] if tmax is None else tmax) * sfreq)
        if last < first:
            raise MegjaxError(
                f"Trials would end before they start, at {first / sfreq:g} s. Give tmax."
            )
        return Cut(first, last - first + 1, first / sfreq, sfreq)
    first = 0 if tmin is None else round((tmin - opened.tmin) * sfreq)
    last = opened.n_times - 1 if tmax is None else round((tmax - opened.tmin) * sfreq)
    if not 0 <= first <= last < opened.n_times:
        own_tmax = opened.tmin + (opened.n_times - 1) / sfreq
        wanted = opened.tmin + np.array([first, last]) / sfreq
        raise MegjaxError(
            f"Its {opened.n_times} samples run from {opened.tmin:g} to {own_tmax:g} s, but "
            f"{wanted[0]:g} to {wanted[1]:g} s is needed."
        )
    return Cut(first, last - first + 1, opened.tmin + first / sfreq, sfreq)


def check_recording(opened: Opened, settings: PrepareSettings) -> None:
    """The checks that need no other recording."""
    info, is_cut = opened.info, isinstance(opened, Epoched)
    for name in ("l_freq", "h_freq", "notch"):
        if (highest := np.max(getattr(settings, name) or 0)) >= info["sfreq"] / 2:
            raise MegjaxError(
                f"{name} = {highest:g} Hz is not below its Nyquist frequency, "
                f"{info['sfreq'] / 2:g} Hz."
            )
    if is_cut and (needs_raw := [k for k in ("maxwell", "ica") if getattr(settings, k)]):
        raise MegjaxError(
            f"{needs_raw[0]} needs a continuous recording, but this one holds trials."
        )
    if absent := set(settings.reject or ()) - set(info.get_channel_types()):
        raise MegjaxError(f"reject names the channel type {listing(absent)}, which it lacks.")
    if is_cut:
        check_size((opened.n_trials, info["nchan"], opened.n_times), 4)
    else:
        check_size((info["nchan"], opened.n_times), 8)


def check_rate(found: float, expected: float) -> None:
    if not np.isclose(found, expected, rtol=_RATE_TOLERANCE):
        raise MegjaxError(
            f"It is sampled at {found:g} Hz, but {expected:g} Hz is expected. Bring recordings "
            "to one rate with resample= when you prepare them."
        )


def check_against(opened: Opened, layout: Layout, settings: PrepareSettings) -> None:
    """Check that a recording can take a layout that is already fixed."""
    check_recording(opened, settings)
    names = channels.match_channels(opened.info, layout.info)
    counts = layout.info["nchan"], layout.info["nchan"] + len(layout.origin.dropped_channels)
    if channels.is_numbered(opened.info) and opened.info["nchan"] not in counts:
        raise MegjaxError(f"Expected {counts[1]} channels, but found {opened.info['nchan']}.")
    channels.check_compensation(opened.info, layout.origin.compensation)
    if settings.bads != "keep":
        channels.check_interpolation(opened.info, names)
    if settings.resample is None:
        check_rate(opened.info["sfreq"], layout.sfreq)
    find_cut(opened, *layout.origin.span, settings.window)


def survey(
    sources: list[Source],
    settings: PrepareSettings,
    fixed: Layout | None,
    inspect: Callable[[Source, Opened], None],
) -> Layout:
    """Open every header in turn, keeping only the first, so that memory does not grow."""
    consensus = None
    with progress_bar("Checking headers", len(sources)) as advance:
        for source in sources:
            with naming(source.name):
                opened = source.open()
                if fixed is None:
                    check_recording(opened, settings)
                    consensus = consensus or _Consensus(source, opened, settings)
                    consensus.add(opened)
                else:
                    check_against(opened, fixed, settings)
                inspect(source, opened)
            advance()
    return fixed if consensus is None else consensus.layout()  # type: ignore[return-value]


class _Consensus:
    """What the recordings so far have in common. The first sets the order of channels."""

    def __init__(self, source: Source, opened: Opened, settings: PrepareSettings) -> None:
        self.settings, self.first_name, self.info = settings, source.name, opened.info
        self.cut = find_cut(opened, settings.tmin, settings.tmax, settings.window)
        self.uncut = (
            (opened.tmin, opened.n_times)
            if isinstance(opened, Epoched)
            else (self.cut.tmin, self.cut.n_times)
        )
        self.sfreq = settings.resample or self.cut.sfreq
        self.n_times = self.cut.n_resampled(self.sfreq)
        self.types = channels.brain_channels(opened.info, settings.picks)
        self.grade = channels.compensation_grade(opened.info)
        self.dropped: dict[str, str] = {}

    def add(self, opened: Opened) -> None:
        if self.settings.window is not None and isinstance(opened, Epoched):
            raise MegjaxError("window cuts continuous recordings, but this one holds trials.")
        self._add_channels(opened.info)
        channels.check_compensation(opened.info, self.grade)
        cut = find_cut(opened, self.settings.tmin, self.settings.tmax, self.settings.window)
        if self.settings.resample is None:
            check_rate(cut.sfreq, self.sfreq)
        # Recordings at other rates round the same times to other samples.
        slack = (0.25 if cut.sfreq == self.cut.sfreq else 1.01) / min(cut.sfreq, self.cut.sfreq)
        if not np.allclose(
            [cut.tmin, cut.tmax], [self.cut.tmin, self.cut.tmax], rtol=0, atol=slack
        ):
            raise MegjaxError(
                f"Its trials run from {cut.tmin:g} to {cut.tmax:g} s, and those of "
                f"{self.first_name} from {self.cut.tmin:g} to {self.cut.tmax:g} s. Choose times "
                "that all have, with tmin and tmax."
            )
        self.n_times = min(self.n_times, cut.n_resampled(self.sfreq))

    def _add_channels(self, info: mne.Info) -> None:
        types = channels.brain_channels(info, self.settings.picks)
        own, first = ({channel_key(name): name for name in names} for names in (types, self.types))
        if len(own) < len(types):
            raise MegjaxError("Two of its channels differ only by a site suffix or a space.")
        missing = [name for key, name in first.items() if key not in own]
        extra = [name for key, name in own.items() if key not in first]
        if (missing or extra) and self.settings.channels == "same":
            raise MegjaxError(
                f"Its channels differ from those of {self.first_name}: it lacks "
                f"{listing(missing) or 'none'} and adds {listing(extra) or 'none'}. Choose "
                'channels with picks=, or keep those that all have with channels="common".'
            )
        self.dropped |= dict.fromkeys(missing + extra, "not in every recording")
        if retyped := [own[k] for k in own if k in first and types[own[k]] != self.types[first[k]]]:
            raise MegjaxError(f"{listing(retyped)} are of another type in {self.first_name}.")
        if self.settings.bads == "drop":
            keys = [key for key in map(channel_key, info["bads"]) if key in first]
            self.dropped |= dict.fromkeys((first[key] for key in keys), "marked bad")
        elif self.settings.bads == "interpolate":
            channels.check_interpolation(info, list(types))

    def layout(self) -> Layout:
        names = [name for name in self.types if name not in self.dropped]
        if not names:
            raise MegjaxError("No channel is left that is present and good in every recording.")
        if (self.settings.n_times or 0) > self.n_times:
            raise MegjaxError(f"n_times = {self.settings.n_times}, but trials have {self.n_times}.")
        unused = [name for name in self.info["ch_names"] if name not in self.types]
        kinds = self.info.get_channel_types(unused) if unused else []
        origin = Origin(
            sfreq=self.cut.sfreq,
            tmin=self.uncut[0],
            n_times=self.uncut[1],
            span=(self.cut.tmin, self.cut.tmax),
            compensation=self.grade,
            dropped_channels={k: f"{v} not picked" for k, v in zip(unused, kinds, strict=True)}
            | self.dropped,
        )
        n_times = self.settings.n_times or self.n_times
        return Layout(
            self._shared_info(names), self.cut.tmin, n_times, self.settings.given(), origin
        )

    def _shared_info(self, names: list[str]) -> mne.Info:
        """The sensors at the new rate, with nothing that identifies the first subject."""
        picked = mne.pick_info(self.info, [self.info["ch_names"].index(name) for name in names])
        saved: dict[str, Any] = info_to_json(picked)
        return info_from_json(
            info_to_json(mne.create_info(1, self.sfreq))
            | {key: saved[key] for key in _SHARED_INFO if key in saved}
            | {"highpass": max(picked["highpass"], self.settings.l_freq or 0.0)}
            | {"lowpass": min(picked["lowpass"], self.settings.h_freq or np.inf, self.sfreq / 2)}
        )
