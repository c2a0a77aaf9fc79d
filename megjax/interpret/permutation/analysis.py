"""From a checked request to a result: the step that every kind of importance shares."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import mne
import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from megjax.errors import MegjaxError, recorded_warnings, warn
from megjax.interpret.permutation import shuffles
from megjax.interpret.permutation.axes import Grid, Groups, group_sensors
from megjax.interpret.permutation.engine import Trials, measure
from megjax.interpret.permutation.parts import Parts, Span
from megjax.interpret.permutation.program import Kernels, Program, Shuffle
from megjax.interpret.permutation.result import Importance
from megjax.models.calling import Model
from megjax.models.decoder import Decoder
from megjax.settings import Settings
from megjax.stats import chance_test

_ALPHA = 0.05
_CHANCE_PERMUTATIONS = 999


class Options(Settings):
    score: Literal["log_loss", "accuracy", "balanced_accuracy"] = "log_loss"
    shuffle: Literal["trials", "within"] = "trials"
    inverse: bool = False
    n_permutations: PositiveInt = 10
    seed: Annotated[int, Field(ge=0)] = 0
    precision: Literal["float32", "bfloat16"] = "float32"
    memory: PositiveFloat = 2.0
    fast: bool = True


@dataclass(frozen=True)
class Case:
    """A model and the trials that it is to be analysed on."""

    model: Model
    variables: Any
    trials: Trials
    info: mne.Info
    subjects: list[str]
    classes: list[Any]


def analyse(
    case: Case,
    over: str,
    grid: Grid,
    spans: tuple[Span, ...] | None,
    groups: Groups | None,
    options: Options,
    kernels: Kernels | None = None,
) -> Importance:
    if groups is not None and "sensors" not in over:
        raise MegjaxError(f'groups has no meaning over="{over}". Use over="sensors_{grid.domain}".')
    sensors = group_sensors(case.info, groups, spans is not None) if "sensors" in over else None
    parts = Parts(sensors and tuple(map(tuple, sensors.members)), spans, grid.domain)  # type: ignore[arg-type]
    shuffle = _choose_shuffle(case, over, options)
    how = options.model_dump(include={"score", "inverse", "precision", "fast"})
    program = Program(case.model, parts, shuffle, **how, kernels=kernels)
    trials = case.trials
    is_testable = _varies_within(trials.label, trials.group)
    with recorded_warnings() as warnings:
        if shuffle == "trials" and not is_testable:
            warn('Parts swapped within a subject keep its one class. Use shuffle="within".')
        summary = measure(
            program, case.variables, trials, options.n_permutations, options.seed, options.memory
        )
        if kernels is None:
            warn_at_chance(trials.label, summary.predicted, trials.group)

    axes: dict[str, list[Any]] = {}
    settings = options.model_dump(exclude={"memory", "fast"}) | {"n_trials": len(trials)}
    mean, deviation = (
        np.moveaxis(array, 2, 1).reshape(len(array), -1, *parts.shape) for array in summary[:2]
    )
    if kernels is None:
        effects = mean[1 : 1 + len(case.subjects), 1] if is_testable else None
        mean, deviation = mean[:, 0], deviation[:, 0]
        settings["accuracy"] = float(np.mean(summary.predicted == trials.label))
    else:
        effects, axes["kernel"] = None, kernel_names(kernels)
        settings["score"] = "output_deviation"
    if sensors is not None:
        axes["channel"] = sensors.names
    limits = grid.value(np.reshape(spans or [], (-1, 2)) - [0, 1])
    if spans is not None:
        axes[grid.domain] = limits.mean(axis=1).tolist()
    sizes = (np.unique(column, return_counts=True)[1] for column in (trials.group, trials.label))
    return Importance(
        over=over,
        axes=axes,
        unit=grid.unit,
        limits=limits.tolist(),
        members=sensors.members if sensors else [],
        sites=sensors.sites if sensors else [],
        info=case.info,
        subjects=case.subjects,
        classes=[] if kernels else [case.classes[label] for label in np.unique(trials.label)],
        counts=np.concatenate([[len(trials)], *sizes])[: len(mean)],
        means=mean,
        deviations=deviation,
        effects=effects,
        settings=settings,
        warnings=warnings,
    )


def kernel_names(kernels: Kernels) -> list[str]:
    return [
        f"layer {depth}: {source} to {target}"
        for depth, layer in enumerate(kernels, 1)
        for source, target in layer
    ]


def _choose_shuffle(case: Case, over: str, options: Options) -> Shuffle:
    if over == "embedding":
        model, is_within = case.model, options.shuffle == "within"
        if not isinstance(model, Decoder) or not model.embedding:
            raise MegjaxError('over="embedding" needs a model with subject embeddings.')
        if (model.embedding if is_within else model.n_subjects) < 2:
            need = "an embedding of two values" if is_within else "a model of two subjects"
            raise MegjaxError(
                f'shuffle="{options.shuffle}" over the embedding needs {need} or more.'
            )
        # Another trial of the same subject has the same embedding.
        return "embedding order" if is_within else "subjects"
    if options.shuffle == "trials":
        shuffles.check_donors(np.array(case.subjects)[case.trials.group])
        return "trials"
    if over != "sensors" and case.trials.shape[0] < 2:
        raise MegjaxError('shuffle="within" reorders channels, and there is only one.')
    return "time order" if over == "sensors" else "channel order"


def _varies_within(labels: np.ndarray, subject: np.ndarray) -> bool:
    return len(set(zip(subject, labels, strict=True))) > len(set(subject))


def warn_at_chance(labels: np.ndarray, predicted: np.ndarray, subject: np.ndarray) -> None:
    if not _varies_within(labels, subject):
        warn(
            "The model was not tested against chance, and its map has no p-values, since each "
            "subject has trials of one class only."
        )
    elif (p := chance_test(labels, predicted, subject, _CHANCE_PERMUTATIONS)) > _ALPHA:
        warn(
            f"The model scores at chance on these {len(labels)} trials (accuracy "
            f"{np.mean(predicted == labels):.3f}, p = {p:.2f}), so its maps mean nothing."
        )
