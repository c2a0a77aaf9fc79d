"""Timing contenders in turn, so that a noisy machine slows all alike."""

import math
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import psutil
import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"

_SHORTEST_SAMPLE = 0.3
# The rounds that follow the first, by the seconds that it took.
_MORE_ROUNDS = ((1, 6), (4, 4), (40, 2), (math.inf, 0))


@dataclass
class Contender:
    """`scale` multiplies the time of one that does only a part of the work."""

    run: Callable[[], Any]
    scale: float = 1.0
    first_call: float | None = None  # For one that was already called, to find its scale.

    def seconds(self, repeats: int = 1) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            result = self.run()
        jax.block_until_ready(result)
        if DEVICE == "cuda":
            torch.cuda.synchronize()
        return (time.perf_counter() - start) / repeats


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def check_same(ours: Any, theirs: Any, tolerance: float = 1e-3) -> float:
    """The largest difference, as a share of the largest value. Too large a one ends the case."""
    expected = np.asarray(theirs.detach().cpu() if isinstance(theirs, torch.Tensor) else theirs)
    error = float(np.abs(np.asarray(ours) - expected).max() / np.abs(expected).max())
    # Accelerators multiply float32 in lower precision.
    if not error <= tolerance * (1 if jax.default_backend() == "cpu" else 30):
        raise AssertionError(f"The outputs differ by {error:.2g} of the largest.")
    return error


@contextmanager
def peak_memory(
    process: psutil.Process | None = None, with_children: bool = False
) -> Iterator[list[float]]:
    """Yields a list whose one value becomes the highest resident memory, in MiB."""
    watched, peak, done = process or psutil.Process(), [0.0], threading.Event()

    def watch() -> None:
        while not done.wait(0.05 if with_children else 0.005):
            try:
                family = [watched, *(watched.children() if with_children else ())]
                peak[0] = max(peak[0], sum(one.memory_info().rss for one in family) / 2**20)
            except psutil.NoSuchProcess:
                continue

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def race(contenders: dict[str, Contender]) -> dict[str, dict[str, float]]:
    """Each one's median time, and apart from it the time and added memory of its first call."""
    results: dict[str, dict[str, float]] = {}
    for name, contender in contenders.items():
        before = psutil.Process().memory_info().rss / 2**20
        with peak_memory() as peak:
            first = contender.seconds()
        results[name] = {
            "first_call": contender.first_call or first,
            "memory_mib": max(0, peak[0] - before),
            "scale": contender.scale,
        }
    samples = {name: [contender.seconds()] for name, contender in contenders.items()}
    repeats = {name: math.ceil(_SHORTEST_SAMPLE / times[0]) for name, times in samples.items()}
    one_round = sum(times[0] for times in samples.values())
    for _ in range(next(count for limit, count in _MORE_ROUNDS if one_round < limit)):
        for name, contender in contenders.items():
            samples[name].append(contender.seconds(repeats[name]))
    for name, times in samples.items():
        results[name]["seconds"] = statistics.median(times) * contenders[name].scale
    return results
