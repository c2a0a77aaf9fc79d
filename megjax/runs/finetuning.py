"""Adapting a group run to one subject."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from megjax import files, outputs
from megjax.errors import MegjaxError, check_choice, listing, recorded_warnings, warn, wrong_object
from megjax.files import PathLike
from megjax.ingest.stores import align_store, as_store_like, path_of
from megjax.inputs.splits import Split, restrict
from megjax.models.decoder import Decoder
from megjax.models.ensemble import members_of
from megjax.models.subjects import subject_use
from megjax.runs.run import Run, load_run
from megjax.runs.trainer import claim_run, train_into
from megjax.settings import check_overrides, override
from megjax.store import records
from megjax.store.reader import Store, is_store, open_store
from megjax.training.config import Config
from megjax.training.predictor import check_units
from megjax.training.spec import RunSpec, Tuning
from megjax.training.targets import split_with_target, stratified_by_target

_FIXED = ("train.ensemble", "train.task", "train.target")


def finetune(
    run: Run | PathLike,
    data: Any,
    out: PathLike | None = None,
    *,
    subject: str | None = None,
    weights: str = "all",
    embedding: str = "mean",
    overrides: Mapping[str, Any] | None = None,
    split: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Run:
    """Train a saved run further on one subject, which gives a new run.

    Parameters
    ----------
    run : Run | path
        The run to start from. It is left as it is.
    data : Store | path | Epochs
        A store or a view, or anything that `prepare` takes. That gets the run's preprocessing, and
        is kept as the store ``OUT.zarr``, or with the run if other data has that name.
    out : path | None, default None
        A new folder for the fine-tuned run. Without one it is temporary, and `Run.save` keeps it.
    subject : str | None, default None
        The subject to train on. It is needed where `data` has several, or names none.
    weights : "all" | "embedding", default "all"
        Which weights are trained: all, or only the subject's own, which are its embedding and its
        part of the subject layer.
    embedding : "mean" | "fresh", default "mean"
        Where a new subject's embedding starts: at the mean of the others, or at random. A known
        subject keeps its own.
    overrides : dict | None, default None
        Settings of the `train`, `augment` and `split` tables, by dotted key.
    split : dict | None, default None
        The trial numbers of each set, as in `train`. By default a known subject keeps the run's
        split, and 20% of a new subject's trials are a validation set.
    resume : bool, default False
        Go on from the last checkpoint in `out`, if there is one.
    overwrite : bool, default False
        Replace the run in `out` once the new one is complete, as in `train`.

    Returns
    -------
    Run
        A run that knows this one subject.

    Examples
    --------
    >>> options = {"subject": "new", "overrides": {"train.epochs": 2}}
    >>> megjax.finetune(run, epochs, "runs/new", **options).subjects
    ['new']
    """
    parent = load_run(run)
    output = claim_run(out, "finetuned", overwrite, resume, [parent.path, path_of(data)])
    check_overrides(overrides)
    if not isinstance(subject, str | None):
        raise wrong_object('subject to be a name, such as "01"', subject)
    parent.objective.require_predictions()
    check_tuning(parent.model, parent.scaler.shape, len(parent.subjects), weights, embedding)
    tables = ("train.", "augment.", "split.")
    if fixed := [key for key in overrides or () if not key.startswith(tables) or key in _FIXED]:
        raise MegjaxError(f"Fine-tuning keeps the run's model and scaling, so {fixed[0]} is fixed.")
    config = Config.parse(override(parent.config.tables() | {"split": {}}, overrides))
    store = as_store_like(data, parent.layout, subject)
    if subject is None and len(store.subjects) > 1:
        raise MegjaxError(f"Choose one of the subjects {listing(store.subjects)} with subject=.")
    subject = subject or store.subjects[0]
    check_choice("subject", subject, store.subjects)
    source = align_store(store, parent.layout)
    with recorded_warnings() as warned:
        if embedding == "fresh" and subject in parent.subjects:
            warn(f'embedding="fresh" has no effect, since subject {subject!r} keeps its own.')
        sets = _choose_split(parent, store, subject, config, split, overrides)
        check_units(parent.examples(source, sets["train"], "mean", parent.was_trained_on(store)))
    own = members_of(parent.model)[0] if config.has_own_model else None
    digest = files.digest([parent.header["config"], parent.history.to_numpy()])
    tuning = Tuning(parent.path, weights, embedding, digest)
    spec = RunSpec(config, source, sets, parent.objective, own, tuning, tuple(warned))
    if not (is_store(data) or out is None or jax.process_count() > 1):
        store = _kept_beside(store, output.path)
    return train_into(output, spec, store, own)


def _kept_beside(store: Store, run_path: Path) -> Store:
    path = run_path.with_name(f"{run_path.name}.zarr")
    if not path.exists():
        return records.copy_store(store, path)
    is_same = outputs.STORE.matches(path) and open_store(path).fingerprint() == store.fingerprint()
    return open_store(path) if is_same else store


def check_tuning(
    model: nn.Module, shape: tuple[int, int], n_subjects: int, weights: str, embedding: str
) -> None:
    check_choice("value of weights", weights, ("all", "embedding"))
    check_choice("value of embedding", embedding, ("mean", "fresh"))
    members = members_of(model)
    has_embedding = any(getattr(member, "embedding", 0) for member in members)
    if weights == "embedding" and not all(
        isinstance(member, Decoder) and (member.embedding or member.subject_layer)
        for member in members
    ):
        raise MegjaxError(
            'The model has no embedding or subject layer to train. Use weights="all".'
        )
    if embedding == "fresh" and not has_embedding:
        warn('embedding="fresh" has no effect, since the model has no embedding.')
    use = subject_use(model, shape, n_subjects)
    if use.matters and not (use.allows_unseen and all(isinstance(one, Decoder) for one in members)):
        raise MegjaxError(
            "A module that uses `subject` can be fine-tuned only as a Decoder, with its embedding "
            "or its subject layer."
        )


def _choose_split(
    parent: Run,
    store: Store,
    subject: str,
    config: Config,
    given: Mapping[str, Any] | None,
    overrides: Mapping[str, Any] | None,
) -> Split:
    trials = stratified_by_target(store.trials, config.train)
    own_rows = np.flatnonzero(trials["subject"] == subject)
    is_resplit = any(key.startswith("split.") for key in overrides or ())
    kept = restrict(parent.split_in(store), own_rows)
    if given is None and len(kept.get("train", ())) and not is_resplit:
        given = kept
    only = config.split.only | {"subject": [subject]}
    sets = split_with_target(trials, config.split.model_copy(update={"only": only}), given)
    everything = np.concatenate(list(sets.values()))
    if not np.isin(everything, own_rows).all():
        raise MegjaxError(f"The split holds trials of other subjects than {subject!r}.")
    parent.objective.encode(
        store.trials.iloc[everything]
    )  # Refuses a class that the run does not know.
    held_out = np.setdiff1d(everything, sets["train"])
    if parent.would_inflate(store, held_out):
        warn("The first run was trained on trials that are held out here, so scores are inflated.")
    return sets
