"""The bootstrap beside SciPy's, and time-resolved decoding beside MNE's and scikit-learn's."""

import tempfile
from functools import partial
from itertools import combinations
from typing import Any

import mne
import numpy as np
import psutil
import scipy.stats
from joblib.externals.loky import get_reusable_executor
from sklearn.covariance import ShrunkCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import megjax
from bench.timing import Contender, check_same, peak_memory, race, timed


def bootstrap() -> dict[str, Any]:
    scores = np.random.default_rng(0).normal(0.8, 0.1, (7, 128))
    first, second = np.triu_indices(len(scores), 1)

    def ours() -> Any:
        return megjax.stats.paired_bootstrap(scores, 10_000).low[first, second]

    def theirs() -> Any:
        differences = (scores[first] - scores[second],)
        options = {"n_resamples": 10_000, "method": "percentile", "axis": 1, "rng": 0}
        return scipy.stats.bootstrap(differences, np.mean, **options).confidence_interval.low

    times = race({"megjax": Contender(ours), "reference": Contender(theirs)})
    # The two draw other resamples, so they agree only up to that noise.
    return {
        "size": "7 models x 128 subjects",
        "error": check_same(ours(), theirs(), 0.05),
        "contenders": times,
    }


def sliding(generalize: bool, n_times: int = 32) -> dict[str, Any]:
    """MNE is timed in one process and on all cores, since either can be the faster."""
    with tempfile.TemporaryDirectory() as folder:
        store = megjax.simulate(
            f"{folder}/store", n_subjects=1, n_classes=2, n_trials=300, n_times=n_times, sfreq=64
        )
        x, y = store.read(np.arange(len(store))).astype(float), store.trials["label"].to_numpy()
        kind = mne.decoding.GeneralizingEstimator if generalize else mne.decoding.SlidingEstimator
        decoder = kind(make_pipeline(StandardScaler(), LogisticRegression()), verbose="error")
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        results = {}

        def ours() -> None:
            results["ours"] = megjax.studies.sliding_decoder(store, generalize=generalize).scores[0]

        def theirs(n_jobs: int) -> None:
            results["theirs"] = mne.decoding.cross_val_multiscore(
                decoder, x, y, cv=folds, n_jobs=n_jobs, verbose="error"
            ).mean(0)

        contenders = {
            "megjax": Contender(ours),
            "reference": Contender(partial(theirs, 1)),
            "reference, all cores": Contender(partial(theirs, -1)),
        }
        try:
            times = race(contenders)
        finally:  # The case's process could not end until MNE's idle workers had timed out.
            get_reusable_executor(reuse=True).shutdown()
    # Both solvers stop at a tolerance, so a few trials near the boundary differ.
    return {
        "size": f"300 x 306 x {n_times}, 5 folds",
        "error": check_same(results["ours"], results["theirs"], 0.03),
        "contenders": times,
    }


_SHRINKAGE = 0.1
_TRIALS_OF_A_CLASS = 30
_PAIRS_IN_THE_LOOP = 4
_TIMES_IN_THE_LOOP = slice(28, 36, 4)


def pairwise() -> dict[str, Any]:
    """The loop is timed on a few pairs and times, and its whitening is not timed at all.

    On whitened trials, LDA with full shrinkage makes the same decisions as megjax. It does
    less work than LDA that estimates its shrinkage, so this is the harder comparison.
    """
    n_classes = 20
    with tempfile.TemporaryDirectory() as folder:
        sizes: Any = {"n_classes": n_classes, "n_trials": n_classes * _TRIALS_OF_A_CLASS}
        store = megjax.simulate(f"{folder}/store", n_subjects=1, **sizes)
        x = store.read(np.arange(len(store))).astype(float)
        y = np.array([store.classes.index(label) for label in store.trials["label"]])
        folds = [
            (train, test, _whitener(x[train], y[train]) @ x[..., _TIMES_IN_THE_LOOP])
            for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(x, y)
        ]
        pairs = list(combinations(range(n_classes), 2))
        timed_pairs, results = pairs[:: len(pairs) // _PAIRS_IN_THE_LOOP], {}

        def ours() -> None:
            results["ours"] = megjax.studies.pairwise_decoder(store, shrinkage=_SHRINKAGE).scores[0]

        def theirs() -> None:
            results["theirs"] = _pair_loop(folds, y, timed_pairs)

        scale = len(pairs) / len(timed_pairs) * x.shape[2] / folds[0][2].shape[2]
        times = race({"megjax": Contender(ours), "reference": Contender(theirs, scale)})
    found = results["ours"][_TIMES_IN_THE_LOOP, *np.transpose(timed_pairs)].T
    return {
        "size": f"{len(x)} x 306 x 64, {len(pairs)} pairs, 5 folds",
        # In float32, one trial of a pair's 60 may fall on the other side of the boundary.
        "error": check_same(found, results["theirs"], 0.03),
        "contenders": times,
    }


def _whitener(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    means = np.array([x[y == label].mean(axis=0) for label in range(y.max() + 1)])
    samples = (x - means[y]).swapaxes(1, 2).reshape(-1, x.shape[1])
    deviations = samples.std(axis=0)
    precision = ShrunkCovariance(shrinkage=_SHRINKAGE).fit(samples / deviations).precision_
    return np.linalg.cholesky(precision).T / deviations[None]


def _pair_loop(folds: list[Any], y: np.ndarray, pairs: list[Any]) -> np.ndarray:
    """Accuracies of (pairs, times)."""
    model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=1.0)
    scores = np.zeros((len(pairs), folds[0][2].shape[2]))
    for train, test, x in folds:
        for i, pair in enumerate(pairs):
            fitted, tested = (rows[np.isin(y[rows], pair)] for rows in (train, test))
            for t in range(x.shape[2]):
                guesses = model.fit(x[fitted, :, t], y[fitted]).predict(x[tested, :, t])
                scores[i, t] += np.mean(guesses == y[tested]) / len(folds)
    return scores


def pairwise_at_published_size() -> dict[str, Any]:
    """One subject of the 118-image data set, read from disk."""
    planted = 0.15
    with tempfile.TemporaryDirectory() as folder:
        sizes: Any = {"n_classes": 118, "n_trials": 118 * _TRIALS_OF_A_CLASS, "n_times": 256}
        store = megjax.simulate(f"{folder}/store", n_subjects=1, sfreq=250.0, time=planted, **sizes)
        before = psutil.Process().memory_info().rss / 2**20
        with peak_memory() as peak:
            result, seconds = timed(lambda: megjax.studies.pairwise_decoder(store))
    latency = result.peak_latency().time
    if abs(latency - planted) > 0.05:
        raise AssertionError(f"The peak at {latency} s is not where the effect was planted.")
    return {
        "size": f"{len(store)} x 306 x 256, 6,903 pairs, 5 folds",
        "figures": (
            f"{seconds:.1f} s and {peak[0] - before:.0f} MiB more memory, for "
            f"{4 * len(store) * 306 * 256 / 2**20:.0f} MiB of trials"
        ),
    }
