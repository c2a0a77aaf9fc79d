"""Solving closed forms from the training trials."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.devices.holding import Held
from megjax.devices.threads import single_threaded_blas
from megjax.models.closed_form import Solution, TrainingSet
from megjax.models.decoder import Variables
from megjax.models.ridge import Targets
from megjax.training.data import TrainingData
from megjax.training.examples import PADDING, in_rows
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
    # Devices that exchange trials must all be asked for them in one order.
    is_sharded = data.placement.holding.n_parts > 1
    n_threads = 1 if is_sharded else min(devices.n_cpu_workers(), _MOST_AT_ONCE)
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
    held = data.held.x if data.placement.is_held else None
    size = solving_batch_size(shape)
    if held is not None and held.holding.n_parts == 1:
        # Every process solves the whole problem, on one of its own devices.
        held = Held(held.values.addressable_data(0), held.holding)
        mesh = devices.make_mesh([held.values.device])
    else:
        mesh = data.mesh

    def scaled(positions: np.ndarray) -> Any:
        if cancelled.is_set():
            raise InterruptedError
        if held is not None:
            return take_whole(mesh, held, positions).addressable_data(0)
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


def solving_batch_size(trial_shape: tuple[int, int]) -> int:
    return int(np.clip(_BATCH_BYTES // (4 * math.prod(trial_shape)), 1, _MOST_IN_A_BATCH))


@partial(jax.jit, static_argnames="mesh")
def take_whole(mesh: Mesh, held: Held, positions: jax.Array) -> jax.Array:
    """These trials, on every device."""
    padded = jnp.pad(positions, (0, -len(positions) % mesh.size), constant_values=PADDING)
    x = jax.lax.with_sharding_constraint(held.take(padded, mesh), devices.replicated(mesh))
    return x[: len(positions)]
