"""Reading the experiment's codes from a trigger line, which may hold much else."""

from dataclasses import dataclass
from functools import partial

import mne
import numpy as np

from megjax.errors import MegjaxError, listing, warn
from megjax.ingest.options import PrepareSettings

# A value may miss a whole number by this much, as after EDF's scaling, and still be a code.
_ROUNDING = 0.02
# A line that changes more often than this is analogue, even if its values are whole numbers.
_MOST_SHARE_CHANGING = 0.6
# A pulse stands this many standard deviations above the noise.
_PULSE_HEIGHT = 6
_LOW_BYTE = 0xFF
# BioSemi keeps the amplifier's state in the bits above these.
BIOSEMI_CODE_BITS = 0xFFFF


@dataclass(frozen=True)
class Triggers:
    """The events on one line. `doubts` become warnings if this line is the one that is used."""

    samples: np.ndarray
    codes: np.ndarray
    ignored_bits: int
    doubts: list[str]

    def warn(self, line: str) -> None:
        for doubt in self.doubts:
            warn(doubt.format(line=line))


def read_triggers(
    values: np.ndarray, name: str, sfreq: float, settings: PrepareSettings
) -> Triggers:
    """The onset and the code of each pulse."""
    doubts: list[str] = []
    line = values.astype(np.int64) if settings.is_format_1 else _as_codes(values, doubts)
    if line.min() < 0:  # Neuromag stores codes above 32767 as negative numbers.
        line = line & 0xFFFF
    ignored = 0
    if settings.trigger_mask is not None:
        line = line & settings.trigger_mask
    elif not settings.is_format_1:
        line, ignored = _without_status(line, name, settings, doubts)
    info = mne.create_info([name], sfreq, "stim")
    find = partial(mne.find_events, mne.io.RawArray(line[None], info), name, verbose="error")
    find = partial(find, min_duration=min(settings.min_duration, len(line) / sfreq))
    try:
        events = find(consecutive=settings.consecutive or "increasing")
    except ValueError as error:
        raise MegjaxError(
            f"The trigger channel {name} steps through codes one sample apart. Ignore such steps "
            "with min_duration, in seconds, or leave out other signals' bits with trigger_mask."
        ) from error
    steps = find(consecutive=True, shortest_event=1)
    wanted = list(settings.requested_codes) or events[:, 2].astype(str)
    missed = ~np.isin(steps[:, 0], events[:, 0]) & np.isin(steps[:, 2].astype(str), wanted)
    if missed.any():
        doubts.append(
            f"{missed.sum()} triggers on {{line}} follow a higher code with no return to 0, and "
            "are left out. If they are events, and not the ends of button presses, set "
            "consecutive=true."
        )
    _doubt_sums(events[~np.isin(events[:, 2].astype(str), list(settings.requested_codes))], doubts)
    if line[0] and len(events):
        events = _with_first_sample(line, events, settings, doubts)
    return Triggers(events[:, 0], events[:, 2], ignored, doubts)


def _as_codes(values: np.ndarray, doubts: list[str]) -> np.ndarray:
    """Whole numbers for a line's values, be they codes or voltages."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    # MNE takes a marker channel for EEG, and turns its codes from microvolts to volts.
    if 0 < np.abs(values).max() < 0.1:
        values = values * 1e6
    codes = np.round(values).astype(np.int64)
    is_steady = np.mean(codes[1:] != codes[:-1]) <= _MOST_SHARE_CHANGING
    if is_steady and np.abs(values - codes).max() <= _ROUNDING:
        return codes
    return _find_pulses(values, doubts)


def _find_pulses(values: np.ndarray, doubts: list[str]) -> np.ndarray:
    """An analogue line as codes: 0 at rest, and during a pulse its rounded height."""
    low, middle = np.quantile(values, [0.1, 0.5], method="nearest")
    # The lower quartile of |x| is 0.32 standard deviations, and pulses hardly move it.
    noise = np.quantile(np.abs(values - middle), 0.25) / 0.32
    is_mostly_high = abs(low) < 0.1 * middle and middle - low > _PULSE_HEIGHT * noise
    height = np.abs(values - (low if is_mostly_high else middle))
    above = np.flatnonzero(height > max(_PULSE_HEIGHT * noise, min(0.5, height.max() / 4)))
    codes = np.zeros(len(values), np.int64)
    if not len(above):
        doubts.append("{line} holds only noise, with no pulse that stands out from it.")
        return codes
    # The ringing beside a filtered pulse crosses zero, and must not count as more pulses.
    runs = np.split(above, np.flatnonzero(np.diff(above) > 3) + 1)
    tops = [run[height[run] > height[run].max() / 2] for run in runs]
    heights = np.array([np.median(height[top]) for top in tops])
    # A height within the noise of the next lower one is the same level.
    ranked = np.sort(heights)
    is_apart = np.diff(ranked) > np.maximum(2 * noise, np.minimum(0.5, 0.1 * ranked[1:]))
    groups = np.split(ranked, np.flatnonzero(is_apart) + 1)
    levels = np.array([np.median(group) for group in groups])
    numbers = np.round(levels).astype(np.int64)
    if numbers[0] == 0 or len(set(numbers)) < len(numbers):
        numbers = np.arange(1, len(levels) + 1)
    for top, level in zip(tops, heights, strict=True):
        codes[top[0] : top[-1] + 1] = numbers[np.abs(levels - level).argmin()]
    doubts.append(
        f"{{line}} is analogue or filtered, and does not hold whole numbers. Its {len(tops)} "
        f"pulses, of heights near {listing(levels.round(2).tolist())}, are read as the codes "
        f"{listing(numbers.tolist())}. If that is wrong, give the onsets with table=."
    )
    return codes


def _without_status(
    line: np.ndarray, name: str, settings: PrepareSettings, doubts: list[str]
) -> tuple[np.ndarray, int]:
    """The line without what the acquisition system adds to it, and the bits that were removed."""
    states = line[np.flatnonzero(np.diff(line, prepend=-1))]
    used = int(np.bitwise_or.reduce(states))
    certain = int(np.bitwise_and.reduce(states)) & ~_LOW_BYTE
    if name.lower() == "status":
        certain |= used & ~BIOSEMI_CODE_BITS
    high_bits = [1 << i for i in range(8, used.bit_length()) if (used & ~certain) >> i & 1]
    likely = sum(bit for bit in high_bits if _outlasts_codes(states, bit))
    cleaned = line & ~(certain | likely)
    # Some ports rest at a level other than 0.
    rest = int(np.median(cleaned))
    rests_high = cleaned.all() and np.mean(cleaned == rest) > 2 / 3 and len(states) > 4
    if rests_high and (cleaned & rest == rest).all():
        likely, cleaned = likely | rest, cleaned & ~rest
    elif rests_high:
        cleaned = np.where(cleaned == rest, 0, cleaned)
    before, after = (set(np.unique(codes).astype(str)) for codes in (states, cleaned))
    if settings.requested_codes & (before - after):
        return line, 0  # The user names the codes as they are on the line.
    if likely:
        doubts.append(
            f"The bits {likely:#x} of {{line}} stay on while other codes come and go, so they are "
            "taken for the system's status and ignored. Choose the bits with trigger_mask."
        )
    elif rests_high:
        doubts.append(
            f"{{line}} rests at {rest}, which is taken for no event. If that is wrong, choose the "
            "bits with trigger_mask."
        )
    return cleaned, certain | likely


def _outlasts_codes(states: np.ndarray, bit: int) -> bool:
    """Whether a bit stays on while the low byte goes through more than one pulse."""
    is_on, is_pulse = states & bit > 0, states & _LOW_BYTE > 0
    starts = is_on[1:] & is_on[:-1] & is_pulse[1:] & ~is_pulse[:-1]
    stretch = np.cumsum(~is_on)[1:]
    return bool(np.bincount(stretch[starts], minlength=1).max() > 1)


def _doubt_sums(events: np.ndarray, doubts: list[str]) -> None:
    """A button on a high bit that is pressed during a stimulus adds to the stimulus's code."""
    before, after = events[:, 1], events[:, 2]
    is_sum = (before > 0) & (before & after == before) & (after > _LOW_BYTE)
    is_sum &= (before & _LOW_BYTE == 0) | (before & _LOW_BYTE == after & _LOW_BYTE)
    if is_sum.any():
        doubts.append(
            f"The codes {listing(np.unique(after[is_sum]).tolist(), 5)} on {{line}} are sums of "
            "two signals that overlap, such as a stimulus and a button. Keep the bits of one with "
            "trigger_mask, such as 255."
        )


def _with_first_sample(
    line: np.ndarray, events: np.ndarray, settings: PrepareSettings, doubts: list[str]
) -> np.ndarray:
    """A pulse on the first sample began there only if it is as long as the others of its code."""
    ends = np.append(np.flatnonzero(np.diff(line)) + 1, len(line))
    onsets = events[events[:, 2] == line[0], 0]
    widths = ends[np.searchsorted(ends, onsets, side="right")] - onsets
    if len(widths) and np.ptp(widths) <= 1 and ends[0] >= widths.min() and not settings.is_format_1:
        return np.vstack([[0, 0, line[0]], events])
    if not settings.requested_codes or str(line[0]) in settings.requested_codes:
        doubts.append(
            f"The code {line[0]} is already on at the first sample of {{line}}. Its onset is not "
            "in the recording, so it gives no trial."
        )
    return events
