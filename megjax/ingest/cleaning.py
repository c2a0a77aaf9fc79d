"""Non-finite values, Maxwell filtering and ICA."""

from collections.abc import Sequence

import mne
import numpy as np

from megjax.errors import MegjaxError
from megjax.ingest.channels import head_origin

_ICA_COMPONENTS = 30
# Slow drifts spoil the fit of ICA, which MNE therefore advises on a copy above 1 Hz.
_ICA_HIGHPASS = 1.0


def check_finite(
    trials: np.ndarray,
    names: Sequence[str],
    picks: Sequence[int] | None = None,
    numbers: np.ndarray | None = None,
) -> None:
    """Name the first trial and channel, among `picks`, that holds NaN or infinity."""
    is_broken = ~np.isfinite(trials).all(axis=2)
    if picks is not None:
        is_broken &= np.isin(np.arange(len(names)), picks)
    if is_broken.any():
        trial, channel = np.argwhere(is_broken)[0]
        raise MegjaxError(
            f"Trial {trial if numbers is None else numbers[trial]} holds NaN or infinity in "
            f"channel {names[channel]!r}. Drop that trial, or mark the channel bad."
        )


def zero_marked_gaps(raw: mne.io.BaseRaw, starts: np.ndarray, n_times: int) -> None:
    """Refuse NaN and infinity, which filters would spread, unless they are marked bad."""
    for index, name in enumerate(raw.ch_names):
        if np.isfinite(values := raw.get_data([index])[0]).all():
            continue
        is_marked = np.full(raw.n_times, name in raw.info["bads"])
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


def remove_artefacts(raw: mne.io.BaseRaw, names: list[str]) -> None:
    """Remove the independent components that follow the EOG and ECG channels."""
    if "eog" not in raw and "ecg" not in raw:
        raise MegjaxError("ica needs an EOG or an ECG channel, to tell which components to remove.")
    good = [name for name in names if name not in raw.info["bads"]]
    fitting = raw.copy().filter(_ICA_HIGHPASS, None, picks=good)
    ica = mne.preprocessing.ICA(min(_ICA_COMPONENTS, len(good)), rng=np.random.default_rng(0))
    ica.fit(fitting, picks=good)
    # A z-score over few components cannot stand out, so the threshold is on the correlation.
    if "eog" in raw:
        ica.exclude += ica.find_bads_eog(fitting, threshold=0.5, measure="correlation")[0]
    if "ecg" in raw:
        ica.exclude += ica.find_bads_ecg(fitting)[0]
    ica.apply(raw)
