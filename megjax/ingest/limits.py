"""Refusing work that cannot fit in memory or on disk, before it starts."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path

import psutil

from megjax.errors import MegjaxError

LIMIT_GIB = 256
_GIB = 2**30


def free_memory() -> int:
    """The bytes that this process may still take, also under `ulimit -v` or a container's cap."""
    process = psutil.Process()
    used, limits = process.memory_info(), [psutil.virtual_memory().available]
    if hasattr(process, "rlimit"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        limits += [] if cap == psutil.RLIM_INFINITY else [cap - used.vms]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdecimal():
        limits.append(int(text) - used.rss)
    return max(0, int(min(limits)))


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    if n_bytes > (free := free_memory()):
        raise MegjaxError(
            f"{what} would need {n_bytes / _GIB:.3g} GiB of memory, but {free / _GIB:.3g} GiB is "
            f"free. {advice}"
        )


def check_disk(n_bytes: float, path: Path, what: str, advice: str) -> None:
    folder = next(parent for parent in path.parents if parent.exists())
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise MegjaxError(
            f"{what} would need {n_bytes / _GIB:.3g} GiB on disk, but {folder} has "
            f"{free / _GIB:.3g} GiB free. {advice}"
        )


def check_size(shape: Sequence[int], bytes_per_value: int) -> None:
    """Refuse an array, from its header alone, that could not be held."""
    needed, free = math.prod(map(int, shape)) * bytes_per_value, free_memory()
    if needed > min(free, LIMIT_GIB * _GIB):
        raise MegjaxError(
            f"Its header gives the shape {tuple(map(int, shape))}, which needs "
            f"{needed / _GIB:.1f} GiB. This machine has {free / _GIB:.1f} GiB free, and the limit "
            f"for one recording is {LIMIT_GIB} GiB. If that shape is right, split the recording."
        )
