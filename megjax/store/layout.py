"""What all trials of a store share: their sensors, times and preprocessing."""

from dataclasses import dataclass, field
from typing import Any, Self

import mne
import numpy as np


@dataclass(frozen=True)
class Origin:
    """The first recording as it came in, which tells how to read and cut later ones."""

    sfreq: float
    tmin: float
    n_times: int
    span: tuple[float, float]
    compensation: int | None = None
    dropped_channels: dict[str, str] = field(default_factory=dict)
    planted: dict[str, Any] | None = None


@dataclass(frozen=True)
class Layout:
    """A run keeps its store's layout, so that it can bring new recordings to the same form."""

    info: mne.Info
    tmin: float
    n_times: int
    preprocessing: dict[str, Any]
    origin: Origin

    @classmethod
    def unprocessed(
        cls, info: mne.Info, tmin: float, n_times: int, planted: dict[str, Any] | None = None
    ) -> Self:
        span = tmin, tmin + (n_times - 1) / info["sfreq"]
        return cls(
            info, tmin, n_times, {}, Origin(info["sfreq"], tmin, n_times, span, planted=planted)
        )

    @property
    def sfreq(self) -> float:
        return float(self.info["sfreq"])

    @property
    def times(self) -> np.ndarray:
        return self.tmin + np.arange(self.n_times) / self.sfreq

    @property
    def shape(self) -> tuple[int, int]:
        """One trial's channels and times."""
        return len(self.info["ch_names"]), self.n_times

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "info": info_to_json(self.info), "origin": vars(self.origin)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        parts = {"info": info_from_json(saved["info"]), "origin": Origin(**saved["origin"])}
        values: dict[str, Any] = saved | parts
        return cls(**values)


def with_rate(info: mne.Info, sfreq: float) -> mne.Info:
    """A copy at another rate, which MNE allows no direct way to set."""
    rates = {"sfreq": float(sfreq), "highpass": 0.0, "lowpass": sfreq / 2}
    return info_from_json(info_to_json(info) | rates)


def info_to_json(info: mne.Info) -> dict[str, Any]:
    return dict(info.to_json_dict())


def info_from_json(saved: dict[str, Any]) -> mne.Info:
    info = mne.Info.from_json_dict(saved)
    # Strict JSON has no NaN, so unknown positions come back as null.
    for channel in info["chs"]:
        channel["loc"] = np.array(channel["loc"], dtype=float)
    return info
