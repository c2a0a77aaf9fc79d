"""Which of each subject's trials train and test a time-resolved decoder, in each fold."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, listing, warn
from megjax.inputs.confounds import warn_of_confounds
from megjax.inputs.splits import has_overlap, select
from megjax.stats.arguments import check_count
from megjax.store.classes import Label, sorted_labels
from megjax.store.reader import Store
from megjax.studies.folds import fold_numbers

Condition = Mapping[str, Any]


@dataclass(frozen=True)
class Design:
    """One subject's cross-validation. Arrays have an entry for each of its trials.

    Attributes
    ----------
    subject : str
    classes : list
        The subject's classes. It is empty for a continuous target.
    rows : ndarray
        The trials' rows in the store.
    targets : ndarray
        Indices into `classes`, or values of shape (trials, 1).
    is_training, is_tested : ndarray of bool, shape (folds, trials)
    recordings : ndarray of int
    n_without_target : int
        How many other trials of the subject were left out for having no value.
    """

    subject: str
    classes: list[Label]
    rows: np.ndarray
    targets: np.ndarray
    is_training: np.ndarray
    is_tested: np.ndarray
    recordings: np.ndarray
    n_without_target: int = 0

    @property
    def roles(self) -> np.ndarray:
        """A number shared by the trials that are used alike in every fold."""
        uses = np.vstack([self.is_training, self.is_tested])
        return np.unique(uses, axis=1, return_inverse=True)[1].ravel()

    @property
    def has_pure_recordings(self) -> bool:
        """Whether every recording holds one class, or one value, only."""
        by_recording = pd.Series(self.targets.ravel()).groupby(self.recordings)
        return bool(by_recording.nunique().max() == 1)

    def shuffled(self, rng: np.random.Generator) -> Self:
        """The same folds, with the targets exchanged among trials of one role and recording.

        Where each recording has one target, whole recordings exchange them.
        """
        blocks = self.roles
        units = blocks * (self.recordings.max() + 1) + self.recordings
        if not self.has_pure_recordings:
            blocks, units = units, np.arange(len(units))
        _, firsts, unit_of_trial = np.unique(units, return_index=True, return_inverse=True)
        donors = np.empty_like(firsts)
        in_order = np.argsort(blocks[firsts], kind="stable")
        donors[in_order] = firsts[np.lexsort([rng.random(len(firsts)), blocks[firsts]])]
        return replace(self, targets=self.targets[donors[unit_of_trial]])

    def pseudo_trials(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of `size` trials of one class and role, so that no average spans two folds."""
        if size == 1:
            return np.arange(len(self.rows))[:, None]
        cells = self.roles * len(self.classes) + self.targets
        members = (rng.permutation(np.flatnonzero(cells == cell)) for cell in np.unique(cells))
        return np.concatenate([own[len(own) % size :].reshape(-1, size) for own in members])

    def of_trials(self, chosen: np.ndarray) -> Self:
        return replace(
            self,
            rows=self.rows[chosen],
            targets=self.targets[chosen],
            is_training=self.is_training[:, chosen],
            is_tested=self.is_tested[:, chosen],
            recordings=self.recordings[chosen],
        )


def chosen_trials(table: pd.DataFrame, trials: Any) -> pd.DataFrame:
    """The rows that a list of trial numbers or a mask chooses, or all."""
    if trials is None:
        return table
    try:
        chosen = table.iloc[np.asarray(trials)[:]]  # The slice refuses a single number.
    except (IndexError, TypeError, ValueError) as error:
        raise MegjaxError(
            f"trials must be trial numbers from 0 to {len(table) - 1}, or a mask of them."
        ) from error
    if chosen.index.has_duplicates or not len(chosen):
        raise MegjaxError("trials must choose at least one trial, and none of them twice.")
    return chosen


def make_designs(
    table: pd.DataFrame,
    n_folds: int,
    by: str,
    seed: int | None,
    target: str | None = None,
    train: Condition | None = None,
    test: Condition | None = None,
) -> list[Design]:
    """Plan each subject's folds, and refuse any that would leak or could not be trained.

    Where the two conditions share no trial, or with ``by="recording"`` no recording, there is one
    fold, which trains on all of the first and tests on all of the second.
    """
    check_choice("value of by", by, ("trial", "recording"))
    check_count("n_folds", n_folds, 2)
    check_count("seed", 0 if seed is None else seed, 0)
    trains = _in_condition(table, train, "train")
    tests = trains if test is None else _in_condition(table, test, "test")
    table = table.assign(_trains=trains, _tests=tests)[trains | tests]
    sizes = table["subject"].value_counts()
    if target is not None:
        table = _with_values_as_labels(table, target)
    if by == "trial" and has_overlap(table):
        raise MegjaxError(
            "These trials are overlapping windows, which would leak between folds. Use "
            'by="recording".'
        )
    sides = table[["_trains", "_tests"]]
    if by == "recording":
        sides = sides.groupby([table["subject"], table["session"]]).any()
    if sides.all(axis=1).any():
        strata = table if target is None else table.assign(label=0)
        is_held_out = _folds(strata, n_folds, by, seed) == np.arange(n_folds)[:, None]
        is_training = table["_trains"].to_numpy() & ~is_held_out
        is_tested = table["_tests"].to_numpy() & is_held_out
    else:
        is_training, is_tested = table[["_trains", "_tests"]].to_numpy().T[:, None]
    designs = [
        _design(table.iloc[own], is_training[:, own], is_tested[:, own], target)
        for own in (np.flatnonzero(table["subject"] == name) for name in table["subject"].unique())
    ]
    split = {"train": np.flatnonzero(is_training[0]), "test": np.flatnonzero(is_tested[0])}
    warn_of_confounds(table, split)
    return [
        replace(one, n_without_target=int(sizes[one.subject]) - len(one.rows)) for one in designs
    ]


def describe(
    store: Store, planned: list[Design], by: str, seed: int | None, pseudo_trials: int
) -> dict[str, Any]:
    """The settings of the cross-validation, as results keep them."""
    rng, n_trials = np.random.default_rng(seed), 0
    for design in planned:
        n_trials += design.is_tested[:, design.pseudo_trials(pseudo_trials, rng)].sum()
    folds = {"n_trials": int(n_trials), "n_folds": len(planned[0].is_tested), "by": by}
    selected = {"selected": list(store.selection.requests)} if store.selection.requests else {}
    return folds | {"pseudo_trials": pseudo_trials, "seed": seed} | selected


def as_lists(name: str, condition: Condition | None) -> dict[str, list[str]] | None:
    """A condition with a list of texts for each column, where the user may give one value."""
    if condition is None:
        return None
    if not isinstance(condition, Mapping) or any(
        isinstance(values, Mapping) or not (np.isscalar(values) or isinstance(values, Iterable))
        for values in condition.values()
    ):
        raise MegjaxError(
            f'{name} names trials by column, as in {{"block": "seen"}}, but is {condition!r}.'
        )
    return {
        column: [str(value) for value in ([values] if np.isscalar(values) else values)]
        for column, values in condition.items()
    }


def _in_condition(table: pd.DataFrame, condition: Condition | None, name: str) -> np.ndarray:
    if not (mask := select(table, condition or {})).any():
        raise MegjaxError(f"No trial matches {name}={condition!r}.")
    return mask


def _with_values_as_labels(table: pd.DataFrame, target: str) -> pd.DataFrame:
    check_choice("target column", target, list(table.drop(columns=["_trains", "_tests"])))
    try:
        values = pd.to_numeric(table[target]).astype(float)
    except (TypeError, ValueError) as error:
        raise MegjaxError(f"The target {target!r} must hold numbers: {error}") from error
    has_value = np.isfinite(values)
    if lost := set(table["subject"]) - set(table["subject"][has_value]):
        raise MegjaxError(
            f"Subject {listing(sorted(lost))} has no trial with a value of {target!r}."
        )
    if not has_value.all():
        warn(f"{(~has_value).sum()} of {len(table)} trials have no {target!r}, and are left out.")
    return table.assign(label=values)[has_value]


def _folds(table: pd.DataFrame, n_folds: int, by: str, seed: int | None) -> np.ndarray:
    if by == "recording":
        return fold_numbers(table, n_folds, by, seed)
    # Each condition's trials are spread over all folds.
    folds = np.empty(len(table), int)
    for own in table.groupby(["_trains", "_tests"]).indices.values():
        folds[own] = fold_numbers(table.iloc[own], n_folds, by, seed)
    return folds


def _design(
    own: pd.DataFrame, is_training: np.ndarray, is_tested: np.ndarray, target: str | None
) -> Design:
    subject, labels = str(own["subject"].iloc[0]), own["label"]
    for side, masks in (("train on", is_training), ("test", is_tested)):
        if not masks.any(axis=1).all():
            where = " in one of the folds" if masks.any() else ""
            raise MegjaxError(f"Subject {subject!r} has no trials to {side}{where}.")
        if labels[masks.any(axis=0)].nunique() < 2:
            wanted = "two classes or more" if target is None else f"several values of {target!r}"
            raise MegjaxError(
                f"Each subject is decoded apart, and needs {wanted} to {side}, but subject "
                f"{subject!r} has only {listing(labels[masks.any(axis=0)].unique().tolist())}."
            )
    classes, targets = [], labels.to_numpy()[:, None]
    if target is None:
        classes = sorted_labels(labels.tolist())
        targets = pd.Index(classes).get_indexer(labels)
    recordings = pd.factorize(own["session"])[0]
    rows = own.index.to_numpy()
    design = Design(subject, classes, rows, targets, is_training, is_tested, recordings)
    require_classes(design, is_training, np.arange(len(classes)), "training")
    return design


def require_classes(design: Design, masks: np.ndarray, wanted: np.ndarray, side: str) -> None:
    for fold, mask in enumerate(masks, 1):
        if len(missing := np.setdiff1d(wanted, design.targets[mask])):
            where, advice = f" of fold {fold} of {len(masks)}", "Use fewer folds, or other trials."
            raise MegjaxError(
                f"Subject {design.subject!r} has too few trials of class "
                f"{listing(design.classes[i] for i in missing)}: none is among the {side} trials"
                + (f"{where}. {advice}" if len(masks) > 1 else ".")
            )
