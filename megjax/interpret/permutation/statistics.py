"""The numbers of an importance map, with their intervals and tests."""

from dataclasses import dataclass, field
from typing import Any, Literal

import mne
import numpy as np

from megjax.errors import MegjaxError, check_choice
from megjax.ingest.geometry import site_adjacency
from megjax.prose import range_text
from megjax.stats import sign_flip_test, t_interval
from megjax.stats.intervals import Interval, t_interval_from_moments

By = Literal["subject", "class"] | None
Correction = Literal["max", "cluster"]

ALPHA = 0.05
TESTS = {
    "max": "sign flips over subjects, corrected by the maximum statistic",
    "cluster": "sign flips over subjects, corrected by clusters",
}
"""The name of each test, in figures, captions and written tables alike."""

_SCORES = {
    "log_loss": "log-loss (nats)",
    "accuracy": "accuracy (proportion)",
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "r2": "R\N{SUPERSCRIPT TWO}",
    "correlation": "correlation",
    "mae": "mean absolute error (target's units)",
    "output_deviation": "output deviation (a.u.)",
}


@dataclass(frozen=True, repr=False, eq=False)
class MapStatistics:
    """All of an `Importance` but its tables, files and figures. Its fields are explained there."""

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
    at_chance: bool = False
    layers: list[int] = field(default_factory=list)

    @property
    def values(self) -> np.ndarray:
        """The importance of each part: the mean over all trials and permutations."""
        return self.means[0]

    @property
    def per_subject(self) -> np.ndarray:
        """The map of each of `subjects`, along the first axis."""
        return self.means[self._rows("subject")]

    @property
    def per_class(self) -> np.ndarray:
        """The map of the trials of each of `classes`, along the first axis."""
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

        Parameters
        ----------
        over : {"permutations", "subjects"}, default "permutations"
            Over permutations it shows only the noise of shuffling, around `values`. Over subjects
            it shows what to expect of other people, around the mean of `per_subject`.
        by : {"subject", "class"}, optional
            Give the interval over permutations for each subject or class, along the first axis.

        Returns
        -------
        low, high : ndarray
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

        Parameters
        ----------
        correction : {"max", "cluster"}, default "max"
        seed : int, default 0
            The seed of the sign flips, where there are too many subjects to try them all.

        Returns
        -------
        ndarray
            A p-value for each part, in the shape of `values`.
        """
        if self.effects is None or not self.is_testable:
            raise MegjaxError(
                "p-values need a map of a score, two subjects or more, and several classes within "
                "a subject."
            )
        adjacency = None
        if correction == "cluster":
            links = [self._adjacency(name) for name in self.axes]
            adjacency = mne.stats.combine_adjacency(*links)
        return sign_flip_test(self.effects, correction, adjacency, seed=seed)

    @property
    def is_testable(self) -> bool:
        """Whether the map has `p_values`."""
        return self.effects is not None and len(self.subjects) > 1

    @property
    def can_be_significant(self) -> bool:
        """Whether there are the 5 subjects that sign flips need to reach p < 0.05."""
        return self.is_testable and 2.0 ** -len(self.subjects) < ALPHA

    @property
    def measure(self) -> str:
        """What the values are, such as "rise in log-loss (nats)"."""
        score, inverse = self.settings["score"], self.settings["inverse"]
        rises = (score in ("log_loss", "mae", "output_deviation")) != inverse
        return f"{'rise' if rises else 'fall'} in {_SCORES[score]}"

    @property
    def span_names(self) -> list[str]:
        """A label for each window or band that was given by hand. Sliding ones have none."""
        starts, stops = np.reshape(self.limits, (-1, 2)).T
        is_even = all(np.allclose(sizes, sizes[:1]) for sizes in (stops - starts, np.diff(starts)))
        if is_even and "names" not in self.settings:
            return []
        ranges = [range_text(low, high, self.unit) for low, high in self.limits]
        names = self.settings.get("names", [""] * len(ranges))
        return [f"{name}\n{span}".strip() for name, span in zip(names, ranges, strict=True)]

    @property
    def domain(self) -> str | None:
        """The map's "time" or "frequency" axis, if it has one."""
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
