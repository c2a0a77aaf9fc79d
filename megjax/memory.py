"""How much of the host's memory this process may still take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MIB = 2**20
# For each version of control groups: where its tree is, its files for the limit and the use, and
# the key of the cached files, which count as used but give way on demand.
_CGROUP_FILES = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "active_file"),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_active_file",
    ),
}


def host_free_bytes(root: Path = Path("/")) -> int:
    """The least that the machine, `ulimit -v`, a container and a Slurm job leave."""
    process = psutil.Process()
    used, rooms = process.memory_info(), [psutil.virtual_memory().available]
    if hasattr(process, "rlimit"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        rooms += [] if cap == psutil.RLIM_INFINITY else [cap - used.vms]
    if limit := _slurm_limit():
        rooms.append(limit - used.rss)
    return max(0, min([*rooms, *_cgroup_rooms(root)]))


def _slurm_limit() -> int:
    """The job's memory on this node, or 0. Some clusters enforce it without control groups."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return _MIB * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _cgroup_rooms(root: Path) -> Iterator[int]:
    """What this process's control group leaves, and each group above it that has a limit."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.is_file() else ():
        _, controllers, path = line.split(":", 2)
        for version in _CGROUP_FILES.keys() & controllers.split(","):
            tree, limit, use, cached = _CGROUP_FILES[version]
            own = Path(path.lstrip("/"))
            for group in (root / tree / level for level in (own, *own.parents)):
                with suppress(OSError, ValueError):  # No such group here, or the limit is "max".
                    room = int((group / limit).read_text()) - int((group / use).read_text())
                    counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                    keys = cached, cached.replace("active", "inactive")
                    yield room + sum(int(counts.get(key, 0)) for key in keys)
