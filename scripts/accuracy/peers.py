"""Classical pipelines from scikit-learn and pyRiemann, as their users would write them."""

import time
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
from mne.decoding import Vectorizer
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from sklearn.covariance import shrunk_covariance
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from accuracy.tasks import Task

# The most channels for each. With more, a tangent space has far more features than trials.
PEERS = {
    "ridge": np.inf,
    "xDAWN tangent space": np.inf,
    "tangent space": 128,
    "filter-bank tangent space": 32,
}


def pipeline(name: str, sfreq: float) -> Any:
    if name == "ridge":
        return make_pipeline(
            Vectorizer(), StandardScaler(), RidgeClassifierCV(10 ** np.arange(0, 6.1, 0.5))
        )
    if name == "xDAWN tangent space":
        steps = [XdawnCovariances(2, estimator="oas", xdawn_estimator="oas"), TangentSpace()]
    elif name == "tangent space":
        steps = [Covariances("oas"), TangentSpace()]
    else:
        starts = range(4, min(44, int(sfreq / 2) - 4), 4)
        filters = (
            scipy.signal.butter(4, (low, low + 4), "band", fs=sfreq, output="sos") for low in starts
        )
        passes = (FunctionTransformer(partial(scipy.signal.sosfiltfilt, sos)) for sos in filters)
        steps = [
            make_union(*(make_pipeline(one, Covariances("oas"), TangentSpace()) for one in passes))
        ]
    return make_pipeline(*steps, LogisticRegression(max_iter=500))


def _aligned(task: Task, is_used: np.ndarray) -> np.ndarray:
    """Each subject's trials, whitened by the covariance of those in `is_used`."""
    x = task.x.astype(float)
    for one in np.unique(task.subject):
        samples = np.hstack(list(x[is_used & (task.subject == one)]))
        root = scipy.linalg.sqrtm(shrunk_covariance(samples @ samples.T / samples.shape[1], 0.1))
        x[task.subject == one] = np.linalg.inv(root.real) @ x[task.subject == one]
    return x


def score(task: Task, name: str, pooled: bool, fold: int) -> dict[str, float]:
    """One model for all subjects after alignment, or one for each subject."""
    start, is_training, is_tested = time.perf_counter(), task.fold > fold, task.fold == fold
    x = _aligned(task, is_training) if pooled else task.x.astype(float)
    groups, hits = 0 * task.subject if pooled else task.subject, 0
    for one in np.unique(groups[is_tested]):
        training, tested = is_training & (groups == one), is_tested & (groups == one)
        fitted = pipeline(name, task.sfreq).fit(x[training], task.y[training])
        hits += np.sum(fitted.predict(x[tested]) == task.y[tested])
    return {"accuracy": float(hits / is_tested.sum()), "seconds": time.perf_counter() - start}


def score_new_subjects(task: Task, name: str) -> dict[str, float]:
    """Leave out each subject in turn. Each is aligned by all of its own trials."""
    start, x, hits = time.perf_counter(), _aligned(task, np.ones(len(task.y), bool)), 0
    for one in np.unique(task.subject):
        tested = task.subject == one
        fitted = pipeline(name, task.sfreq).fit(x[~tested], task.y[~tested])
        hits += np.sum(fitted.predict(x[tested]) == task.y[tested])
    return {"accuracy": float(hits / len(x)), "seconds": time.perf_counter() - start}
