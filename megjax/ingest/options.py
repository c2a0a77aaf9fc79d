"""The settings of `prepare`."""

import json
import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from megjax import files
from megjax.ingest.montage import Montage, as_montage
from megjax.settings import Names, Settings, as_list
from megjax.store.layout import FORMAT_VERSION, Layout

Code = int | float | str
Codes = Annotated[list[Code], BeforeValidator(as_list)]
AXES = ("trials", "channels", "times")


def _list_unless_table(value: Any) -> Any:
    return value if isinstance(value, Mapping) else as_list(value)


def _split_commas(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _as_reference(value: Any) -> Any:
    names = as_list(_split_commas(value))
    return "average" if [str(name).lower() for name in names] == ["average"] else names


def _as_bits(value: Any) -> Any:
    return int(value, 0) if isinstance(value, str) else value


def _as_types(value: Any) -> Any:
    return value if isinstance(value, str) else _list_unless_table(value)


def _as_json(value: Any) -> Any:
    try:
        return json.loads(files.to_json(value))
    except TypeError:
        raise ValueError(
            "reader_options must be numbers, text, paths and lists, so that a run can keep them."
        ) from None


_ChannelType = Literal[
    "mag", "grad", "eeg", "seeg", "ecog", "dbs", "csd", "misc",
    "stim", "eog", "ecg", "emg", "resp", "gsr", "temperature", "bio", "syst", "ref_meg",
]  # fmt: skip
_Types = Annotated[
    dict[str, _ChannelType] | list[_ChannelType] | _ChannelType, BeforeValidator(_as_types)
]
_Reference = Annotated[
    Literal["average"] | Annotated[list[str], Field(min_length=1)], BeforeValidator(_as_reference)
]
# Bounds that keep every count of samples finite. What fits in memory is checked later.
_Seconds = Annotated[float, Field(ge=-1e15, le=1e15)]
_Positive = Annotated[float, Field(gt=0, le=1e15)]
_Axes = Annotated[list[Literal["trials", "channels", "times"]], BeforeValidator(_split_commas)]
_Events = Annotated[list[Code] | dict[Code, Codes], BeforeValidator(_list_unless_table)]


class PrepareSettings(Settings):
    """The settings of `prepare`. docs/preparing.md gives the order in which they are applied.

    Attributes
    ----------
    reader : {"auto", "cichy"}, default "auto"
        "auto" chooses by the file's name. "cichy" reads folders with one file for each trial.
    reader_options : dict, default {}
        Keyword arguments for MNE's reader of the format, such as ``{"data_format": "int32"}``.
    pattern : str, optional
        A template such as ``"{subject}/*_{label}.fif"``, or a regular expression with named
        groups, that paths must match. Other names than subject, session and label become columns.
    subject : str, optional
        The subject of all the recordings. By default it is inferred from each path.
    subjects, sessions, tasks, runs : list of str, optional
        Read only the recordings of these subjects, sessions, tasks or runs.
    exclude : list of str, optional
        Subjects to leave out.
    sfreq : float, optional
        The sampling rate of bare arrays, in hertz.
    axes : list of str, optional
        The axis order of bare arrays. By default it is "trials,channels,times".
    variable : str, optional
        The name of the data within a .npz, .mat or HDF5 file. By default it is inferred.
    ch_names : list of str, optional
        The channel names of bare arrays. By default the channels are numbered from 0.
    events : list | dict, optional
        The event names or codes to keep, or ``{class: codes}`` to merge them. By default all.
    events_from : {"auto", "file", "trigger", "annotations"}, default "auto"
        Where a continuous recording's events are. "auto" prefers an events file beside it.
    stim_channel : str, optional
        The channel that holds the triggers, which is never decoded from. By default it is inferred.
    trigger_mask : int, optional
        The bits of the trigger channel that hold the experiment's codes, such as 255 or "0xff".
        By default all bits are used but those that hold the acquisition system's status.
    min_duration : float, default 0
        Triggers that are shorter than this many seconds are ignored.
    consecutive : bool, default False
        Count a step from one trigger code down to a lower one as an event.
    table : path, optional
        A CSV or TSV file of labels, with one row for each event, trial or recording.
    label : str, optional
        The column that holds the class, in the Epochs' metadata, a table or the pattern.
    where : dict, default {}
        ``{column: values}``: keep only the events that have one of these values in each column.
    not_with : dict, default {}
        ``{column: values}``: drop any event that falls on the same sample as such an event.
    tmin, tmax : float, optional
        The start and end of a trial, in seconds from its event. By default -0.2 and 0.5, or the
        whole of trials that are already cut. For a bare array, `tmin` is its first sample's time.
    n_times : int, optional
        How many samples of each trial to keep, after resampling. By default all.
    window : float, optional
        Cut windows of this many seconds, in place of trials at events.
    overlap : float, default 0
        The seconds by which successive windows overlap.
    channel_types : dict | list | str, optional
        MNE's channel types: ``{name: type}``, one for each channel, or one for all untyped
        channels. A stated type outranks the file's, and what a name or the values suggest.
    montage : str | path | mne.channels.DigMontage, optional
        Electrode positions: a built-in name such as "standard_1020", a file, or the object.
    picks : list of str, optional
        The channel types or names to decode from. By default MEG, or else the electrodes.
    channels : {"same", "common"}, default "same"
        Whether all recordings must have the same channels, or only the shared ones are kept.
    bads : {"interpolate", "drop", "keep"}, default "interpolate"
        What happens to channels that are marked bad. "drop" removes them from all recordings.
    maxwell : bool, default False
        Apply Maxwell filtering to continuous MEG.
    proj : bool, default False
        Apply the recording's projectors that are not yet applied.
    notch : list of float, optional
        Frequencies to remove, in hertz.
    l_freq, h_freq : float, optional
        The edges of the high-pass and the low-pass filter, in hertz. By default there is none.
    ica : bool, default False
        Remove the independent components that follow the EOG or ECG channels.
    reference : "average" | list of str, optional
        Subtract from the electrodes the mean of all of them, or of the named channels, whatever
        `picks` keeps. By default the recording's own reference stays.
    baseline : (float | None, float | None), optional
        Subtract each trial's mean between these times, in seconds. None is the trial's edge.
    reject : dict, optional
        Drop trials whose peak-to-peak amplitude is above a limit for its channel type, in tesla,
        tesla per metre or volts, such as ``{"mag": 4e-12}``.
    resample : float, optional
        The sampling rate of the store, in hertz. By default that of the recordings.
    """

    # The format version of the store whose steps are followed. See `Origin.version`.
    _version: int = pydantic.PrivateAttr(default=FORMAT_VERSION)
    _is_inherited: bool = pydantic.PrivateAttr(default=False)

    # Which recordings, and whose they are.
    reader: Literal["auto", "cichy"] = "auto"
    reader_options: Annotated[dict[str, Any], BeforeValidator(_as_json)] = Field(
        default_factory=dict
    )
    pattern: str | None = None
    subject: str | None = None
    subjects: Names | None = None
    exclude: Names | None = None
    sessions: Names | None = None
    tasks: Names | None = None
    runs: Names | None = None

    # Bare arrays.
    sfreq: _Positive | None = None
    axes: _Axes | None = None
    variable: str | None = None
    ch_names: Annotated[Names, BeforeValidator(_split_commas)] | None = None

    # Trials and their labels.
    events: _Events | None = None
    events_from: Literal["auto", "file", "trigger", "annotations"] = "auto"
    stim_channel: str | None = None
    trigger_mask: Annotated[int, Field(gt=0, lt=2**63), BeforeValidator(_as_bits)] | None = None
    min_duration: NonNegativeFloat = 0.0
    consecutive: bool = False
    table: Annotated[str, BeforeValidator(os.fspath)] | None = None
    label: str | None = None
    where: dict[str, Names] = Field(default_factory=dict)
    not_with: dict[str, Names] = Field(default_factory=dict)
    tmin: _Seconds | None = None
    tmax: _Seconds | None = None
    n_times: PositiveInt | None = None
    window: _Positive | None = None
    overlap: NonNegativeFloat = 0.0

    # Channels and cleaning.
    channel_types: _Types | None = None
    montage: Annotated[Montage | None, BeforeValidator(as_montage)] = None
    picks: Names | None = None
    channels: Literal["same", "common"] = "same"
    bads: Literal["interpolate", "drop", "keep"] = "interpolate"
    maxwell: bool = False
    proj: bool = False
    notch: Annotated[list[PositiveFloat], BeforeValidator(as_list)] | None = None
    l_freq: PositiveFloat | None = None
    h_freq: PositiveFloat | None = None
    ica: bool = False
    reference: _Reference | None = None
    baseline: tuple[float | None, float | None] | None = None
    reject: dict[str, PositiveFloat] | None = None
    resample: _Positive | None = None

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
        given = self.model_dump(mode="json", exclude_defaults=True)
        return given | ({"montage": self.montage.name} if self.montage else {})

    @classmethod
    def following(cls, layout: Layout, values: Mapping[str, Any]) -> Self:
        """Settings for more recordings of a layout, which follow the steps of its version."""
        if layout.origin.montage and str(values.get("montage")) == layout.preprocessing["montage"]:
            kept = Montage(name=str(values["montage"]), positions=layout.origin.montage)
            values = {**values, "montage": kept}
        settings = cls.parse(values)
        settings._version, settings._is_inherited = layout.origin.version, True
        return settings

    @property
    def is_inherited(self) -> bool:
        """Whether these were chosen for other recordings, so that some may not apply."""
        return self._is_inherited

    @property
    def is_format_1(self) -> bool:
        """Whether recordings must be treated as those of a store of format 1 were."""
        return self._version == 1

    @property
    def requested_events(self) -> list[tuple[Any, Any]]:
        """Pairs of a class and one of its names or codes. None keeps the event's own name."""
        if isinstance(self.events, dict):
            return [(name, code) for name, codes in self.events.items() for code in codes]
        return [(None, code) for code in self.events or ()]

    @property
    def requested_codes(self) -> set[str]:
        return {str(code) for _, code in self.requested_events}


RECORDING_CHOICE = ("pattern", "subject", "subjects", "exclude", "sessions", "tasks", "runs")
"""These say which recordings are read, and may differ between those of one store."""
