"""Scoring a saved run again, on its own store or on another."""

from typing import Any

import numpy as np

from megjax import devices
from megjax.errors import MegjaxError, warn
from megjax.files import PathLike
from megjax.ingest.conform import align_store
from megjax.runs.run import Run, load_run
from megjax.runs.scoring import score_split
from megjax.store.reader import Store, open_store
from megjax.training.predictor import Unseen, check_units
from megjax.training.targets import has_target, warn_of_lacking


def evaluate(
    run: Run | PathLike, store: Store | PathLike | None = None, *, unseen: Unseen = "error"
) -> dict[str, Any]:
    """Score a run again, on its own held-out trials or on another store.

    Parameters
    ----------
    run : Run | path
        The trained run.
    store : Store | path | None, default None
        On the run's own store, the default, its held-out sets are scored, and any trials added
        since as "added". All trials of another store are scored, as "test".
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
    store = run.find_store() if store is None else open_store(store)
    if store is None:
        warn("The run's store has moved or changed, so these are the scores saved with the run.")
        return run.metrics
    source, is_own = align_store(store, run.layout), run.was_trained_on(store)
    mesh, first_new = devices.make_mesh(), run.header["store"]["n_trials"] if is_own else 0
    scored = score_split(run, source, run.split, mesh) if is_own else {}
    if len(new := np.arange(first_new, len(store))):
        if not (is_known := has_target(store.trials.iloc[new], run.config.train)).all():
            if not is_known.any():
                raise MegjaxError(f"No new trial of {store.path} has a value in train.target.")
            warn_of_lacking(int((~is_known).sum()))
            new = new[is_known]
        check_units(run.examples(source, new, unseen, is_own))
        if set(store.digests(new)) & set(run.header["store"]["trained_digests"]):
            warn(
                f"{store.path} holds recordings that the run was trained on, so scores "
                "are inflated."
            )
        scored |= score_split(
            run, source, {"added" if is_own else "test": new}, mesh, unseen, is_own
        )
    metrics = {name: part.metrics() for name, part in scored.items()}
    if is_own and "optimistic" in run.metrics.get("validation", {}):
        metrics["validation"]["optimistic"] = run.metrics["validation"]["optimistic"]
    return metrics
