"""A study's figures, for `Study.plot`, the study's folder and its report."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from megjax.errors import MegjaxError, check_choice
from megjax.plots.canvas import Style
from megjax.stats.scores import find_score
from megjax.studies import figures
from megjax.studies.finished import FinishedStudy

KINDS = ("scores", "subjects", "confusion", "predictions", "training")

_MOST_HISTORIES = 10


def plot_study(
    study: FinishedStudy,
    kind: str,
    on: str | None = None,
    axes: Any = None,
    style: Style | None = None,
) -> Figure:
    check_choice("kind of figure", kind, KINDS)
    check_choice("value of on", on, [None, *study.comparisons])
    score, comparison = find_score(study.score), study.comparisons[on or [*study.comparisons][-1]]
    if kind == "training":
        if on is not None:
            raise MegjaxError('on has no meaning for kind="training", which shows all runs.')
        if not (histories := _histories(study)):
            raise MegjaxError(
                "This study's models are solved in closed form, with no training curve."
            )
        return figures.plot_histories(histories, axes, style)
    if kind == "scores" and on is None and _has_new_subjects(study):
        models = study.header["config"]["study"]["models"]
        parents = {name: model.get("finetune") for name, model in models.items()}
        return figures.plot_learning_curve(study.outcomes, parents, score, axes, style)
    if kind == "scores":
        return comparison.plot(axes, **(style or {}))
    if kind == "subjects":
        return figures.plot_subjects(comparison.by_subject, score, comparison.chance, axes, style)
    if kind != (own := _kind_of_errors(study)):
        raise MegjaxError(f'A study of {score.task} has no figure "{kind}". Use "{own}".')
    draw = figures.plot_confusions if kind == "confusion" else figures.plot_predicted_values
    return draw(comparison.outcomes, comparison.on, axes, style)


def study_figures(study: FinishedStudy) -> dict[str, Callable[[], Figure]]:
    """What draws each of the figures that a study keeps, by the name of its files."""
    draw, name = partial(plot_study, study), find_score(study.score).name.replace("_", "-")
    if _has_new_subjects(study):
        found = {"new-subject": partial(draw, "scores")}
    else:
        found = {
            name + f"-{i}" * (len(study.comparisons) > 1): partial(draw, "scores", on)
            for i, on in enumerate(study.comparisons, 1)
        }
    kinds = [_kind_of_errors(study)] + ["training"] * bool(_histories(study))
    return {**found, **{kind: partial(draw, kind) for kind in kinds}}


def _has_new_subjects(study: FinishedStudy) -> bool:
    return bool(study.outcomes["fraction"].notna().any())


def _kind_of_errors(study: FinishedStudy) -> str:
    return "confusion" if find_score(study.score).task == "classification" else "predictions"


def _histories(study: FinishedStudy) -> dict[str, list[pd.DataFrame]]:
    """Those of each model's first runs, by a title. A model with a closed form has none."""
    histories = {}
    for model, runs in study.runs.groupby("model", sort=False):
        tables = [pd.read_csv(path / "history.csv") for path in runs["path"][:_MOST_HISTORIES]]
        if tables := [table for table in tables if len(table)]:
            histories[f"{model}: {len(tables)} of {len(runs)} runs"] = tables
    return histories
