"""A look at a few of each recording's values, for faults that its header cannot show."""

import warnings
from collections.abc import Mapping

import numpy as np

from megjax.errors import MegjaxError, warn
from megjax.ingest.channel_types import MEG, has_few_levels
from megjax.ingest.readers.base import Epoched, Opened

_N_STRETCHES, _STRETCH_SAMPLES, _MOST_TRIALS = 4, 256, 200
# Units differ by a factor of 1,000 or more, and heads and amplifiers by less than 30.
_SUSPECT_FACTOR, _IMPOSSIBLE_FACTOR = 50, 300


def sample_values(opened: Opened, names: list[str]) -> np.ndarray:
    """A few trials or stretches from all over a recording, as (stretches, channels, times)."""
    if isinstance(opened, Epoched):
        return _some_trials(opened, names, _N_STRETCHES)
    length = min(_STRETCH_SAMPLES, opened.n_times)
    starts = np.linspace(0, opened.n_times - length, _N_STRETCHES + 2)[1:-1].astype(int)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loading an EDF with mixed sampling")
        return np.stack([opened.get_data(names, start, start + length) for start in starts])


def _some_trials(trials: Epoched, names: list[str], count: int) -> np.ndarray:
    if not trials.n_trials:
        return np.zeros((1, len(names), 1))
    # Not at even steps, which could meet only one of two alternating classes.
    rows = np.sort(np.random.default_rng(0).permutation(trials.n_trials)[:count])
    columns = [trials.info["ch_names"].index(name) for name in names]
    parts = np.array_split(rows, 1 + len(rows) // 16)
    return np.concatenate([np.asarray(trials.read(part))[:, columns] for part in parts])


def trigger_like(opened: Opened, types: Mapping[str, str], sample: np.ndarray) -> list[str]:
    """The channels that step between a few levels, beside others that vary as signals do."""
    values = dict(zip(types, sample.swapaxes(0, 1), strict=True))
    suspects = [k for k, kind in types.items() if kind not in MEG and has_few_levels(values[k])]
    if not suspects or len(suspects) == len(types):
        return []
    is_cut = isinstance(opened, Epoched)
    whole = (
        _some_trials(opened, suspects, _MOST_TRIALS) if is_cut else opened.get_data(suspects)[None]
    )
    lines = dict(zip(suspects, whole.swapaxes(0, 1), strict=True))
    found = [k for k, line in lines.items() if np.ptp(line) > 0 and has_few_levels(line)]
    # Where most channels have few levels, that is the kind of data, as with counts of spikes.
    return found if len(found) <= max(2, len(types) // 2) else []


def amplitudes(types: Mapping[str, str], sample: np.ndarray) -> dict[str, float]:
    """The typical standard deviation of each type of channel. Flat stretches do not count."""
    with np.errstate(all="ignore"):
        spreads = sample.astype(float).std(axis=2)
        is_varying = np.isfinite(spreads) & (np.ptp(sample, axis=2) > 0)
    kinds = np.array(list(types.values()))
    by_type = {kind: spreads[is_varying & (kinds == kind)] for kind in set(types.values())}
    return {kind: float(np.median(found)) for kind, found in sorted(by_type.items()) if len(found)}


def check_units(
    found: Mapping[str, float], expected: Mapping[str, float], name: str, other: str
) -> None:
    """Refuse a recording whose values are in other units than those of the `other`."""
    for kind in found.keys() & expected.keys():
        factor = found[kind] / expected[kind]
        comparison = f"{kind} channels are about {factor:.2g} times as large as those of {other}"
        if not 1 / _IMPOSSIBLE_FACTOR < factor < _IMPOSSIBLE_FACTOR:
            raise MegjaxError(
                f"Its {comparison}, so one of the two is in other units, such as microvolts for "
                "volts. Bring both to one unit."
            )
        if not 1 / _SUSPECT_FACTOR < factor < _SUSPECT_FACTOR:
            warn(f"{name}: Its {comparison}. Check that all are in the same units.")
