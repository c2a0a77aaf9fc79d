"""A first look at a store: each class's evoked field and band powers."""

from dataclasses import dataclass

import jax
import numpy as np
from matplotlib.figure import Figure

from megjax.inputs.features import BANDS, relative_band_power
from megjax.plots.curves import draw_curve, draw_curves
from megjax.plots.sensors import draw_field, main_type
from megjax.plots.style import GUIDE, grid, palette
from megjax.store.classes import Label
from megjax.store.layout import Layout
from megjax.store.reader import Store, read_in_chunks

_MOST_CLASSES = 16
_MOST_TRIALS = 300


@dataclass(frozen=True, eq=False)
class Overview:
    """Each class's mean trial, and each band's share of its power."""

    layout: Layout
    classes: list[Label]
    evoked: np.ndarray  # (classes, channels, times)
    bands: list[tuple[float, float]]
    powers: np.ndarray  # (classes, channels, bands)

    def plot_evoked(self) -> Figure:
        """Each class's field at the time when the classes differ most."""
        info, times = self.layout.info, self.layout.times
        picks, factor, unit = main_type(info)
        peak = self.evoked[:, picks].var(axis=0).sum(axis=0).argmax()
        top = np.abs(self.evoked[:, picks, peak]).max()
        with grid(1 + len(self.classes), 5, (2.7, 2.3)) as (figure, (course, *axes)):
            strengths = factor * np.sqrt(np.mean(self.evoked[:, picks] ** 2, axis=1))
            colours = palette(len(self.classes))
            for ax, label, field, strength, colour in zip(
                axes, self.classes, self.evoked, strengths, colours, strict=True
            ):
                draw_curve(course, times, strength, colour=colour)
                draw_field(ax, field[:, peak], info, top)
                ax.set_title(f"{label} at {times[peak]:.3f} s", color=colour)
            course.axvline(times[peak], **GUIDE)
            course.set(
                xlabel="Time (s)", ylabel=f"Root mean square ({unit})", title="Evoked responses"
            )
            return figure

    def plot_band_powers(self) -> Figure:
        names, info = [f"{low:g}-{high:g} Hz" for low, high in self.bands], self.layout.info
        with grid(1 + len(names), 4, (3.0, 2.4)) as (figure, (lines, *axes)):
            draw_curves(
                lines, range(len(names)), self.powers.mean(axis=1), None, self.classes, "Class"
            )
            lines.set_xticks(range(len(names)), names, rotation=40, ha="right")
            lines.set(ylabel="Share of power", title="Mean over channels")
            for ax, name, powers in zip(axes, names, self.powers.mean(axis=0).T, strict=True):
                draw_field(ax, powers, info, unit="Share of power")
                ax.set_title(f"{name}, all classes")
            return figure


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
