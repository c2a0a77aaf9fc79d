"""Solving closed forms from the training trials."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from megjax import devices
from megjax.devices.threads import single_threaded_blas
from megjax.models.closed_form import Solution, TrainingSet
from megjax.models.decoder import Variables
from megjax.models.ridge import Targets
from megjax.training.descent import TrainingData
from megjax.training.examples import in_rows
from megjax.training.objectives import Objective

_BATCH_BYTES = 8 * 2**20
_MOST_IN_A_BATCH = 128
_POLL_SECONDS = 0.5
# Each solver holds a sample of trials and their features.
_MOST_AT_ONCE = 3


def solve_all(
    problems: Sequence[tuple[Any, Variables]],
    data: TrainingData,
    objective: Objective,
    between_calls: Callable[[], None],
) -> list[Solution]:
    """Each model's solution. Other threads work, so that this one hears signals."""
    if not problems:
        return []
    cancelled = threading.Event()
    trials = _training_set(data, objective, cancelled)
    n_threads = min(devices.n_cpu_workers(), _MOST_AT_ONCE)
    with single_threaded_blas(), ThreadPoolExecutor(n_threads) as pool:
        futures = [pool.submit(model.solve, variables, trials) for model, variables in problems]
        try:
            while wait(futures, _POLL_SECONDS).not_done:
                if not data.mesh.is_multi_process:  # Processes would not poll equally often.
                    between_calls()
        finally:
            cancelled.set()
    return [future.result() for future in futures]


def _training_set(
    data: TrainingData, objective: Objective, cancelled: threading.Event
) -> TrainingSet:
    examples, predicting = data.training, objective.require_predictions()
    shape = examples.scaler.shape
    size = int(np.clip(_BATCH_BYTES // (4 * math.prod(shape)), 1, _MOST_IN_A_BATCH))
    # Every process solves the whole problem, on one of its own devices.
    resident = data.resident.x.addressable_data(0) if data.is_resident else None

    def scaled(positions: np.ndarray) -> Any:
        if cancelled.is_set():
            raise InterruptedError
        if resident is not None:
            return _take(resident, positions)
        own = examples.at(positions)
        return own.scaler(own.source.read(own.rows), own.scaler_row)

    def compute(function: Callable[..., Any], positions: np.ndarray) -> np.ndarray:
        batches = np.maximum(in_rows(positions, size), 0)
        parts = [np.asarray(function(scaled(batch), examples.subject[batch])) for batch in batches]
        return np.concatenate(parts)[: len(positions)]

    def calibrate(outputs: np.ndarray, positions: np.ndarray) -> tuple[float, np.ndarray]:
        return predicting.calibrate(outputs, examples.target[positions], examples.weight[positions])

    targets = Targets(predicting.as_numbers(examples.target), examples.subject, examples.weight)
    return TrainingSet(targets, shape, compute, calibrate)


@jax.jit
def _take(x: jax.Array, positions: jax.Array) -> jax.Array:
    return x[positions]
