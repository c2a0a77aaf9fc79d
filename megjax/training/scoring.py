"""Scoring a predictor on labelled trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from megjax.inputs.splits import Split
from megjax.stats.metrics import score_logits
from megjax.store.classes import Label
from megjax.store.reader import TrialSource
from megjax.training.feed import Feed
from megjax.training.predictor import Predictor, Unseen

_PER_SUBJECT = ("n_trials", "accuracy", "balanced_accuracy", "majority_rate", "auc", "loss")


@dataclass(frozen=True)
class Scored:
    """A predictor's outputs for one set of trials."""

    trials: pd.DataFrame
    classes: list[Label]
    labels: np.ndarray
    losses: np.ndarray
    logits: np.ndarray

    def metrics(self) -> dict[str, Any]:
        if not self.logits.size:
            return {"n_trials": len(self.losses), "loss": float(self.losses.mean())}
        per_subject = {}
        for subject, rows in self.trials.groupby("subject", sort=False).indices.items():
            scores = score_logits(self.logits[rows], self.labels[rows])
            per_subject[subject] = {name: scores[name] for name in _PER_SUBJECT if name in scores}
        overall = score_logits(self.logits, self.labels)
        return overall | {"classes": self.classes, "per_subject": per_subject}


def score_split(
    predictor: Predictor, source: TrialSource, split: Split, mesh: Mesh, unseen: Unseen = "mean"
) -> dict[str, Scored]:
    """Score every set but the training set."""
    scored = {}
    for name, rows in split.items():
        if name != "train":
            examples = predictor.examples(source, rows, unseen)
            feed = Feed(source, predictor.scaler, examples, mesh, resident=False)
            outputs = predictor.score(feed, mesh)
            scored[name] = Scored(
                source.trials.iloc[rows], predictor.classes, examples.label, *outputs
            )
    return scored
