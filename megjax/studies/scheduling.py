"""Training many runs: bundled into shared programs, and spread over the devices."""

import math
import signal
import sys
import threading
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from megjax import devices
from megjax.devices.signals import handling
from megjax.progress import progress_bar
from megjax.runs.trainer import Job, train_jobs
from megjax.training.feed import Shuffled
from megjax.training.step import Recipe

# Runs to vmap at once where the config does not say. On a CPU, one at a time is faster.
_ACCELERATOR_LANES = 8


def train_stages(stages: list[list[Job]], lanes: int | None) -> None:
    """Train each stage's jobs, which may start from the runs of earlier stages."""
    lanes = lanes or (1 if jax.default_backend() == "cpu" else _ACCELERATOR_LANES)
    with progress_bar("Study", sum(map(len, stages))) as advance:
        for jobs in stages:
            _spread(_bundles(jobs, lanes), advance)


def _bundles(jobs: list[Job], lanes: int) -> list[list[Job]]:
    """Lists of up to `lanes` jobs that can take their steps in one program."""
    alike = defaultdict(list)
    mesh = devices.make_mesh(jax.local_devices()[:1])
    for job in jobs:
        config, model = job.outline.config, job.outline.model
        shape = config.scale.shape(job.store.layout)
        order = Shuffled.plan(len(job.outline.split["train"]), config.train, model, shape, mesh)
        tuned = job.notes.get("finetuned", {}).get("weights")
        alike[Recipe.of(model, config.train), shape, order.shape, tuned].append(job)
    bundles = []
    for group in alike.values():
        # Bundles get smaller before a device is left idle.
        size = min(lanes, math.ceil(len(group) / jax.local_device_count()))
        bundles += [group[i : i + size] for i in range(0, len(group), size)]
    return bundles


def _spread(bundles: list[list[Job]], advance: Any) -> None:
    """Each device takes the next bundle when it is free."""
    waiting, stop = deque(bundles), threading.Event()

    def work(device: Any) -> None:
        try:
            while True:
                try:
                    bundle = waiting.popleft()
                except IndexError:
                    return
                train_jobs(bundle, devices.make_mesh([device]), stop)
                advance(len(bundle))
        finally:
            waiting.clear()  # After a fault, no other run starts.

    # Slices leave cores idle and take little memory, so a lone CPU device runs two such jobs.
    workers = jax.local_devices()
    is_sliced = all(getattr(bundle[0].outline.model, "cpu_slice", None) for bundle in bundles)
    if jax.default_backend() == "cpu" and len(workers) == 1 and is_sliced:
        workers = workers * 2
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
