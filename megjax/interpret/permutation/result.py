"""An importance map, with its tables and figures."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, warn
from megjax.interpret.permutation.statistics import TESTS, By, Correction, MapStatistics
from megjax.interpret.permutation.wording import caption_map, describe_map
from megjax.interpret.saving import Saved
from megjax.store.layout import with_rate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Importance(MapStatistics, Saved):
    """How much a score worsens when each part of the input is shuffled. Higher matters more.

    `megjax.importance` makes one. Its maps have the axes in `axes`, in that order.

    Attributes
    ----------
    over : str
        What a part is, such as "time" or "sensors_frequency".
    axes : dict of str to list
        The coordinates along "kernel", "channel", and "time" or "frequency", as present. A window
        or band goes by its centre.
    unit : str
        The unit of the times or frequencies.
    limits : list of (from, to)
        The ends of each window or band, both included.
    members, sites : list of list of int
        For each group of sensors, the channels that were shuffled, and those at which it is drawn.
    info : mne.Info
        The channels that those indices refer to.
    subjects, classes : list
        Those that occur in the trials, in the order of `per_subject` and `per_class`.
    counts : ndarray
        The number of trials in all, then of each subject, then of each class.
    means, deviations : ndarray
        For the same rows, each part's mean and standard deviation over permutations.
    effects : ndarray or None
        Each subject's map less what shuffled labels would give, which is what `p_values` tests.
    settings : dict
        How the map was computed, and as "accuracy" a classifier's on these trials.
    warnings : list of str
        The warnings that were given while it was computed.
    at_chance : bool
        Whether the model did no better than chance on these trials, so that the map means nothing.
    layers : list of int
        In a map of kernels, the layer of each, counted from 1.

    Examples
    --------
    >>> result = megjax.importance(run, "sensors", n_permutations=3)
    >>> result.values.shape, result.per_subject.shape, result.at_chance
    ((6,), (3, 6), False)
    >>> list(result.to_frame(by="class").columns)
    ['class', 'channel', 'importance', 'low', 'high', 'channels']
    >>> figure = result.plot()
    """

    def __repr__(self) -> str:
        shape = " x ".join(f"{name} ({len(values)} parts)" for name, values in self.axes.items())
        peak = ", ".join(
            f"{k} {v:.4g} {self.unit}" if isinstance(v, float) else f"{k} {v}"
            for k, v in self.peak.items()
        )
        return f"<Importance over {shape}, by {self.settings['score']}; peak at {peak}>"

    def _for_notebooks(self) -> tuple[str, dict[str, pd.DataFrame]]:
        table = self.to_frame().drop(columns=["channels", "start", "stop"], errors="ignore")
        title = f"Importance over {self.over.replace('_', ' and ')}: the {self.measure}"
        highest = table.dropna(subset="importance").nlargest(5, "importance")
        return title, {f"The highest of its {len(table):,} parts": highest}

    def to_frame(self, by: By = None, correction: Correction | None = "max") -> pd.DataFrame:
        """The map as a table, with one row for each part.

        Parameters
        ----------
        by : {"subject", "class"}, optional
            Give a row for each part of each subject or class.
        correction : {"max", "cluster"} or None, default "max"
            How `p` is corrected, as in `p_values`. None leaves it out.

        Returns
        -------
        DataFrame
            The coordinates and the `importance`, which `low` and `high` bound over permutations.
            With several subjects the overall table adds `subject_mean`, its interval over
            subjects in `subject_low` and `subject_high`, and the corrected `p`, whose test is named
            in ``table.attrs["test"]``.
        """
        check_choice("correction", correction, ("max", "cluster", None))
        axes = dict(self.axes) if by is None else {by: self._names(by), **self.axes}
        index = np.indices([len(values) for values in axes.values()]).reshape(len(axes), -1)
        positions = dict(zip(axes, index, strict=True))
        columns = {name: pd.Series(axes[name]).to_numpy()[positions[name]] for name in axes}
        low, high = self.interval(by=by)
        values = self.values if by is None else self.means[self._rows(by)]
        numbers = {"importance": values, "low": low, "high": high}
        if by is None and len(self.subjects) > 1:
            low, high = self.interval("subjects")
            numbers |= {
                "subject_mean": self.per_subject.mean(axis=0),
                "subject_low": low,
                "subject_high": high,
            }
            if correction is not None and self.effects is not None:
                numbers["p"] = self.p_values(correction)
        if correction == "cluster" and "p" not in numbers:
            warn(
                "correction is ignored, since this table has no p-values. They need by=None, a map "
                "of a score, and two subjects or more with several classes."
            )
        columns |= {name: array.ravel() for name, array in numbers.items()}
        if self.domain is not None:
            columns["start"], columns["stop"] = np.array(self.limits)[positions[self.domain]].T
            if "names" in self.settings:
                columns["name"] = np.array(self.settings["names"])[positions[self.domain]]
        if "channel" in axes:
            listed = [", ".join(self.info["ch_names"][i] for i in group) for group in self.members]
            columns["channels"] = np.array(listed)[positions["channel"]]
        table = pd.DataFrame(columns)
        if correction is not None and "p" in table:
            table.attrs["test"] = TESTS[correction]
        return table

    def to_evoked(self) -> mne.Evoked:
        """The map as an Evoked, for MNE's plots and tests. Frequencies take the place of times.

        A channel holds the mean of the groups shown at it, and one in no group is left out. A map
        with no sensors has one channel, or one for each kernel. Values are not in tesla or volts:
        plot them with ``scalings=1``.

        Returns
        -------
        mne.Evoked
        """
        if {"kernel", "channel"} <= set(self.axes):
            raise MegjaxError(
                "An Evoked holds one map. Choose a kernel with `result.kernel(name)`."
            )
        centres = np.array(self.axes[self.domain] if self.domain else [0.0])
        steps = np.diff(centres) if len(centres) > 1 else np.ones(1)
        if not (np.allclose(steps, steps[0]) and steps[0] > 0):
            raise MegjaxError("An Evoked needs evenly spaced windows or bands. Use to_frame().")
        data = self.values.reshape(-1, len(centres))
        info = mne.create_info(self.axes.get("kernel", ["importance"]), 1 / steps[0], "misc")
        if "channel" in self.axes:
            channels = np.arange(self.info["nchan"])
            shown = np.transpose([np.isin(channels, site) for site in self.sites])
            picks = np.flatnonzero(shown.any(axis=1))
            data = shown[picks] @ data / shown[picks].sum(axis=1, keepdims=True)
            info = with_rate(mne.pick_info(self.info, picks), info["sfreq"])
        comment, count = f"importance over {self.over}", self.settings["n_trials"]
        evoked = mne.EvokedArray(data, info, comment=comment, nave=count, verbose="error")
        return evoked.shift_time(centres[0], relative=False)

    def kernel(self, name: str) -> "Importance":
        """Take one kernel from a map of kernels.

        Parameters
        ----------
        name : str
            One of ``axes["kernel"]``.

        Returns
        -------
        Importance
            That kernel's map, without the kernel axis.
        """
        check_choice("kernel", name, self.axes.get("kernel", []))
        index = self.axes["kernel"].index(name)
        axes = {axis: values for axis, values in self.axes.items() if axis != "kernel"}
        means, deviations = self.means[:, index], self.deviations[:, index]
        return replace(self, axes=axes, means=means, deviations=deviations, layers=[])

    def methods(self, correction: Correction | None = "max") -> str:
        """Say how the map was made and tested, in sentences for a paper's methods section.

        Parameters
        ----------
        correction : {"max", "cluster"} or None, default "max"
            The test that you report, as in `p_values`. None leaves it out.

        Returns
        -------
        str
        """
        return describe_map(self, correction)

    def caption(self, correction: Correction | None = "max") -> str:
        """Say where the map peaks, and how much of it is significant.

        Parameters
        ----------
        correction : {"max", "cluster"} or None, default "max"
            The test, as in `p_values`. None leaves it out.

        Returns
        -------
        str
        """
        return caption_map(self, correction)

    def plot(
        self,
        by: By = None,
        *,
        axes: Any = None,
        correction: Correction | None = "max",
        **style: Any,
    ) -> "Figure":
        """Draw a time course or spectrum, a head, or both, as fits the map.

        Windows and bands that you named are bars. So are sensors without positions, and a few
        sensors are named markers on the head. Intervals are over subjects, if there are several.

        Parameters
        ----------
        by : {"subject", "class"}, optional
            Draw a line or a panel for each subject or class. Over 12 lines become rows of colours.
        axes : matplotlib Axes or list of Axes, optional
            Where to draw, with one for each panel. Of a map of sensors by time or frequency, one
            gets the lines alone. By default a new figure is made.
        correction : {"max", "cluster"} or None, default "max"
            Mark the parts with p < 0.05 by this test of `p_values`. The default is that of
            `to_frame`. Figures by subject or class, and lines for each sensor, have no marks.
        **style
            ``color``, ``xlim`` and ``ylim`` for curves and bars; ``cmap``, ``vlim`` and
            ``colorbar`` for heads; ``legend``, ``title`` and ``show``. They are named as in MNE.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> figure, (left, right) = plt.subplots(1, 2, layout="constrained")
        >>> _ = megjax.importance(run, "time").plot(axes=left, color="black")
        >>> _ = megjax.importance(run, "sensors").plot(axes=right, cmap="viridis", vlim=(0, 1))
        """
        check_choice("correction", correction, (*TESTS, None))
        if by is not None and "kernel" in self.axes:
            warn("by is ignored in a figure of all kernels. Use result.kernel(name).plot(by).")
        from megjax.interpret.permutation.figures import ImportanceFigure

        figure = ImportanceFigure(self, by, correction, axes, style)
        if correction == "cluster" and not figure.shows_test:
            warn("correction is ignored, since this figure marks no p-values.")
        return figure.draw()
