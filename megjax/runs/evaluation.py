"""Scoring a saved run again, on its own store or on another."""

from typing import Any

import numpy as np

from megjax import devices
from megjax.errors import warn
from megjax.files import PathLike
from megjax.ingest.conform import align_store
from megjax.runs.run import Run, load_run
from megjax.store.reader import Store, open_store
from megjax.training.predictor import Unseen
from megjax.training.scoring import score_split


def evaluate(
    run: Run | PathLike, store: Store | PathLike | None = None, *, unseen: Unseen = "error"
) -> dict[str, Any]:
    """Score a run.

    Parameters
    ----------
    run : Run | path
    store : Store | path | None
        On the run's own store, the default, its held-out sets are scored, and any trials added
        since as "added". All trials of another store are scored, as "test".
    unseen : "error" | "mean"
        As in `Run.predict`.

    Returns
    -------
    dict
        Scores by set, in the form of `Run.metrics`.
    """
    run = load_run(run)
    store = run.find_store() if store is None else open_store(store)
    if store is None:
        warn("The run's store has moved or changed, so these are the scores saved with the run.")
        return run.metrics
    source = align_store(store, run.layout)
    if run.was_trained_on(store):
        split, name, first_new = dict(run.split), "added", run.header["store"]["n_trials"]
    else:
        split, name, first_new = {}, "test", 0
    if len(new := np.arange(first_new, len(store))):
        split[name] = new
        run.check_units(source, new, run.examples(source, new, unseen).subject)
        if set(store.digests(new)) & set(run.header["store"]["trained_digests"]):
            warn(
                f"{store.path} holds recordings that the run was trained on, so scores are "
                "inflated."
            )
    scored = score_split(run, source, split, devices.make_mesh())
    return {name: part.metrics() for name, part in scored.items()}
