"""Refusing work that cannot fit in memory or on disk, before it starts."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path

from megjax.errors import MegjaxError
from megjax.memory import host_free_bytes

LIMIT_GIB = 256
_GIB = 2**30


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    if n_bytes > (free := host_free_bytes()):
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
    needed, free = math.prod(map(int, shape)) * bytes_per_value, host_free_bytes()
    if needed > min(free, LIMIT_GIB * _GIB):
        raise MegjaxError(
            f"Its header gives the shape {tuple(map(int, shape))}, which needs "
            f"{needed / _GIB:.1f} GiB. This machine has {free / _GIB:.1f} GiB free, and the limit "
            f"for one recording is {LIMIT_GIB} GiB. If that shape is right, split the recording."
        )
