"""The cleaning steps that need more than one call to MNE."""

import inspect
from collections.abc import Collection

import mne
import numpy as np

from megjax.errors import MegjaxError, listing
from megjax.ingest.channel_types import type_by_name, types_of
from megjax.ingest.channels import USUAL_ORIGIN, has_position, head_origin

_ICA_COMPONENTS = 30
# Slow drifts spoil the fit of ICA, which MNE therefore advises on a copy above 1 Hz.
_ICA_HIGHPASS = 1.0
# A direction with less than this share of the largest one's variance holds only rounding errors.
_LEAST_VARIANCE = 1e-9
_PLACEHOLDER = 12345.678


def zero_marked_gaps(
    raw: mne.io.BaseRaw, names: Collection[str], starts: np.ndarray, n_times: int
) -> None:
    """Refuse NaN and infinity in `names`, as filters would spread them, unless marked bad."""
    groups = np.array_split(np.arange(raw.info["nchan"]), 1 + raw.info["nchan"] // 16)
    is_finite = np.concatenate([np.isfinite(raw.get_data(rows)).all(axis=1) for rows in groups])
    for index in np.flatnonzero(~is_finite).tolist():
        name, values = raw.ch_names[index], raw.get_data([index])[0]
        is_marked = np.full(raw.n_times, name in raw.info["bads"] or name not in names)
        for mark in raw.annotations:
            if mark["description"].lower().startswith("bad"):
                span = np.array([0, mark["duration"]]) + mark["onset"] - raw.first_time
                first, last = np.round(span * raw.info["sfreq"]).astype(int)
                is_marked[max(first, 0) : last + 1] = True
        if (unmarked := np.flatnonzero(~np.isfinite(values) & ~is_marked)).size:
            within = np.flatnonzero((starts <= unmarked[0]) & (unmarked[0] < starts + n_times))
            raise MegjaxError(
                f"Channel {name!r} holds NaN or infinity at {raw.times[unmarked[0]]:.3f} s, "
                f"{f'in trial {within[0]}' if within.size else 'between trials'}. Mark the channel "
                "or that segment bad, as with mne.preprocessing.annotate_nan."
            )
        raw[index, :] = np.nan_to_num(values, posinf=0, neginf=0)


def apply_maxwell(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    if raw.info["dev_head_t"] is None:
        return mne.preprocessing.maxwell_filter(raw, origin=(0.0, 0.0, 0.0), coord_frame="meg")
    return mne.preprocessing.maxwell_filter(raw, origin=head_origin(raw.info))


def projector_channels(info: mne.Info) -> list[str]:
    """The channels that projectors mix, if any of them is still to be applied."""
    if all(projector["active"] for projector in info["projs"]):
        return []
    mixed = {name for projector in info["projs"] for name in projector["data"]["col_names"]}
    return [name for name in info["ch_names"] if name in mixed]


def apply_projectors(inst: mne.io.BaseRaw | mne.BaseEpochs, features: list[str]) -> None:
    """An average over "all EEG" can include a marker channel, and would copy it to the others."""
    types, bads = types_of(inst.info), list(inst.info["bads"])
    markers = [k for k in types if type_by_name(k, types[k]) == "stim" and k not in features + bads]
    inst.info["bads"] = bads + markers
    inst.apply_proj()
    inst.info["bads"] = bads


def remove_artefacts(raw: mne.io.BaseRaw, names: list[str], heed_rank: bool) -> int:
    """Remove the independent components that follow the EOG and ECG channels, and count them."""
    good = [name for name in names if name not in raw.info["bads"]]
    fitting = raw.copy().filter(_ICA_HIGHPASS, None, picks=good)
    # A reference, projectors, interpolation and Maxwell filtering all lower the rank.
    rank = _rank(fitting.get_data(good, reject_by_annotation="omit")) if heed_rank else len(good)
    if rank < 2:
        raise MegjaxError("ica needs two or more good channels that differ from each other.")
    takes_rng = "rng" in inspect.signature(mne.preprocessing.ICA).parameters  # Not in MNE 1.9.
    seed = {"rng": np.random.default_rng(0)} if takes_rng else {"random_state": 0}
    ica = mne.preprocessing.ICA(min(_ICA_COMPONENTS, rank), **seed)
    ica.fit(fitting, picks=good)
    # A z-score over few components cannot stand out, so the threshold is on the correlation.
    if "eog" in raw:
        ica.exclude += ica.find_bads_eog(fitting, threshold=0.5, measure="correlation")[0]
    if "ecg" in raw:
        ica.exclude += ica.find_bads_ecg(fitting)[0]
    ica.apply(raw)
    return len(set(ica.exclude))


def _rank(values: np.ndarray) -> int:
    """The number of independent directions among the channels, whatever their units."""
    varying = values[np.ptp(values, axis=1) > 0]
    if len(varying) < 2:
        return len(varying)
    variances = np.linalg.eigvalsh(np.corrcoef(varying))
    return int(np.sum(variances > _LEAST_VARIANCE * variances.max()))


def interpolate(inst: mne.io.BaseRaw | mne.BaseEpochs, brain: list[str], is_format_1: bool) -> None:
    """Rebuild the bad channels from those of `brain` that have a position."""
    if inst.info["dev_head_t"] is None:
        inst.info["dev_head_t"] = mne.Transform("meg", "head")
    origin = head_origin(inst.info, USUAL_ORIGIN if is_format_1 else None)
    unfit = [
        c["ch_name"] for c in inst.info["chs"] if not has_position(c) or c["ch_name"] not in brain
    ]
    bads = list(inst.info["bads"])
    if not is_format_1:
        inst.apply_function(lambda values: np.full_like(values, _PLACEHOLDER), picks=bads)
    inst.interpolate_bads(origin=origin, exclude=unfit)
    # MNE passes over a channel that it cannot rebuild, such as a contact that is on no shaft.
    if left := [name for name in bads if (inst.get_data([name]) == _PLACEHOLDER).all()]:
        raise MegjaxError(
            f'MNE could not interpolate the bad channels {listing(left)}. Use bads="drop".'
        )


def subtract_reference(
    inst: mne.io.BaseRaw | mne.BaseEpochs, targets: list[str], references: list[str]
) -> None:
    """As MNE's `set_eeg_reference`, but also for untyped channels, and from any channels."""
    mean = inst.get_data(references).mean(axis=-2, keepdims=True)
    rows = [inst.ch_names.index(name) for name in targets]
    if isinstance(inst, mne.BaseEpochs):
        inst.get_data(copy=False)[:, rows] -= mean
    else:
        inst[rows, :] = inst.get_data(rows) - mean
