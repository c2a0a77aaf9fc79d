"""Bringing one recording to a layout. MNE does the signal processing."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError
from megjax.ingest import channels
from megjax.ingest.cleaning import apply_maxwell, check_finite, remove_artefacts, zero_marked_gaps
from megjax.ingest.events import is_mark
from megjax.ingest.labels import ChosenTrials
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.survey import Cut, find_cut
from megjax.store.layout import Layout

_BLOCK_BYTES = 256 * 2**20
_DROP_REASONS = {"NO_DATA": "outside the recording", "TOO_SHORT": "outside the recording"}


def preprocess(
    opened: Opened, chosen: ChosenTrials, layout: Layout, settings: PrepareSettings
) -> tuple[np.ndarray, dict[str, list[str]]]:
    """The chosen trials as float32, and notes on their channels. Lost trials leave `chosen`."""
    names = channels.match_channels(opened.info, layout.info)
    trials = np.empty((len(chosen.labels), *layout.shape), np.float32)
    reasons: list[str] = []
    count = 0
    cut_blocks = _cut_epoched if isinstance(opened, Epoched) else _cut_raw
    for epochs in cut_blocks(opened, chosen, names, layout, settings) if len(trials) else ():
        if settings.reject:
            epochs.drop_bad(settings.reject)
        reasons += [_reason(log, epochs.ch_names) for log in epochs.drop_log]
        if len(epochs):
            values = _finish(epochs, names, layout)
            trials[count : count + len(values)] = values
            count += len(values)
    for reason in sorted(set(reasons) - {""}):
        chosen.drop([found == reason for found in reasons], reason)
        reasons = [found for found in reasons if found != reason]
    trials = trials[:count]
    check_finite(trials, names)
    bads = [name for name in names if name in opened.info["bads"] and settings.bads != "keep"]
    is_flat = trials.max(axis=(0, 2)) == trials.min(axis=(0, 2)) if count else []
    return trials, {"interpolated": bads, "flat": [names[i] for i in np.flatnonzero(is_flat)]}


def _reason(log: tuple[str, ...], channel_names: list[str]) -> str:
    if not log:
        return ""
    if log[0] in channel_names:
        return "amplitude over reject"
    return _DROP_REASONS.get(log[0], f"in a segment marked {log[0]}")


def drop_outside(
    raw: mne.io.BaseRaw, chosen: ChosenTrials, layout: Layout, settings: PrepareSettings
) -> Cut:
    cut = find_cut(raw, *layout.origin.span, settings.window)
    first = chosen.position + cut.start
    chosen.drop((first < 0) | (first + cut.n_times > raw.n_times), "outside the recording")
    return cut


def _cut_raw(
    raw: mne.io.BaseRaw,
    chosen: ChosenTrials,
    names: list[str],
    layout: Layout,
    settings: PrepareSettings,
) -> Iterator[mne.BaseEpochs]:
    cut = drop_outside(raw, chosen, layout, settings)
    chosen.sort()
    if not chosen.labels:
        return
    if settings.window is None:
        chosen.columns = chosen.columns.assign(onset=chosen.position / cut.sfreq)
    raw = raw.copy()
    own = raw.annotations
    own.delete([i for i, text in enumerate(own.description) if not is_mark(text, settings)])
    if marks := chosen.events.marks:
        own.append(marks.onset + raw.first_time, marks.duration, marks.description)
    if settings.maxwell:
        raw = apply_maxwell(raw.load_data())
    raw = _narrow(raw, names, layout, settings).load_data()
    zero_marked_gaps(raw, chosen.position + cut.start, cut.n_times)
    _clean(raw, names, settings)

    events = np.ones((len(chosen.labels), 3), int)
    events[:, 0] = chosen.position + raw.first_samp
    for block in _blocks(events, 8 * raw.info["nchan"] * cut.n_times):
        yield mne.Epochs(
            raw, block, None, cut.tmin, cut.tmax, settings.baseline, proj=False, preload=True
        )


def _cut_epoched(
    source: Epoched,
    chosen: ChosenTrials,
    names: list[str],
    layout: Layout,
    settings: PrepareSettings,
) -> Iterator[mne.BaseEpochs]:
    cut = find_cut(source, *layout.origin.span, None)
    good = [
        i
        for i, name in enumerate(source.info["ch_names"])
        if name in names and (name not in source.info["bads"] or settings.bads == "keep")
    ]
    for rows in _blocks(chosen.position.astype(int), 8 * source.info["nchan"] * source.n_times):
        values = np.array(source.read(rows), np.float64)
        check_finite(values, source.info["ch_names"], good, rows)
        epochs = mne.EpochsArray(np.nan_to_num(values, copy=False), source.info, proj=False)
        epochs.shift_time(source.tmin, relative=False)
        _clean(_narrow(epochs, names, layout, settings), names, settings)
        if settings.baseline is not None:
            mne.baseline.rescale(
                epochs.get_data(copy=False), epochs.times, settings.baseline, copy=False
            )
        yield epochs.crop(epochs.times[cut.start], epochs.times[cut.start + cut.n_times - 1])


def _blocks(items: np.ndarray, bytes_each: int) -> list[np.ndarray]:
    return np.array_split(items, min(len(items), 1 + len(items) * bytes_each // _BLOCK_BYTES))


def _narrow(inst: Any, names: list[str], layout: Layout, settings: PrepareSettings) -> Any:
    """Keep the features, and the channels that cleaning and rejection look at."""
    if channels.check_compensation(inst.info, layout.origin.compensation):
        inst.load_data().apply_gradient_compensation(layout.origin.compensation)
    if settings.proj:
        inst.load_data().apply_proj()
    watched = {*(settings.reject or ()), *(("eog", "ecg") if settings.ica else ())}
    watched -= set(inst.get_channel_types(names))
    others = [
        k
        for k, kind in zip(inst.ch_names, inst.get_channel_types(), strict=True)
        if kind in watched
    ]
    inst.pick(names + others)
    inst.info["bads"] = (
        [] if settings.bads == "keep" else [k for k in inst.info["bads"] if k in names]
    )
    return inst


def _clean(inst: Any, names: list[str], settings: PrepareSettings) -> None:
    if settings.notch and isinstance(inst, mne.io.BaseRaw):
        inst.notch_filter(settings.notch, picks="all")
    elif settings.notch:
        values = inst.get_data(copy=False)
        values[:] = mne.filter.notch_filter(values, inst.info["sfreq"], settings.notch)
    if settings.l_freq or settings.h_freq:
        inst.filter(settings.l_freq, settings.h_freq, picks="all")
    if settings.ica:
        remove_artefacts(inst, names)
    if inst.info["bads"]:
        channels.interpolate_bads(inst)


def _finish(epochs: mne.BaseEpochs, names: list[str], layout: Layout) -> np.ndarray:
    epochs.resample(layout.sfreq)
    values = epochs.get_data(copy=False)[:, : len(names), : layout.n_times]
    lacking = layout.n_times - values.shape[2]
    if lacking > 1:
        raise MegjaxError(f"Its trials give {values.shape[2]} samples, not {layout.n_times}.")
    # At another rate, the same span can round to one sample fewer.
    return np.pad(values, [(0, 0), (0, 0), (0, lacking)], "edge") if lacking else values
