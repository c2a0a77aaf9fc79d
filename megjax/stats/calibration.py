"""Weighing classifiers' logits by how well they predict held-out trials."""

import numpy as np
import scipy  # It loads scipy.optimize only on first use.
from scipy.special import log_softmax


def logit_weights(
    logits: np.ndarray,
    offset: np.ndarray,
    labels: np.ndarray,
    trial_weights: np.ndarray,
    penalty: float,
    plain_penalty: float = 0.0,
) -> np.ndarray:
    """The non-negative weights whose sum of `logits`, plus `offset`, has the least log-loss.

    `logits` is (models, trials, classes). `penalty` is on the squared weights of the logits once
    they are standardised, and `plain_penalty` on those of the logits as they are.
    """
    centred = logits - logits.mean(axis=2, keepdims=True, dtype=np.float64)
    sizes = np.sqrt(np.mean(centred**2, axis=(1, 2)) + plain_penalty / penalty + 1e-24)
    standardized, truth = centred / sizes[:, None, None], np.eye(logits.shape[2])[labels]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        log_p = log_softmax(np.tensordot(weights, standardized, 1) + offset, axis=1)
        errors = trial_weights[:, None] * (np.exp(log_p) - truth)
        value = penalty * weights @ weights - trial_weights @ (log_p * truth).sum(axis=1)
        return value, np.tensordot(standardized, errors) + 2 * penalty * weights

    bounds = [(0, None)] * len(logits)
    return scipy.optimize.minimize(loss, np.zeros(len(logits)), jac=True, bounds=bounds).x / sizes
