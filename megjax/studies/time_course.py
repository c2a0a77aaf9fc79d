"""The statistics and the curve that all time-resolved results share."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice
from megjax.prose import joined
from megjax.runs.sentences import sentences
from megjax.stats import sign_flip_test, t_interval
from megjax.stats.intervals import Peak, peak_interval
from megjax.stats.significance import p_against_null
from megjax.stats.wording import describe_correction, describe_sign_flips

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from megjax.plots.canvas import Canvas

Correction = Literal["cluster", "max"]

ALPHA = 0.05

_SIGN_FLIPS = 4096
_ROUNDING = 1e-6
_ABOUT_CLUSTERS = (
    " A cluster shows that there is an effect, but its edges are not the effect's onset and end."
)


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
    def _describe_analysis(self) -> str: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._describe_peak()}>"

    def _for_notebooks(self) -> tuple[str, dict[str, pd.DataFrame]]:
        measure, curves = self._measure, self._curves
        peaks = (measure.sign * curves).argmax(axis=1)
        table = pd.DataFrame({"subject": self.subjects, "time": self.times[peaks]})
        table = table.assign(peak=curves[np.arange(len(peaks)), peaks], chance=measure.chances)
        return f"{measure.title} at {len(self.times)} times", {"Each subject's best time": table}

    def methods(self, test: Correction | None = "cluster") -> str:
        """Say how the result was made and tested, in sentences for a paper's methods section.

        Parameters
        ----------
        test : "cluster" | "max" | None
            The test that you report, as in `p_values`. By default "cluster". None leaves it out.

        Returns
        -------
        str
        """
        check_choice("test", test, ("cluster", "max", None))
        how = ""
        if test is not None and len(self.subjects) > 1:
            how = describe_sign_flips(len(self.subjects), test)
        elif test is not None and self.null is not None:
            how = (
                f"a one-sided test against {self.null.shape[1]:,} repetitions with shuffled "
                f"labels, {describe_correction(test)}"
            )
        return joined(
            self._describe_analysis(),
            "Intervals over subjects are 95% t-intervals, and that of the peak's time is a "
            "percentile bootstrap of the subjects." * (len(self.subjects) > 1),
            f"The difference from chance was tested by {how}." * bool(how),
        )

    def caption(self) -> str:
        """Return a caption for the default figure: the peak and the test."""
        text = f"{self._describe_peak()}."
        if not self.is_testable:
            return text
        if len(self.subjects) > 1 and 2.0 ** -len(self.subjects) >= ALPHA:
            count = len(self.subjects)
            return f"{text} A test over {count} subjects cannot reach p < {ALPHA}, which takes 5."
        how = "sign flips over subjects" if len(self.subjects) > 1 else "permutations"
        count = int((self._curve_p_values("cluster") < ALPHA).sum())
        return (
            f"{text} Clusters with p < {ALPHA} by {how} hold {count or 'none'} of the "
            f"{len(self.times)} times of the curve."
        ) + _ABOUT_CLUSTERS * bool(count)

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

    def _draw_curve(self, sheet: "Canvas", ax: "Axes", title: str, test: Correction | None) -> None:
        from megjax.plots.curves import draw_curve, draw_guides, draw_marks
        from megjax.plots.scores import draw_chance

        check_choice("test", test, ("cluster", "max", None))
        measure, curves, (colour,) = self._measure, self._curves, sheet.colours(1)
        name = "Mean, 95% interval over subjects" if len(curves) > 1 else None
        draw_curve(ax, self.times, curves.mean(axis=0), t_interval(curves, axis=0), colour, name)
        draw_guides(ax, self.times, True, None)
        draw_chance(ax, measure.chances.mean(), measure.chance_title)
        if test is not None and self.is_testable:
            what = "In a cluster with" if test == "cluster" else "Maximum statistic,"
            draw_marks(ax, self.times[self._curve_p_values(test) < ALPHA], f"{what} p < {ALPHA}")
        ax.set(xlabel="Time (s)", ylabel=measure.title, title=title)
        sheet.limit(ax)


def describe_folds(settings: dict[str, Any]) -> str:
    """The sentences on the choice of trials, cross-validation and pseudo-trials."""
    selected = [
        text for asked in settings.get("selected", ()) for text in sentences("select", asked)
    ]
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
    return joined(*selected, text)
