"""Timing contenders in turn, so that a noisy machine slows all alike."""

import ctypes
import gc
import math
import platform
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

_SHORTEST_SAMPLE = 0.15
# The rounds that follow the first, by the seconds that it took.
_MORE_ROUNDS = ((0.2, 6), (1, 4), (30, 2), (math.inf, 0))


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


def _release_free_memory() -> bool:
    """Hand freed pages back to the system, and say whether that can be done here.

    Otherwise a contender could reuse the pages of the one before it, and seem to need none.
    """
    if platform.libc_ver()[0] != "glibc":
        return False
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return True


def _first_call(contender: Contender, with_memory: bool) -> dict[str, float]:
    if not (with_memory and _release_free_memory()):
        seconds = contender.seconds()
        return {"first_call": contender.first_call or seconds}
    before = psutil.Process().memory_info().rss / 2**20
    with peak_memory() as peak:
        seconds = contender.seconds()
    return {"first_call": contender.first_call or seconds, "memory_mib": max(0, peak[0] - before)}


def median_of(results: list[dict[str, Any]]) -> dict[str, Any]:
    """One result from several of the same case, with each contender's median time."""
    if len(results) == 1:
        return results[0]
    contenders = {
        name: {
            "seconds": statistics.median(one["contenders"][name]["seconds"] for one in results),
            "rounds": len(results),
        }
        for name in results[0]["contenders"]
    }
    return results[0] | {"contenders": contenders}


def race(contenders: dict[str, Contender], with_memory: bool = True) -> dict[str, dict[str, float]]:
    """Each one's median time, and apart from it the time and added memory of its first call."""
    results = {name: _first_call(one, with_memory) for name, one in contenders.items()}
    samples = {name: [contender.seconds()] for name, contender in contenders.items()}
    repeats = {name: math.ceil(_SHORTEST_SAMPLE / times[0]) for name, times in samples.items()}
    one_round = sum(times[0] for times in samples.values())
    for _ in range(next(count for limit, count in _MORE_ROUNDS if one_round < limit)):
        for name, contender in contenders.items():
            samples[name].append(contender.seconds(repeats[name]))
    for name, times in samples.items():
        scale = contenders[name].scale
        results[name] |= {"seconds": statistics.median(times) * scale, "scale": scale}
        results[name]["rounds"] = len(times)
    return results
