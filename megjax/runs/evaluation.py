"""Scoring a saved run again, on its own store or on another."""

from typing import Any

import numpy as np

from megjax import devices
from megjax.errors import MegjaxError, listing, warn
from megjax.files import PathLike
from megjax.ingest.stores import align_store, as_store_like
from megjax.inputs.splits import Split
from megjax.runs import overlap
from megjax.runs.run import Run, load_run
from megjax.runs.scoring import score_split
from megjax.store.reader import Store, TrialSource, is_store
from megjax.store.records import whole_identity
from megjax.store.views import View
from megjax.training.predictor import Unseen, check_units, check_unseen
from megjax.training.targets import has_target, stratified_by_target, warn_of_lacking


def evaluate(
    run: Run | PathLike,
    store: Any = None,
    *,
    subject: str | None = None,
    unseen: Unseen = "error",
) -> dict[str, Any]:
    """Score a run again, on its own held-out trials or on another store.

    Parameters
    ----------
    run : Run | path
        The trained run.
    store : Store | path | Epochs | None, default None
        A store, a view, or anything that `prepare` takes, which gets the run's preprocessing. By
        default it is the store or the view that the run was trained on.

        Trials of the run's held-out sets are scored under those sets' names, and its training
        trials never are. Trials that its own store or view did not hold are scored as "added", or
        as "test" if there are only such trials.
    subject : str | None, default None
        Whose recordings these are. A store names its subjects itself.
    unseen : "error" | "mean" | "adapt", default "error"
        What to do with a subject in those new trials that the run does not know, as in
        `Run.predict`.

    Returns
    -------
    dict
        The scores of each set, in the form of `Run.metrics`.

    Examples
    --------
    >>> sorted(megjax.evaluate(run))
    ['test', 'validation']
    """
    run = load_run(run)
    check_unseen(unseen)
    is_prepared = store is None or is_store(store)
    if subject is not None and is_prepared:
        raise MegjaxError("subject is for recordings. Of a store, use store.select(subjects=...).")
    store = run.find_store() if store is None else as_store_like(store, run.layout, subject)
    if store is None:
        warn("The run's store has moved or changed, so these are the scores saved with the run.")
        return run.metrics
    source, is_own = align_store(store, run.layout), run.was_trained_on(store)
    if not (is_prepared or is_own):
        source = _without_guessed_subjects(run, store, source, unseen)
    mesh, sets = devices.make_mesh(), run.split_in(store)
    scored = score_split(run, source, sets, mesh)
    if len(new := _new_trials(run, store, sets)):
        check_units(run.examples(source, new, unseen, is_own))
        if run.has_learned(store)[new].any() or _holds_copies(run, store, source, new):
            warn(f"{store.path} holds trials that the run was trained on, so scores are inflated.")
        scored |= score_split(run, source, {"added" if sets else "test": new}, mesh, unseen, is_own)
    if not scored and store.fingerprint() != run.header["store"]["fingerprint"]:
        raise MegjaxError("None of these trials can be scored, since the run was trained on them.")
    metrics = {name: part.metrics() for name, part in scored.items()}
    if "validation" in metrics and "optimistic" in run.metrics.get("validation", {}):
        metrics["validation"]["optimistic"] = run.metrics["validation"]["optimistic"]
    return metrics


def _without_guessed_subjects(
    run: Run, store: Store, source: TrialSource, unseen: Unseen
) -> TrialSource:
    """Recordings that name no subject are "01" and so on, and must not pass for the run's own."""
    if {entry["report"]["subject_from"] for entry in store.entries} - {"default", "list position"}:
        return source
    if len(run.subjects) == len(store.subjects) == 1 and unseen == "error":
        names = run.subjects[0]
    elif unseen != "error":
        names = "new " + source.trials["subject"]
    else:
        raise MegjaxError(
            f"The run was trained on {listing(run.subjects)}. Say whose trials these are with "
            'subject= or a dict by subject, or take them for new subjects with unseen="adapt".'
        )
    return View(source.layout, source.trials.assign(subject=names), source.read)


def _new_trials(run: Run, store: Store, sets: Split) -> np.ndarray:
    """The trials outside the run's sets that are to be scored."""
    record, train = run.header["store"], run.config.train
    is_new = ~overlap.was_offered(record, store) if sets else np.ones(len(store), bool)
    if (is_near := is_new & overlap.touches(record, run.split, store)).any():
        warn(f"{is_near.sum()} windows overlap those of the run's own sets, and are left out.")
        is_new &= ~is_near
    if not is_new.any():
        return np.flatnonzero(is_new)
    if (is_lacking := is_new & ~has_target(store.trials, train)).any():
        if (is_lacking == is_new).all():
            raise MegjaxError(f"No new trial of {store.path} has a value in train.target.")
        warn_of_lacking(int(is_lacking.sum()))
        is_new &= ~is_lacking
    if sets and train.task == "classification" and run.objective.predicts:
        # A view may have left classes out on purpose. In later recordings they are a mistake.
        is_old = store.rows < whole_identity(record)["n_trials"]
        labels = stratified_by_target(store.trials, train)["label"].astype(str)
        if (is_other := is_new & is_old & ~labels.isin(map(str, run.classes)).to_numpy()).any():
            names = listing(labels[is_other].unique())
            warn(f"{is_other.sum()} trials of {names} are left out: the run has no such class.")
            is_new &= ~is_other
    return np.flatnonzero(is_new)


def _holds_copies(run: Run, store: Store, source: TrialSource, rows: np.ndarray) -> bool:
    """Whether another store repeats training trials, as one that was made of some of them would."""
    if run.was_trained_on(store) or (own := run.find_store()) is None:
        return False
    return overlap.has_copies(align_store(own, run.layout), run.split["train"], source, rows)
