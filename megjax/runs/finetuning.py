"""Adapting a group run to one subject."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from megjax import files
from megjax.errors import MegjaxError, check_choice, listing, recorded_warnings, warn
from megjax.files import PathLike
from megjax.ingest.conform import align_store
from megjax.ingest.prepare import prepare_like
from megjax.inputs.scaling import Scaler, fit_scaler
from megjax.inputs.splits import Split, check_split, make_split
from megjax.models.calling import uses_subject
from megjax.models.decoder import UNSEEN
from megjax.models.registry import build_model
from megjax.runs.plan import Outline, Plan
from megjax.runs.run import Run, load_run
from megjax.runs.trainer import Job, train_jobs
from megjax.settings import override
from megjax.store.reader import Store, TrialSource, is_store, open_store
from megjax.training.config import Config, TrainSettings


def finetune(
    run: Run | PathLike,
    data: Any,
    out: PathLike,
    *,
    subject: str | None = None,
    weights: str = "all",
    embedding: str = "mean",
    overrides: Mapping[str, Any] | None = None,
    split: Mapping[str, Any] | None = None,
    resume: bool = False,
) -> Run:
    """Train a saved run further on one subject, and save the result as a new run.

    Parameters
    ----------
    run : Run | path
    data : Store | path | Epochs
        A store, or anything that `prepare` takes. That gets the run's preprocessing, and is kept
        as a store beside `out`.
    out : path
    subject : str | None
        Needed where `data` has several, or names none.
    weights : "all" | "embedding"
    embedding : "mean" | "fresh"
        Where a new subject's embedding starts. A known subject keeps its own.
    overrides : dict | None
        Keys of the `train` and `split` tables.
    split : dict | None
        Trial numbers by set, as in `train`. By default a known subject keeps the run's split,
        and a fifth of a new one's trials validate.
    resume : bool
    """
    parent = load_run(run)
    path = files.absolute(out) if resume else files.new_path(out)
    parent.require_classifier()
    check_tuning(parent.model, weights, embedding)
    if fixed := [key for key in overrides or () if not key.startswith(("train.", "split."))]:
        raise MegjaxError(f"Fine-tuning keeps the run's model and scaling, so {fixed[0]} is fixed.")
    config = Config.parse(override(parent.config.tables() | {"split": {}}, overrides))
    if is_store(data):
        store = open_store(data)
    else:
        beside = path.with_name(f"{path.name}.zarr")
        if not (resume and beside.exists()):
            prepare_like(data, beside, parent.layout, subject)
        store = open_store(beside)
    if subject is None and len(store.subjects) > 1:
        raise MegjaxError(f"Choose one of the subjects {listing(store.subjects)} with subject=.")
    subject = subject or store.subjects[0]
    check_choice("subject", subject, store.subjects)

    source = align_store(store, parent.layout)
    with recorded_warnings() as warned:
        sets = _choose_split(parent, store, subject, config, split, overrides)
        parent.check_units(source, sets["train"], parent.examples(source, sets["train"]).subject)
    model = (
        parent.model
        if parent.header["own_model"]
        else build_model(config.model, len(parent.classes), 1, parent.sfreq)
    )
    notes = {
        "own_model": parent.header["own_model"],
        "warnings": warned,
        "finetuned": {
            "from": str(parent.path),
            "first_run": files.digest([parent.header["config"], parent.history.to_numpy()]),
            "weights": weights,
            "embedding": embedding,
        },
    }
    planner = partial(plan_tuning, parent, weights, embedding)
    train_jobs([Job(path, store, Outline(config, source, sets, model), planner, notes)])
    return load_run(path, model if parent.header["own_model"] else None)


def check_tuning(model: Any, weights: str, embedding: str) -> None:
    check_choice("value of weights", weights, ("all", "embedding"))
    check_choice("value of embedding", embedding, ("mean", "fresh"))
    has_embedding = bool(getattr(model, "embedding", 0))
    if weights == "embedding" and not has_embedding:
        raise MegjaxError('The model has no embedding to train. Use weights="all".')
    if uses_subject(model) and not has_embedding:
        raise MegjaxError("A module that takes `subject` can be fine-tuned only as a Decoder.")


def _choose_split(
    parent: Run,
    store: Store,
    subject: str,
    config: Config,
    given: Mapping[str, Any] | None,
    overrides: Mapping[str, Any] | None,
) -> Split:
    trials, is_own = store.trials, parent.was_trained_on(store)
    own_rows = np.flatnonzero(trials["subject"] == subject)
    is_resplit = any(key.startswith("split.") for key in overrides or ())
    if given is None and is_own and subject in parent.subjects and not is_resplit:
        given = restrict(parent.split, own_rows)
    if given is None:
        only = config.split.only | {"subject": [subject]}
        sets = make_split(trials, config.split.model_copy(update={"only": only}))
    else:
        sets = check_split(trials, given)
    everything = np.concatenate(list(sets.values()))
    if not np.isin(everything, own_rows).all():
        raise MegjaxError(f"The split holds trials of other subjects than {subject!r}.")
    parent.examples(store, everything)  # Refuses a class that the run does not know.
    held_out = np.setdiff1d(everything, sets["train"])
    shared = set(store.digests(held_out)) & set(parent.header["store"]["trained_digests"])
    if np.isin(held_out, parent.split["train"]).any() if is_own else shared:
        warn("The first run was trained on trials that are held out here, so scores are inflated.")
    return sets


def restrict(split: Split, rows: np.ndarray) -> Split:
    """The split's sets within `rows`, without the held-out ones that this empties."""
    parts = {name: part[np.isin(part, rows)] for name, part in split.items()}
    return {name: part for name, part in parts.items() if len(part) or name == "train"}


def outline_tuning(parent: Outline, settings: TrainSettings, split: Split) -> Outline:
    """The outline of tuning a run that is itself only outlined."""
    config, source = parent.config.model_copy(update={"train": settings}), parent.source
    sfreq = source.layout.sfreq / config.scale.decimate
    model = build_model(config.model, len(parent.classes), 1, sfreq)
    return Outline(config, source, check_split(source.trials, split), model)


def plan_tuning(
    parent: Run, weights: str, embedding: str, outline: Outline, scaler: Scaler | None
) -> Plan:
    """The new run knows one subject, so that all subjects' runs have one shape."""
    (subject,), config = outline.subjects, outline.config
    index = parent.subjects.index(subject) if subject in parent.subjects else UNSEEN
    params = dict(parent.variables["params"])
    if "embedding" in params:
        table = params["embedding"]
        fresh = np.random.default_rng(config.train.seed).standard_normal(table.shape[1], np.float32)
        start = table[index] if index != UNSEEN else table.mean(0) if embedding == "mean" else fresh
        params["embedding"] = start[None]
    scaler = scaler or _subject_scaler(parent, index, outline.source, outline.split["train"])
    predictor = parent.predictor(
        model=outline.model,
        variables=parent.variables | {"params": params},
        scaler=scaler,
        subjects=[subject],
        batch_size=config.train.batch_size,
    )
    frozen = [name for name in params if name != "embedding"] if weights == "embedding" else []
    if config.model.get("encoder") == "frozen" and weights == "all":
        frozen = ["encoder"]
    return Plan(
        config,
        outline.source,
        outline.split,
        predictor,
        tuple(frozen),
        keeps_statistics=weights == "embedding",
        inherited=tuple(parent.header["store"]["trained_digests"]),
    )


def _subject_scaler(parent: Run, index: int, source: TrialSource, rows: np.ndarray) -> Scaler:
    if index == UNSEEN and parent.config.scale.per_subject:
        return fit_scaler(parent.config.scale, source, rows, np.zeros(len(rows), int), 1)
    own = jax.tree.map(lambda array: array[[index, index]], replace(parent.scaler, pooling=None))
    return replace(own, pooling=parent.scaler.pooling)
