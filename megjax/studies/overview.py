"""A first look at a store: each class's evoked field and band powers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from megjax.inputs.features import BANDS, relative_band_power
from megjax.store.classes import Label
from megjax.store.layout import Layout
from megjax.store.reader import Store, read_in_chunks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CLASSES = 16
_MOST_TRIALS = 300


@dataclass(frozen=True, eq=False)
class Overview:
    layout: Layout
    classes: list[Label]
    evoked: np.ndarray  # (classes, channels, times)
    bands: list[tuple[float, float]]
    powers: np.ndarray  # (classes, channels, bands)

    def plot_evoked(self) -> "Figure":
        from megjax.studies.figures import plot_evoked

        return plot_evoked(self)

    def plot_band_powers(self) -> "Figure":
        from megjax.studies.figures import plot_band_powers

        return plot_band_powers(self)


def overview(store: Store) -> Overview:
    """Means over up to 300 trials, spread over the subjects, of each of the first 16 classes."""
    layout, classes = store.layout, store.classes[:_MOST_CLASSES]
    frequencies = np.fft.rfftfreq(layout.n_times, 1 / layout.sfreq)
    bands = [band for band in BANDS if ((band[0] <= frequencies) & (frequencies <= band[1])).any()]
    band_power = jax.jit(lambda x: relative_band_power(x, layout.sfreq, bands).sum(axis=0))
    evoked = np.zeros((len(classes), *layout.shape))
    powers = np.zeros((len(classes), layout.shape[0], len(bands)))
    for i, label in enumerate(classes):
        rows = np.flatnonzero(store.trials["label"] == label)
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_TRIALS)).astype(int)]
        for x in read_in_chunks(store, rows):
            evoked[i] += x.sum(axis=0, dtype=np.float64) / len(rows)
            powers[i] += np.asarray(band_power(x)) / len(rows)
    return Overview(layout, classes, evoked, bands, powers)
