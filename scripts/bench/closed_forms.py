"""The closed forms beside scikit-learn and pyRiemann, and their cost on very many trials."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import megjax
from accuracy.peers import pipeline
from bench.data import noise_store
from bench.scaling import costs, run_python
from bench.timing import Contender, race

# Each model's settings for the job that its peer does: one set of features, and no validation.
_SAME_JOB: dict[str, dict[str, Any]] = {
    "ridge": {"name": "lda", "smoothing": 0},
    "tangent space": {"name": "riemann"},
    "xDAWN tangent space": {"name": "riemann", "kind": "xdawn", "filters": 2},
}
_N_TRAINING, _N_TESTED = 800, 200
_LEAST_AGREEMENT = 0.9


def _planted(n_channels: int, n_times: int) -> tuple[np.ndarray, np.ndarray]:
    """Two classes that differ in an evoked response and in the power of some channels."""
    n_trials, rng = _N_TRAINING + _N_TESTED, np.random.default_rng(0)
    x, y = rng.standard_normal((n_trials, n_channels, n_times), np.float32), np.arange(n_trials) % 2
    x[y == 1, :8] *= 1.3
    x[y == 1, 8:24, 20:40] += 0.5
    return x, y


def fit_and_predict(peer: str, n_channels: int, n_times: int) -> dict[str, Any]:
    x, y = _planted(n_channels, n_times)
    config = {"model": _SAME_JOB[peer], "split": {"validation": 0}}
    models = {"megjax": megjax.Classifier(config, sfreq=128), "reference": pipeline(peer, 128)}
    guesses = {}

    def contender(name: str, x: np.ndarray) -> Contender:
        def call() -> None:
            fitted = models[name].fit(x[:_N_TRAINING], y[:_N_TRAINING])
            guesses[name] = fitted.predict(x[_N_TRAINING:])

        return Contender(call)

    inputs = {"megjax": x, "reference": x.astype(float)}  # pyRiemann's logarithms need float64.
    times = race({name: contender(name, own) for name, own in inputs.items()})
    # The last steps differ, ridge against logistic regression, so only decisions are compared.
    agreement = float(np.mean(guesses["megjax"] == guesses["reference"]))
    if agreement < _LEAST_AGREEMENT:
        raise AssertionError(f"Only {agreement:.0%} of the predictions agree.")
    size = f"{_N_TRAINING} x {n_channels} x {n_times}"
    return {"size": size, "error": 1 - agreement, "contenders": times}


def many_trials() -> dict[str, Any]:
    """Whole runs, from a store on disk. Memory should hardly grow with the trials."""
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        stores = [noise_store(Path(folder, str(n)), 10, n // 10, 64, 64, 4) for n in (5000, 50000)]
        overrides = {"train.data": "streamed", "split.validation": 0, "train.refit": False}
        for config in ("lda", "riemann"):
            arguments = [(str(s.path), config, f"{s.path}-{config}", overrides) for s in stores]
            calls = (f"megjax.train(*{one!r})" for one in arguments)
            figures.append(f"{config}: {costs(*map(run_python, calls))}")
    return {
        "size": "5,000 and 50,000 trials of 64 x 64, 10 subjects",
        "figures": ". ".join(figures),
    }
