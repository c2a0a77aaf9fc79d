"""Protocols as lists of folds. Every model of a study gets the same ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, StratifiedKFold

from megjax.errors import MegjaxError, check_choice, listing, warn
from megjax.inputs.splits import Split, SplitSettings, check_split, has_overlap, make_split, select
from megjax.studies.config import StudySettings


@dataclass(frozen=True)
class Fold:
    """One test set and its training trials.

    `shares` holds a new subject's growing training sets, by their share of its trials.
    """

    name: str
    subset: str
    split: Split
    shares: dict[float, np.ndarray] | None = None


def make_folds(
    trials: pd.DataFrame, study: StudySettings, split: SplitSettings, splitter: Any
) -> list[Fold]:
    is_plain = study.protocol == "split" and splitter is None
    if not is_plain and (split.test or split.column or split.development):
        raise MegjaxError(
            "Cross-validation makes its own test sets. To use split.test, set study.protocol = "
            '"split".'
        )
    if is_plain and not (split.test or split.column or split.validation):
        raise MegjaxError("The study holds no trials out to score. Set split.test.")
    if splitter is not None and (
        isinstance(splitter, str | type) or not hasattr(splitter, "split")
    ):
        raise MegjaxError(
            f"splitter must be one of scikit-learn's, such as KFold(5), not {splitter!r}."
        )
    _warn_of_idle_settings(study, splitter)
    folds = []
    for i, (subset, selection) in enumerate((study.subsets or {"": {}}).items(), 1):
        settings = split.model_copy(update={"only": split.only | selection})
        prefix = f"subset{i}-" if study.subsets else ""
        if is_plain:
            folds.append(Fold(f"{prefix}fold1", subset, make_split(trials, settings)))
            continue
        chosen = trials[select(trials, settings.only)]
        for j, (rest, test) in enumerate(_outer(chosen, study, settings, splitter), 1):
            # Early stopping takes its trials from the fold's training part.
            inner = make_split(trials, settings, within=rest)
            shares = None
            if study.protocol == "new-subject" and splitter is None:
                test, shares = _new_subject(trials, test, study, settings)
            sets = check_split(trials, inner | {"test": test})
            folds.append(Fold(f"{prefix}fold{j}", subset, sets, shares))
    return folds


def _warn_of_idle_settings(study: StudySettings, splitter: Any) -> None:
    protocol = "splitter" if splitter is not None else study.protocol
    needs = {"folds": "kfold", "fractions": "new-subject", "groups": "splitter"}
    if study.analyses:  # These have folds of their own.
        del needs["folds"]
    for key, needed in needs.items():
        if protocol != needed and getattr(study, key) != getattr(StudySettings(), key):
            warn(f"The setting study.{key} has no effect here: it is for the {needed} protocol.")
    if splitter is not None and study.protocol != "kfold":
        warn("The setting study.protocol has no effect here, since the splitter takes its place.")


def _outer(
    trials: pd.DataFrame, study: StudySettings, split: SplitSettings, splitter: Any
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    rows = trials.index.to_numpy()
    if splitter is not None:
        parts = _ask_splitter(splitter, trials, study.groups)
        yield from ((rows[rest], rows[test]) for rest, test in parts)
        return
    if study.protocol == "kfold":
        number = fold_numbers(trials, study.folds, study.by, split.seed if split.shuffle else None)
    else:
        number, subjects = pd.factorize(trials["subject"])
        if len(subjects) < 2:
            raise MegjaxError("Leaving a subject out needs two subjects or more.")
    yield from ((rows[number != k], rows[number == k]) for k in range(number.max() + 1))


def _ask_splitter(splitter: Any, trials: pd.DataFrame, column: str) -> list[Any]:
    check_choice("column in study.groups", column, list(trials.columns))
    kind, groups = type(splitter), None
    # scikit-learn's other splitters warn when they are given groups.
    if "Group" in kind.__name__ or not kind.__module__.startswith("sklearn"):
        columns = ["subject", "session"] if column == "session" else [column]
        groups = trials.groupby(columns, sort=False).ngroup().to_numpy()
    rows, labels = trials.index.to_numpy()[:, None], trials["label"].astype(str).to_numpy()
    try:
        return list(splitter.split(rows, labels, groups))
    except ValueError as error:
        raise MegjaxError(f"{kind.__name__} cannot split these trials: {error}") from error


def fold_numbers(trials: pd.DataFrame, n_folds: int, by: str, seed: int | None) -> np.ndarray:
    """The fold that tests each trial. Folds of trials or recordings are made within subjects."""
    if by == "trial" and has_overlap(trials):
        seed = None  # Scattered windows would overlap nearly all the others.
    shuffling = {"n_splits": n_folds, "shuffle": seed is not None, "random_state": seed}
    numbers = np.empty(len(trials), int)
    parts = (
        {"": np.arange(len(trials))}
        if by == "subject"
        else trials.groupby("subject", sort=False).indices
    )
    for subject, own in parts.items():
        labels = trials["label"].iloc[own].astype(str)
        if by == "trial":
            units, counts = np.arange(len(own)), labels.value_counts()
            if counts.min() < n_folds:
                raise MegjaxError(
                    f"Subject {subject!r} has {counts.min()} trials of class "
                    f"{listing([counts.idxmin()])}, which is fewer than the {n_folds} folds."
                )
        else:
            units = pd.factorize(trials["subject" if by == "subject" else "session"].iloc[own])[0]
            if units.max() + 1 < n_folds:
                whose = f"Subject {subject!r} has" if subject else "There are"
                raise MegjaxError(
                    f"{whose} {units.max() + 1} {by}s, which is fewer than the {n_folds} folds."
                )
        classes = labels.groupby(units)
        firsts = classes.first()
        can_stratify = (classes.nunique() == 1).all() and firsts.value_counts().min() >= n_folds
        folding = (StratifiedKFold if can_stratify else KFold)(**shuffling)
        for k, (_, tested) in enumerate(folding.split(firsts, firsts)):
            numbers[own[np.isin(units, tested)]] = k
    return numbers


def _new_subject(
    trials: pd.DataFrame, rows: np.ndarray, study: StudySettings, split: SplitSettings
) -> tuple[np.ndarray, dict[float, np.ndarray]]:
    """The subject's test trials, and nested, stratified shares of its other trials."""
    by_trial = split.model_copy(update={"by": "trial", "validation": split.validation or 0.2})
    own = make_split(trials, by_trial, within=rows)
    shuffled = trials.loc[np.random.default_rng(split.seed).permutation(own["train"])]
    by_class = shuffled.groupby("label", sort=False)["label"]
    rank, size = by_class.cumcount(), by_class.transform("size")
    shares = {
        f: np.sort(shuffled.index[rank < np.maximum(1, np.round(f * size))])
        for f in study.fractions
    }
    return own["validation"], shares
