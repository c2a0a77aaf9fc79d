"""From each trial's results to the change in a score: overall, by subject and by class."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from megjax.errors import MegjaxError
from megjax.interpret.permutation.request import LabelledTrials
from megjax.interpret.permutation.scoring import Scorer
from megjax.stats.scores import SCORES


class TrialMeans:
    """Totals of a score that is a mean over trials, which need no trial's result to be kept."""

    def __init__(self, scorer: Scorer, trials: LabelledTrials) -> None:
        self._means, self._weights = _averaging(scorer, trials)
        self._totals: Any = 0.0

    def add(self, rows: np.ndarray, changes: np.ndarray) -> None:
        means, weights = self._means[rows], self._weights[rows]
        columns = weights.ravel(), means.ravel(), np.arange(0, means.size + 1, means.shape[1])
        averaging = scipy.sparse.csc_array(columns, (self._means.max() + 1, len(rows)))
        sums = averaging @ changes.reshape(len(rows), -1)
        self._totals += sums.reshape(-1, *changes.shape[1:])

    def pop(self) -> np.ndarray:
        """The changes as (permutations, rows, parts, measures), once all trials are added."""
        totals, self._totals = self._totals, 0.0
        return np.asarray(totals).swapaxes(0, 1)


class SetScores:
    """Totals of a score such as AUC, which needs the outputs of all trials at once."""

    def __init__(self, scorer: Scorer, trials: LabelledTrials) -> None:
        self._settings, self._trials = scorer.settings, trials
        self._added: list[tuple[np.ndarray, np.ndarray]] = []
        self._score = SCORES[scorer.settings.score]
        targets = trials.target if trials.has_classes else trials.target.astype(float)
        if np.isnan(self._score.measure(targets, trials.objective.as_numbers(trials.target))):
            other = "log_loss" if trials.has_classes else "mae"
            raise MegjaxError(
                f"The score {self._score.name!r} is undefined where all trials have the same "
                f'target. Use score="{other}", or other trials.'
            )

    def add(self, rows: np.ndarray, outputs: np.ndarray) -> None:
        self._added.append((rows, outputs))

    def pop(self) -> np.ndarray:
        order = np.argsort(np.concatenate([rows for rows, _ in self._added]))
        each = [
            np.concatenate([outputs[:, i] for _, outputs in self._added])[order]
            for i in range(self._added[0][1].shape[1])
        ]
        self._added.clear()
        return np.array([self._changes(outputs) for outputs in each])

    def _changes(self, outputs: np.ndarray) -> np.ndarray:
        """From (trials, 1 + parts, outputs) to (rows, parts, measures).

        The second measure is the one that is tested. Under shuffled targets its mean is 0.
        """
        trials, score = self._trials, self._score
        outputs, targets = outputs.swapaxes(0, 1).astype(float), trials.target
        if not trials.has_classes:
            targets = trials.objective.in_units(targets)
            outputs = trials.objective.in_units(outputs)
        subsets = [slice(None), *(trials.group == i for i in range(len(trials.subjects)))]
        cases = [(targets[own], outputs[:, own]) for own in subsets]
        for label in np.unique(targets) if trials.has_classes else ():
            rest = logsumexp(np.delete(outputs, label, axis=2), axis=2)
            cases.append((1 * (targets == label), np.stack([rest, outputs[..., label]], 2)))
        values = tested = score.sign * np.array([score.measure(*case) for case in cases])
        if not trials.has_classes:
            tested = np.array([SCORES["correlation"].measure(*case) for case in cases])
        both = np.stack([values, np.nan_to_num(tested)], axis=2)
        return (both[:, :1] - both[:, 1:]) * (-1 if self._settings.inverse else 1)


def _averaging(scorer: Scorer, trials: LabelledTrials) -> tuple[np.ndarray, np.ndarray]:
    """The means that each trial counts in (all, its subject's, its class's), and its weights."""
    counts = trials.counts()
    overall = within = np.ones(len(trials))
    if scorer.settings.score == "balanced_accuracy":
        overall = 1 / counts.sum(axis=0)[trials.label]
        within = 1 / counts[trials.group, trials.label]
    blocks = [(np.zeros(len(trials), int), overall), (trials.group, within)]
    if scorer.kernels is None:
        blocks.append((np.unique(trials.label, return_inverse=True)[1], np.ones(len(trials))))
    firsts = 0, 1, 1 + len(trials.subjects)
    means = [rows + first for (rows, _), first in zip(blocks, firsts, strict=False)]
    shares = [weights / np.bincount(rows, weights)[rows] for rows, weights in blocks]
    return np.transpose(means), np.transpose(shares)
