"""Where programs run: meshes of devices, clusters, the compilation cache and signals."""

from megjax.devices.mesh import (
    AXIS,
    by_trial,
    free_bytes,
    from_shares,
    in_any_process,
    is_primary,
    make_mesh,
    n_cpu_workers,
    own_share,
    replicate,
    replicated,
    round_up,
    to_host,
    wait_for_all,
)

__all__ = [
    "AXIS",
    "by_trial",
    "free_bytes",
    "from_shares",
    "in_any_process",
    "is_primary",
    "make_mesh",
    "n_cpu_workers",
    "own_share",
    "replicate",
    "replicated",
    "round_up",
    "to_host",
    "wait_for_all",
]
