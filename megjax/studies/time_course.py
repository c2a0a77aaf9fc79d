"""The statistics and the curve that all time-resolved results share."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from megjax.errors import MegjaxError, check_choice
from megjax.plots.curves import draw_curve, draw_guides, draw_marks
from megjax.plots.scores import draw_chance
from megjax.stats import sign_flip_test, t_interval
from megjax.stats.intervals import Peak, peak_interval
from megjax.stats.significance import p_against_null
from megjax.studies.figures import ALPHA

Correction = Literal["cluster", "max"]

_SIGN_FLIPS = 4096
_ROUNDING = 1e-6


class Measure(NamedTuple):
    """What a result's statistics are about.

    `values` is (subjects, times) or (subjects, times, times), `chances` is (subjects,), and
    `sign` is -1 where lower values are better.
    """

    title: str
    values: np.ndarray
    chances: np.ndarray
    chance_title: str = "Chance"
    sign: int = 1


class TimeCourse(ABC):
    """A value for each subject and time, which is tested against its level at chance."""

    subjects: list[str]
    times: np.ndarray
    null: np.ndarray | None

    @property
    @abstractmethod
    def _measure(self) -> Measure: ...

    @abstractmethod
    def methods(self) -> str:
        """Say how the result was made, in sentences for a paper's methods section."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._describe_peak()}>"

    def caption(self) -> str:
        """Return a caption for the default figure: the methods, the peak and the test."""
        text = f"{self.methods()} {self._describe_peak()}."
        if not self.is_testable:
            return text
        how = "sign flips over subjects" if len(self.subjects) > 1 else "permutations"
        return (
            f"{text} Marks show clusters with p < {ALPHA} by {how}. A cluster shows that there is "
            "an effect, but its edges are not the effect's onset and end."
        )

    @property
    def is_testable(self) -> bool:
        """Whether `p_values` can be called with no `subject`."""
        return len(self.subjects) > 1 or self.null is not None

    def p_values(
        self,
        method: Correction = "cluster",
        *,
        subject: str | None = None,
        diagonal: bool = False,
        n_permutations: int | None = None,
        seed: int = 0,
    ) -> np.ndarray:
        """Test where the scores are better than chance, with a correction for testing every time.

        Several subjects are tested by flipping the sign of each one's difference from chance,
        which needs 5 subjects or more to reach p < 0.05. A single subject is tested against the
        permutations that were asked for when the result was made.

        Parameters
        ----------
        method : "cluster" | "max"
            "cluster" (the default) is the more sensitive to lasting effects. It shows that there
            is an effect, but not when it starts or ends: a cluster's edges move with the noise,
            the number of subjects and the threshold. "max", the maximum statistic, supports a
            claim about each time.
        subject : str | None
            Test this subject alone. By default the test is over all subjects.
        diagonal : bool
            Of a generalisation matrix, test only the diagonal. By default False.
        n_permutations : int | None
            The number of sign flips over subjects, 4,096 by default.
        seed : int
            Seeds the sign flips, 0 by default.

        Returns
        -------
        ndarray, shape (n_times,) or (n_times, n_times)
            One-sided, corrected p-values. With "cluster", a time has its cluster's p-value, and
            1 if it is in none.
        """
        check_choice("method", method, ("cluster", "max"))
        _, values, chances, _, sign = self._measure
        if diagonal and values.ndim == 2:
            raise MegjaxError("diagonal=True is for generalisation matrices, and this is a curve.")
        if subject is None and len(self.subjects) > 1:
            effects = sign * ((self._curves if diagonal else values).T - chances).T
            # A decoder that ignores its input misses chance by rounding, alike in every subject.
            effects[np.abs(effects) < _ROUNDING * np.abs(values).max()] = 0
            count = _SIGN_FLIPS if n_permutations is None else n_permutations
            return sign_flip_test(effects, method, None, count, seed)
        index = 0 if subject is None else self._index_of(subject)
        if self.null is None or n_permutations is not None:
            raise MegjaxError(
                "A single subject is tested by decoding shuffled labels, so give n_permutations, "
                "such as 199, to the function that makes the result and not to p_values."
            )
        if diagonal:
            null = self.null[index].diagonal(axis1=1, axis2=2)
            return p_against_null(sign * self._curves[index], sign * null, method)
        return p_against_null(sign * values[index], sign * self.null[index], method)

    def peak_latency(
        self,
        tmin: float | None = None,
        tmax: float | None = None,
        *,
        confidence: float = 0.95,
        n_resamples: int = 10_000,
        seed: int = 0,
    ) -> Peak:
        """Find when the mean over subjects is best, with a bootstrap interval of that time.

        Parameters
        ----------
        tmin, tmax : float | None
            Search only between these times, in seconds. By default all times are searched.
        confidence : float
            The interval's level, 0.95 by default.
        n_resamples : int
            How often the subjects are resampled, 10,000 times by default.
        seed : int
            Seeds the resampling, 0 by default.

        Returns
        -------
        time, low, high : float
            In seconds. For one subject, `low` and `high` are NaN.
        """
        first, last = -np.inf if tmin is None else tmin, np.inf if tmax is None else tmax
        inside = (self.times >= first - 1e-9) & (self.times <= last + 1e-9)
        if not inside.any():
            raise MegjaxError(
                f"No time lies from {tmin} to {tmax} s. They run from {self.times[0]:.3f} to "
                f"{self.times[-1]:.3f} s."
            )
        curves = self._measure.sign * self._curves[:, inside]
        return peak_interval(curves, self.times[inside], n_resamples, seed, confidence)

    def summary(self, method: Correction = "cluster") -> pd.DataFrame:
        """Tabulate the curve of the group.

        Parameters
        ----------
        method : "cluster" | "max"
            The correction of the p-values, as in `p_values`. By default "cluster".

        Returns
        -------
        DataFrame
            One row for each `time`, with the `mean` over subjects, its 95% interval (`low`,
            `high`), the `chance` level and `p`. What a single subject cannot give is NaN.
        """
        check_choice("method", method, ("cluster", "max"))
        low, high = t_interval(self._curves, axis=0)
        p = self._curve_p_values(method) if self.is_testable else np.nan
        columns = {"time": self.times, "mean": self._curves.mean(axis=0), "low": low, "high": high}
        return pd.DataFrame(columns | {"chance": self._measure.chances.mean(), "p": p})

    @property
    def _curves(self) -> np.ndarray:
        values = self._measure.values
        return values if values.ndim == 2 else values.diagonal(axis1=1, axis2=2)

    def _describe_peak(self) -> str:
        time, low, high = self.peak_latency()
        value = self._curves.mean(axis=0)[self.times == time][0]
        interval = f" (95% interval {low:.3f} to {high:.3f} s)" if len(self.subjects) > 1 else ""
        best = "peaks at" if self._measure.sign > 0 else "falls to"
        return f"{self._measure.title} {best} {value:.3f}, at {time:.3f} s{interval}"

    def _curve_p_values(self, method: Correction) -> np.ndarray:
        return self.p_values(method, diagonal=self._measure.values.ndim == 3)

    def _index_of(self, subject: str) -> int:
        check_choice("subject", subject, self.subjects)
        return self.subjects.index(subject)

    def _draw_curve(self, ax: Axes, title: str, test: Correction | None) -> None:
        check_choice("test", test, ("cluster", "max", None))
        measure, curves = self._measure, self._curves
        name = "Mean, 95% interval over subjects" if len(curves) > 1 else None
        draw_curve(ax, self.times, curves.mean(axis=0), t_interval(curves, axis=0), label=name)
        draw_guides(ax, self.times, True, measure.chances.mean())
        draw_chance(ax, measure.chances.mean(), measure.chance_title)
        if test is not None and self.is_testable:
            what = "In a cluster with" if test == "cluster" else "Maximum statistic,"
            draw_marks(ax, self.times[self._curve_p_values(test) < ALPHA], f"{what} p < {ALPHA}")
        ax.set(xlabel="Time (s)", ylabel=measure.title, title=title)


def add_legend(first: Axes, given_axes: Any) -> None:
    """Below a figure of our own, and inside axes that the user gave."""
    if given_axes is None:
        first.figure.legend(loc="outside lower left", ncols=2)
    else:
        first.legend()


def describe_folds(settings: dict[str, Any]) -> str:
    """The sentences on cross-validation and pseudo-trials."""
    text = f"It was scored on {settings['n_trials']} trials in all, "
    if settings["n_folds"] > 1:
        text += f"by {settings['n_folds']}-fold cross-validation over {settings['by']}s."
    else:
        text += "none of which it was trained on."
    if settings["pseudo_trials"] > 1:
        text += (
            f" Within each fold, groups of {settings['pseudo_trials']} trials of one class were "
            "averaged into pseudo-trials."
        )
    return text
