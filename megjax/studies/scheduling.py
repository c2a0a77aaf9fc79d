"""Training many runs: bundled into shared programs, and spread over devices and processes."""

import gc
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
from megjax.memory import host_free_bytes
from megjax.models.compiling import sharing_cores
from megjax.progress import notice, progress_bar
from megjax.runs.folder import is_finished
from megjax.runs.trainer import train_runs
from megjax.store.reader import Store
from megjax.studies.sharing import SharedFolder
from megjax.training.memory import runs_that_fit
from megjax.training.spec import RunSpec

Runs = dict[Path, RunSpec]

# The most runs to vmap at once where the config does not say. On a CPU, one at a time is faster.
_ACCELERATOR_LANES = 8
# Runs that work side by side on a CPU may fill this share of its memory with their trials.
_TRIALS_SHARE = 0.2
# A step on more values than this keeps a CPU's cores busy by itself.
_SMALL_BATCH_VALUES = 2**21
# How often to look whether other processes have finished their runs, or have died.
_WAIT_SECONDS = 0.5


def train_stages(stages: list[Runs], store: Store, lanes: int | None, folder: SharedFolder) -> None:
    """Return once every run is finished, by this process or by another.

    A stage's runs may start from the runs of earlier stages.
    """
    with progress_bar("Study", sum(map(len, stages))) as advance:
        for runs in stages:
            _Queue(_bundles(runs, lanes), store, folder, advance).work_with(workers_for(runs))


def workers_for(runs: Runs) -> list[Any]:
    """The device of each thread that trains. A lone CPU gets several, if the steps are small."""
    workers = jax.local_devices()
    if not (_is_on_cpu() and len(workers) == 1 and all(map(_has_small_steps, runs.values()))):
        return workers
    room = int(_TRIALS_SHARE * host_free_bytes() / (4 * max(map(n_values, runs.values()))))
    return workers * max(1, min(devices.n_cpu_workers(), room))


def bundle_size(specs: list[RunSpec], lanes: int | None) -> int:
    """How many of these runs of one model take their steps in one vmapped program."""
    # Bundles get smaller before a device is left idle.
    most = min(lanes or _ACCELERATOR_LANES, math.ceil(len(specs) / jax.device_count()))
    if lanes or most == 1:
        return most
    mesh = devices.make_mesh(jax.local_devices()[:1])
    return 1 if _is_on_cpu() else max(1, runs_that_fit(max(specs, key=n_values), mesh, most))


def n_values(spec: RunSpec) -> int:
    return len(spec.split["train"]) * math.prod(spec.trial_shape)


def _is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _has_small_steps(spec: RunSpec) -> bool:
    values = spec.config.train.batch_size * math.prod(spec.trial_shape)
    return values <= _SMALL_BATCH_VALUES or bool(getattr(spec.model, "cpu_slice", None))


def _bundles(runs: Runs, lanes: int | None) -> list[Runs]:
    """Runs that have one model may share a program."""
    alike: dict[Any, Runs] = defaultdict(dict)
    for path, spec in runs.items():
        alike[spec.model][path] = spec
    return [
        bundle
        for group in alike.values()
        for bundle in _in_parts(group, bundle_size([*group.values()], lanes))
    ]


def _in_parts(runs: Runs, size: int) -> list[Runs]:
    items = list(runs.items())
    return [dict(items[i : i + size]) for i in range(0, len(items), size)]


class _Queue:
    """The bundles that are left. Each worker is a thread, and takes the next when it is free."""

    def __init__(
        self, bundles: list[Runs], store: Store, folder: SharedFolder, advance: Callable[..., None]
    ) -> None:
        self._waiting = deque(bundles)
        self._store, self._folder, self._advance = store, folder, advance
        self._has_failed, self._must_stop = threading.Event(), threading.Event()
        # For each model that has run out of memory, the most runs to try at once.
        self._most: dict[Any, int] = {}

    def work_with(self, workers: list[Any]) -> None:
        # This thread works too, since only it can hear a signal.
        exiting = handling(lambda number, _: sys.exit(128 + number), signal.SIGTERM)
        with exiting, sharing_cores(len(workers)), ThreadPoolExecutor(len(workers)) as pool:
            others = [pool.submit(self._work, device) for device in workers[1:]]
            try:
                self._work(workers[0])
                for future in others:
                    future.result()
            finally:
                self._must_stop.set()

    def _work(self, device: Any) -> None:
        n_taken_by_others = 0
        while not (self._has_failed.is_set() or self._must_stop.is_set()):
            try:
                bundle = self._waiting.popleft()
            except IndexError:
                return
            try:
                is_taken = not self._train(bundle, device)
            except BaseException:
                self._has_failed.set()  # After a fault, no other run starts.
                raise
            n_taken_by_others = n_taken_by_others + 1 if is_taken else 0
            if is_taken and n_taken_by_others >= len(self._waiting):
                n_taken_by_others = 0
                self._must_stop.wait(_WAIT_SECONDS)

    def _train(self, bundle: Runs, device: Any) -> bool:
        """Train what is free of a bundle, and put the rest back. False if none of it was free."""
        model = next(iter(bundle.values())).model
        if model in self._most:
            gc.collect()  # The failed attempt may still hold its arrays on the device.
        with self._folder.claiming([*bundle][: self._most.get(model)]) as claimed:
            try:
                if own := {path: bundle[path] for path in claimed}:
                    mesh = devices.make_mesh([device])
                    train_runs(own, self._store, mesh, self._must_stop, may_diverge=True)
            except devices.OutOfMemory:
                if len(claimed) == 1:
                    raise
                self._most[model] = len(claimed) // 2
                notice(
                    f"{len(claimed)} runs at once did not fit in memory, so the study goes on "
                    f"with {self._most[model]}. study.vectorize sets that number."
                )
        if left := {path: spec for path, spec in bundle.items() if not is_finished(path)}:
            self._waiting.append(left)
        self._advance(len(bundle) - len(left))
        return bool(claimed) or len(left) < len(bundle)
