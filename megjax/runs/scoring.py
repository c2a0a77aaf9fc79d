"""Scoring a predictor on labelled trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from megjax.inputs.splits import Split
from megjax.store.reader import TrialSource
from megjax.training.objectives import Objective
from megjax.training.predictor import Predictor, Unseen


@dataclass(frozen=True)
class ScoredSet:
    """A predictor's outputs for one set of trials."""

    objective: Objective
    trials: pd.DataFrame
    targets: np.ndarray
    losses: np.ndarray
    outputs: np.ndarray

    def metrics(self) -> dict[str, Any]:
        return self.objective.metrics(
            self.outputs, self.targets, self.losses, self.trials["subject"]
        )


def score_split(
    predictor: Predictor,
    source: TrialSource,
    split: Split,
    mesh: Mesh,
    unseen: Unseen | None = None,
    is_own: bool = True,
) -> dict[str, ScoredSet]:
    """Score every set but the training set, each by weights that were not trained on it."""
    scored = {}
    for name, rows in split.items():
        if name != "train":
            fitted = predictor.for_set(name)
            examples = fitted.examples(source, rows, unseen, is_own)
            results = examples.target, *fitted.score(examples, mesh)
            scored[name] = ScoredSet(predictor.objective, source.trials.iloc[rows], *results)
    return scored
