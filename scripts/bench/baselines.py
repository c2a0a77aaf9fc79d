"""The bootstrap beside SciPy's, and the sliding decoder beside MNE's."""

import tempfile
from functools import partial
from typing import Any

import mne
import numpy as np
import scipy.stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import megjax
from bench.timing import Contender, check_same, race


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
        times = race(contenders)
    # Both solvers stop at a tolerance, so a few trials near the boundary differ.
    return {
        "size": f"300 x 306 x {n_times}, 5 folds",
        "error": check_same(results["ours"], results["theirs"], 0.03),
        "contenders": times,
    }
