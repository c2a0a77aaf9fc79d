"""Which channels are features, how they are matched, and how bad ones are repaired."""

import re
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError, listing, unknown

_MEG = ("mag", "grad")
_ELECTRODES = ("eeg", "seeg", "ecog", "dbs", "csd")
# EDF files and bare arrays do not type their channels, so these are known by name.
_NOT_BRAIN = re.compile(r"EOG|ECG|EKG|EMG|^(STIM?(?![A-Z])|TRIG|STATUS)", re.IGNORECASE)
# Where a sphere cannot be fitted to digitised points, as MNE's own defaults have it.
_USUAL_ORIGIN = (0.0, 0.0, 0.04)


def channel_key(name: str) -> str:
    """The name without what differs between sites: a CTF suffix, or the space in "MEG 0113"."""
    name = re.sub(r"^(M[LRZ][A-Z]\d\d)-\d+$", r"\1", name)
    return re.sub(r"^(MEG|EEG) (?=\d+$)", r"\1", name)


def brain_channels(info: mne.Info, picks: Sequence[str] | None) -> dict[str, str]:
    """The types, by name, of the features. By default they are MEG, or else the electrodes."""
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    # A bare array has no types, so all that it holds is taken for signal.
    is_untyped = set(types.values()) == {"misc"}
    brain = {
        name: kind
        for name, kind in types.items()
        if (is_untyped or kind in _MEG + _ELECTRODES)
        and not (kind in ("misc", "eeg") and _NOT_BRAIN.search(name))
    }
    if not brain:
        raise MegjaxError(f"It has no MEG or EEG channels, only {listing(set(types.values()))}.")
    if picks is None:
        return {name: kind for name, kind in brain.items() if kind in _MEG} or brain
    by_key = {channel_key(name): name for name in types}
    chosen: set[str] = set()
    for pick in picks:
        kinds = {"meg": _MEG, "data": tuple(brain.values())}.get(pick, (pick,))
        name = by_key.get(channel_key(pick))
        names = {k for k, kind in brain.items() if kind in kinds or k == name}
        if not names and (name is not None or pick in types.values()):
            raise MegjaxError(f"picks names {pick!r}, but only brain channels can be features.")
        if not names:
            raise unknown("channel or type", pick, [*dict.fromkeys(brain.values()), *brain])
        chosen |= names
    return {name: kind for name, kind in brain.items() if name in chosen}


def is_numbered(info: mne.Info) -> bool:
    """Whether the channels have no names, as in a bare array."""
    return bool(info["ch_names"] == [str(i) for i in range(info["nchan"])])


def match_channels(info: mne.Info, wanted: mne.Info) -> list[str]:
    """A recording's names for the wanted channels, in their order."""
    names = info["ch_names"]
    if is_numbered(info) and not set(names) & set(wanted["ch_names"]):
        if len(names) != wanted["nchan"]:
            raise MegjaxError(f"Expected {wanted['nchan']} channels, but found {len(names)}.")
        return list(names)
    by_key = {channel_key(name): name for name in names}
    if missing := [name for name in wanted["ch_names"] if channel_key(name) not in by_key]:
        raise MegjaxError(
            f"Expected {wanted['nchan']} channels, but it lacks {listing(missing)}. Channels are "
            f"matched by name, and it has {listing(names, 4)}."
        )
    return [name if name in names else by_key[channel_key(name)] for name in wanted["ch_names"]]


def compensation_grade(info: mne.Info) -> int | None:
    """The CTF grade of the MEG channels, which MNE keeps in the high bits of their coil type."""
    grades = {
        info["chs"][i]["coil_type"] >> 16
        for i in mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    }
    if len(grades) > 1:
        raise MegjaxError(f"Its MEG channels mix the CTF compensation grades {listing(grades)}.")
    return int(grades.pop()) if grades else None


def check_compensation(info: mne.Info, grade: int | None) -> bool:
    """Whether the recording has to be brought to `grade`. It is refused if it cannot be."""
    own = compensation_grade(info)
    differs = None not in (own, grade) and own != grade
    if differs and not info["comps"]:
        raise MegjaxError(
            f"It has CTF compensation grade {own}, the other recordings have {grade}, and it lacks "
            "the reference channels to convert. Apply one grade before dropping those channels."
        )
    return differs


def has_position(channel: dict[str, Any]) -> bool:
    return bool(np.isfinite(channel["loc"][:3]).all() and channel["loc"][:3].any())


def check_interpolation(info: mne.Info, names: Sequence[str]) -> None:
    bads = [name for name in names if name in info["bads"]]
    channels = [channel for channel in info["chs"] if channel["ch_name"] in names]
    if bads and (len(bads) == len(names) or not all(map(has_position, channels))):
        raise MegjaxError(
            f"The bad channels {listing(bads)} cannot be interpolated, for want of positions or "
            'of good channels. Set a montage, or use bads="drop" or bads="keep".'
        )


def head_origin(info: mne.Info) -> tuple[float, ...]:
    """The centre of the head. Without digitised points, that of any electrodes or the usual one."""
    try:
        return tuple(mne.bem.fit_sphere_to_headshape(info, units="m", verbose="error")[1])
    except (RuntimeError, ValueError):
        return _USUAL_ORIGIN if "eeg" not in info or "meg" in info else (0.0, 0.0, 0.0)


def interpolate_bads(inst: mne.io.BaseRaw | mne.BaseEpochs) -> None:
    if inst.info["dev_head_t"] is None:
        inst.info["dev_head_t"] = mne.Transform("meg", "head")
    inst.interpolate_bads(origin=head_origin(inst.info))
