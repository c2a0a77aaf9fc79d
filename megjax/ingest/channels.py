"""Which channels are features, how they are matched, and how bad ones are repaired."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError, listing, unknown
from megjax.ingest.channel_types import ELECTRODES, MEG, misnamed, types_of

# MNE can rebuild a bad channel of these types from its neighbours.
_INTERPOLABLE = (*MEG, "eeg", "ecog", "seeg")
# Where a sphere cannot be fitted to digitised points, as MNE's own defaults have it.
USUAL_ORIGIN = (0.0, 0.0, 0.04)


@lru_cache(maxsize=2**14)
def channel_key(name: str) -> str:
    """The name without what differs between sites: a CTF suffix, or the space in "MEG 0113"."""
    name = re.sub(r"^(M[LRZ][A-Z]\d\d)-\d+$", r"\1", name)
    return re.sub(r"^(MEG|EEG) (?=\d+$)", r"\1", name)


def brain_channels(
    info: mne.Info, picks: Sequence[str] | None, left_out: Collection[str] | None = None
) -> dict[str, str]:
    """The types, by name, of the features. By default they are MEG, or else the electrodes.

    `left_out` are the channels that are not what their type says. By default their names tell.
    """
    types = types_of(info)
    left_out = misnamed(info) if left_out is None else left_out
    usable = {name: kind for name, kind in types.items() if name not in left_out}
    # Bare arrays and source parcels have no type, and are taken where nothing else is.
    brain = {name: kind for name, kind in usable.items() if kind in MEG + ELECTRODES} or {
        name: kind for name, kind in usable.items() if kind == "misc"
    }
    if not brain:
        raise MegjaxError(
            f"It has no MEG or EEG channels, only {listing(types)}. If some of these are brain "
            "channels, give their types with channel_types=."
        )
    if picks is None:
        return {name: kind for name, kind in brain.items() if kind in MEG} or brain
    by_key = {channel_key(name): name for name in types}
    chosen: set[str] = set()
    for pick in picks:
        kinds = {"meg": MEG, "data": tuple(brain.values())}.get(pick, (pick,))
        name = by_key.get(channel_key(pick))
        names = {k for k, kind in brain.items() if kind in kinds or k == name}
        if not names and (name is not None or pick in types.values()):
            raise MegjaxError(
                f"picks names {pick!r}, but only brain channels can be features. If it is one, "
                "give its type with channel_types=."
            )
        if not names:
            raise unknown("channel or type", pick, [*dict.fromkeys(brain.values()), *brain])
        chosen |= names
    return {name: kind for name, kind in brain.items() if name in chosen}


def family(kind: str) -> str:
    """Channels of one family are cleaned together, as magnetometers and gradiometers are."""
    return "meg" if kind in MEG else kind


def own_names(info: mne.Info, wanted: Iterable[str]) -> dict[str, str]:
    """A recording's own names for those of the wanted channels that it has."""
    exact = set(info["ch_names"])
    by_key = {channel_key(name): name for name in info["ch_names"]}
    found = {name: name if name in exact else by_key.get(channel_key(name)) for name in wanted}
    return {name: own for name, own in found.items() if own is not None}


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
    found = own_names(info, wanted["ch_names"])
    if missing := [name for name in wanted["ch_names"] if name not in found]:
        raise MegjaxError(
            f"Expected {wanted['nchan']} channels, but it lacks {listing(missing)}. Channels are "
            f"matched by name, and it has {listing(names, 4)}."
        )
    return list(found.values())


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


def projectors_applied(info: mne.Info, names: Collection[str]) -> bool | None:
    """Whether the projectors on these channels have been applied, or None if there are none."""
    states = [p["active"] for p in info["projs"] if set(p["data"]["col_names"]) & set(names)]
    return all(states) if states else None


def can_interpolate(kind: str) -> bool:
    return kind in _INTERPOLABLE


def check_interpolation(info: mne.Info, names: Sequence[str], bads: Sequence[str]) -> None:
    """Refuse bad channels that the other channels among `names` cannot stand in for."""
    types = types_of(info)
    placed = {channel["ch_name"] for channel in info["chs"] if has_position(channel)}
    helping = {family(types[k]) for k in names if k in placed and k not in info["bads"]}
    if lost := [k for k in bads if k not in placed or family(types[k]) not in helping]:
        raise MegjaxError(
            f"The bad channels {listing(lost)} cannot be interpolated, for want of positions or "
            'of good channels. Give positions with montage=, or use bads="drop" or bads="keep".'
        )
    if lost := [name for name in bads if not can_interpolate(types[name])]:
        raise MegjaxError(
            f"The bad channels {listing(lost)} cannot be interpolated, since MNE has no method "
            f'for the type {types[lost[0]]!r}. Use bads="drop" or bads="keep".'
        )


def head_origin(info: mne.Info, fallback: tuple[float, ...] | None = None) -> tuple[float, ...]:
    """The centre of the head in metres, from the digitised points.

    Without them, electrodes are taken to lie around 0, and MEG gets MNE's usual centre.
    """
    from mne.bem import fit_sphere_to_headshape

    try:
        return tuple(fit_sphere_to_headshape(info, units="m", verbose="error")[1])
    except (RuntimeError, ValueError):
        has_meg = set(info.get_channel_types()) & set(MEG)
        return fallback or (USUAL_ORIGIN if has_meg else (0.0, 0.0, 0.0))
