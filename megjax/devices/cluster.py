"""Training on several hosts at once."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from megjax.devices import is_primary
from megjax.errors import MegjaxError, warn

# How long the others wait for a process that has died or is stuck in leaving.
_TIMEOUT_SECONDS = 30


def join_cluster(
    coordinator: str | None, n_processes: int | None = None, rank: int | None = None
) -> None:
    """Make this process one of several that train together. Call it before any other JAX work.

    Parameters
    ----------
    coordinator : str
        "HOST:PORT" of rank 0, which listens on that address only. "detect" has JAX find a Slurm
        job or a TPU pod, and then the other two arguments are not needed.
    n_processes : int | None, default None
        The number of processes in all.
    rank : int | None, default None
        This process's number, from 0.
    """
    timeouts = {
        "heartbeat_timeout_seconds": _TIMEOUT_SECONDS,
        "shutdown_timeout_seconds": _TIMEOUT_SECONDS,
    }
    if coordinator == "detect":
        options = {}
        if (n_processes, rank) != (None, None):
            warn('The process count and the rank have no effect with "detect", which finds both.')
    elif coordinator is None or n_processes is None or rank is None or ":" not in coordinator:
        raise MegjaxError(
            'Give the coordinator as HOST:PORT with the process count and rank, or "detect".'
        )
    elif not 0 <= rank < n_processes:
        raise MegjaxError(f"The rank must be from 0 to {n_processes - 1}, not {rank}.")
    else:
        options = {
            "coordinator_address": coordinator,
            "coordinator_bind_address": coordinator,
            "num_processes": n_processes,
            "process_id": rank,
            "cluster_detection_method": "deactivate",
        }
    try:
        jax.distributed.initialize(**options, **timeouts)  # type: ignore[arg-type]
    except (RuntimeError, ValueError) as error:
        raise MegjaxError(f"Could not join the cluster: {error}") from error


def silence_all_but_first() -> None:
    if not is_primary():
        sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115


@contextmanager
def explaining_lost_peers() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or not any(
            word in str(error).lower() for word in ("gloo", "nccl", "coordination")
        ):
            raise
        raise MegjaxError(
            "Lost contact with another process, which has probably died. Start all of them again "
            f"with --resume. The cause given was: {str(error).splitlines()[0]}"
        ) from error
