"""Representational similarity: how well a model's dissimilarities match the measured ones."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from scipy.stats import rankdata

from megjax.errors import MegjaxError, check_choice, listing
from megjax.interpret.saving import Saved
from megjax.references import cite
from megjax.store.classes import Label
from megjax.studies.designs import check_count
from megjax.studies.time_course import Correction, Measure, TimeCourse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class ModelCorrelation(TimeCourse, Saved):
    """The correlation of a model's dissimilarities with each subject's, at each time.

    Attributes
    ----------
    subjects : list of str
        The subjects, in the order of the first axis of the arrays.
    times : ndarray, shape (n_times,)
        Seconds.
    scores : ndarray, shape (n_subjects, n_times)
        The correlations over pairs of classes. Where all of a subject's pairs are equal, as when
        every accuracy is 1, it is 0.
    noise_ceiling : ndarray, shape (2, n_times) | None
        Bounds on the mean correlation that the true model would reach. The lower correlates each
        subject with the mean of the others, and the upper with the mean of all. One subject has
        none.
    null : ndarray, shape (n_subjects, n_permutations, n_times) | None
        The correlations with the model's classes shuffled.
    settings : dict
        The model's `name`, the `method`, `n_permutations` and the `seed`.
    """

    subjects: list[str]
    times: np.ndarray
    scores: np.ndarray
    noise_ceiling: np.ndarray | None
    null: np.ndarray | None
    settings: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each subject and time, with the correlation and the noise ceiling."""
        index = pd.MultiIndex.from_product([self.subjects, self.times], names=["subject", "time"])
        table = pd.DataFrame({"correlation": self.scores.ravel()}, index).reset_index()
        if self.noise_ceiling is not None:
            table["ceiling_low"], table["ceiling_high"] = np.tile(
                self.noise_ceiling, len(self.scores)
            )
        return table

    def plot(
        self, axes: Any = None, *, test: Correction | None = "cluster", **style: Any
    ) -> "Figure":
        """Draw the mean correlation over time, with the noise ceiling.

        Parameters
        ----------
        axes : matplotlib Axes | None
            Where to draw. By default a new figure is made.
        test : "cluster" | "max" | None
            Mark where this test of `p_values` gives p < 0.05. By default "cluster".
        **style
            ``color``, ``xlim``, ``ylim``, ``legend``, ``title`` and ``show``, which are named as in
            MNE.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from megjax.plots.canvas import canvas

        with canvas(axes, style, (5.6, 3.5)) as sheet:
            (ax,) = sheet.axes
            if self.noise_ceiling is not None:
                band: Any = {"color": "0.5", "alpha": 0.25, "linewidth": 0, "zorder": 0}
                ax.fill_between(self.times, *self.noise_ceiling, label="Noise ceiling", **band)
            self._draw_curve(sheet, ax, f"Similarity to {self.settings['name']}", test)
            sheet.legend(ax)
        return sheet.figure

    def _describe_analysis(self) -> str:
        text = (
            f"Each subject's dissimilarities at each time were compared with those of "
            f"{self.settings['name']} by {self._measure.title} over pairs of classes "
            f"{cite('kriegeskorte2008')}."
        )
        if self.noise_ceiling is None:
            return text
        return (
            f"{text} The noise ceiling runs from the mean correlation of each subject with the "
            f"mean of the others, to that with the mean of all {cite('nili2014')}."
        )

    @property
    def _measure(self) -> Measure:
        title = f"{self.settings['method'].capitalize()}'s correlation"
        return Measure(title, self.scores, np.zeros(len(self.subjects)))


def correlate_with_model(
    subjects: list[str],
    times: np.ndarray,
    classes: list[Label],
    matrices: np.ndarray,
    model: Any,
    settings: dict[str, Any],
) -> ModelCorrelation:
    check_choice("method", settings["method"], ("spearman", "pearson"))
    check_count("n_permutations", settings["n_permutations"], 0)
    check_count("seed", settings["seed"], 0)
    first, second = np.triu_indices(len(classes), 1)

    def pairs(matrix: np.ndarray) -> np.ndarray:
        values = matrix[..., first, second].astype(float)
        return rankdata(values, axis=-1) if settings["method"] == "spearman" else values

    predicted = _unit_length(pairs(model_matrix(model, classes)))
    rng, square = np.random.default_rng(settings["seed"]), squareform(predicted)
    orders = [rng.permutation(len(classes)) for _ in range(settings["n_permutations"])]
    models = np.array([predicted, *(square[order[first], order[second]] for order in orders)])
    measured = [pairs(own) for own in matrices]
    correlations = np.array([models @ _unit_length(own).T for own in measured])
    null = correlations[:, 1:].astype(np.float32) if orders else None
    ceiling = _noise_ceiling(measured, settings["method"]) if len(subjects) > 1 else None
    return ModelCorrelation(subjects, times, correlations[:, 0].copy(), ceiling, null, settings)


def model_matrix(model: Any, classes: list[Label]) -> np.ndarray:
    """Check a model's dissimilarities, and put them in the order of the classes."""
    if len(classes) < 3:
        raise MegjaxError("A correlation over pairs of classes needs three classes or more.")
    if isinstance(model, pd.DataFrame):
        names, model = [str(label) for label in classes], model.rename(index=str, columns=str)
        if missing := [name for name in names if name not in model or name not in model.index]:
            raise MegjaxError(f"The model needs a row and a column for class {listing(missing)}.")
        model = model.loc[names, names]
    try:
        matrix = np.array(model, float)
    except (TypeError, ValueError) as error:
        raise MegjaxError(f"The model must be a matrix of numbers: {error}") from error
    if matrix.shape != (len(classes),) * 2:
        raise MegjaxError(
            f"The model must have a row and a column for each of the {len(classes)} classes, but "
            f"has the shape {matrix.shape}."
        )
    first, second = np.triu_indices(len(classes), 1)
    upper, lower = matrix[first, second], matrix[second, first]
    if not np.isfinite([upper, lower]).all() or np.abs(upper - lower).max() > 1e-5 * np.ptp(upper):
        raise MegjaxError("The model must be symmetric, with a finite value for every pair.")
    if not np.ptp(upper):
        raise MegjaxError(
            "The model gives every pair the same value, so nothing correlates with it."
        )
    return matrix


def _unit_length(values: np.ndarray) -> np.ndarray:
    """Centred vectors whose products are correlations. A constant one becomes 0."""
    centered = values - values.mean(axis=-1, keepdims=True)
    varies = np.ptp(values, axis=-1, keepdims=True) > 0
    return centered / np.where(varies, np.linalg.norm(centered, axis=-1, keepdims=True), np.inf)


def _noise_ceiling(measured: list[np.ndarray], method: str) -> np.ndarray:
    """Subjects are pooled as ranks for Spearman's correlation, and as z-scores for Pearson's."""
    is_ranked = method == "spearman"
    parts = measured if is_ranked else [_unit_length(own) for own in measured]
    total = sum(parts[1:], parts[0])

    def correlation(own: np.ndarray, pool: np.ndarray) -> np.ndarray:
        pool = rankdata(pool, axis=-1) if is_ranked else pool
        return np.sum(_unit_length(own) * _unit_length(pool), axis=-1)

    bounds = [(correlation(own, total - own), correlation(own, total)) for own in parts]
    return np.mean(bounds, axis=0)
