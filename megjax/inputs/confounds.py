"""Warnings for splits on which a model can score well without decoding anything."""

import numpy as np
import pandas as pd

from megjax.errors import listing, warn
from megjax.inputs.splits import Split


def warn_of_confounds(trials: pd.DataFrame, split: Split, what: str = "label") -> None:
    """Warn where the subject or the recording gives a scored trial's label away."""
    tests = [name for name in split if name not in ("train", "validation", "development")]
    scored = [split[name] for name in tests or split if name != "train"]
    if not scored:
        return
    used = trials.iloc[np.concatenate(list(split.values()))]
    training, held_out = trials.iloc[split["train"]], trials.iloc[np.concatenate(scored)]

    def one_label(columns: list[str]) -> tuple[pd.Series, set[object]]:
        """Whether each unit has one label, and those that do and are on both sides."""
        is_pure = used.groupby(columns)["label"].nunique() == 1
        seen, tested = (set(part.groupby(columns).size().index) for part in (training, held_out))
        return is_pure, set(is_pure.index[is_pure]) & seen & tested

    is_pure, telling = one_label(["subject"])
    if telling and is_pure.all():
        warn(
            f"The {what} never varies within a subject, so the model can decode the subject in "
            'its place. Score it on other subjects, with split.by = "subject".'
        )
    elif telling:
        warn(
            f"The {what} never varies within subject {listing(sorted(map(str, telling)))}, so "
            "the model can decode the subject in its place."
        )
    else:
        is_pure, telling = one_label(["subject", "session"])
        if telling and is_pure.all():
            warn(
                f"The {what} never varies within a recording, so the model can decode the "
                'recording in its place. Score it on other recordings, with split.by = "recording".'
            )


def warn_of_one_class(trials: pd.DataFrame, sets: Split) -> None:
    for name, rows in sets.items():
        if len(labels := trials["label"].iloc[rows].unique()) == 1:
            warn(
                f"The {name} set holds only class {listing(labels.tolist())}, so a model that "
                "always answers it scores 1. Hold out more, or other trials."
            )
