"""What all trials of a store share: their sensors, times and preprocessing."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import mne
import numpy as np

FORMAT_VERSION = 2
_ADDED_IN_VERSION_2 = ("version", "unpicked", "montage", "amplitudes", "projectors_applied")
# What a store of many subjects keeps of its first recording's Info.
_SHARED_INFO = ("chs", "ch_names", "nchan", "dev_head_t", "dig", "line_freq", "kit_system_id")
# The settings that change a trial's values.
_SIGNAL = ("maxwell", "proj", "notch", "l_freq", "h_freq", "ica", "reference", "baseline")


@dataclass(frozen=True)
class Origin:
    """The recordings as they came in, which tells how to read and cut later ones.

    Attributes
    ----------
    sfreq, tmin, n_times : float, float, int
        The first recording's rate in hertz, and its trials' start in seconds and length in samples.
    span : (float, float)
        The times of a trial's first and last sample before resampling, in seconds.
    compensation : int | None
        The CTF compensation grade.
    dropped_channels : dict
        For each channel that is no feature, the reason.
    planted : dict | None
        For simulated data, where the class information is.
    version : int
        The store's format version. Version 1 picked channels before cleaning them, so recordings
        that join such a store, or that its runs decode, are treated in that way too.
    unpicked : dict
        The types of the brain channels that are no features, but take part in ICA, interpolation
        and the reference.
    montage : dict | None
        The positions that the setting `montage` stood for.
    amplitudes : dict
        The first recording's typical standard deviation, by channel type.
    projectors_applied : bool | None
        Whether the first recording's projectors had been applied. None if it has none.
    cropped : (int, int)
        The samples that a view leaves out at the start and at the end of its store's trials.
    """

    sfreq: float
    tmin: float
    n_times: int
    span: tuple[float, float]
    compensation: int | None = None
    dropped_channels: dict[str, str] = field(default_factory=dict)
    planted: dict[str, Any] | None = None
    version: int = FORMAT_VERSION
    unpicked: dict[str, str] = field(default_factory=dict)
    montage: dict[str, Any] | None = None
    amplitudes: dict[str, float] = field(default_factory=dict)
    projectors_applied: bool | None = None
    cropped: tuple[int, int] = (0, 0)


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

    @property
    def signal_steps(self) -> dict[str, Any]:
        """The settings of `prepare` that changed the trials' values."""
        return {key: self.preprocessing.get(key) for key in _SIGNAL}

    def uncropped(self) -> Self:
        """The layout with all the times of the store that it is a view of."""
        before, after = self.origin.cropped
        tmin, n_times = self.tmin - before / self.sfreq, before + self.n_times + after
        return replace(
            self, tmin=tmin, n_times=n_times, origin=replace(self.origin, cropped=(0, 0))
        )

    def to_json(self) -> dict[str, Any]:
        skipped = set(_ADDED_IN_VERSION_2 if self.origin.version == 1 else ())
        # A store of version 1 has neither, but a view of it may.
        skipped -= {"unpicked"} if self.origin.unpicked else set()
        skipped |= set() if any(self.origin.cropped) else {"cropped"}
        origin = {key: value for key, value in vars(self.origin).items() if key not in skipped}
        return {**vars(self), "info": info_to_json(self.info), "origin": origin}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        origin = Origin(**{"version": 1, **saved["origin"]})
        parts = {"info": info_from_json(saved["info"]), "origin": origin}
        values: dict[str, Any] = saved | parts
        return cls(**values)


def shared_info(
    info: mne.Info, sfreq: float, l_freq: float | None = None, h_freq: float | None = None
) -> mne.Info:
    """The sensors at a new rate and passband, with nothing that identifies the subject."""
    saved = info_to_json(info)
    return info_from_json(
        info_to_json(mne.create_info(1, sfreq))
        | {key: saved[key] for key in _SHARED_INFO if key in saved}
        | {"highpass": max(info["highpass"], l_freq or 0.0)}
        | {"lowpass": min(info["lowpass"], h_freq or np.inf, sfreq / 2)}
    )


def with_rate(info: mne.Info, sfreq: float) -> mne.Info:
    """A copy at another rate, which MNE allows no direct way to set."""
    rates = {"sfreq": float(sfreq), "highpass": 0.0, "lowpass": sfreq / 2}
    return info_from_json(info_to_json(info) | rates)


def neuromag_info() -> mne.Info:
    if hasattr(mne.channels, "read_meg_canonical_info"):
        return mne.channels.read_meg_canonical_info("neuromag")
    from megjax.store import older_mne

    return older_mne.neuromag_info()


def info_to_json(info: mne.Info) -> dict[str, Any]:
    return dict(_json_methods().to_json_dict(info))


def info_from_json(saved: dict[str, Any]) -> mne.Info:
    info = _json_methods().from_json_dict(saved)
    # Strict JSON has no NaN, so unknown positions come back as null.
    for channel in info["chs"]:
        channel["loc"] = np.array(channel["loc"], dtype=float)
    return info


def _json_methods() -> Any:
    if hasattr(mne.Info, "to_json_dict"):
        return mne.Info
    from megjax.store import older_mne

    return older_mne
