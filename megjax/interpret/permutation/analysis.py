"""From a request to a map: the step that runs, studies and plain arrays share."""

from typing import Any

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, recorded_warnings, warn
from megjax.interpret.chance import guesses_table, varies_within_subjects
from megjax.interpret.checks import check_embedding
from megjax.interpret.kernels import KernelChoice, choose_kernels, describe_kernels
from megjax.interpret.permutation import shuffles
from megjax.interpret.permutation.axes import Grid, Groups, group_sensors
from megjax.interpret.permutation.engine import measure
from megjax.interpret.permutation.parts import Parts, Span
from megjax.interpret.permutation.request import ImportanceSettings, LabelledTrials
from megjax.interpret.permutation.result import Importance
from megjax.interpret.permutation.scoring import Scorer
from megjax.models.calling import Model
from megjax.models.decoder import Decoder
from megjax.models.factors import overridden_method


def analyse(
    model: Model,
    variables: Any,
    trials: LabelledTrials,
    over: str,
    grid: Grid,
    spans: tuple[Span, ...] | None,
    groups: Groups | None,
    kernels: KernelChoice | None,
    settings: ImportanceSettings,
) -> tuple[Importance, pd.DataFrame]:
    """The map, and a table of each trial's label, prediction and subject."""
    if groups is not None and "sensors" not in over:
        raise MegjaxError(f'groups has no meaning over="{over}". Use over="sensors_{grid.domain}".')
    sensors = group_sensors(trials.info, groups, spans is not None) if "sensors" in over else None
    parts = Parts(sensors and tuple(map(tuple, sensors.members)), spans, grid.domain)  # type: ignore[arg-type]
    shuffle = _choose_shuffle(model, trials, over, settings)
    shape, chosen = trials.scaler.shape if trials.scaler else trials.shape, None
    if over == "embedding":
        check_embedding(model, variables, shape)
    if kernels is not None:
        chosen = choose_kernels(model, variables, shape, kernels, settings.seed)
        if settings.score is not None:
            warn("score has no effect beside kernels, whose outputs are measured in its place.")
        settings = settings.model_copy(update={"score": None})
    settings = settings.for_task(trials.has_classes)
    is_testable = varies_within_subjects(trials.target, trials.group)
    with recorded_warnings() as warnings:
        if shuffle == "trials" and not is_testable:
            warn('Parts swapped within a subject keep its one target. Use shuffle="within".')
        if settings.fast and chosen is None and (method := overridden_method(model)):
            warn(
                f"{type(model).__name__} overrides {method} but not factorize, so every part is "
                "recomputed in full. The map is right, but takes longer."
            )
        scorer = Scorer(model, type(trials.objective), parts, shuffle, settings, chosen)
        summary = measure(scorer, variables, trials)

    axes: dict[str, list[Any]] = {}
    facts = settings.model_dump(exclude={"memory", "fast"}) | {"n_trials": len(trials)}
    mean, deviation = (
        np.moveaxis(array, 2, 1).reshape(len(array), -1, *parts.shape) for array in summary[:2]
    )
    names, layers = describe_kernels(chosen or ())
    if chosen is None:
        effects = mean[1 : 1 + len(trials.subjects), 1] if is_testable else None
        mean, deviation = mean[:, 0], deviation[:, 0]
        if trials.has_classes:
            facts["accuracy"] = float(np.mean(summary.intact.argmax(axis=1) == trials.target))
    else:
        effects, axes["kernel"], facts["score"] = None, names, "output_deviation"
    if sensors is not None:
        axes["channel"] = sensors.names
    limits = grid.value(np.reshape(spans or [], (-1, 2)) - [0, 1])
    if spans is not None:
        axes[grid.domain] = limits.mean(axis=1).tolist()
        if len(widths := {stop - start for start, stop in spans}) == 1:
            facts["width"] = widths.pop() * grid.spacing
    sizes = (np.unique(column, return_counts=True)[1] for column in (trials.group, trials.label))
    present: Any = np.unique(trials.label) if trials.has_classes and not chosen else []
    result = Importance(
        over=over,
        axes=axes,
        unit=grid.unit,
        limits=limits.tolist(),
        members=sensors.members if sensors else [],
        sites=sensors.sites if sensors else [],
        info=trials.info,
        subjects=trials.subjects,
        classes=[trials.objective.names[i] for i in present],
        counts=np.concatenate([[len(trials)], *sizes])[: len(mean)],
        means=mean,
        deviations=deviation,
        effects=effects,
        settings=facts,
        warnings=warnings,
        layers=layers,
    )
    subjects = np.array(trials.subjects)[trials.group]
    return result, guesses_table(trials.objective, trials.target, summary.intact, subjects)


def _choose_shuffle(
    model: Model, trials: LabelledTrials, over: str, settings: ImportanceSettings
) -> shuffles.Shuffle:
    if over == "embedding":
        is_within = settings.shuffle == "within"
        if not isinstance(model, Decoder) or not model.embedding:
            raise MegjaxError('over="embedding" needs a model with subject embeddings.')
        if (model.embedding if is_within else model.n_subjects) < 2:
            need = "an embedding of two values" if is_within else "a model of two subjects"
            raise MegjaxError(
                f'shuffle="{settings.shuffle}" over the embedding needs {need} or more.'
            )
        # Another trial of the same subject has the same embedding.
        return "embedding order" if is_within else "subjects"
    if settings.shuffle == "trials":
        shuffles.check_donors(np.array(trials.subjects)[trials.group])
        return "trials"
    if over != "sensors" and trials.shape[0] < 2:
        raise MegjaxError('shuffle="within" reorders channels, and there is only one.')
    return "time order" if over == "sensors" else "channel order"
