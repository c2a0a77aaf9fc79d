"""Dividing trials into a training set, a validation set and test sets."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, NonNegativeInt

from megjax.errors import MegjaxError, check_choice, listing, wrong_object
from megjax.settings import Names, Settings

Split = dict[str, np.ndarray]
"""Row numbers by set. Any name but "train" and "validation" is a test set."""

Unit = Literal["trial", "recording", "subject"]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Selection = dict[str, Names]
"""The values to keep, by column of the trial table."""


def _fraction_or_selection(value: Any) -> Any:
    if isinstance(value, Mapping) or (isinstance(value, int | float) and 0 <= value < 1):
        return value
    raise ValueError(
        "split.validation and split.test take a fraction from 0 to under 1, or name their trials "
        f'by column, as in split.test.subject = ["01"]. Found {value!r}.'
    )


HeldOut = Annotated[Selection | float, BeforeValidator(_fraction_or_selection)]


class SplitSettings(Settings):
    """The `split` table of a config: which trials are held out.

    Attributes
    ----------
    by : "trial" | "recording" | "subject", default "trial"
        The unit that is assigned to one set. Trials are stratified by subject and class, and
        recordings by subject.
    validation : float | dict, default 0.2
        The share of the trials, recordings or subjects in the validation set, which may decide
        early stopping and weigh the candidates of `auto`. A dict chooses its trials by their values
        in the trial table, as in ``{"session": ["day2"]}``.
    test : float | dict, default 0
        The same for the test set, which is only ever scored.
    test_by : "trial" | "recording" | "subject" | None, default None
        The unit that is assigned to the test set, where it differs from `by`.
    development : float, default 0
        The share of the validation trials that is set aside as one more test set.
    column : str | None, default None
        A column of the trial table that names each trial's set: "train", "validation", or any
        other name for a test set.
    only : dict, default all trials
        Use only the trials with these values in the trial table, as in ``{"subject": ["01"]}``.
    shuffle : bool, default True
        Draw the held-out sets at random. Otherwise the validation set takes the first trials,
        recordings or subjects, and the test set the last.
    seed : int, default 0
        The seed of that draw.
    """

    by: Unit = "trial"
    validation: HeldOut = 0.2
    test: HeldOut = 0.0
    test_by: Unit | None = None
    development: Fraction = 0.0
    column: str | None = None
    only: Selection = Field(default_factory=dict)
    shuffle: bool = True
    seed: NonNegativeInt = 0


def make_split(
    trials: pd.DataFrame, settings: SplitSettings, within: np.ndarray | None = None
) -> Split:
    """Split the trials that `settings.only` chooses, or those in the rows `within`."""
    rng = np.random.default_rng(settings.seed) if settings.shuffle else None
    rest = trials[select(trials, settings.only)] if within is None else trials.loc[within]
    n_chosen = len(rest)
    split: Split = {}
    if settings.column is not None:
        check_choice("column of the trial table", settings.column, list(trials.columns))
        names = rest[settings.column].dropna().astype(str)
        split = {str(name): part.index.to_numpy() for name, part in names.groupby(names)}
        if "train" not in split:
            raise MegjaxError(
                f"The column {settings.column!r} must mark training trials as 'train', but holds "
                f"{listing(split)}."
            )
        rest = rest.loc[split.pop("train")]
    wanted = [("test", settings.test, settings.test_by), ("validation", settings.validation, None)]
    # Named trials go first, so that no fraction can take them.
    for name, amount, unit in sorted(wanted, key=lambda item: not isinstance(item[1], dict)):
        if name in split or not amount:
            continue
        if isinstance(amount, dict):
            split[name] = rest.index[select(rest, amount)].to_numpy()
        else:
            # A fraction is of all chosen trials, so that 0.2 and 0.2 give 60/20/20.
            share = amount * (n_chosen / max(len(rest), 1) if _is_fraction(settings, split) else 1)
            if share > 1 - 1e-9:
                raise MegjaxError("split.validation and split.test leave nothing to train on.")
            split[name] = hold_out(rest, share, unit or settings.by, rng, last=name == "test")
        rest = rest.drop(split[name])
    if settings.development and "validation" in split:
        validation = trials.loc[split["validation"]]
        split["development"] = hold_out(validation, settings.development, "trial", rng, last=True)
        split["validation"] = np.setdiff1d(split["validation"], split["development"])
    return check_split(trials, {"train": rest.index.to_numpy(), **split})


def _is_fraction(settings: SplitSettings, taken: Split) -> bool:
    """Whether what is already held out was a fraction of the same units as validation's."""
    same_unit = settings.test_by in (None, settings.by)
    return list(taken) == ["test"] and isinstance(settings.test, float) and same_unit


def select(trials: pd.DataFrame, selection: Mapping[str, Any]) -> np.ndarray:
    """A mask of the trials that have one of the given values in every given column."""
    mask = np.ones(len(trials), bool)
    for column, values in selection.items():
        check_choice("column of the trial table", column, list(trials.columns))
        found = trials[column].astype(str)
        for value in values:
            check_choice(column, str(value), list(found.unique()))
        mask &= found.isin([str(value) for value in values]).to_numpy()
    return mask


def hold_out(
    trials: pd.DataFrame, share: float, unit: Unit, rng: np.random.Generator | None, last: bool
) -> np.ndarray:
    """The rows of a share of the units. Without `rng` they are the first or the last ones."""
    if unit == "trial" and has_overlap(trials):
        rng = None  # Scattered windows would overlap nearly all the others.
    held = []
    for units in _strata(trials, unit):
        count = min(max(1, round(share * len(units))), len(units) - 1)
        order = np.arange(len(units)) if rng is None else rng.permutation(len(units))
        held += [units[i] for i in (order[::-1] if last else order)[:count]]
    rows = np.sort(np.concatenate(held)) if held else np.zeros(0, int)
    left_out = set(trials["subject"]) - set(trials["subject"].loc[rows])
    if unit != "subject" and left_out:
        lack = "only one recording" if unit == "recording" else "no class with two trials"
        raise MegjaxError(
            f"Cannot split by {unit}: subject {listing(sorted(left_out))} has {lack} left to "
            "split. Change split.by, or choose the subjects with split.only.subject."
        )
    if not len(rows):
        raise MegjaxError("Cannot split by subject: there are too few subjects. Change split.by.")
    return rows


def _strata(trials: pd.DataFrame, unit: Unit) -> Iterator[list[np.ndarray]]:
    """Lists of units, each unit an array of rows. Every list gives its share."""

    def groups(table: pd.DataFrame, *columns: str) -> list[pd.DataFrame]:
        return [group for _, group in table.groupby(list(columns), sort=False)]

    if unit == "trial":
        for group in groups(trials, "subject", "label"):
            yield list(group.index.to_numpy()[:, None])
        return
    # Where a unit holds one class only, as when whole subjects are labelled, keep classes even.
    key = ["subject", "session"] if unit == "recording" else ["subject"]
    is_pure = bool((trials.groupby(key)["label"].nunique() == 1).all())
    outer = key[:-1] + (["label"] if is_pure else [])
    for group in groups(trials, *outer) if outer else [trials]:
        yield [part.index.to_numpy() for part in groups(group, *key)]


def check_split(trials: pd.DataFrame, sets: Mapping[str, Any]) -> Split:
    """Refuse a split that leaks or that cannot train, and thin out overlapping windows."""
    if not isinstance(sets, Mapping):
        raise wrong_object('the split to be a dict such as {"train": [0, 1], "test": [2]}', sets)
    if "train" not in sets:
        raise MegjaxError(f"A split needs a set named 'train', but has {listing(sets)}.")
    names = sorted(sets, key=lambda name: (name != "train", name != "validation"))
    split = {name: _as_rows(name, sets[name], len(trials)) for name in names}
    rows, counts = np.unique(np.concatenate(list(split.values())), return_counts=True)
    if (counts > 1).any():
        raise MegjaxError(f"The split holds trials {listing(rows[counts > 1])} more than once.")
    if has_overlap(trials):
        for i, name in enumerate(names[:-1]):
            later = np.concatenate([split[other] for other in names[i + 1 :]])
            split[name] = split[name][~overlaps(trials.loc[split[name]], trials.loc[later])]
    for name, part in split.items():
        if not len(part):
            raise MegjaxError(f"The {name} set is empty. Change the split, or add trials.")
    classes = set(trials["label"].loc[rows])
    if len(classes) < 2:
        raise MegjaxError(f"Decoding needs two classes or more, but found only {listing(classes)}.")
    if missing := classes - set(trials["label"].loc[split["train"]]):
        raise MegjaxError(
            f"The split leaves no training trials of class {listing(missing)}. Change the split."
        )
    return split


def _as_rows(name: str, given: Any, n_trials: int) -> np.ndarray:
    rows = np.asarray(given)
    if rows.dtype == bool and rows.shape == (n_trials,):
        return np.flatnonzero(rows)
    is_list = rows.ndim == 1 and (not rows.size or rows.dtype.kind in "iu")
    if not is_list or ((rows < 0) | (rows >= n_trials)).any():
        raise MegjaxError(
            f"The {name} set must be trial numbers from 0 to {n_trials - 1}, or a mask of them."
        )
    return np.sort(rows.astype(int))


def has_overlap(trials: pd.DataFrame) -> bool:
    """Whether any two trials are windows that share samples."""
    if "window_start" not in trials:
        return False
    ordered = trials.sort_values("window_start")
    previous_stop = ordered.groupby(["subject", "session"])["window_stop"].shift()
    return bool((ordered["window_start"] < previous_stop).any())


def overlaps(windows: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """A mask of the windows that share samples with any of the others."""
    mask = np.zeros(len(windows), bool)
    for (subject, session), group in others.groupby(["subject", "session"]):
        same = ((windows["subject"] == subject) & (windows["session"] == session)).to_numpy()
        begun = np.searchsorted(np.sort(group["window_start"]), windows["window_stop"][same])
        ended = np.searchsorted(
            np.sort(group["window_stop"]), windows["window_start"][same], "right"
        )
        mask[same] = begun > ended
    return mask


def restrict(split: Split, rows: np.ndarray) -> Split:
    """The split's sets within `rows`, without the held-out ones that this empties."""
    parts = {name: part[np.isin(part, rows)] for name, part in split.items()}
    return {name: part for name, part in parts.items() if len(part) or name == "train"}
