"""Time-resolved decoding: a linear decoder at each time, and its generalisation to other times."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np

from megjax.errors import MegjaxError, check_choice, warn
from megjax.ingest.stores import as_store
from megjax.progress import progress_bar
from megjax.stats.linear_decoders import RIDGE_PENALTIES, LinearDecoder
from megjax.stats.scores import find_score
from megjax.store.classes import sorted_labels
from megjax.store.layout import with_rate
from megjax.store.reader import Store, read_in_chunks
from megjax.studies import designs
from megjax.studies.designs import Condition
from megjax.studies.sliding_analysis import SlidingAnalysis
from megjax.studies.sliding_scores import SlidingScores

_DEFAULT_FOLDS = 5


def sliding_decoder(
    store: Any,
    *,
    generalize: bool = False,
    score: str | None = None,
    n_folds: int = _DEFAULT_FOLDS,
    by: str = "trial",
    C: float | None = None,
    trials: Any = None,
    seed: int | None = 0,
    model: Literal["logistic", "lda", "ridge"] | None = None,
    target: str | None = None,
    alpha: float | None = None,
    train: Condition | None = None,
    test: Condition | None = None,
    window: float | None = None,
    step: float | None = None,
    pseudo_trials: int = 1,
    patterns: bool = False,
    n_permutations: int = 0,
    sfreq: float | None = None,
) -> SlidingScores:
    """Decode each time within each subject, with a cross-validated linear model.

    It agrees with MNE's `SlidingEstimator` and `GeneralizingEstimator` around scikit-learn's
    models, with shuffled stratified folds.

    Parameters
    ----------
    store : Store | path | Epochs | tuple | list | dict
        A store or a view of one, or anything that `prepare` takes: Epochs, ``(X, y)``, or a list
        or a dict of those with one for each subject.
    generalize : bool
        Test each time's decoder at every time. By default False.
    score : str | None
        For classes "accuracy" (the default), "balanced_accuracy" or "auc" (also "roc_auc"), which
        with several classes is the mean AUC of each against the rest. With a `target`, "r2" (the
        default), "correlation" or "mae", the mean absolute error in the target's unit.
    n_folds : int
        The number of folds, 5 by default.
    by : "trial" | "recording"
        The unit that is assigned to one fold. By default trials, stratified by class.
    C : float | None
        The inverse strength of logistic regression's L2 penalty, 1 by default.
    trials : array of int | array of bool | None
        The rows of ``store.trials`` to use. By default all.
    seed : int | None
        Seeds the folds, the pseudo-trials and the permutations, 0 by default. With None the folds
        are not shuffled, and hold consecutive trials of each class.
    model : "logistic" | "lda" | "ridge" | None
        Logistic regression on standardised channels (the default), or linear discriminant
        analysis with Ledoit-Wolf shrinkage. With a `target` it is ridge regression.
    target : str | None
        A column of numbers in ``store.trials`` to predict, in place of the classes. Trials that
        have no value are left out, with a warning that counts them.
    alpha : float | None
        Ridge regression's penalty. By default each fold and time chooses one from 1 to 1e6, by
        the leave-one-out error of its training trials.
    train, test : dict | None
        The conditions to train on and to test on, as values of columns, such as
        ``{"block": "seen"}``. By default `train` is all trials, and `test` is the same as `train`.
        Conditions that share trials are cross-validated. Those that share none need no folds.
    window : float | None
        The length in seconds of a window whose samples are all features. By default one sample.
    step : float | None
        The seconds from one decoder to the next. By default one sample.
    pseudo_trials : int
        How many trials of one class and fold are averaged into each training and test example.
        The default of 1 uses single trials. Those that are left over are not used.
    patterns : bool
        Keep the activation patterns, for `SlidingScores.to_evoked`. By default False.
    n_permutations : int
        Repeat the analysis this often with shuffled labels, so that `SlidingScores.p_values` can
        test a single subject. By default 0; a test over subjects needs none.
    sfreq : float | None
        The sampling rate of bare arrays, in hertz. Their first sample is at 0 s.

    Returns
    -------
    SlidingScores
        Its `scores` are (subjects, times), or (subjects, training times, test times).

    Examples
    --------
    >>> scores = megjax.studies.sliding_decoder(store, model="lda", score="auc")
    >>> scores.scores.shape
    (3, 32)
    >>> 0.08 <= scores.peak_latency().time <= 0.15
    True
    >>> scores.p_values("cluster").shape
    (32,)
    """
    store = as_store(store, sfreq)
    chosen_score = find_score(score, "classification" if target is None else "regression")
    model = model or ("logistic" if target is None else "ridge")
    decoder = _decoder(model, target, C, alpha)
    width, stride = _samples("window", window, store), _samples("step", step, store)
    starts = np.arange(0, len(store.times) - width + 1, stride)
    analysis = SlidingAnalysis(
        decoder, chosen_score, starts, width, bool(generalize), pseudo_trials
    )

    table = designs.chosen_trials(store.trials, trials)
    conditions = designs.as_lists("train", train), designs.as_lists("test", test)
    planned = designs.make_designs(table, n_folds, by, seed, target, *conditions)
    analysis.check(planned, n_permutations, by)
    if len(planned[0].is_tested) == 1 and n_folds != _DEFAULT_FOLDS:
        warn("n_folds has no effect, since the conditions of train and test share no trials.")

    classes = sorted_labels(label for design in planned for label in design.classes)
    scores, chances = np.empty((len(planned), *analysis.shape)), np.empty(len(planned))
    null = np.empty((len(planned), n_permutations, *analysis.shape), np.float32)
    shape = (len(planned), max(1, len(classes)), store.layout.shape[0], len(starts))
    fields = np.full(shape, np.nan, np.float32) if patterns else None
    with progress_bar("Decoding each time", len(planned) * (1 + n_permutations)) as advance:
        for i, design in enumerate(planned):
            x, units = _read_by_time(store, design.rows)
            rng = np.random.default_rng(seed or 0)
            fitted = analysis.fit(x, design, rng)
            scores[i], chances[i] = analysis.scores(fitted), analysis.chance(fitted.design)
            if fields is not None:
                outputs = [classes.index(label) for label in design.classes] or [0]
                fields[i, outputs] = analysis.patterns(fitted) * units[:, None]
            advance()
            for j in range(n_permutations):
                null[i, j] = analysis.scores(analysis.fit(x, design.shuffled(rng), rng))
                advance()

    settings = designs.describe(store, planned, by, seed, pseudo_trials) | {
        "model": model,
        "C": 1.0 if model == "logistic" and C is None else C,
        "alpha": alpha,
        "target": target,
        "train": conditions[0],
        "test": conditions[1],
        "window_samples": width,
        "n_without_target": sum(design.n_without_target for design in planned),
    }
    info = store.info if stride == 1 else with_rate(store.info, store.layout.sfreq / stride)
    return SlidingScores(
        subjects=[design.subject for design in planned],
        times=store.times[starts] + (width - 1) / 2 / store.layout.sfreq,
        scores=scores,
        score=score or chosen_score.name,
        chance=float(chances.mean()),
        chances=chances,
        null=null if n_permutations else None,
        patterns=fields,
        classes=classes,
        info=info if patterns else None,
        settings=settings,
    )


def _decoder(
    model: str, target: str | None, C: float | None, alpha: float | None
) -> Callable[[np.ndarray, np.ndarray], LinearDecoder]:
    check_choice("model", model, ("logistic", "lda", "ridge"))
    if (model == "ridge") != (target is not None):
        raise MegjaxError(
            f'model="ridge" predicts a continuous target=, and the others predict the classes. '
            f"Found model={model!r} with target={target!r}."
        )
    for name, value, owner in (("C", C, "logistic"), ("alpha", alpha, "ridge")):
        if value is not None and model != owner:
            raise MegjaxError(
                f"{name} is a setting of model={owner!r}, but the model is {model!r}."
            )
        if value is not None and not (isinstance(value, Real) and value > 0):
            raise MegjaxError(f"{name} must be above 0, not {value!r}.")
    if model == "ridge":
        penalties = RIDGE_PENALTIES if alpha is None else np.array([float(alpha)])
        return partial(LinearDecoder.ridge, penalties=penalties)
    return LinearDecoder.lda if model == "lda" else partial(LinearDecoder.logistic, C=C or 1.0)


def _samples(name: str, seconds: float | None, store: Store) -> int:
    if seconds is None:
        return 1
    sfreq, n_times = store.layout.sfreq, len(store.times)
    if not (isinstance(seconds, Real) and 0.5 < seconds * sfreq < n_times + 0.5):
        raise MegjaxError(
            f"{name} is in seconds, from one sample ({1 / sfreq:g}) to the whole trial "
            f"({n_times / sfreq:g}), but is {seconds!r}."
        )
    return round(seconds * sfreq)


def _read_by_time(store: Store, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Trials as (times, trials, channels), and the unit that each channel is then in.

    Shifting and scaling a channel changes no score, and keeps squares of tesla within float32.
    """
    x = np.empty((len(store.times), len(rows), store.layout.shape[0]), np.float32)
    trials = (trial for chunk in read_in_chunks(store, rows) for trial in chunk)
    for i, trial in enumerate(trials):
        x[:, i] = trial.T
    x -= x[0, 0].copy()
    extent = np.maximum(x.max(axis=(0, 1)), -x.min(axis=(0, 1)))
    units = np.where(extent > 0, extent, 1)
    x /= units
    return x, units
