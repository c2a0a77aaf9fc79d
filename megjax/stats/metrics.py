"""Scores of a classifier's outputs."""

from typing import Any

import numpy as np
from scipy.special import log_softmax

from megjax.stats.intervals import wilson_interval
from megjax.stats.scores import SCORES


def score_logits(logits: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
    """Score logits of (trials, classes) against class indices."""
    n_trials, n_classes = logits.shape
    log_p = log_softmax(logits.astype(np.float64), axis=1)
    confusion = np.zeros((n_classes, n_classes), int)
    np.add.at(confusion, (labels, logits.argmax(axis=1)), 1)
    hits, sizes = confusion.diagonal(), confusion.sum(axis=1)
    scores = {
        "n_trials": n_trials,
        "accuracy": float(hits.sum() / n_trials),
        "accuracy_interval": [float(end) for end in wilson_interval(hits.sum(), n_trials)],
        "balanced_accuracy": float(np.mean(hits[sizes > 0] / sizes[sizes > 0])),
        "majority_rate": float(sizes.max() / n_trials),
        "loss": float(-log_p[np.arange(n_trials), labels].mean()),
    }
    if np.count_nonzero(sizes) > 1:
        scores["auc"] = float(SCORES["auc"].measure(labels, logits))
    return scores | {"confusion": confusion.tolist()}
