"""The result of `pairwise_decoder`: a dissimilarity matrix for each subject and time."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from megjax.interpret.saving import Saved
from megjax.references import cite
from megjax.store.classes import Label, label_array
from megjax.studies.similarity import ModelCorrelation, correlate_with_model
from megjax.studies.time_course import Correction, Measure, TimeCourse, describe_folds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = {"accuracy": ("Pairwise accuracy", 0.5), "mahalanobis": ("Crossnobis distance", 0.0)}
"""Each score's title and its level at chance."""


def mean_over_pairs(matrices: Any) -> np.ndarray:
    first, second = np.triu_indices(matrices.shape[-1], 1)
    return matrices[..., first, second].mean(axis=-1, dtype=float)


@dataclass(frozen=True, repr=False, eq=False)
class PairwiseScores(TimeCourse, Saved):
    """A representational dissimilarity matrix for each subject and time.

    `p_values`, `peak_latency` and `summary` are about the mean over all pairs.

    Attributes
    ----------
    subjects : list of str
        The subjects, in the order of the first axis of the arrays.
    times : ndarray, shape (n_times,)
        Seconds.
    classes : list
        The classes, in the order of the matrices' rows and columns.
    scores : ndarray, shape (n_subjects, n_times, n_classes, n_classes)
        Symmetric matrices. The diagonal is NaN for accuracies, and 0 for distances.
    score : "accuracy" | "mahalanobis"
        What the matrices hold.
    null : ndarray, shape (n_subjects, n_permutations, n_times) | None
        The mean over pairs with shuffled labels, if `n_permutations` was given.
    settings : dict
        The arguments that made the result, with `n_trials` tested.
    """

    subjects: list[str]
    times: np.ndarray
    classes: list[Label]
    scores: np.ndarray
    score: str
    null: np.ndarray | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def chance(self) -> float:
        """The score of classes that do not differ: 0.5 for accuracy, and 0 for the distance."""
        return MEASURES[self.score][1]

    def correlate(
        self,
        model: Any,
        method: Literal["spearman", "pearson"] = "spearman",
        *,
        name: str = "the model",
        n_permutations: int = 999,
        seed: int = 0,
    ) -> ModelCorrelation:
        """Correlate each subject's matrix at each time with a model's dissimilarities.

        Parameters
        ----------
        model : array, shape (n_classes, n_classes) | DataFrame
            A symmetric matrix in which larger means less alike. An array is in the order of
            `classes`, and a DataFrame is matched by the names of its rows and columns. The
            diagonal is not used.
        method : "spearman" | "pearson"
            The correlation over pairs of classes, by default Spearman's.
        name : str
            What figures and the report call the model.
        n_permutations : int
            How often the model's classes are shuffled, for tests of a single subject. By default
            999.
        seed : int
            Seeds those shuffles, 0 by default.

        Returns
        -------
        ModelCorrelation
            Its `scores` are (subjects, times), and it has the noise ceiling.

        Examples
        --------
        >>> trials = megjax.simulate("four.zarr", n_subjects=2, n_trials=40, n_times=40)
        >>> rdms = megjax.studies.pairwise_decoder(trials, score="mahalanobis")
        >>> group = np.array([0, 0, 1, 1])
        >>> rdms.correlate(group[:, None] != group).scores.shape
        (2, 40)
        """
        return correlate_with_model(
            self.subjects,
            self.times,
            self.classes,
            self.scores,
            model,
            {"name": name, "method": method, "n_permutations": n_permutations, "seed": seed},
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the score in one row for each subject, time and pair of classes."""
        first, second = np.triu_indices(len(self.classes), 1)
        index = pd.MultiIndex.from_product([self.subjects, self.times], names=["subject", "time"])
        table, names = index.repeat(len(first)).to_frame(index=False), label_array(self.classes)
        table["first"], table["second"] = (np.tile(names[i], len(index)) for i in (first, second))
        return table.assign(**{self.score: self.scores[..., first, second].ravel()})

    def plot(
        self, axes: Any = None, *, test: Correction | None = "cluster", **style: Any
    ) -> "Figure":
        """Draw the mean over pairs through time, and the mean matrix at its peak.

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
        from megjax.plots.matrices import draw_matrix

        with canvas(axes, style, (4.4, 3.7), 2, least=1) as sheet:
            first, *others = sheet.axes
            self._draw_curve(sheet, first, "Mean over all pairs of classes", test)
            sheet.legend(first)
            for ax in others:
                peak = self._curves.mean(axis=0).argmax()
                matrix = self.scores[:, peak].mean(axis=0)
                image = draw_matrix(ax, matrix, self.classes, sheet.scale(matrix, self.chance))
                sheet.colorbar(image, [ax], self._measure.title)
                ax.set_title(f"Each pair at the peak, {self.times[peak]:.3f} s")
        return sheet.figure

    def _describe_analysis(self) -> str:
        shrinkage = self.settings["shrinkage"]
        amount = "oracle approximating shrinkage" if shrinkage is None else f"{shrinkage:g}"
        measure = (
            "its accuracy"
            if self.score == "accuracy"
            else f"the crossnobis distance {cite('walther2016')}"
        )
        return (
            f"For each subject, time and pair of the {len(self.classes)} classes, a linear "
            f"discriminant gave {measure}. Channels were whitened by the training trials' noise "
            f"covariance, pooled over classes and times and shrunk towards its diagonal by "
            f"{amount} {cite('guggenmos2018')}. {describe_folds(self.settings)}"
        )

    @cached_property
    def _measure(self) -> Measure:
        chances = np.full(len(self.subjects), self.chance)
        return Measure(MEASURES[self.score][0], mean_over_pairs(self.scores), chances)
