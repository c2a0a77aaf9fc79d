"""A first look at a store: each class's evoked field and band powers."""

from dataclasses import dataclass

import jax
import numpy as np
from matplotlib.figure import Figure

from megjax.inputs.features import BANDS, relative_band_power
from megjax.plots.canvas import canvas
from megjax.plots.curves import draw_curve, draw_curves
from megjax.plots.sensors import draw_fields, main_type
from megjax.plots.style import GUIDE, name_ticks, short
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
        strengths = factor * np.sqrt(np.mean(self.evoked[:, picks] ** 2, axis=1))
        count = 1 + len(self.classes)
        with canvas(None, None, (2.6, 2.3), count, columns=3 if count in (5, 6) else 4) as sheet:
            (course, *axes), colours = sheet.axes, sheet.colours(len(self.classes))
            draw_fields(sheet, axes, self.evoked[:, :, peak], info)
            for ax, label, line, colour in zip(axes, self.classes, strengths, colours, strict=True):
                draw_curve(course, times, line, None, colour)
                ax.set_title(f"Class {short(label, 14)}, {times[peak]:.3f} s", color=colour)
            course.axvline(times[peak], **GUIDE)
            course.set(
                xlabel="Time (s)", ylabel=f"Root mean square ({unit})", title="Evoked responses"
            )
        return sheet.figure

    def plot_band_powers(self) -> Figure:
        """Each class's share of power in each band, and where on the head each band lies."""
        names = [f"{low:g}-{high:g}" for low, high in self.bands]
        with canvas(None, None, (2.6, 2.3), 1 + len(names), columns=4) as sheet:
            lines, *axes = sheet.axes
            draw_curves(sheet, lines, range(len(names)), self.powers.mean(1), None, self.classes)
            name_ticks(lines, "x", names)
            lines.set(xlabel="Band (Hz)", ylabel="Share of power", title="Mean over channels")
            sheet.legend(lines, "Class")
            draw_fields(sheet, axes, self.powers.mean(axis=0).T, self.layout.info, "Share of power")
            for ax, name in zip(axes, names, strict=True):
                ax.set_title(f"{name} Hz, all classes")
        return sheet.figure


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
