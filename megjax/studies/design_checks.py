"""Refusing, before any work, the scores, averages and shuffles that a design cannot give."""

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, listing, warn
from megjax.stats.arguments import check_count
from megjax.stats.scores import Score
from megjax.studies.designs import Design, require_classes

_MOST_NULL_BYTES = 2 * 2**30
_NOTABLE_SHARE_LEFT_OVER = 0.1


def require_scorable_folds(design: Design, score: Score) -> None:
    """Scores other than means over trials need every class, or several values, in each fold."""
    if score.of_each_trial:
        return
    if design.classes:
        tested = design.targets[design.is_tested.any(axis=0)]
        require_classes(design, design.is_tested, tested, "test")
    elif any(np.ptp(design.targets[mask]) == 0 for mask in design.is_tested):
        raise MegjaxError(
            f"The target of subject {design.subject!r} does not vary within a test fold. Use "
            'fewer folds, or the score "mae".'
        )


def check_pseudo_trials(designs: list[Design], size: int) -> None:
    check_count("pseudo_trials", size, 1)
    if size == 1:
        return
    n_left_over = 0
    for design in designs:
        counts = pd.Series(design.targets).groupby(design.roles).value_counts()
        if counts.min() < size:
            raise MegjaxError(
                f"pseudo_trials={size} averages {size} trials of one class and fold, but subject "
                f"{design.subject!r} has a fold with only {counts.min()} of class "
                f"{listing([design.classes[counts.idxmin()[1]]])}. Lower it, or use fewer folds."
            )
        n_left_over += (counts % size).sum()
    n_trials = sum(len(design.rows) for design in designs)
    if n_left_over > _NOTABLE_SHARE_LEFT_OVER * n_trials:
        warn(
            f"{n_left_over} of {n_trials} trials fill no pseudo-trial of {size}. Choose a size "
            "that divides the number of trials of a class in a fold."
        )


def check_permutations(
    designs: list[Design], n_permutations: int, by: str, n_scores: int, pseudo_trials: int
) -> None:
    """Refuse shuffles that could change no label, or whose `n_scores` each would not fit."""
    check_count("n_permutations", n_permutations, 0)
    if (size := 4 * len(designs) * n_permutations * n_scores) > _MOST_NULL_BYTES:
        raise MegjaxError(
            f"The scores of {n_permutations} permutations would take {size / 2**30:.1f} GiB. Use "
            "fewer permutations, times or subjects. A test over subjects needs no permutations."
        )
    for design in designs:
        if not (n_permutations and design.has_pure_recordings):
            continue
        if by == "trial":
            raise MegjaxError(
                f"Each recording of subject {design.subject!r} has one label, so its trials "
                'cannot exchange labels. Use by="recording", which shuffles whole recordings.'
            )
        if np.bincount(design.recordings).min() < pseudo_trials:
            raise MegjaxError(
                f"Subject {design.subject!r} has a recording with fewer trials than "
                f"pseudo_trials={pseudo_trials}, so its recordings cannot exchange labels."
            )
