"""Small recordings with known contents, and ways to run the command."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import mne
import numpy as np

ROOT = Path(__file__).parents[1]
CHANNELS = ["Fz", "Cz", "Pz", "Oz", "C3", "C4"]
QUICK = {"train.epochs": 4, "train.patience": 0}


def eeg_info(names=CHANNELS, sfreq=100.0):
    return mne.create_info(list(names), sfreq, "eeg").set_montage("standard_1020")


def planted(n_trials=60, n_channels=6, n_times=32, size=2.0, seed=0, n_classes=2):
    """Noise, with the class in channel 3 at samples 16 to 23."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(n_trials) % n_classes)
    x = rng.standard_normal((n_trials, n_channels, n_times))
    x[:, 3, 16:24] += size * (y[:, None] - (n_classes - 1) / 2)
    return x, y


def make_epochs(seed=0, event_id=None, names=CHANNELS, **options):
    event_id = event_id or {"left": 1, "right": 2}
    x, y = planted(seed=seed, n_channels=len(names), n_classes=len(event_id), **options)
    codes = np.array(list(event_id.values()))[y]
    events = np.column_stack([100 * np.arange(len(y)), 0 * y, codes])
    return mne.EpochsArray(1e-6 * x, eeg_info(names), events, -0.08, event_id)


def make_raw(codes=(1, 2) * 5, seed=0, first_samp=0, sfreq=200.0, stim=True):
    """An event each second from 1 s, with an impulse at it in the first channel."""
    n_times = int(sfreq * (len(codes) + 2))
    data = 1e-6 * np.random.default_rng(seed).standard_normal((len(CHANNELS), n_times))
    samples = (sfreq * np.arange(1, len(codes) + 1)).astype(int)
    data[0, samples] += 1e-3
    raw = mne.io.RawArray(data, eeg_info(sfreq=sfreq), first_samp)
    if stim:
        line = np.zeros((1, n_times))
        line[0, samples[:, None] + np.arange(3)] = np.array(codes)[:, None]
        trigger = mne.io.RawArray(line, mne.create_info(["STI 014"], sfreq, "stim"), first_samp)
        raw.add_channels([trigger], force_update_info=True)
    return raw


def everything(store):
    return store.read(np.arange(len(store)))


def assert_same_trees(found, expected, tolerance=0.0):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance)


def start(*words, devices=1, **options):
    """Start Python with these words, on this many CPU devices."""
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": paths}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, words)], env=environment, **pipes, **options)


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == code, err
    return out if code == 0 else err


def assignments(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
