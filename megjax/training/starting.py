"""Where a fit starts: a fitted scaler, and weights that are fresh or come from another run."""

import math
import threading
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from megjax.devices import from_each_process
from megjax.devices.holding import is_dealt_here
from megjax.errors import MegjaxError
from megjax.inputs.scaler_fitting import Readers, fit_scaler
from megjax.inputs.scaling import POOLED, Scaler
from megjax.models.calling import abstract_init, initialize
from megjax.models.decoder import SUBJECT_MIXING, UNSEEN, Variables
from megjax.models.ensemble import Ensemble, members_of
from megjax.training.config import Config
from megjax.training.predictor import FitLog, Predictor
from megjax.training.spec import RunSpec
from megjax.training.step import UpdateRule

# A model that fits statistics of its own, such as PCA of its features, holds this many trials'.
_MOST_FOR_CONSTANTS = 2000
# A study's threads want the same weights at once, and all but one can take them from the cache.
_drawing = threading.Lock()


def fresh_start(
    spec: RunSpec, scaler: Scaler | None = None, encoder: Predictor | None = None
) -> Predictor:
    """Draw the weights, and fit the scaler unless a resumed run brings its own.

    `encoder` is an autoencoder whose encoder takes the place of the model's.
    """
    start, parts = _without_weights(spec, scaler), []
    for member, config in zip(
        members_of(start.model), spec.member_configs(start.model), strict=True
    ):
        with _drawing:
            drawn = _fresh_variables(member, config.train.seed, start.scaler.shape)
        variables = jax.tree.map(lambda leaf: leaf, drawn)  # The caller may change the dicts.
        if encoder is not None:
            trained = {
                kind: {"encoder": tree["encoder"]} for kind, tree in encoder.variables.items()
            }
            variables = {kind: tree | trained.get(kind, {}) for kind, tree in variables.items()}
        if hasattr(member, "fit_constants"):
            variables = member.fit_constants(
                variables, _some_batches(spec, start, member, variables)
            )
        parts.append(variables)
    if isinstance(start.model, Ensemble):
        return replace(
            start,
            variables=start.model.join(parts, np.ones(len(parts)), np.zeros(len(start.classes))),
        )
    return replace(start, variables=parts[0])


@lru_cache(maxsize=8)
def _fresh_variables(model: nn.Module, seed: int, shape: tuple[int, int]) -> dict[str, Any]:
    """The folds of a study start from the same weights. They wait on the host."""
    return jax.device_get(initialize(model, jax.random.fold_in(jax.random.key(seed), 0), shape))


def _without_weights(spec: RunSpec, scaler: Scaler | None) -> Predictor:
    rows, settings = spec.split["train"], spec.config.scale

    def groups(*columns: str) -> dict[Any, np.ndarray]:
        indices = spec.training.groupby(list(columns), sort=False).indices
        return {name: rows[own] for name, own in indices.items()}

    by_subject = groups("subject")
    recordings = groups("subject", "session") if settings.per_recording else {}
    subjects = [by_subject[name] for name in spec.subjects]
    return Predictor(
        model=spec.model,
        variables={},
        scaler=scaler
        or fit_scaler(settings, spec.source, subjects, [*recordings.values()], _readers(spec)),
        layout=spec.source.layout,
        config=spec.config,
        objective=spec.objective,
        subjects=spec.subjects,
        recordings=list(map(list, recordings)),
        log=FitLog(),
        before_refit=None,
    )


def _readers(spec: RunSpec) -> Readers:
    """Each process reads for the scaler those trials that it will hold in training."""
    if spec.mesh is None or not spec.mesh.is_multi_process:
        return Readers()
    rows = spec.split["train"]
    own = rows[is_dealt_here(len(rows), spec.mesh)]
    return Readers(partial(np.isin, test_elements=own), partial(from_each_process, spec.mesh))


def _some_batches(spec: RunSpec, start: Predictor, member: Any, variables: Variables) -> Any:
    """Scaled training trials, after the subject layer if there is one."""
    rows = spec.split["train"]
    some = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_FOR_CONSTANTS).astype(int))]
    for part in np.array_split(some, math.ceil(len(some) / spec.config.train.batch_size)):
        own = start.examples(spec.source, part)
        x = own.scaler(spec.source.read(part), own.scaler_row)
        is_mixed = getattr(member, "subject_layer", 0)
        yield member.apply(variables, x, own.subject, method="mix") if is_mixed else x


def tuning_start(spec: RunSpec, parent: Predictor, scaler: Scaler | None = None) -> Predictor:
    """The parent's weights for one subject, so that all subjects' runs have one shape."""
    assert spec.tuning is not None
    starts_at_mean = spec.tuning.embedding == "mean"
    (subject,), spec = spec.subjects, replace(spec, chosen=parent.log.weights)
    index = parent.subjects.index(subject) if subject in parent.subjects else UNSEEN
    if scaler is None and not spec.config.scale.per_recording:
        scaler = _subject_scaler(spec, parent, index)
    start = replace(_without_weights(spec, scaler), layout=parent.layout)
    shapes = flatten_dict(abstract_init(start.model, start.scaler.shape)[1])
    trained, variables = flatten_dict(parent.variables), {}
    rng = np.random.default_rng(spec.config.train.seed)
    for path, wanted in shapes.items():
        values = trained[path]
        # A user's own nn.Embed has a variable "embedding" too, one level further down.
        is_subjects = len(path) == 2 + isinstance(start.model, Ensemble)
        if path[-1] == "embedding" and values.shape[1:] == wanted.shape[1:] and is_subjects:
            fresh = rng.standard_normal(values.shape[1], np.float32)
            new = values.mean(axis=0) if starts_at_mean else fresh
            values = (new if index == UNSEEN else values[index])[None]
        elif path[-1].startswith("subject_") and wanted.shape[:1] == (1,):
            values = values[index][None] * (index != UNSEEN)
        elif (own := (*path[:-1], f"subject_{path[-1]}")) in trained and index != UNSEEN:
            # A closed form of one subject has no part for each, so that part joins the shared one.
            values = values + trained[own][index] * (own not in shapes)
        if values.shape != wanted.shape:
            raise MegjaxError(
                f"The variable {'/'.join(path)} changes its shape with n_subjects, so the model "
                'cannot be fine-tuned. Begin its name with "subject_", with subjects as its '
                "first axis."
            )
        variables[path] = values
    return replace(start, variables=unflatten_dict(variables), log=parent.log)


def _subject_scaler(spec: RunSpec, parent: Predictor, index: int) -> Scaler:
    if index == UNSEEN and parent.config.scale.per_subject:
        return fit_scaler(spec.config.scale, spec.source, [spec.split["train"]], (), _readers(spec))
    return parent.scaler.take([POOLED if index == UNSEEN else index] * 2)


def update_rule(
    spec: RunSpec, member: nn.Module, variables: Variables, config: Config
) -> UpdateRule:
    if spec.tuning is not None and spec.tuning.weights == "embedding":
        own = ("embedding", SUBJECT_MIXING)
        frozen = tuple(name for name in variables["params"] if name not in own)
        return UpdateRule.of(member, variables, config, frozen, keeps_statistics=True)
    frozen = ("encoder",) if config.model.get("encoder") == "frozen" else ()
    return UpdateRule.of(member, variables, config, frozen)
