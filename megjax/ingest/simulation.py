"""Simulated Neuromag recordings, with class information at a known time, place and frequency."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

import mne
import mne.transforms
import numpy as np

from megjax import outputs
from megjax.errors import MegjaxError, shown
from megjax.files import PathLike
from megjax.ingest.limits import check_disk, check_memory
from megjax.progress import progress_bar
from megjax.store.layout import Layout, neuromag_info, with_rate
from megjax.store.reader import Store, open_store
from megjax.store.writer import Recording, creating

# Head coordinates in metres: x to the right, y to the nose, z up.
_HEAD_CENTER = np.array([0.0, 0.0, 0.04])
_PLANTED_POSITION = np.array([0.03, -0.052, 0.065])
_N_SENSORS = 306
_N_BACKGROUND = 120
_BURST_SECONDS = 0.04
# Dipole moments in ampere-metres, and sensor noise in T and T/m per root hertz.
_PLANTED_MOMENT = 25e-9
_BACKGROUND_MOMENT = 5e-9
_SENSOR_NOISE = {"mag": 3e-15, "grad": 3e-13}
# Making one trial takes the memory of about this many.
_WORKING_TRIALS = 12
_LARGEST_NUMBER = 1e9


@dataclass(frozen=True)
class _Head:
    """The fields that each dipole gives at the sensors, as (channels, dipoles)."""

    planted: np.ndarray
    background: np.ndarray
    is_posterior: np.ndarray


def simulate(
    out: PathLike | None = None,
    *,
    n_subjects: int = 6,
    n_classes: int = 4,
    n_trials: int = 200,
    sfreq: float = 128.0,
    n_times: int = 64,
    tmin: float = -0.125,
    time: float = 0.15,
    frequency: float = 20.0,
    strength: float = 1.0,
    responders: Collection[int] | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Store:
    """Write a store of simulated MEG, from MNE's forward model in a sphere.

    The class sets the phase and orientation of a burst from one right occipital dipole. Around it
    are 1/f activity, posterior alpha, an evoked response common to all classes, and sensor noise.
    Subjects differ in head position, head size, and the dipole's place and orientation.

    Parameters
    ----------
    out : path, optional
        The store to write. By default it is temporary, and lasts as long as it is in use.
    n_subjects : int, default 6
        The number of subjects, which are named "01", "02" and so on.
    n_classes : int, default 4
        The number of classes, which are labelled from 1.
    n_trials : int, default 200
        The number of trials of each subject, shared evenly among the classes.
    sfreq : float, default 128
        The sampling rate, in hertz.
    n_times : int, default 64
        The number of samples in a trial.
    tmin : float, default -0.125
        The time of a trial's first sample, in seconds.
    time : float, default 0.15
        The time of the burst's peak, in seconds.
    frequency : float, default 20
        The burst's frequency, in hertz.
    strength : float, default 1
        The burst's amplitude, in multiples of 25 nAm. 0 gives data with no information.
    responders : list of int, optional
        The indices, from 0, of the subjects that have the burst. By default all do.
    seed : int, default 0
        The seed of all random numbers. The same seed gives the same store.
    overwrite : bool, default False
        Replace the store at `out`, once the new one is complete.

    Returns
    -------
    Store
        ``store.planted`` gives the time, the frequency and the channels nearest the burst.

    Examples
    --------
    >>> simulated = megjax.simulate("simulated.zarr", n_subjects=1, n_trials=8, frequency=30)
    >>> simulated.read([0, 1]).shape
    (2, 306, 64)
    >>> simulated.planted["frequency"]
    30
    """
    output = outputs.claim(out, outputs.STORE, overwrite=overwrite, name="simulated.zarr")
    _check_counts(n_subjects=n_subjects, n_classes=n_classes, n_trials=n_trials, n_times=n_times)
    if not isinstance(seed, Integral) or seed < 0:
        raise MegjaxError(f"seed must be a whole number from 0, not {shown(seed)}.")
    for name, value in {"sfreq": sfreq, "tmin": tmin, "time": time, "strength": strength}.items():
        if not (isinstance(value, Real) and abs(value) < _LARGEST_NUMBER):
            raise MegjaxError(
                f"{name} must be a number within ±{_LARGEST_NUMBER:g}, not {shown(value)}."
            )
    if not (0 < frequency < sfreq / 2 and tmin <= time <= tmin + (n_times - 1) / sfreq):
        raise MegjaxError(
            f"A burst at time = {time:g} s and frequency = {frequency:g} Hz does not fit in "
            f"{n_times} samples at {sfreq:g} Hz from {tmin:g} s."
        )
    if not all(index in range(n_subjects) for index in responders or ()):
        raise MegjaxError(f"responders must be indices from 0 to {n_subjects - 1}.")
    _check_room(output.path, int(n_subjects), int(n_trials), int(n_times))

    info = with_rate(neuromag_info(), sfreq)
    info["dev_head_t"] = _head_position(np.zeros(3), np.zeros(3))
    info["description"] = f"Simulated data, with a {frequency:g} Hz burst at {time:g} s"
    heads = [_make_head(info, np.random.default_rng([seed, i, 0])) for i in range(n_subjects)]
    planted = {"time": time, "frequency": frequency, "channels": _nearest_channels(info, heads)}
    layout = Layout.unprocessed(info, tmin, n_times, planted)

    with (
        output.building() as path,
        creating(path, layout) as writer,
        progress_bar("Simulating", n_subjects) as advance,
    ):
        entries = []
        for i, head in enumerate(heads):
            rng = np.random.default_rng([seed, i, 1])
            labels = rng.permutation(np.arange(n_trials) % n_classes)
            size = strength if responders is None or i in responders else 0.0
            burst = size * _burst(labels / n_classes, layout.times - time, frequency, rng)
            trials = np.empty((n_trials, *layout.shape), np.float32)
            for part in np.array_split(np.arange(n_trials), 1 + trials.nbytes // 2**26):
                noise = _background(head, layout, len(part), rng)
                trials[part] = head.planted @ burst[part] + noise
            recording = Recording(f"{i + 1:02d}", "1", trials, (labels + 1).tolist())
            entries.append(writer.add(recording))
            advance()
        writer.commit(entries)
    return open_store(output.path)


def _check_counts(**counts: int) -> None:
    least = {"n_subjects": 1, "n_classes": 2, "n_trials": counts["n_classes"], "n_times": 1}
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < least[name]:
            raise MegjaxError(
                f"{name} must be a whole number from {least[name]}, not {shown(count)}. Simulate 1 "
                "subject or more, 2 classes or more, and n_trials of at least n_classes."
            )


def _check_room(path: Path, n_subjects: int, n_trials: int, n_times: int) -> None:
    """One subject's trials are in memory at a time, and all subjects' heads."""
    trial_bytes = 4 * _N_SENSORS * n_times
    sizes = f"n_trials = {n_trials} and n_times = {n_times}"
    check_memory((n_trials + _WORKING_TRIALS) * trial_bytes, sizes, "Simulate less.")
    head_bytes = 4 * _N_SENSORS * (_N_BACKGROUND + 2)
    check_memory(n_subjects * head_bytes, f"n_subjects = {n_subjects}", "Simulate fewer.")
    total = n_subjects * n_trials * trial_bytes
    check_disk(total, path, f"n_subjects = {n_subjects}, {sizes}", "Simulate less.")


def _head_position(shift: np.ndarray, angles: np.ndarray) -> mne.Transform:
    matrix = mne.transforms.translation(*(_HEAD_CENTER + shift)) @ mne.transforms.rotation(*angles)
    return mne.Transform("meg", "head", matrix)


def _make_head(info: mne.Info, rng: np.random.Generator) -> _Head:
    info = info.copy()
    shift, angles = np.clip(rng.normal(size=(2, 3)), -2, 2) * [[0.003], [np.deg2rad(3)]]
    info["dev_head_t"] = _head_position(shift, angles)
    size = rng.uniform(0.94, 1.06)

    directions = rng.normal(size=(_N_BACKGROUND, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    offsets = _unit(directions) * rng.uniform(0.04, 0.068, (_N_BACKGROUND, 1))
    planted = _PLANTED_POSITION - _HEAD_CENTER + rng.normal(0, 0.002, 3)
    # MEG is blind to radial currents, so the burst turns in the tangential plane.
    # The folds of each cortex point it another way.
    along = _unit(np.cross(planted, rng.normal([0, 0, 1], 1.0)))
    orientations = [along, _unit(np.cross(planted, along)), *_unit(rng.normal(size=offsets.shape))]
    positions = _HEAD_CENTER + size * np.vstack([planted, planted, offsets])

    count = len(positions)
    dipoles = mne.Dipole(
        np.arange(count), positions, np.ones(count), np.array(orientations), np.ones(count)
    )
    sphere = mne.make_sphere_model(_HEAD_CENTER, head_radius=None, verbose="error")
    forward, _ = mne.make_forward_dipole(dipoles, sphere, info, verbose="error")
    fields = forward["sol"]["data"].astype(np.float32)
    return _Head(fields[:, :2], fields[:, 2:], is_posterior=offsets[:, 1] < -0.02)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _nearest_channels(info: mne.Info, heads: list[_Head]) -> list[str]:
    """The channels at the eight locations where the burst stands out most from the background."""
    ratios = [
        np.sum(head.planted**2, axis=1) / np.sum(head.background**2, axis=1) for head in heads
    ]
    by_location = np.mean(ratios, axis=0).reshape(-1, 3).sum(axis=1)
    return np.reshape(info["ch_names"], (-1, 3))[np.argsort(-by_location)[:8]].ravel().tolist()


def _burst(
    turn: np.ndarray, lags: np.ndarray, frequency: float, rng: np.random.Generator
) -> np.ndarray:
    """The moments of the two planted dipoles, as (trials, 2, times). `turn` is from 0 to 1."""
    lags = lags - rng.normal(0, 0.002, (len(turn), 1))
    envelope = np.exp(-0.5 * (lags / _BURST_SECONDS) ** 2) * rng.lognormal(0, 0.25, (len(turn), 1))
    wave = envelope * np.exp(2j * np.pi * (frequency * lags + turn[:, None]))
    return (_PLANTED_MOMENT * np.stack([wave.real, wave.imag], axis=1)).astype(np.float32)


def _background(head: _Head, layout: Layout, n_trials: int, rng: np.random.Generator) -> np.ndarray:
    # Twice the length, so that a trial's end does not wrap round to its start.
    frequencies = np.fft.rfftfreq(2 * layout.n_times, 1 / layout.sfreq)
    alpha = np.exp(-0.5 * ((frequencies - 10) / 1.2) ** 2)
    spectra = 1 / np.sqrt(np.maximum(frequencies, 1)) + head.is_posterior[:, None] * alpha
    spectra /= np.sqrt(np.mean(spectra[~head.is_posterior] ** 2))
    white = rng.standard_normal((n_trials, _N_BACKGROUND, 2 * layout.n_times), np.float32)
    sources = np.fft.irfft(np.fft.rfft(white) * spectra.astype(np.float32))[:, :, : layout.n_times]
    evoked = np.exp(-0.5 * ((layout.times - 0.1) / 0.02) ** 2)
    sources[:, head.is_posterior] += evoked.astype(np.float32)

    density = np.array(
        [_SENSOR_NOISE[kind] for kind in layout.info.get_channel_types()], np.float32
    )
    noise = rng.standard_normal((n_trials, *layout.shape), np.float32)
    return (
        _BACKGROUND_MOMENT * head.background @ sources
        + (layout.sfreq / 2) ** 0.5 * density[:, None] * noise
    )
