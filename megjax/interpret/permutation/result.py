"""An importance map, with its uncertainty, tables and figures."""

from dataclasses import dataclass, replace
from html import escape
from typing import TYPE_CHECKING, Any, Literal

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice
from megjax.ingest.geometry import site_adjacency
from megjax.interpret.saving import Saved
from megjax.stats import sign_flip_test, t_interval
from megjax.stats.intervals import Interval, t_interval_from_moments
from megjax.store.layout import with_rate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

By = Literal["subject", "class"] | None
Correction = Literal["max", "cluster"]


@dataclass(frozen=True, repr=False, eq=False)
class Importance(Saved):
    """How much a score falls when each part of the input is shuffled. Higher matters more.

    Arrays have the axes in `axes`: "kernel", "channel", and "time" or "frequency", as present.

    Attributes
    ----------
    axes : dict of str to list
        Each axis's coordinates. A window or band goes by its centre.
    values : ndarray
        The mean over trials and permutations.
    per_subject, per_class : ndarray
        The same for each of `subjects` and of `classes`.
    settings : dict
        How it was computed, and `accuracy`, the model's on these trials.
    warnings : list of str
    """

    over: str
    axes: dict[str, list[Any]]
    unit: str
    limits: list[list[float]]
    members: list[list[int]]
    sites: list[list[int]]
    info: mne.Info
    subjects: list[str]
    classes: list[Any]
    # Over permutations, for all trials, then each subject, then each class.
    counts: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    # Each subject's importance less what shuffled labels would give, which is what is tested.
    effects: np.ndarray | None
    settings: dict[str, Any]
    warnings: list[str]

    def __repr__(self) -> str:
        shape = " x ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        peak = ", ".join(
            f"{k} {v:.4g} {self.unit}" if isinstance(v, float) else f"{k} {v}"
            for k, v in self.peak.items()
        )
        return f"<Importance over {shape}, by {self.settings['score']}; peak at {peak}>"

    def _repr_html_(self) -> str:
        table = self.to_frame(correction=None).nlargest(5, "importance")
        return f"<p>{escape(repr(self))}</p>{table.to_html(index=False)}"

    @property
    def values(self) -> np.ndarray:
        return self.means[0]

    @property
    def per_subject(self) -> np.ndarray:
        return self.means[self._rows("subject")]

    @property
    def per_class(self) -> np.ndarray:
        return self.means[self._rows("class")]

    @property
    def peak(self) -> dict[str, Any]:
        """The coordinates of the highest importance."""
        index = np.unravel_index(self.values.argmax(), self.values.shape)
        return {name: values[i] for (name, values), i in zip(self.axes.items(), index, strict=True)}

    def interval(
        self, over: Literal["permutations", "subjects"] = "permutations", by: By = None
    ) -> Interval:
        """The 95% t-interval. It is NaN for one permutation, or one subject.

        Over permutations it shows only the noise of shuffling, around `values`. Over subjects it
        shows what to expect of other people, around the mean of `per_subject`.
        """
        check_choice("interval", over, ("permutations", "subjects"))
        if over == "subjects":
            if by is not None:
                raise MegjaxError(f"There is no interval over subjects for each {by}.")
            return t_interval(self.per_subject, axis=0)
        rows = 0 if by is None else self._rows(by)
        return t_interval_from_moments(
            self.means[rows], self.deviations[rows], self.settings["n_permutations"]
        )

    def p_values(self, correction: Correction = "max", seed: int = 0) -> np.ndarray:
        """Sign-flip tests over subjects that each part carries information about the class.

        They are one-sided and corrected over the whole map, by the maximum statistic or by MNE's
        cluster test. With n subjects p cannot be below ``2**-n``.
        """
        if self.effects is None or len(self.subjects) < 2:
            raise MegjaxError(
                "p-values need a map of a score, two subjects or more, and several classes within "
                "a subject."
            )
        adjacency = None
        if correction == "cluster":
            links = [self._adjacency(name) for name in self.axes]
            adjacency = mne.stats.combine_adjacency(*links)
        return sign_flip_test(self.effects, correction, adjacency, seed=seed)

    def to_frame(self, by: By = None, correction: Correction | None = "max") -> pd.DataFrame:
        """One row a part, or a part of each subject or class.

        `low` and `high` bound `importance` over permutations. With several subjects the overall
        table adds `subject_mean`, `subject_low` and `subject_high`, and the corrected `p`.
        """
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
        columns |= {name: array.ravel() for name, array in numbers.items()}
        if self.domain is not None:
            columns["start"], columns["stop"] = np.array(self.limits)[positions[self.domain]].T
            if "names" in self.settings:
                columns["name"] = np.array(self.settings["names"])[positions[self.domain]]
        if "channel" in axes:
            listed = [", ".join(self.info["ch_names"][i] for i in group) for group in self.members]
            columns["channels"] = np.array(listed)[positions["channel"]]
        return pd.DataFrame(columns)

    def to_evoked(self) -> mne.Evoked:
        """The map as an Evoked, for MNE's plots and tests. Frequencies take the place of times.

        A channel holds the mean of the groups shown at it, and one in no group is left out. A map
        with no sensors has one channel, or one for each kernel. Values are not in tesla or volts:
        plot them with ``scalings=1``.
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
        """The map of one kernel of a result over kernels."""
        check_choice("kernel", name, self.axes.get("kernel", []))
        index = self.axes["kernel"].index(name)
        axes = {axis: values for axis, values in self.axes.items() if axis != "kernel"}
        return replace(
            self, axes=axes, means=self.means[:, index], deviations=self.deviations[:, index]
        )

    def plot(self, by: By = None) -> "Figure":
        """A time course or spectrum with its intervals, a topomap, or both, as fits the map."""
        from megjax.interpret.figures import plot_importance

        return plot_importance(self, by)

    @property
    def domain(self) -> str | None:
        return next((name for name in ("time", "frequency") if name in self.axes), None)

    def select(self, by: str) -> tuple[list[Any], np.ndarray]:
        """The names and the maps of each "subject" or "class"."""
        return self._names(by), self.means[self._rows(by)]

    def _names(self, by: str) -> list[Any]:
        check_choice("value of by", by, ("subject", "class") if self.classes else ("subject",))
        return self.subjects if by == "subject" else self.classes

    def _rows(self, by: str) -> slice:
        first = 1 if by == "subject" else 1 + len(self.subjects)
        return slice(first, first + len(self._names(by)))

    def _adjacency(self, axis: str) -> Any:
        if axis == "channel":
            return site_adjacency(self.info, self.sites)
        # Spans are neighbours if they follow each other, in whatever order they were given.
        rank = np.argsort(np.argsort(self.axes[axis]))
        return np.abs(rank[:, None] - rank[None]) <= 1
