"""Everything about a run that is settled, and checked, before any trial is read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from megjax.errors import MegjaxError, listing, recorded_warnings, warn, wrong_object
from megjax.inputs.confounds import warn_of_confounds, warn_of_one_class
from megjax.inputs.leaks import warn_of_continuous_labels, warn_of_leaks
from megjax.inputs.splits import Split, SplitSettings, make_split
from megjax.memory import host_free_bytes
from megjax.models.calling import abstract_init
from megjax.models.ensemble import Ensemble, members_of, with_copies
from megjax.models.registry import build_model, resolve_fields, with_usable_candidates
from megjax.models.static import as_static, describe_fields
from megjax.models.subjects import subject_use, with_subjects
from megjax.settings import merge
from megjax.store.reader import TrialSource
from megjax.store.views import View
from megjax.training.applicability import warn_of_idle_settings
from megjax.training.config import Config
from megjax.training.objectives import Objective, objective_type
from megjax.training.targets import split_with_target, stratified_by_target

# Training holds each weight with its gradient, two moments and the best so far, and on the host.
_BYTES_FOR_A_WEIGHT = 4 * 6
# Copies of one network differ in their seed by this prime, which keeps them from a study's seeds.
_SEED_STRIDE = 1_000_003


class Tuning(NamedTuple):
    """The run that a fine-tuned one starts from, and the arguments of `megjax.finetune`."""

    parent: Path
    weights: str
    embedding: str
    # Identifies the parent, where it is not one of the same study.
    digest: str | None = None

    def record(self) -> dict[str, str]:
        """The entry in the run's header."""
        entry = {"from": str(self.parent), "weights": self.weights, "embedding": self.embedding}
        return entry | ({"first_run": self.digest} if self.digest else {})


@dataclass(frozen=True)
class RunSpec:
    """What is to be fitted, on which trials, and how."""

    config: Config
    source: TrialSource
    split: Split
    objective: Objective
    own_model: nn.Module | None = None
    tuning: Tuning | None = None
    warnings: tuple[str, ...] = ()
    # Whether the sets were handed in, and so owe nothing to the config's `split` table.
    is_split_given: bool = True
    # In a refit, the weights that validation gave the candidates. Those with 0 are left out.
    chosen: Mapping[str, float] | None = None
    # The devices that will fit it. Their processes share the reading.
    mesh: Mesh | None = None

    @cached_property
    def training(self) -> pd.DataFrame:
        return self.source.trials.iloc[self.split["train"]]

    @property
    def subjects(self) -> list[str]:
        return list(self.training["subject"].unique())

    @property
    def trial_shape(self) -> tuple[int, int]:
        return self.config.scale.shape(self.source.layout)

    @cached_property
    def model(self) -> nn.Module:
        sizes = len(self.objective.names), len(self.subjects), self.source.layout.sfreq
        return assemble(self.config, *sizes, self.own_model, self.tuning is not None, self.chosen)

    @property
    def must_choose(self) -> bool:
        """Whether validation trials have to weigh several candidates."""
        is_settled = self.chosen is not None or self.tuning is not None
        return len(self.config.model.get("candidates", ())) > 1 and not is_settled

    def member_configs(self, model: nn.Module) -> list[Config]:
        """The config of each of the model's members, with its own seed."""
        if not isinstance(model, Ensemble):
            return [self.config]
        configs = []
        for i, name in enumerate(model.names):
            config = candidate_config(self.config, name)
            seed = config.train.seed + _SEED_STRIDE * model.names[:i].count(name)
            configs.append(config.with_train(seed=seed % 2**31))
        return configs

    def first_fit(self) -> Self:
        """The spec itself, or one with a validation set if it must choose and has none."""
        if not self.must_choose or "validation" in self.split:
            return self
        try:
            settings = SplitSettings(seed=self.config.split.seed)
            trials = stratified_by_target(self.source.trials, self.config.train)
            inner = make_split(trials, settings, within=self.split["train"])
        except MegjaxError:  # There are too few trials to hold any out.
            return self
        return replace(self, split=self.split | inner, config=self.config.with_train(refit=True))

    def for_refit(self) -> Self | None:
        """The spec that trains on the validation trials too, if the config asks for that."""
        if not (self.config.train.refit and "validation" in self.split):
            return None
        sets = dict(self.split)
        sets["train"] = np.union1d(sets["train"], sets.pop("validation"))
        return replace(self, split=sets)


def candidate_config(config: Config, name: str) -> Config:
    """A candidate's own tables over the shared ones. Any other member has the shared ones."""
    if (own := config.model.get("candidates", {}).get(name)) is None:
        return config
    return Config.parse(merge(config.tables() | {"model": {}}, own))


def assemble(
    config: Config,
    n_classes: int,
    n_subjects: int,
    sfreq: float,
    own: nn.Module | None = None,
    is_tuned: bool = False,
    chosen: Mapping[str, float] | None = None,
) -> nn.Module:
    """The module of a run whose store is sampled at `sfreq`."""
    model = own or build_model(config.model, n_classes, n_subjects, sfreq / config.scale.decimate)
    model = with_copies(model, config.model["name"], config.train.ensemble)
    if chosen and isinstance(model, Ensemble):
        model = model.only(chosen)
    return with_subjects(model, 1) if is_tuned else model


def specify(
    source: TrialSource,
    config: Config,
    sets: Mapping[str, Any] | None = None,
    model: nn.Module | None = None,
) -> RunSpec:
    """Resolve and check a config. `sets` and `model` replace its split and its model."""
    trials, is_regression = (
        stratified_by_target(source.trials, config.train),
        config.train.task == "regression",
    )
    with recorded_warnings() as warned:
        if not is_regression:
            warn_of_continuous_labels(trials)
        split = split_with_target(trials, config.split, sets)
        training = source.trials.iloc[split["train"]]
        used = trials.iloc[np.concatenate([*split.values()])]
        unseen = sorted(set(used["subject"]) - set(training["subject"]))
        own = None if model is None else as_static(check_module(model))
        config = _resolve(config, source, own, has_unseen=bool(unseen))
        kind = objective_type(assemble(config, 2, 1, source.layout.sfreq, own), config.train)
        spec = RunSpec(config, source, split, kind.for_trials(training, config.train), own)
        spec.objective.trial_weights(spec.objective.encode(training), config.train.class_weights)
        _check_model(spec)
        _check_subjects(spec, unseen)
        warn_of_idle_settings(
            config, spec.member_configs(spec.model), spec.model, "validation" in split
        )
        warn_of_confounds(trials, split, "target" if is_regression else "label")
        if not is_regression:
            warn_of_leaks(View(source.layout, trials, source.read), split)
            # A given fold may well test one class, since its scores are pooled with the others'.
            whole = [name for name in split if name == "validation" or sets is None]
            warn_of_one_class(trials, {name: split[name] for name in whole})
    return replace(spec, warnings=tuple(warned), is_split_given=sets is not None)


def check_module(model: Any) -> nn.Module:
    if not isinstance(model, nn.Module):
        advice = "Give a built-in model's name as the config."
        raise wrong_object("model= to be an instance of a flax.linen.Module", model, advice)
    return model


def _resolve(
    config: Config, source: TrialSource, own: nn.Module | None, has_unseen: bool
) -> Config:
    """The config with every default that depends on the model or the split filled in."""
    scale = config.scale
    if scale.per_subject is None:
        # A held-out subject that is not adapted to has no scaler, so then all subjects share one.
        is_apart = not has_unseen or scale.unseen == "adapt" or scale.per_recording
        scale = scale.model_copy(update={"per_subject": is_apart})
    if own is None:
        sfreq, shape = source.layout.sfreq / scale.decimate, scale.shape(source.layout)
        fields = with_usable_candidates(resolve_fields(config.model), shape, sfreq)
    else:
        if config.model:
            warn(
                "The config's `model` table does not apply, since your own module takes its place."
            )
        fields = {"name": type(own).__qualname__, "fields": describe_fields(own)}
    if (fields.get("encoder") in ("frozen", "unfrozen")) != bool(fields.get("encoder_run")):
        raise MegjaxError(
            'model.encoder = "frozen" or "unfrozen" and model.encoder_run, a trained '
            "time-autoencoder, go together."
        )
    if config.train.task == "regression" and config.train.monitor == "accuracy":
        config = config.with_train(monitor="loss")
    return config.model_copy(update={"scale": scale, "model": fields})


def _check_model(spec: RunSpec) -> None:
    shape, objective = spec.trial_shape, spec.objective
    if spec.config.train.ensemble > 1 and not objective.predicts:
        raise MegjaxError("train.ensemble averages predictions, and an autoencoder makes none.")
    if spec.config.train.task == "regression" and not objective.predicts:
        raise MegjaxError(
            'An autoencoder rebuilds its input, so it cannot have train.task = "regression".'
        )
    averages = any(own.augment.average > 1 for own in spec.member_configs(spec.model))
    if averages and spec.config.train.task == "regression":
        raise MegjaxError("augment.average averages trials of one class, and regression has none.")
    n_weights, expected = 0, objective.output_shape(shape)
    for member in members_of(spec.model):
        output, variables = abstract_init(member, shape)
        n_weights += sum(leaf.size for leaf in jax.tree.leaves(variables))
        if (found := getattr(output, "shape", ())[1:]) != expected:
            raise MegjaxError(
                f"The model must return {expected} for a trial of {shape} and "
                f"{len(objective.names)} classes or targets, but returns {found}."
            )
    if (needed := _BYTES_FOR_A_WEIGHT * n_weights) > (room := host_free_bytes()):
        sizes = [key for key, value in spec.config.model.items() if np.max(_counts(value)) > 100]
        raise MegjaxError(
            f"The model has {n_weights:,} weights, and training it needs {needed / 2**30:,.0f} GiB "
            f"where {room / 2**30:.1f} are free. Lower "
            f"{' or '.join(f'model.{key}' for key in sizes) or 'scale.n_times'}."
        )


def _counts(value: Any) -> list[int]:
    values = value if isinstance(value, list | tuple) else [value]
    return [0, *(item for item in values if isinstance(item, int))]


def _check_subjects(spec: RunSpec, unseen: list[str]) -> None:
    use, scale = subject_use(spec.model, spec.trial_shape, len(spec.subjects)), spec.config.scale
    if getattr(spec.own_model, "embedding", 0) and unseen:
        n_rows = getattr(spec.own_model, "n_subjects", 0)
        if n_rows > len(spec.subjects):
            warn(
                f"The mean embedding of held-out subjects includes untrained rows, since "
                f"n_subjects is {n_rows} and {len(spec.subjects)} subjects have training trials."
            )
    if unseen and not use.allows_unseen:
        raise MegjaxError(f"Subject {listing(unseen)} is held out whole. {NO_UNSEEN}")
    is_pooled = scale.per_subject and scale.unseen == "mean"
    if unseen and (is_pooled or (use.matters and scale.unseen == "mean")):
        warn(
            "Held-out subjects have no training trials, so they are decoded with the weights that "
            "all subjects share and the pooled scaler."
        )


NO_UNSEEN = (
    "Your module takes `subject`, but gives a subject that it was not trained on (the index -1) "
    "another subject's weights, or NaN. Handle that index, or subclass megjax.models.Decoder and "
    "use its embedding or subject layer."
)
