"""Where a shuffled copy comes from. Draws depend on the seed and the trial, never on chunks."""

from typing import Literal

import numpy as np

from megjax.errors import MegjaxError, listing

Shuffle = Literal["trials", "channel order", "time order", "subjects", "embedding order"]


def other_trials(subject: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each trial, another trial of the same subject. Every trial is chosen once."""
    donors = np.empty(len(subject), int)
    for index in np.unique(subject):
        cycle = rng.permutation(np.flatnonzero(subject == index))
        donors[cycle] = np.roll(cycle, 1)
    return donors


def other_subjects(subject: np.ndarray, n_subjects: int, rng: np.random.Generator) -> np.ndarray:
    return ((subject + rng.integers(1, n_subjects, len(subject))) % n_subjects).astype(np.int32)


def orders(seed: list[int], trials: np.ndarray, length: int) -> np.ndarray:
    """One random order of `length` items for each of these trials."""
    draws = [np.random.default_rng([*seed, trial + 1]).permutation(length) for trial in trials]
    return np.array(draws, np.int32)


def check_donors(subject_names: np.ndarray) -> None:
    names, counts = np.unique(subject_names, return_counts=True)
    if (counts < 2).any():
        raise MegjaxError(
            f"Subject {listing(names[counts < 2].tolist())} has only one trial here, so there is "
            'no other to take a part from. Use shuffle="within", or more trials.'
        )
