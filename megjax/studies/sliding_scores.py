"""The result of `sliding_decoder`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, listing
from megjax.interpret.saving import Saved
from megjax.prose import counted, in_a_sentence, joined
from megjax.references import cite
from megjax.stats.scores import find_score
from megjax.store.classes import Label
from megjax.studies.time_course import ALPHA, Correction, Measure, TimeCourse, describe_folds

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from megjax.plots.canvas import Canvas

_MODELS = {
    "logistic": "logistic regression on standardised channels (C = {C:g})",
    "lda": f"linear discriminant analysis with Ledoit-Wolf shrinkage {cite('ledoit2004')}",
    "ridge": "ridge regression of {target} on standardised channels",
}
# A matrix has thousands of tests, and its outline needs p only near the level of significance.
_SIGN_FLIPS_FOR_AN_OUTLINE = 1000


@dataclass(frozen=True, repr=False, eq=False)
class SlidingScores(TimeCourse, Saved):
    """Each subject's cross-validated score at each time.

    Attributes
    ----------
    subjects : list of str
        The subjects, in the order of the first axis of the arrays.
    times : ndarray, shape (n_times,)
        Seconds. For windows of several samples, their centres.
    scores : ndarray, shape (n_subjects, n_times) or (n_subjects, n_times, n_times)
        The mean over folds. With `generalize`, training times come before test times.
    score : str
        The name of the score.
    chance : float
        The mean of `chances`.
    chances : ndarray, shape (n_subjects,) | None
        Each subject's score at chance. For accuracy it is the share of the largest class, and for
        regression the score of predicting the training trials' mean.
    null : ndarray, shape (n_subjects, n_permutations, ...) | None
        The scores with shuffled labels, if `n_permutations` was given.
    patterns : ndarray, shape (n_subjects, n_outputs, n_channels, n_times) | None
        The activation patterns, if they were asked for. See `to_evoked`.
    classes : list
        The classes of the patterns' second axis. It is empty for regression, which has one output.
    info : mne.Info | None
        The patterns' channels.
    settings : dict
        The arguments that made the result, with `n_trials` tested and `n_without_target`.
    """

    subjects: list[str]
    times: np.ndarray
    scores: np.ndarray
    score: str
    chance: float
    chances: np.ndarray | None = None
    null: np.ndarray | None = None
    patterns: np.ndarray | None = None
    classes: list[Label] = field(default_factory=list)
    info: mne.Info | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def diagonal(self) -> np.ndarray:
        """The scores of decoders that are tested at their own time, as (n_subjects, n_times)."""
        return self._curves

    def to_frame(self) -> pd.DataFrame:
        """Return the score in one row for each subject and time, or pair of times."""
        times = ["time"] if self.scores.ndim == 2 else ["train_time", "test_time"]
        axes = {"subject": self.subjects} | dict.fromkeys(times, self.times)
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({self.score: self.scores.ravel()}, index).reset_index()

    def to_evoked(self, label: Label | None = None, subject: str | None = None) -> mne.Evoked:
        """Give the decoders' activation patterns over time, for MNE's plots and source models.

        A pattern is the change in each channel that goes with a rise of one standard deviation in
        the decoder's output. Unlike the weights, it shows where the signal is.

        Parameters
        ----------
        label : str | int | None
            The class whose evidence is the output. Of two classes the default is the second, of
            more it must be given, and for regression it must not.
        subject : str | None
            One subject. By default the mean over the subjects that have the class.

        Returns
        -------
        mne.EvokedArray
            In the channels' own units, as the mean over folds and over each window's samples.
        """
        if self.patterns is None or self.info is None:
            raise MegjaxError("This result has no patterns. Use sliding_decoder(patterns=True).")
        names = [str(name) for name in self.classes]
        if label is None and len(names) > 2:
            raise MegjaxError(
                f"Each class has its own pattern. Choose label from {listing(names)}."
            )
        if label is not None:
            check_choice("class", str(label), names)
        output = -1 if label is None else names.index(str(label))
        own = self.patterns[slice(None) if subject is None else [self._index_of(subject)], output]
        own = own[~np.isnan(own).all(axis=(1, 2))]
        if not len(own):
            raise MegjaxError(f"Subject {subject!r} has no trials of class {names[output]!r}.")
        comment = f"Pattern of {names[output] if names else self.settings['target']}"
        evoked = mne.EvokedArray(
            own.mean(axis=0, dtype=float),
            self.info,
            comment=comment,
            nave=len(own),
            verbose="error",
        )
        # The constructor would round the first time to a whole sample.
        return evoked.shift_time(self.times[0], relative=False)

    def plot(
        self, axes: Any = None, *, test: Correction | None = "cluster", **style: Any
    ) -> "Figure":
        """Draw the mean score over time, and the generalisation matrix if there is one.

        Parameters
        ----------
        axes : matplotlib Axes | list of Axes | None
            One for the curve, and optionally a second for the matrix. By default a new figure is
            made.
        test : "cluster" | "max" | None
            Mark where this test of `p_values` gives p < 0.05. By default "cluster".
        **style
            ``color``, ``xlim`` and ``ylim`` for the curve; ``cmap``, ``vlim`` and ``colorbar`` for
            the matrix; ``legend``, ``title`` and ``show``. They are named as in MNE.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from megjax.plots.canvas import canvas

        size = (5.6, 3.5) if self.scores.ndim == 2 else (4.4, 3.7)
        with canvas(axes, style, size, self.scores.ndim - 1, least=1) as sheet:
            first, *others = sheet.axes
            self._draw_curve(sheet, first, "A linear decoder at each time", test)
            sheet.legend(first)
            for ax in others:
                self._draw_generalization(sheet, ax, test)
        return sheet.figure

    def _describe_analysis(self) -> str:
        settings, score = self.settings, in_a_sentence(self._measure.title)
        if not settings:
            return (
                "A logistic regression was cross-validated within each subject at each time. The "
                f"score was {score}."
            )
        samples, alpha = settings["window_samples"], settings["alpha"]
        penalty = "chosen by leave-one-out error" if alpha is None else f"{alpha:g}"
        return joined(
            f"For each of {counted(len(self.subjects), 'subject')}, a decoder was trained at "
            f"{counted(len(self.times), 'time')} from {self.times[0]:.3f} to {self.times[-1]:.3f} s"
            f"{f', on windows of {samples} samples' * (samples > 1)}, by "
            f"{_MODELS[settings['model']].format(**settings)}.",
            f"The penalty was {penalty}." * (settings["model"] == "ridge"),
            *(
                f"It was {side}ed on the trials with "
                f"{' and '.join(f'{k} {listing(v)}' for k, v in settings[side].items())}."
                for side in ("train", "test")
                if settings[side]
            ),
            describe_folds(settings),
            f"The score was {score}.",
            f"{settings['n_without_target']} trials had no target, and were left out."
            * bool(settings["n_without_target"]),
            f"Each decoder was also tested at every other time {cite('king2014')}."
            * (self.scores.ndim == 3),
            f"The figure's outline of that matrix took {_SIGN_FLIPS_FOR_AN_OUTLINE:,} sign flips."
            * (self.scores.ndim == 3 and 2 ** len(self.subjects) > _SIGN_FLIPS_FOR_AN_OUTLINE),
            f"The weights were turned into activation patterns {cite('haufe2014')}."
            * (self.patterns is not None),
        )

    @property
    def _measure(self) -> Measure:
        score = find_score(self.score)
        chances = np.full(len(self.subjects), self.chance) if self.chances is None else self.chances
        return Measure(score.title, self.scores, chances, score.chance_title, score.sign)

    def _draw_generalization(self, sheet: "Canvas", ax: "Axes", test: Correction | None) -> None:
        score, mean, times = find_score(self.score), self.scores.mean(axis=0), self.times
        scale = sheet.scale(mean, self.chance, signed="RdBu_r" if score.sign > 0 else "RdBu")
        ax.grid(False)
        image = ax.pcolormesh(times, times, mean, rasterized=True, **scale)
        if bar := sheet.colorbar(image, [ax], score.title):
            bar.ax.set_ylim(*np.clip(image.get_clim(), *score.limits))
        title = "Temporal generalisation"
        if test is not None and self.is_testable and len(times) > 1:
            count = _SIGN_FLIPS_FOR_AN_OUTLINE if len(self.subjects) > 1 else None
            if (is_significant := self.p_values(test, n_permutations=count) < ALPHA).any():
                ax.contour(times, times, is_significant, [0.5], colors="k", linewidths=0.7)
                what = "clusters with" if test == "cluster" else "maximum statistic,"
                title += f"\nOutlined: {what} p < {ALPHA}"
        ax.set(xlabel="Test time (s)", ylabel="Training time (s)", aspect=1, title=title)
