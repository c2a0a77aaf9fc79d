"""Runs' predictions for their held-out trials, as a table, and the scores of such a table.

The table has one row for each run and scored trial, with its `set`, `trial` and `subject`, and
`optimistic`, which says whether the trial helped to choose the model.
A classifier's rows have the true `label` and the `predicted` class as text, and a column
``logit_CLASS`` for each class. A regression's have ``label_N`` and ``predicted_N`` for target N.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from megjax import files
from megjax.runs.folder import read_outputs
from megjax.stats.chance import p_against_shuffles
from megjax.stats.intervals import jackknife_values
from megjax.stats.scores import Score, Task
from megjax.store.classes import Label

_CHANCE_PERMUTATIONS = 9999
_JACKKNIFE_PARTS = 20
# The logit of a class that a run was not trained on, and so never predicts.
_IMPOSSIBLE = -1e30


def outcomes_of(folder: Path, classes: Sequence[Label]) -> pd.DataFrame:
    """A run's held-out trials, with its predictions."""
    saved = read_outputs(folder)
    columns = {name: saved[name] for name in ("set", "trial", "subject")}
    validation = files.read_json(folder / "metrics.json").get("validation", {})
    columns["optimistic"] = (saved["set"] == "validation") & validation.get("optimistic", True)
    targets, outputs = saved["label"], saved["logits"]
    if targets.dtype.kind == "f":  # Classes are saved as integer indices.
        for name, values in {"label": targets, "predicted": outputs}.items():
            by_target = values.reshape(len(values), -1).T
            columns |= {f"{name}_{i}": column for i, column in enumerate(by_target, 1)}
    else:
        names = np.array([str(label) for label in classes])
        columns |= {"label": names[targets], "predicted": names[outputs.argmax(axis=1)]}
        columns |= {f"logit_{name}": column for name, column in zip(names, outputs.T, strict=True)}
    return pd.DataFrame(columns)


def task_of(outcomes: pd.DataFrame) -> Task:
    return "classification" if "label" in outcomes else "regression"


def true_targets(outcomes: pd.DataFrame) -> pd.DataFrame:
    return outcomes.filter(regex=r"^label(_\d+)?$")


@dataclass(frozen=True)
class Predictions:
    """One model's rows of the table, as the arrays that a score reads.

    Seeds and repeated folds predict the same trials again. `repeat` counts them from 0, and
    their scores are averaged. They add no trials to any interval or test.
    """

    score: Score
    targets: np.ndarray
    predicted: np.ndarray
    trial: np.ndarray  # An index into `trial_numbers`, which are rows of the store.
    trial_numbers: np.ndarray
    subject: np.ndarray
    repeat: np.ndarray

    @classmethod
    def of(cls, outcomes: pd.DataFrame, score: Score) -> Self:
        if score.reads == "values":
            targets = true_targets(outcomes).to_numpy(float)
            predicted = outcomes.filter(regex="^predicted_").to_numpy(float)
        elif score.reads == "logits":
            logits = outcomes.filter(regex="^logit_").dropna(axis=1, how="all")
            targets = logits.columns.get_indexer("logit_" + outcomes["label"])
            predicted = logits.fillna(_IMPOSSIBLE).to_numpy(float)
        else:
            both = pd.concat([outcomes["label"], outcomes["predicted"]])
            targets, predicted = pd.factorize(both, sort=True)[0].reshape(2, -1)
        trial, numbers = pd.factorize(outcomes["trial"].to_numpy())
        repeat = outcomes.groupby("trial").cumcount().to_numpy()
        # Random splits score some trials more often than others, so all rows are pooled.
        is_even = np.ptp(np.bincount(trial)) == 0
        subject = outcomes["subject"].to_numpy(str)
        return cls(score, targets, predicted, trial, numbers, subject, repeat * is_even)

    @cached_property
    def first_rows(self) -> np.ndarray:
        """One row for each trial."""
        return np.unique(self.trial, return_index=True)[1]

    def value(self, chosen: np.ndarray | bool = True) -> float:
        """The score of the rows in a mask, or of all."""
        repeats = (chosen & (self.repeat == i) for i in range(self.repeat.max() + 1))
        values = [self.score.measure(self.targets[rows], self.predicted[rows]) for rows in repeats]
        return float(np.mean(values))

    def chance(self) -> float:
        targets = self.targets[self.first_rows]
        return self.score.chance(targets, targets)

    def p_chance(self) -> float:
        """It is NaN where each subject has one target, so that nothing can be shuffled."""
        if not self._varies_within_subjects().any():
            return np.nan
        masks = (self.repeat == i for i in range(self.repeat.max() + 1))
        repeats = [(self.trial[rows], self.predicted[rows]) for rows in masks]
        targets, subjects = self.targets[self.first_rows], self.subject[self.first_rows]
        return p_against_shuffles(self.score, targets, repeats, subjects, _CHANCE_PERMUTATIONS)

    @cached_property
    def by_subject(self) -> pd.Series:
        """Each subject's own score, which may be NaN if all of its trials have one target."""
        return pd.Series(
            {name: self.value(self.subject == name) for name in pd.unique(self.subject)}
        )

    @cached_property
    def over_subjects(self) -> pd.Series:
        """One value for each subject, for intervals and tests.

        These are the subjects' own scores. Where a subject has one target only, as patients and
        controls do, most scores exist only for the group, and they are jackknife pseudo-values.
        """
        if self.score.of_each_trial or self._varies_within_subjects().all():
            return self.by_subject
        return pd.Series(jackknife_values(self.value, self.subject), np.unique(self.subject))

    @cached_property
    def over_trials(self) -> pd.Series:
        """Values whose mean is the score and whose spread gives its error over trials."""
        if self.score.of_each_trial:
            each = self.score.of_each_trial(self.targets, self.predicted)
            return pd.Series(each).groupby(self.trial_numbers[self.trial], sort=False).mean()
        # Every model gets the same parts, and each part its share of every class.
        targets = self.targets[self.first_rows]
        keys = targets if self.score.task == "classification" else np.zeros(len(targets))
        parts = np.lexsort([self.trial_numbers, keys]).argsort() % _JACKKNIFE_PARTS
        return pd.Series(jackknife_values(self.value, parts[self.trial]))

    def _varies_within_subjects(self) -> pd.Series:
        return (pd.DataFrame(self.targets).groupby(self.subject).nunique() > 1).all(axis=1)
