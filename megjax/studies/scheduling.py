"""Training many runs: bundled into shared programs, and spread over the devices and cores."""

import math
import signal
import sys
import threading
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from megjax import devices
from megjax.devices.signals import handling
from megjax.progress import progress_bar
from megjax.runs.trainer import train_runs
from megjax.store.reader import Store
from megjax.training.spec import RunSpec

Runs = dict[Path, RunSpec]

# Runs to vmap at once where the config does not say. On a CPU, one at a time is faster.
_ACCELERATOR_LANES = 8
# Runs that work at once may fill this share of a device's memory with their trials.
_TRIALS_SHARE = 0.2
# A step on more values than this keeps a CPU's cores busy by itself.
_SMALL_BATCH_VALUES = 2**21


def train_stages(stages: list[Runs], store: Store, lanes: int | None) -> None:
    """Train each stage's runs, which may start from the runs of earlier stages."""
    with progress_bar("Study", sum(map(len, stages))) as advance:
        for runs in filter(None, stages):
            room = _runs_that_fit(runs)
            on_cpu = jax.default_backend() == "cpu"
            bundles = _bundles(runs, lanes or (1 if on_cpu else min(_ACCELERATOR_LANES, room)))
            workers = jax.local_devices()
            if on_cpu and len(workers) == 1 and all(map(_has_small_steps, runs.values())):
                workers = workers * min(devices.n_cpu_workers(), room)
            _spread(bundles, workers, store, advance)


def _runs_that_fit(runs: Runs) -> int:
    largest = max(len(spec.split["train"]) * math.prod(spec.trial_shape) for spec in runs.values())
    free = devices.free_bytes(devices.make_mesh(jax.local_devices()))
    return max(1, int(_TRIALS_SHARE * free / (4 * largest)))


def _has_small_steps(spec: RunSpec) -> bool:
    values = spec.config.train.batch_size * math.prod(spec.trial_shape)
    return values <= _SMALL_BATCH_VALUES or bool(getattr(spec.model, "cpu_slice", None))


def _bundles(runs: Runs, lanes: int) -> list[Runs]:
    """Up to `lanes` runs at a time that have one model, and so may share a program."""
    alike = defaultdict(list)
    for path, spec in runs.items():
        alike[spec.model].append((path, spec))
    bundles = []
    for group in alike.values():
        # Bundles get smaller before a device is left idle.
        size = min(lanes, math.ceil(len(group) / jax.local_device_count()))
        bundles += [dict(group[i : i + size]) for i in range(0, len(group), size)]
    return bundles


def _spread(
    bundles: list[Runs], workers: list[Any], store: Store, advance: Callable[..., None]
) -> None:
    """Each worker is a thread with a device, and takes the next bundle when it is free."""
    waiting, stop = deque(bundles), threading.Event()

    def work(device: Any) -> None:
        try:
            while True:
                try:
                    bundle = waiting.popleft()
                except IndexError:
                    return
                train_runs(bundle, store, devices.make_mesh([device]), stop, may_diverge=True)
                advance(len(bundle))
        finally:
            waiting.clear()  # After a fault, no other run starts.

    # This thread works too, since only it can hear a signal.
    exiting = handling(lambda number, _: sys.exit(128 + number), signal.SIGTERM)
    with exiting, ThreadPoolExecutor(len(workers)) as pool:
        others = [pool.submit(work, device) for device in workers[1:]]
        try:
            work(workers[0])
            for future in others:
                future.result()
        finally:
            stop.set()
