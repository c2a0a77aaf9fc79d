"""Everything that is settled, and checked, before the first step of training."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, warn
from megjax.inputs.confounds import warn_of_confounds, warn_of_one_class
from megjax.inputs.scaling import Scaler, fit_scaler
from megjax.inputs.splits import Split, check_split, make_split
from megjax.models.calling import initialize, output_shape, uses_subject
from megjax.models.registry import build_model, resolve_fields
from megjax.models.static import as_static, describe_fields
from megjax.runs.run import load_run
from megjax.store.classes import Label, sorted_labels
from megjax.store.reader import Store, TrialSource
from megjax.training.config import Config
from megjax.training.feed import Examples
from megjax.training.predictor import Predictor

# A model that fits statistics of its own, such as PCA of its features, holds this many trials'.
_MOST_FOR_CONSTANTS = 2000


@dataclass(frozen=True)
class Outline:
    """The checked choices of a run. Making one reads no trial, so faults show at once."""

    config: Config
    source: TrialSource
    split: Split
    model: nn.Module

    @property
    def training(self) -> pd.DataFrame:
        return self.source.trials.iloc[self.split["train"]]

    @property
    def classes(self) -> list[Label]:
        return sorted_labels(self.training["label"].tolist())

    @property
    def subjects(self) -> list[str]:
        return list(self.training["subject"].unique())


@dataclass(frozen=True)
class Plan:
    """A run's starting point: `start` holds the fitted scaler and the initial weights."""

    config: Config
    source: TrialSource
    split: Split
    start: Predictor
    frozen: tuple[str, ...] = ()
    keeps_statistics: bool = False
    # The digests of the recordings that the initial weights were trained on.
    inherited: tuple[str, ...] = ()

    def training_examples(self) -> Examples:
        examples = self.start.examples(self.source, self.split["train"])
        wanted = self.config.train.class_weights
        if wanted == "balanced":
            counts = np.bincount(examples.label)
            weights = counts.sum() / (np.count_nonzero(counts) * np.maximum(counts, 1))
        else:
            weights = np.array([(wanted or {}).get(str(name), 1.0) for name in self.start.classes])
        return examples._replace(weight=weights[examples.label].astype(np.float32))


def outline(
    source: TrialSource,
    config: Config,
    sets: Mapping[str, Any] | None = None,
    model: nn.Module | None = None,
) -> Outline:
    trials = source.trials
    split = make_split(trials, config.split) if sets is None else check_split(trials, sets)
    training = trials.iloc[split["train"]]
    held_out = trials.iloc[np.concatenate(list(split.values()))]
    unseen = sorted(set(held_out["subject"]) - set(training["subject"]))
    classes = sorted_labels(training["label"].tolist())
    if isinstance(config.train.class_weights, dict):
        for name in config.train.class_weights:
            check_choice("class in train.class_weights", name, [str(label) for label in classes])

    # A held-out subject has no scaler of its own, so then all subjects share one.
    per_subject = not unseen if config.scale.per_subject is None else config.scale.per_subject
    scale = config.scale.model_copy(update={"per_subject": per_subject})
    fields: dict[str, Any]
    if model is None:
        fields = resolve_fields(config.model)
    else:
        model = as_static(model)
        fields = {"name": type(model).__qualname__, "fields": describe_fields(model)}
    config = config.model_copy(update={"scale": scale, "model": fields})
    model = model or build_model(
        fields,
        n_classes=len(classes),
        n_subjects=training["subject"].nunique(),
        sfreq=source.layout.sfreq / scale.decimate,
    )
    if (fields.get("encoder") in ("frozen", "unfrozen")) != bool(fields.get("encoder_run")):
        raise MegjaxError(
            'model.encoder = "frozen" or "unfrozen" and model.encoder_run, a trained '
            "time-autoencoder, go together."
        )
    _check_output(model, scale.shape(source.layout), len(classes))

    if unseen and (uses_subject(model) or per_subject):
        warn(
            "Held-out subjects have no training trials, so they are decoded with the mean "
            "embedding and the pooled scaler."
        )
    warn_of_confounds(trials, split)
    # A fold that is given may well test one class, since its scores are pooled with the others'.
    whole = [name for name in split if name == "validation" or sets is None]
    warn_of_one_class(trials, {name: split[name] for name in whole})
    return Outline(config, source, split, model)


def _check_output(model: nn.Module, shape: tuple[int, int], n_classes: int) -> None:
    expected = shape if getattr(model, "reconstructs", False) else (n_classes,)
    if (found := output_shape(model, shape)) != expected:
        raise MegjaxError(
            f"The model must return {expected} for a trial of {shape} and {n_classes} classes, "
            f"but returns {found}."
        )


def make_plan(outline: Outline, scaler: Scaler | None = None) -> Plan:
    """Fit the scaler, unless a resumed run brings its own, and draw the initial weights."""
    config, source, rows = outline.config, outline.source, outline.split["train"]
    pretrained = _pretrained_encoder(outline)
    subject = pd.Index(outline.subjects).get_indexer(outline.training["subject"])
    scaler = scaler or fit_scaler(config.scale, source, rows, subject, len(outline.subjects))
    key = jax.random.fold_in(jax.random.key(config.train.seed), 0)
    start = Predictor(
        model=outline.model,
        variables={},
        scaler=scaler,
        layout=source.layout,
        classes=outline.classes,
        subjects=outline.subjects,
        batch_size=config.train.batch_size,
    )
    variables = initialize(outline.model, key, scaler.shape)
    if pretrained is not None:
        variables = {name: tree | pretrained.get(name, {}) for name, tree in variables.items()}
    if hasattr(outline.model, "fit_constants"):
        some = np.unique(np.linspace(0, len(rows) - 1, _MOST_FOR_CONSTANTS).astype(int))
        parts = np.array_split(some, math.ceil(len(some) / config.train.batch_size))
        batches = (scaler(source.read(rows[part]), subject[part]) for part in parts)
        variables = outline.model.fit_constants(variables, batches)
    frozen = ("encoder",) if config.model.get("encoder") == "frozen" else ()
    return Plan(config, source, outline.split, replace(start, variables=variables), frozen)


def _pretrained_encoder(outline: Outline) -> dict[str, Any] | None:
    if not (folder := outline.config.model.get("encoder_run")):
        return None
    run = load_run(folder)
    if run.is_classifier:
        raise MegjaxError(
            f"model.encoder_run must be a run of time-autoencoder, and {folder} is not."
        )
    return {name: {"encoder": tree["encoder"]} for name, tree in run.variables.items()}


def warn_of_encoders_trials(outline: Outline, store: Store) -> None:
    if not (folder := outline.config.model.get("encoder_run")):
        return
    run = load_run(folder)
    held_out = [rows for name, rows in outline.split.items() if name != "train"]
    if run.was_trained_on(store) and any(np.isin(r, run.split["train"]).any() for r in held_out):
        warn("The encoder was trained on trials that are held out here. Give both the same split.")
