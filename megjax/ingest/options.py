"""The settings of `prepare`."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from megjax.settings import Names, Settings, as_list

Code = int | float | str
Codes = Annotated[list[Code], BeforeValidator(as_list)]
AXES = ("trials", "channels", "times")


def _list_unless_table(value: Any) -> Any:
    return value if isinstance(value, Mapping) else as_list(value)


def _split_commas(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


_Axes = Annotated[list[Literal["trials", "channels", "times"]], BeforeValidator(_split_commas)]
_Events = Annotated[list[Code] | dict[Code, Codes], BeforeValidator(_list_unless_table)]


class PrepareSettings(Settings):
    """docs/preparing.md describes each of these."""

    # Which recordings, and whose they are.
    reader: Literal["auto", "cichy"] = "auto"
    pattern: str | None = None
    subject: str | None = None
    subjects: Names | None = None
    exclude: Names | None = None
    sessions: Names | None = None
    tasks: Names | None = None
    runs: Names | None = None

    # Bare arrays.
    sfreq: PositiveFloat | None = None
    axes: _Axes | None = None
    variable: str | None = None

    # Trials and their labels.
    events: _Events | None = None
    events_from: Literal["auto", "file", "trigger", "annotations"] = "auto"
    stim_channel: str | None = None
    min_duration: NonNegativeFloat = 0.0
    consecutive: bool = False
    table: Annotated[str, BeforeValidator(os.fspath)] | None = None
    label: str | None = None
    where: dict[str, Names] = Field(default_factory=dict)
    not_with: dict[str, Names] = Field(default_factory=dict)
    tmin: float | None = None
    tmax: float | None = None
    n_times: PositiveInt | None = None
    window: PositiveFloat | None = None
    overlap: NonNegativeFloat = 0.0

    # Channels and cleaning.
    picks: Names | None = None
    channels: Literal["same", "common"] = "same"
    bads: Literal["interpolate", "drop", "keep"] = "interpolate"
    maxwell: bool = False
    proj: bool = False
    notch: Annotated[list[PositiveFloat], BeforeValidator(as_list)] | None = None
    l_freq: PositiveFloat | None = None
    h_freq: PositiveFloat | None = None
    ica: bool = False
    baseline: tuple[float | None, float | None] | None = None
    reject: dict[str, PositiveFloat] | None = None
    resample: PositiveFloat | None = None

    @pydantic.field_validator("l_freq", mode="before")
    @classmethod
    def _zero_is_no_filter(cls, value: Any) -> Any:
        return value or None

    @pydantic.model_validator(mode="after")
    def _check_pairs(self) -> Self:
        for low, high in (("l_freq", "h_freq"), ("tmin", "tmax"), ("overlap", "window")):
            first, second = getattr(self, low), getattr(self, high)
            if first is not None and second is not None and first >= second:
                raise ValueError(f"{low} = {first:g} must be less than {high} = {second:g}.")
        if self.window is None and self.overlap:
            raise ValueError("overlap needs window, the length in seconds of each window.")
        if self.window is not None and (self.tmin, self.tmax) != (None, None):
            raise ValueError("Give either window, or tmin and tmax, and not both.")
        if self.axes and sorted(self.axes) not in (sorted(AXES), sorted(AXES[1:])):
            raise ValueError(
                f"axes must name channels, times and any trials once, not {self.axes}."
            )
        return self

    def given(self) -> dict[str, Any]:
        """The settings that differ from the defaults, as JSON holds them."""
        return self.model_dump(mode="json", exclude_defaults=True)


class InheritedSettings(PrepareSettings):
    """A run's settings for new data. Its `sfreq` holds only for arrays that state no rate."""


RECORDING_CHOICE = ("pattern", "subject", "subjects", "exclude", "sessions", "tasks", "runs")
"""These say which recordings are read, and may differ between those of one store."""
