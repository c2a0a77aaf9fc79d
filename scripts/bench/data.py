"""Stores and recordings of noise, at any size."""

from pathlib import Path

import mne
import numpy as np

import megjax
from megjax.store.layout import Layout
from megjax.store.writer import Recording, creating


def noise_store(
    path: Path,
    n_subjects: int,
    n_trials: int,
    n_channels: int = 306,
    n_times: int = 256,
    n_classes: int = 118,
) -> megjax.Store:
    layout = Layout.unprocessed(mne.create_info(n_channels, 250.0, "mag"), -0.1, n_times)
    rng, labels = np.random.default_rng(0), (np.arange(n_trials) % n_classes).tolist()
    with creating(path, layout) as writer:
        trials = (
            rng.standard_normal((n_trials, *layout.shape), np.float32) for _ in range(n_subjects)
        )
        writer.commit(
            [writer.add(Recording(f"{i:02d}", "1", x, labels)) for i, x in enumerate(trials)]
        )
    return megjax.open_store(path)


def write_recordings(folder: Path, count: int, seconds: int = 40) -> list[Path]:
    """Raw FIF files of 306 sensors at 1000 Hz, with an event every second."""
    info = mne.create_info(307, 1000.0, ["grad", "grad", "mag"] * 102 + ["stim"])
    rng, paths = np.random.default_rng(0), [folder / f"sub-{i:02d}_raw.fif" for i in range(count)]
    for path in paths:
        data = 1e-12 * rng.standard_normal((307, 1000 * seconds), np.float32)
        data[-1] = 0
        data[-1, 1000:-1000:1000] = 1 + np.arange(seconds - 2) % 2
        mne.io.RawArray(data, info, verbose="error").save(path, verbose="error")
    return paths
