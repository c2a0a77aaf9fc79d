"""Training many runs: bundled into shared programs, and spread over the devices."""

import math
import threading
from collections import defaultdict
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from queue import Empty, SimpleQueue
from typing import Any

import jax

from megjax.progress import progress_bar
from megjax.training import devices
from megjax.training.feed import Shuffled
from megjax.training.step import Recipe
from megjax.training.trainer import Job, train_jobs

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
    waiting: SimpleQueue[list[Job]] = SimpleQueue()
    for bundle in bundles:
        waiting.put(bundle)
    stop = threading.Event()

    def work(device: Any) -> None:
        while not stop.is_set():
            try:
                bundle = waiting.get_nowait()
            except Empty:
                return
            train_jobs(bundle, devices.make_mesh([device]), stop)
            advance(len(bundle))

    if jax.local_device_count() == 1:
        return work(jax.local_devices()[0])
    with ThreadPoolExecutor(jax.local_device_count()) as pool:
        try:
            workers = [pool.submit(work, device) for device in jax.local_devices()]
            done, _ = wait(workers, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
    for future in done:
        future.result()
