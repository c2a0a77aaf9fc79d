"""Where programs run: meshes of devices, clusters, the compilation cache and signals."""

from megjax.devices.memory import OutOfMemory, explaining_memory, free_bytes, program_bytes
from megjax.devices.mesh import (
    AXIS,
    announce_idle_accelerator,
    by_trial,
    from_each_process,
    from_shares,
    in_any_process,
    is_primary,
    make_mesh,
    n_cpu_workers,
    own_share,
    platform,
    replicate,
    replicated,
    round_up,
    to_host,
    wait_for_all,
)

__all__ = [
    "AXIS",
    "OutOfMemory",
    "announce_idle_accelerator",
    "by_trial",
    "explaining_memory",
    "free_bytes",
    "from_each_process",
    "from_shares",
    "in_any_process",
    "is_primary",
    "make_mesh",
    "n_cpu_workers",
    "own_share",
    "platform",
    "program_bytes",
    "replicate",
    "replicated",
    "round_up",
    "to_host",
    "wait_for_all",
]
