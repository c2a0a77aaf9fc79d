"""Bringing one recording to a layout. MNE does the signal processing.

Channels are cleaned together and picked last, so that `picks` never changes a channel's values.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import mne
import mne.baseline
import numpy as np

from megjax.arrays import check_finite
from megjax.errors import MegjaxError
from megjax.ingest import channels, cleaning, marks
from megjax.ingest.filtering import band_pass
from megjax.ingest.labels import ChosenTrials
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.resampling import resample
from megjax.ingest.roles import Roles, assign_roles
from megjax.ingest.survey import check_trial_size
from megjax.ingest.timing import Cut, match_cut
from megjax.store.layout import Layout

_BLOCK_BYTES = 256 * 2**20


def preprocess(
    opened: Opened, chosen: ChosenTrials, layout: Layout, settings: PrepareSettings
) -> tuple[np.ndarray, dict[str, Any]]:
    """The chosen trials as float32, and notes on what was done. Lost trials leave `chosen`."""
    roles = assign_roles(opened.info, layout, settings)
    names, kept_bads = roles.features, [k for k in roles.features if k in opened.info["bads"]]
    steps = _Steps(layout, settings, roles, drop_unusable(opened, chosen, layout, settings))
    trials = np.empty((len(chosen.labels), *layout.shape), np.float32)
    cut_blocks = steps.cut_epoched if isinstance(opened, Epoched) else steps.cut_raw
    is_rejected: list[bool] = []
    count = 0
    for epochs in cut_blocks(opened, chosen) if len(trials) else ():
        if settings.reject:
            epochs.pick(list(dict.fromkeys(names + roles.watched))).drop_bad(settings.reject)
        is_rejected += map(bool, epochs.drop_log)
        if len(epochs):
            trials[count : count + len(epochs)] = steps.finish(epochs)
            count += len(epochs)
    chosen.drop(is_rejected, "amplitude over reject")
    trials = trials[:count]
    if not count:
        return trials, {"interpolated": [], "flat": []}
    check_finite(trials, names)
    is_flat = trials.max(axis=(0, 2)) == trials.min(axis=(0, 2))
    # A channel that is the reference is flat by design.
    flat = [names[i] for i in np.flatnonzero(is_flat) if [names[i]] != settings.reference]
    notes = {"interpolated": [name for name in names if name in roles.bads], "flat": flat}
    if left := [name for name in kept_bads if name not in roles.bads]:
        notes["kept_bad"] = left
    return trials, notes | steps.notes


def drop_unusable(
    opened: Opened, chosen: ChosenTrials, layout: Layout, settings: PrepareSettings
) -> Cut:
    """Drop the events whose trials the recording does not hold whole and clean."""
    cut = match_cut(opened, layout.origin, settings.window)
    check_trial_size(cut, 1, layout.shape[0], settings)
    if not isinstance(opened, Epoched):
        first = chosen.position + cut.start
        chosen.drop((first < 0) | (first + cut.n_times > opened.n_times), "outside the recording")
        # A break between an event and its trial would misplace the trial too.
        span = min(0, cut.start), max(0, cut.start + cut.n_times - 1)
        breaks = marks.break_samples(opened, settings)
        before, after = (np.searchsorted(breaks, chosen.position + end, "right") for end in span)
        chosen.drop(before != after, "spans a break")
        for mark in marks.bad_segments(opened, settings):
            onset, first = mark["onset"] - opened.first_time, chosen.position + cut.start
            # MNE's rule, in its arithmetic.
            overlaps = (onset < (first + cut.n_times) / cut.sfreq) & (
                onset + mark["duration"] > first / cut.sfreq
            )
            chosen.drop(overlaps, f"in a segment marked {mark['description']}")
    check_trial_size(cut, len(chosen.labels), layout.shape[0], settings)
    return cut


@dataclass
class _Steps:
    """The steps from an opened recording to its trials, in the order of docs/preparing.md."""

    layout: Layout
    settings: PrepareSettings
    roles: Roles
    cut: Cut
    notes: dict[str, Any] = field(default_factory=dict)

    def cut_raw(self, raw: mne.io.BaseRaw, chosen: ChosenTrials) -> Iterator[mne.BaseEpochs]:
        settings, cut = self.settings, self.cut
        chosen.sort()
        if settings.window is None:
            chosen.columns = chosen.columns.assign(onset=chosen.position / cut.sfreq)
        if n_breaks := len(marks.break_samples(raw, settings)):
            self.notes["breaks"] = n_breaks
        marks.keep_only_marks(raw, settings)
        if raw.proj:
            raw.load_data()  # MNE cannot pick from a file that it projects as it reads.
        # Picking copies the values, so the user's own are never changed.
        raw.pick(self._inputs(raw.info)).load_data()
        used = self._inputs(raw.info, mixed_only=True)
        cleaning.zero_marked_gaps(raw, used, chosen.position + cut.start, cut.n_times)
        if settings.maxwell:
            raw = cleaning.apply_maxwell(raw)
        self._clean(raw)

        events = np.ones((len(chosen.labels), 3), int)
        events[:, 0] = chosen.position + raw.first_samp
        options = {"proj": False, "preload": True, "reject_by_annotation": False}
        for block in self._blocks(events, raw.info["nchan"], cut.n_times):
            yield mne.Epochs(raw, block, None, cut.tmin, cut.tmax, settings.baseline, **options)

    def cut_epoched(self, source: Epoched, chosen: ChosenTrials) -> Iterator[mne.BaseEpochs]:
        info, cut, is_kept = source.info, self.cut, self.settings.bads == "keep"
        used = set(self._inputs(info, mixed_only=True)) - set(info["bads"])
        used |= set(self.roles.features if is_kept else ())
        checked = [i for i, name in enumerate(info["ch_names"]) if name in used]
        for rows in self._blocks(chosen.position.astype(int), info["nchan"], source.n_times):
            values = np.array(source.read(rows), np.float64)
            check_finite(values, info["ch_names"], checked, rows)
            epochs = mne.EpochsArray(np.nan_to_num(values, copy=False), info, proj=False)
            epochs.shift_time(source.tmin, relative=False)
            self._clean(epochs)
            if self.settings.baseline is not None:
                values = epochs.get_data(copy=False)
                mne.baseline.rescale(values, epochs.times, self.settings.baseline, copy=False)
            yield epochs.crop(epochs.times[cut.start], epochs.times[cut.start + cut.n_times - 1])

    def _blocks(self, items: np.ndarray, n_channels: int, n_times: int) -> list[np.ndarray]:
        n_bytes = 8 * len(items) * n_channels * max(n_times, self.layout.n_times)
        return np.array_split(items, min(len(items), 1 + n_bytes // _BLOCK_BYTES))

    def _inputs(self, info: mne.Info, mixed_only: bool = False) -> list[str]:
        """The channels that any step reads, or only those whose values reach the features."""
        names = self.roles.needed
        if mixed_only:
            names = [k for k in names if k not in self.roles.watched or self.settings.ica]
        if self.settings.proj:
            names += cleaning.projector_channels(info)
        grade = self.layout.origin.compensation
        if self.settings.maxwell or channels.check_compensation(info, grade):
            meg = mne.pick_types(info, meg=True, ref_meg=True, exclude=())
            # Both steps take the sensors in the order of the file.
            return [k for i, k in enumerate(info["ch_names"]) if i in meg or k in names]
        return list(dict.fromkeys(names))

    def _clean(self, inst: Any) -> None:
        settings, roles = self.settings, self.roles
        if channels.check_compensation(inst.info, self.layout.origin.compensation):
            inst.apply_gradient_compensation(self.layout.origin.compensation)
        if settings.proj:
            cleaning.apply_projectors(inst, roles.features)
        if inst.ch_names != roles.needed:
            inst.pick(roles.needed)
        marked = [name for name in inst.info["bads"] if name in roles.brain]
        inst.info["bads"] = [] if settings.is_format_1 and settings.bads == "keep" else marked
        self._filter(inst)
        if settings.ica:
            count = cleaning.remove_artefacts(inst, roles.brain, not settings.is_format_1)
            self.notes["ica_removed"] = count
        # Maxwell filtering has already rebuilt bad MEG channels, and unmarked them.
        inst.info["bads"] = [name for name in marked if name in roles.bads]
        if inst.info["bads"]:
            cleaning.interpolate(inst, roles.brain, settings.is_format_1)
        for targets, references in roles.references:
            cleaning.subtract_reference(inst, targets, references)
        if not settings.is_format_1:
            # Or mne.Epochs would apply them again, to fewer channels and so to other effect.
            inst.info["projs"].clear()

    def _filter(self, inst: Any) -> None:
        settings = self.settings
        if settings.notch and isinstance(inst, mne.io.BaseRaw):
            inst.notch_filter(settings.notch, picks="all")
        elif settings.notch:
            values = inst.get_data(copy=False)
            values[:] = mne.filter.notch_filter(values, inst.info["sfreq"], settings.notch)
        if (settings.l_freq or settings.h_freq) and isinstance(inst, mne.io.BaseRaw):
            band_pass(inst, settings.l_freq, settings.h_freq)
        elif settings.l_freq or settings.h_freq:
            inst.filter(settings.l_freq, settings.h_freq, picks="all")

    def finish(self, epochs: mne.BaseEpochs) -> np.ndarray:
        """The features, at the layout's rate and length."""
        n_channels, first = self.layout.shape[0], self.layout.origin.cropped[0]
        n_times = first + self.layout.n_times
        values = epochs.get_data(copy=False)[:, :n_channels]
        if self.settings.resample is not None:
            values = resample(values, epochs.info["sfreq"], self.layout.sfreq)
        values, lacking = values[:, :, :n_times], max(0, n_times - values.shape[2])
        if lacking > 1:
            raise MegjaxError(f"Its trials give {values.shape[2]} samples, not {n_times}.")
        # At another rate, the same span can round to one sample fewer.
        values = np.pad(values, [(0, 0), (0, 0), (0, lacking)], "edge") if lacking else values
        return values[:, :, first:]
