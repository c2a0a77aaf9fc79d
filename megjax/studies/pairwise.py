"""`pairwise_decoder`: how well each pair of classes can be told apart at each time."""

from collections.abc import Callable
from numbers import Real
from typing import Any, Literal

import numpy as np

from megjax.errors import MegjaxError, check_choice, listing
from megjax.ingest.stores import as_store
from megjax.progress import progress_bar
from megjax.stats.class_pairs import pair_accuracies, pair_distances
from megjax.stats.scores import SCORES
from megjax.store.classes import sorted_labels
from megjax.store.reader import Store
from megjax.studies import design_checks, designs
from megjax.studies.designs import Design
from megjax.studies.pairwise_scores import MEASURES, PairwiseScores, mean_over_pairs

# A subject whose trials take less than this is read once. A larger one is read twice, in chunks.
_MOST_BYTES_IN_MEMORY = 2**28


def pairwise_decoder(
    store: Any,
    *,
    pseudo_trials: int = 1,
    n_folds: int = 5,
    score: Literal["accuracy", "mahalanobis"] = "accuracy",
    shrinkage: float | None = None,
    by: str = "trial",
    trials: Any = None,
    n_permutations: int = 0,
    seed: int | None = 0,
    sfreq: float | None = None,
) -> PairwiseScores:
    """Measure the dissimilarity of every pair of classes at each time, within each subject.

    In each fold the channels are whitened by the covariance of the training trials' noise, which
    is pooled over classes and times (multivariate noise normalisation). A test trial then goes to
    the nearer of the pair's two training means. That is linear discriminant analysis with one
    covariance for all pairs. Memory does not grow with the number of trials.

    Parameters
    ----------
    store : Store | path | Epochs | tuple | list | dict
        A store or a view of one, or anything that `prepare` takes: Epochs, ``(X, y)``, or a list
        or a dict of those with one for each subject. Every subject needs every class.
    pseudo_trials : int
        How many test trials of one class and fold are averaged before they are classified. The
        default of 1 classifies single trials. Training always uses the means of all its trials.
    n_folds : int
        The number of folds, 5 by default.
    score : "accuracy" | "mahalanobis"
        "accuracy" (the default) counts both classes alike, so that chance is 0.5. "mahalanobis"
        is the cross-validated squared Mahalanobis distance per channel, or crossnobis distance.
        It is 0 on average for classes that do not differ, and so can be negative.
    shrinkage : float | None
        How far the noise covariance is shrunk towards its diagonal, above 0 and up to 1. With 1,
        each channel is only divided by its noise. By default it is estimated in each fold, by
        oracle approximating shrinkage.
    by : "trial" | "recording"
        The unit that is assigned to one fold. By default trials, stratified by class.
    trials : array of int | array of bool | None
        The rows of ``store.trials`` to use. By default all.
    n_permutations : int
        Repeat the analysis this often with shuffled labels, so that `PairwiseScores.p_values` can
        test a single subject. By default 0; a test over subjects needs none.
    seed : int | None
        Seeds the folds, the pseudo-trials and the permutations, 0 by default. With None the folds
        are not shuffled, and hold consecutive trials of each class.
    sfreq : float | None
        The sampling rate of bare arrays, in hertz. Their first sample is at 0 s.

    Returns
    -------
    PairwiseScores
        Its `scores` are (subjects, times, classes, classes).

    Examples
    --------
    >>> rdms = megjax.studies.pairwise_decoder(store, pseudo_trials=3)
    >>> rdms.scores.shape
    (3, 32, 2, 2)
    >>> 0.08 <= rdms.peak_latency().time <= 0.15
    True
    """
    store = as_store(store, sfreq)
    check_choice("score", score, list(MEASURES))
    if shrinkage is not None and not (isinstance(shrinkage, Real) and 0 < shrinkage <= 1):
        raise MegjaxError(f"shrinkage must be above 0 and at most 1, not {shrinkage!r}.")
    if score == "mahalanobis" and pseudo_trials != 1:
        raise MegjaxError("Distances are between class means, which pseudo_trials cannot change.")
    planned = plan_pairs(store, trials, n_folds, by, seed)
    design_checks.check_pseudo_trials(planned, pseudo_trials)
    design_checks.check_permutations(planned, n_permutations, by, len(store.times), pseudo_trials)

    def matrices(read: Callable[..., Any], design: Design, rng: np.random.Generator) -> np.ndarray:
        folds = design.is_tested.argmax(axis=0)
        if score == "mahalanobis":
            return pair_distances(read, design.targets, folds, shrinkage)
        tested = design.pseudo_trials(pseudo_trials, rng)
        return pair_accuracies(read, design.targets, folds, tested, shrinkage)

    classes, n_times = planned[0].classes, len(store.times)
    scores = np.empty((len(planned), n_times, len(classes), len(classes)), np.float32)
    null = np.empty((len(planned), n_permutations, n_times), np.float32)
    with progress_bar("Decoding each pair", len(planned) * (1 + n_permutations)) as advance:
        for i, design in enumerate(planned):
            read, rng = _reader(store, design.rows), np.random.default_rng(seed or 0)
            scores[i] = matrices(read, design, rng)
            advance()
            for j in range(n_permutations):
                null[i, j] = mean_over_pairs(np.float32(matrices(read, design.shuffled(rng), rng)))
                advance()
    return PairwiseScores(
        subjects=[design.subject for design in planned],
        times=store.times,
        classes=classes,
        scores=scores,
        score=score,
        null=null if n_permutations else None,
        settings=designs.describe(store, planned, by, seed, pseudo_trials)
        | {"shrinkage": shrinkage},
    )


def plan_pairs(
    store: Store, trials: Any, n_folds: int, by: str, seed: int | None = 0
) -> list[Design]:
    """Each subject's folds, checked for what pairs of classes need."""
    planned = designs.make_designs(designs.chosen_trials(store.trials, trials), n_folds, by, seed)
    classes = sorted_labels(label for design in planned for label in design.classes)
    for design in planned:
        if missing := [label for label in classes if label not in design.classes]:
            raise MegjaxError(
                f"Subject {design.subject!r} has no trials of class {listing(missing)}. Leave out "
                "the subject or the class, with trials=."
            )
        design_checks.require_scorable_folds(design, SCORES["balanced_accuracy"])
        if design.is_training.sum(axis=1).min() == len(classes):
            raise MegjaxError(
                f"A fold of subject {design.subject!r} trains on one trial of each class, from "
                "which the noise cannot be estimated. It needs more trials."
            )
    return planned


def _reader(store: Store, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives a new array of the subject's trials, by their index in `rows`."""
    if 4 * len(rows) * np.prod(store.layout.shape) > _MOST_BYTES_IN_MEMORY:
        return lambda indices: store.read(rows[indices])
    return store.read(rows).__getitem__
