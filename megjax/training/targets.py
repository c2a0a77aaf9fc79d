"""The trial table as splits and their checks see it, whichever column holds the targets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, listing, warn
from megjax.inputs.splits import Split, SplitSettings, check_split, make_split, select
from megjax.training.config import TrainSettings

# The column that marks the trials with a target. No user's column can be named so by accident.
_HAS_TARGET = "has a target"


def has_target(trials: pd.DataFrame, train: TrainSettings) -> np.ndarray:
    for column in train.target_columns:
        check_choice("column in train.target", column, list(trials.columns))
    if train.task == "regression":
        return np.isfinite(as_numbers(trials, train.target_columns)).all(axis=1)
    return trials[train.target_columns[0]].notna().to_numpy()


def as_numbers(trials: pd.DataFrame, columns: Any) -> np.ndarray:
    """The columns as (trials, columns), with NaN for a missing value."""
    given = trials[list(columns)]
    numbers = given.apply(pd.to_numeric, errors="coerce")
    for column in columns:
        if len(words := given[column][numbers[column].isna() & given[column].notna()]):
            raise MegjaxError(
                f"Regression needs numbers, but the column {column!r} holds "
                f"{listing(words.unique(), 3)}. Choose another column with train.target."
            )
    return numbers.to_numpy(float, na_value=np.nan)


def stratified_by_target(trials: pd.DataFrame, train: TrainSettings) -> pd.DataFrame:
    """The table with what splits are stratified by in its column `label`.

    That is the class, or for regression whether the first target is in the upper half of the
    subject's values. Where a subject has one value only, it is the half among all subjects.
    """
    is_known = has_target(trials, train)
    if not is_known.any():
        raise MegjaxError(f"No trial has a value in train.target {listing(train.target_columns)}.")
    column = trials[train.target_columns[0]]
    if train.task == "classification":
        label = column.convert_dtypes().astype(object) if column.name != "label" else column
    else:
        values = pd.to_numeric(column).where(is_known)
        by_subject = values.groupby(trials["subject"])
        within, overall = by_subject.rank("first", pct=True), values.rank(method="dense", pct=True)
        label = within.where(by_subject.transform("nunique") > 1, overall) > 0.5
    return trials.assign(
        label=label.where(is_known, label[is_known].iloc[0]), **{_HAS_TARGET: is_known}
    )


def only_with_target(settings: SplitSettings, trials: pd.DataFrame) -> SplitSettings:
    """The settings that leave out the trials with no target, which are counted."""
    if n_lacking := int((~trials[_HAS_TARGET] & select(trials, settings.only)).sum()):
        warn_of_lacking(n_lacking)
    return settings.model_copy(update={"only": settings.only | {_HAS_TARGET: ["True"]}})


def split_with_target(
    trials: pd.DataFrame, settings: SplitSettings, given: Mapping[str, Any] | None
) -> Split:
    """The split that is given, or else made, of a table from `stratified_by_target`."""
    if given is None:
        return make_split(trials, only_with_target(settings, trials))
    is_known, whole = trials[_HAS_TARGET].to_numpy(), check_split(trials, given)
    if not (n_lacking := sum(int((~is_known[rows]).sum()) for rows in whole.values())):
        return whole
    warn_of_lacking(n_lacking)
    return check_split(trials, {name: rows[is_known[rows]] for name, rows in whole.items()})


def warn_of_lacking(count: int) -> None:
    warn(f"{count} trials have no value in the column of train.target, and are left out.")
