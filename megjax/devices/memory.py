"""The memory of devices: how much is free, how much a program takes, and running out of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
from jax.sharding import Mesh

from megjax.errors import MegjaxError
from megjax.memory import host_free_bytes

_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


class OutOfMemory(MegjaxError):
    """A device or the host ran out of memory. The same work may fit in smaller pieces."""


def free_bytes(mesh: Mesh) -> int:
    """The memory that each device has free. CPU devices share their host's."""
    local = mesh.local_devices
    stats = [device.memory_stats() or {} for device in local]
    if all("bytes_limit" in entry for entry in stats):
        return int(min(entry["bytes_limit"] - entry["bytes_in_use"] for entry in stats))
    return host_free_bytes() // len(local)


def program_bytes(program: jax.stages.Compiled) -> dict[str, int]:
    """What a call takes on each device, by the compiler's own analysis."""
    used = program.memory_analysis()
    assert used is not None
    return {
        "arguments": used.argument_size_in_bytes,
        "results": used.output_size_in_bytes - used.alias_size_in_bytes,
        "scratch": used.temp_size_in_bytes,
    }


def make_room_for_programs(share: float = 0.6) -> None:
    """Drop JAX's compiled programs once the process has this share of the mappings that it may.

    On a CPU each program keeps hundreds of memory mappings. Linux allows 65,530 by default, so a
    search over a few hundred settings would otherwise fail to compile the next one.
    """
    try:
        used, most = _MAPPINGS.read_bytes().count(b"\n"), int(_MOST_MAPPINGS.read_text())
    except OSError:
        return
    if used > share * most:
        jax.clear_caches()


@contextmanager
def explaining_memory(advice: str) -> Iterator[None]:
    """Turn XLA's and NumPy's errors for lack of memory into one that says what to change."""
    try:
        yield
    except OutOfMemory:
        raise
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        # XLA gives its status only as text, and a CPU's failed allocation has the status INTERNAL.
        text = str(error)
        is_xla = "RESOURCE_EXHAUSTED" in text or "Out of memory allocating" in text
        if not (is_xla or isinstance(error, MemoryError)):
            raise
        cause = f" The cause given was: {text.splitlines()[0]}" if text else ""
        raise OutOfMemory(f"There was not enough memory. {advice}{cause}") from error
