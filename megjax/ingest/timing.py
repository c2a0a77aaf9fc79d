"""Where trials lie within a recording, and when two rates or two time axes count as one."""

from dataclasses import dataclass

import numpy as np

from megjax.errors import MegjaxError
from megjax.ingest.readers.base import Epoched, Opened
from megjax.store.layout import Origin

_DEFAULT_SPAN = (-0.2, 0.5)
# FIF files round the rate to float32, and people round it to a few digits.
_FLOAT32_ROUNDING, _MOST_ROUNDING = 1e-6, 5e-4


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

    def n_resampled(self, sfreq: float | None) -> int:
        return self.n_times if sfreq is None else max(1, round(self.n_times * (sfreq / self.sfreq)))


def find_cut(opened: Opened, tmin: float | None, tmax: float | None, window: float | None) -> Cut:
    """The samples that are nearest to these times, in seconds."""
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
        raise _lacks_times(opened, opened.tmin + first / sfreq, opened.tmin + last / sfreq)
    return Cut(first, last - first + 1, opened.tmin + first / sfreq, sfreq)


def match_cut(opened: Opened, origin: Origin, window: float | None) -> Cut:
    """The samples that stand for those of the first recording. Each end may miss by under one."""
    if not isinstance(opened, Epoched):
        return find_cut(opened, *origin.span, window)
    sfreq = float(opened.info["sfreq"])
    start, stop = ((time - opened.tmin) * sfreq for time in origin.span)
    # At another rate, the span was rounded to the first recording's samples.
    slack = 0.99 if is_same_rate(sfreq, origin.sfreq) else 1.01 * max(1, sfreq / origin.sfreq)
    if start < -slack or stop > opened.n_times - 1 + slack:
        raise _lacks_times(opened, *origin.span)
    first = min(max(0, round(start)), opened.n_times - 1)
    last = first + round(stop - start) if is_same_rate(sfreq, origin.sfreq) else round(stop)
    return Cut(first, min(last + 1, opened.n_times) - first, opened.tmin + first / sfreq, sfreq)


def _lacks_times(trials: Epoched, tmin: float, tmax: float) -> MegjaxError:
    own_tmax = trials.tmin + (trials.n_times - 1) / trials.info["sfreq"]
    return MegjaxError(
        f"Its {trials.n_times} samples run from {trials.tmin:g} to {own_tmax:g} s, but {tmin:g} to "
        f"{tmax:g} s is needed."
    )


def is_same_rate(found: float, expected: float, n_times: int = 1) -> bool:
    """Whether two rates differ only by rounding, and drift apart by under half a sample a trial."""
    tolerance = np.clip(0.5 / n_times, _FLOAT32_ROUNDING, _MOST_ROUNDING)
    return bool(abs(found - expected) <= tolerance * expected)


def check_rate(found: float, expected: float, n_times: int = 1) -> None:
    if not is_same_rate(found, expected, n_times):
        raise MegjaxError(
            f"It is sampled at {found:.9g} Hz, but {expected:.9g} Hz is expected. Bring recordings "
            "to one rate with resample= when you prepare them."
        )
