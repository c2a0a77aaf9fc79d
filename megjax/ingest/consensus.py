"""Working out the layout that a new store's recordings will share."""

from collections.abc import Iterable
from dataclasses import replace

import mne
import numpy as np

from megjax.errors import MegjaxError, listing, unknown, warn
from megjax.ingest import channels, probe
from megjax.ingest.channel_types import types_of
from megjax.ingest.channels import channel_key, family, has_position
from megjax.ingest.montage import match_electrodes
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.roles import assign_roles
from megjax.ingest.settle import misnamed_channels, stated_types
from megjax.ingest.survey import (
    check_baseline,
    check_projectors,
    check_recording,
    check_shielding,
    check_trial_size,
)
from megjax.ingest.timing import check_rate, find_cut, is_same_rate, match_cut
from megjax.store.layout import Layout, Origin, shared_info

_WHAT_NAMES_SHOW = {"stim": "a trigger", "bio": "a body signal", "syst": "a device's signal"}


class Consensus:
    """What the recordings so far have in common. The first sets the order of the channels."""

    def __init__(self, name: str, opened: Opened, settings: PrepareSettings) -> None:
        self.settings, self.first_name, self.info = settings, name, opened.info
        self.cut = find_cut(opened, settings.tmin, settings.tmax, settings.window)
        self.n_times = self.cut.n_resampled(settings.resample)
        self.features, self.unpicked = self._brain_channels(opened.info)
        uncut = opened if isinstance(opened, Epoched) else self.cut
        self.origin = Origin(
            sfreq=self.cut.sfreq,
            tmin=uncut.tmin,
            n_times=uncut.n_times,
            span=(self.cut.tmin, self.cut.tmax),
            compensation=channels.compensation_grade(opened.info),
            montage=settings.montage.positions if settings.montage else None,
            projectors_applied=channels.projectors_applied(opened.info, self.features),
        )
        # The reason why each channel is left out, by its `channel_key`.
        self.dropped: dict[str, str] = {}
        self.only_in_others: list[str] = []
        self.seen_keys: set[str] = set()
        self.has_projectors = False

    def add(self, name: str, opened: Opened) -> None:
        settings, info = self.settings, opened.info
        check_recording(opened, settings)
        if settings.window is not None and isinstance(opened, Epoched):
            raise MegjaxError("window cuts continuous recordings, but this one holds trials.")
        features, unpicked = self._brain_channels(info)
        self._add_channels(info, features, unpicked)
        self._add_times(name, opened)
        check_baseline(opened, self.cut, settings)
        check_trial_size(self.cut, 1, len(features), settings)
        check_shielding(info, list(features), settings)
        channels.check_compensation(info, self.origin.compensation)
        check_projectors(info, list(features), self.origin.projectors_applied, name, settings)
        self.has_projectors |= bool(info["projs"])
        self.seen_keys |= set(map(channel_key, info["ch_names"]))
        self._add_values(name, opened, features | unpicked)
        # A layout of this recording's channels alone, so that a fault is found under its name.
        if own := [k for k in features if self._is_kept(k)]:
            others = {k: kind for k, kind in unpicked.items() if self._is_kept(k)}
            picked = mne.pick_info(info, [info["ch_names"].index(k) for k in own])
            alone = Layout(picked, 0.0, 1, {}, replace(self.origin, unpicked=others))
            roles = assign_roles(info, alone, settings)
            channels.check_interpolation(info, roles.brain, roles.bads)

    def _brain_channels(self, info: mne.Info) -> tuple[dict[str, str], dict[str, str]]:
        """The types of the features, and of the unpicked channels of the same families."""
        left_out = misnamed_channels(info, self.settings)
        features = channels.brain_channels(info, self.settings.picks, left_out)
        families = set(map(family, features.values()))
        brain = channels.brain_channels(info, ["data"], left_out).items()
        return features, {k: v for k, v in brain if k not in features and family(v) in families}

    def _is_kept(self, name: str) -> bool:
        return channel_key(name) not in self.dropped

    def _drop(self, names: Iterable[str], reason: str) -> None:
        for name in names:
            self.dropped.setdefault(channel_key(name), reason)

    def _add_channels(
        self, info: mne.Info, features: dict[str, str], unpicked: dict[str, str]
    ) -> None:
        own, first = ({channel_key(k): k for k in names} for names in (features, self.features))
        if len(own) < len(features):
            raise MegjaxError("Two of its channels differ only by a site suffix or a space.")
        missing = [name for key, name in first.items() if key not in own]
        extra = [name for key, name in own.items() if key not in first]
        if (missing or extra) and self.settings.channels == "same":
            raise MegjaxError(
                f"Its channels differ from those of {self.first_name}: it lacks "
                f"{listing(missing) or 'none'} and adds {listing(extra) or 'none'}. Choose "
                'channels with picks=, or keep those that all have with channels="common".'
            )
        self.only_in_others += extra
        lacking = self.unpicked.keys() - channels.own_names(info, self.unpicked).keys()
        self._drop([*missing, *extra, *lacking], "not in every recording")
        shared = [key for key in own if key in first]
        if retyped := [own[k] for k in shared if features[own[k]] != self.features[first[k]]]:
            raise MegjaxError(f"{listing(retyped)} are of another type in {self.first_name}.")
        if self.settings.bads == "drop":
            self._drop((k for k in info["bads"] if k in features | unpicked), "marked bad")

    def _add_times(self, name: str, opened: Opened) -> None:
        settings, first = self.settings, self.cut
        cut = find_cut(opened, settings.tmin, settings.tmax, settings.window)
        if settings.resample is None:
            check_rate(cut.sfreq, first.sfreq, first.n_times)
        # Recordings at other rates round the same times to other samples.
        is_alike = is_same_rate(cut.sfreq, first.sfreq)
        slack = (0.99 if is_alike else 1.01) / min(cut.sfreq, first.sfreq)
        is_rounded = not isinstance(opened, Epoched) and cut.sfreq != first.sfreq
        slack *= 1.5 if is_rounded else 1
        if not np.allclose([cut.tmin, cut.tmax], self.origin.span, rtol=0, atol=slack):
            raise MegjaxError(
                f"Its trials run from {cut.tmin:g} to {cut.tmax:g} s, and those of "
                f"{self.first_name} from {first.tmin:g} to {first.tmax:g} s. Choose times that all "
                "have, with tmin and tmax."
            )
        cut = match_cut(opened, self.origin, settings.window)
        if is_alike and abs(offset := cut.tmin - first.tmin) > 0.51 / cut.sfreq:
            warn(
                f"The samples of {name} are {1000 * offset:.3g} ms later than those of "
                f"{self.first_name}. That is less than one sample, and they are taken as the same."
            )
        self.n_times = min(self.n_times, cut.n_resampled(settings.resample))

    def _add_values(self, name: str, opened: Opened, types: dict[str, str]) -> None:
        bads = opened.info["bads"]
        types = {k: kind for k, kind in types.items() if k not in bads} or types
        sample = probe.sample_values(opened, list(types))
        is_by_name = not isinstance(self.settings.channel_types, str)
        stated = stated_types(opened.info, self.settings) if is_by_name else {}
        triggers = [k for k in probe.trigger_like(opened, types, sample) if k not in stated]
        if new := list(filter(self._is_kept, triggers)):
            warn(
                f"The channels {listing(new)} of {name} step between a few levels, as triggers do, "
                "and are left out. If they are brain channels, say so with channel_types=."
            )
        self._drop(triggers, "with few levels, like a trigger")
        signals = {k: kind for k, kind in types.items() if k not in triggers}
        found = probe.amplitudes(signals, sample[:, [k in signals for k in types]])
        probe.check_units(found, self.origin.amplitudes, name, self.first_name)
        self.origin = replace(self.origin, amplitudes=found | self.origin.amplitudes)

    def layout(self) -> Layout:
        settings = self.settings
        names = list(filter(self._is_kept, self.features))
        if not names:
            raise MegjaxError("No channel is left that is present and good in every recording.")
        if (settings.n_times or 0) > self.n_times:
            raise MegjaxError(f"n_times = {settings.n_times}, but trials have {self.n_times}.")
        info = self._shared_info(names)
        self._check_settings_applied(info)
        origin = replace(
            self.origin,
            dropped_channels=self._reasons(names),
            unpicked={k: kind for k, kind in self.unpicked.items() if self._is_kept(k)},
        )
        n_times = settings.n_times or self.n_times
        return Layout(info, self.cut.tmin, n_times, settings.given(), origin)

    def _reasons(self, features: list[str]) -> dict[str, str]:
        """Why each other channel is no feature."""
        misnamed, reasons = misnamed_channels(self.info, self.settings), {}
        for name, kind in types_of(self.info).items():
            if name in misnamed:
                reasons[name] = f"named like {_WHAT_NAMES_SHOW.get(misnamed[name], misnamed[name])}"
            elif name not in self.features:
                reasons[name] = f"{kind} not picked"
            elif name not in features:
                reasons[name] = self.dropped[channel_key(name)]
        return reasons | dict.fromkeys(self.only_in_others, "not in every recording")

    def _check_settings_applied(self, info: mne.Info) -> None:
        settings = self.settings
        for name in settings.channel_types if isinstance(settings.channel_types, dict) else ():
            if channel_key(name) not in self.seen_keys:
                raise unknown("channel in channel_types", name, self.info["ch_names"])
        if settings.proj and not self.has_projectors:
            warn("proj is set, but no recording has projectors, so none was applied.")
        if settings.montage is not None:
            kinds = zip(info["chs"], info.get_channel_types(), strict=True)
            electrodes = [channel for channel, kind in kinds if family(kind) != "meg"]
            unplaced = [channel["ch_name"] for channel in electrodes if not has_position(channel)]
            placed = match_electrodes(settings.montage, [c["ch_name"] for c in electrodes])
            if not placed:
                raise MegjaxError(
                    f"The montage {settings.montage.name} has none of the picked channels, "
                    f"{listing(info['ch_names'], 4)}. It has "
                    f"{listing(settings.montage.positions['ch_pos'], 4)}."
                )
            if unplaced:
                warn(f"The montage {settings.montage.name} has no place for {listing(unplaced)}.")

    def _shared_info(self, names: list[str]) -> mne.Info:
        picked = mne.pick_info(self.info, [self.info["ch_names"].index(name) for name in names])
        sfreq = self.settings.resample or self.cut.sfreq
        return shared_info(picked, sfreq, self.settings.l_freq, self.settings.h_freq)
