"""Whether the model behind a map does better than chance on the map's trials."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from megjax.errors import recorded_warnings, warn
from megjax.stats import chance_test
from megjax.stats.chance import p_against_shuffles
from megjax.stats.scores import SCORES
from megjax.training.objectives import Classification, Prediction

Result = TypeVar("Result", bound=Any)

_ALPHA = 0.05
_N_PERMUTATIONS = 999


def guesses_table(
    objective: Prediction, targets: np.ndarray, outputs: np.ndarray, subjects: np.ndarray
) -> pd.DataFrame:
    """Each trial's subject, and its true and predicted class, or its rows of values in units."""
    columns: list[Any]
    if isinstance(objective, Classification):
        columns = [objective.decode(i).astype(str) for i in (targets, outputs.argmax(axis=1))]
    else:
        columns = [list(objective.in_units(values)) for values in (targets, outputs)]
    return pd.DataFrame({"subject": subjects, "label": columns[0], "predicted": columns[1]})


def varies_within_subjects(targets: np.ndarray, subjects: np.ndarray) -> bool:
    rows = zip(subjects, map(tuple, targets.reshape(len(targets), -1).tolist()), strict=True)
    return len(set(rows)) > len(set(subjects))


def with_chance_test(result: Result, guesses: pd.DataFrame) -> Result:
    """The result, with a warning and `at_chance` if these guesses are no better than chance."""
    label, predicted, subject = (
        np.array(guesses[name].tolist()) for name in ("label", "predicted", "subject")
    )
    score, at_chance = "accuracy" if label.ndim == 1 else "correlation", False
    with recorded_warnings() as warnings:
        if not varies_within_subjects(label, subject):
            warn(
                "The model was not tested against chance, and its map has no p-values, since each "
                f"subject has trials of one {'class' if label.ndim == 1 else 'target value'} only."
            )
        elif (p := _p_value(label, predicted, subject)) > _ALPHA:
            at_chance = True
            warn(
                f"The model scores at chance on these {len(label)} trials ({score} "
                f"{SCORES[score].measure(label, predicted):.3f}, p = {p:.2f}), so its maps mean "
                "nothing."
            )
    return replace(result, at_chance=at_chance, warnings=warnings + result.warnings)


def _p_value(label: np.ndarray, predicted: np.ndarray, subject: np.ndarray) -> float:
    if label.ndim == 1:
        return chance_test(label, predicted, subject, _N_PERMUTATIONS)
    repeats = [(np.arange(len(label)), predicted)]
    return p_against_shuffles(SCORES["correlation"], label, repeats, subject, _N_PERMUTATIONS)
