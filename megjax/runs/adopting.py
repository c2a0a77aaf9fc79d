"""A run for a model that was fitted in memory, so that every analysis of runs can take it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from megjax import devices, outputs
from megjax.errors import MegjaxError
from megjax.runs.run import Run, load_run
from megjax.runs.writer import create_run, finish_run
from megjax.store.layout import shared_info
from megjax.store.reader import open_store
from megjax.store.writer import Recording, creating
from megjax.training.predictor import Predictor
from megjax.training.spec import RunSpec


def as_run(spec: RunSpec, fitted: Predictor, name: str) -> Run:
    """A temporary run. Its store holds the trials by subject, with their first place as `row`."""
    if (mesh := devices.make_mesh()).is_multi_process:
        raise MegjaxError("An estimator cannot become a run in a cluster. Use megjax.train there.")
    output = outputs.claim(None, outputs.RUN, name=name)
    trials, info = spec.source.trials, spec.source.layout.info
    layout = replace(spec.source.layout, info=shared_info(info, info["sfreq"]))
    subjects = dict.fromkeys([*fitted.subjects, *trials["subject"]])
    rows = {subject: np.flatnonzero(trials["subject"] == subject) for subject in subjects}
    temporary = outputs.claim(None, outputs.STORE, name="trials.zarr")
    with creating(temporary.path, layout) as writer:
        entries = []
        for subject, own in rows.items():
            table = trials.iloc[own].drop(columns=["subject", "session"]).assign(row=own)
            labels, values = table.pop("label").tolist(), spec.source.read(own)
            entries.append(writer.add(Recording(subject, "1", values, labels, table)))
        writer.commit(entries)
    store, places = open_store(temporary.path), pd.Index(np.concatenate(list(rows.values())))
    split = {name: np.sort(places.get_indexer(part)) for name, part in spec.split.items()}
    spec = replace(spec, source=store, split=split)
    create_run(output.path, spec, replace(fitted, layout=layout), store, None, [*spec.warnings])
    finish_run(output.path, spec, fitted, mesh)
    return load_run(output.path, spec.own_model)
