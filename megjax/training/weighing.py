"""Weighing the candidates of `auto` by trials that they were not fitted to."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from megjax import devices
from megjax.models.closed_form import Solution
from megjax.models.decoder import Variables
from megjax.training.data import TrainingData
from megjax.training.descent import score
from megjax.training.spec import RunSpec

# Cross-validated training trials steady the closed forms' weights. They say nothing of the
# networks, which they would crowd out if they counted in full.
_TRAINING_TRIALS_COUNT = 0.5


def baseline(spec: RunSpec, data: TrainingData) -> np.ndarray:
    return spec.objective.require_predictions().baseline(data.training.target, data.training.weight)


def weigh_candidates(
    spec: RunSpec,
    data: TrainingData,
    model: Any,
    variables: Sequence[Variables],
    solutions: Mapping[str, Solution],
) -> dict[str, dict[str, Any]]:
    """Each candidate's validation score, and the weight that it earns."""
    objective, validation, train = (
        spec.objective.require_predictions(),
        data.validation,
        spec.config.train,
    )
    copies: dict[str, list[np.ndarray]] = {}
    for member, name, own in zip(model.members, model.names, variables, strict=True):
        placed = devices.replicate(own, data.mesh)
        _, found = score(member, type(objective), placed, validation, train.batch_size, data.mesh)
        copies.setdefault(name, []).append(found)
    validated = np.array([np.mean(own, axis=0) for own in copies.values()])

    unaided = baseline(spec, data)
    sample = next((solution.sample for solution in solutions.values()), np.zeros(0, int))
    nothing, training = np.tile(unaided, (len(sample), 1)), data.training.at(sample)
    crossed = [solutions[name].held_out if name in solutions else nothing for name in copies]
    trial_weights = objective.trial_weights(validation.target, train.class_weights)
    weights = objective.weigh(
        np.concatenate([validated, crossed], axis=1),
        np.concatenate([validation.target, training.target]),
        np.concatenate([trial_weights, _TRAINING_TRIALS_COUNT * training.weight]),
        unaided,
    )
    return {
        name: {"name": name, "weight": float(weight), **objective.headline(own, validation.target)}
        for name, weight, own in zip(copies, weights, validated, strict=True)
    }
