"""Checking each recording before any long work, alone and against a layout that is fixed."""

import mne
import numpy as np

from megjax.errors import MegjaxError, listing, warn
from megjax.ingest import channels
from megjax.ingest.limits import check_memory, check_size
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.roles import assign_roles
from megjax.ingest.timing import Cut, check_rate, is_same_rate, match_cut
from megjax.store.epochs import is_from_store
from megjax.store.layout import Layout

# MNE's filters are 3.3 periods of their transition band long, and take a dozen float64 arrays.
_PERIODS_IN_FILTER, _FILTER_BYTES_PER_SAMPLE = 3.3, 100


def check_recording(opened: Opened, settings: PrepareSettings) -> None:
    """The checks that need no other recording."""
    info, is_cut = opened.info, isinstance(opened, Epoched)
    _check_filters(info["sfreq"], settings)
    if is_cut and (needs_raw := [k for k in ("maxwell", "ica") if getattr(settings, k)]):
        raise MegjaxError(
            f"{needs_raw[0]} needs a continuous recording, but this one holds trials."
        )
    types = set(info.get_channel_types())
    if settings.ica and not types & {"eog", "ecg"}:
        raise MegjaxError(
            "ica needs an EOG or an ECG channel, to tell which components to remove. If it has "
            "one, give its type with channel_types=."
        )
    if absent := set(settings.reject or ()) - types:
        raise MegjaxError(f"reject names the channel type {listing(absent)}, which it lacks.")
    if is_cut:
        check_size((opened.n_trials, info["nchan"], opened.n_times), 4)
    else:
        check_size((info["nchan"], opened.n_times), 8)


def _check_filters(sfreq: float, settings: PrepareSettings) -> None:
    for name in ("l_freq", "h_freq", "notch"):
        if (highest := np.max(getattr(settings, name) or 0)) >= sfreq / 2:
            raise MegjaxError(
                f"{name} = {highest:g} Hz is not below its Nyquist frequency, {sfreq / 2:g} Hz."
            )
    # A notch's stop band reaches this far to each side, as MNE designs it.
    for frequency in settings.notch or ():
        if not (reach := frequency / 400 + 0.5) < frequency < sfreq / 2 - reach:
            raise MegjaxError(
                f"notch = {frequency:g} Hz must lie {reach:.2f} Hz or more from 0 and from its "
                f"Nyquist frequency, {sfreq / 2:g} Hz."
            )
    bands = {"l_freq": settings.l_freq, "h_freq": settings.h_freq and sfreq / 2 - settings.h_freq}
    for name, width in bands.items():
        if width:
            check_memory(
                _FILTER_BYTES_PER_SAMPLE * _PERIODS_IN_FILTER * sfreq / width,
                f"The filter for {name} = {getattr(settings, name):.9g} Hz",
                f"Move {name} further from 0 and from the Nyquist frequency.",
            )


def check_baseline(opened: Opened, cut: Cut, settings: PrepareSettings) -> None:
    """Trials that are already cut take their baseline before they are cropped."""
    whole = opened if isinstance(opened, Epoched) else cut
    first, last = whole.tmin, whole.tmin + (whole.n_times - 1) / cut.sfreq
    start, stop = settings.baseline or (None, None)
    start, stop = (first if start is None else start), (last if stop is None else stop)
    if start > stop or start > last or stop < first:
        raise MegjaxError(
            f"baseline = {settings.baseline} holds no time of its trials, which run from "
            f"{first:g} to {last:g} s."
        )


def check_trial_size(cut: Cut, n_trials: int, n_channels: int, settings: PrepareSettings) -> None:
    """Refuse trials that could not be held, and name the settings that make them so large."""
    n_times = cut.n_resampled(settings.resample)
    n_kept = min(n_times, settings.n_times or n_times)
    given = [k for k in ("tmin", "tmax", "window", "overlap", "resample") if getattr(settings, k)]
    # One trial passes through float64 copies, and all are kept as float32.
    check_memory(
        n_channels * (32 * max(n_times, cut.n_times) + 4 * n_trials * n_kept),
        f"Trials of shape {n_trials, n_channels, n_times}",
        f"Change {' or '.join(given) or 'picks, tmin, tmax or resample'}.",
    )


def check_shielding(info: mne.Info, names: list[str], settings: PrepareSettings) -> None:
    has_meg = "meg" in map(channels.family, info.get_channel_types(names))
    if info.get("maxshield") and has_meg and not settings.maxwell:
        message = (
            "It was recorded with active shielding, which distorts it until it is Maxwell "
            "filtered. Set maxwell=true, or give the file that MaxFilter wrote."
        )
        if not settings.is_format_1:
            raise MegjaxError(message)
        warn(message)


def check_projectors(
    info: mne.Info, names: list[str], expected: bool | None, name: str, settings: PrepareSettings
) -> None:
    """Recordings whose projectors are applied differ from those whose projectors are not yet."""
    found = channels.projectors_applied(info, names)
    if not settings.proj and {found, expected} == {True, False}:
        warn(
            f"The projectors of {name} are {'' if found else 'not '}applied, unlike those of the "
            "first recording that was prepared. Prepare with proj=true to apply them in all."
        )


def steps_for(
    opened: Opened, layout: Layout, settings: PrepareSettings
) -> tuple[Layout, PrepareSettings]:
    """What is still to be done. Trials from a store that was prepared alike are only cut."""
    if not (settings.is_inherited and isinstance(opened, Epoched) and is_from_store(opened.info)):
        return layout, settings
    if is_from_store(opened.info, layout) and is_same_rate(opened.info["sfreq"], layout.sfreq):
        plain = Layout.unprocessed(layout.info, layout.tmin, layout.n_times)
        return plain, PrepareSettings.following(plain, {})
    if is_from_store(opened.info, Layout.unprocessed(layout.info, layout.tmin, layout.n_times)):
        return layout, settings  # That store did nothing to its values.
    raise MegjaxError(
        "These trials come from a store that was prepared in another way. Give the recordings "
        "that it was made of."
    )


def check_against(opened: Opened, layout: Layout, name: str, settings: PrepareSettings) -> None:
    """Check that a recording can take a layout that is already fixed."""
    info, origin = opened.info, layout.origin
    check_recording(opened, settings)
    roles = assign_roles(info, layout, settings)
    counts = layout.info["nchan"], layout.info["nchan"] + len(origin.dropped_channels)
    if channels.is_numbered(info) and info["nchan"] not in counts:
        raise MegjaxError(f"Expected {counts[1]} channels, but found {info['nchan']}.")
    channels.check_compensation(info, origin.compensation)
    check_shielding(info, roles.features, settings)
    check_projectors(info, roles.features, origin.projectors_applied, name, settings)
    channels.check_interpolation(info, roles.brain, roles.bads)
    if settings.bads != "keep" and (
        left := set(info["bads"]) & set(roles.features) - {*roles.bads}
    ):
        warn(f"The bad channels {listing(left)} of {name} cannot be interpolated, and are kept.")
    if settings.resample is None:
        check_rate(info["sfreq"], layout.sfreq, layout.n_times)
    match_cut(opened, origin, settings.window)
