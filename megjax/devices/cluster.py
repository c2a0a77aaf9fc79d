"""Training on several hosts at once."""

import atexit
import faulthandler
import inspect
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from megjax.devices import is_primary
from megjax.errors import MegjaxError, warn
from megjax.progress import notice

# How long the others wait for a process that has died, and a failed one for the others.
_TIMEOUT_SECONDS = 30
# A process that is done waits for the rest, of which the first may write for a long time yet.
_PATIENCE_SECONDS = 7 * 24 * 3600


def join_cluster(
    coordinator: str | None, n_processes: int | None = None, rank: int | None = None
) -> None:
    """Make this process one of several that train together. Call it before any other JAX work.

    Parameters
    ----------
    coordinator : str
        "HOST:PORT" of rank 0, which listens on that address. "detect" has JAX find a Slurm job or
        a TPU pod, and then the other two arguments are not needed.
    n_processes : int | None, default None
        The number of processes in all.
    rank : int | None, default None
        This process's number, from 0.
    """
    options: dict[str, Any]
    timeouts: dict[str, Any] = {"heartbeat_timeout_seconds": _TIMEOUT_SECONDS}
    # JAX 0.7 lacks this argument, and waits for five minutes.
    if "shutdown_timeout_seconds" in inspect.signature(jax.distributed.initialize).parameters:
        timeouts["shutdown_timeout_seconds"] = _PATIENCE_SECONDS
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
            "coordinator_bind_address": _bind_address(coordinator) if rank == 0 else coordinator,
            "num_processes": n_processes,
            "process_id": rank,
            "cluster_detection_method": "deactivate",
        }
    # Only rank 0 writes the cache. On GPUs, hosts that compile wait for those that did not need to.
    jax.config.update("jax_enable_compilation_cache", False)
    handler = signal.getsignal(signal.SIGTERM)
    try:
        jax.distributed.initialize(**options, **timeouts)
    except (RuntimeError, ValueError) as error:
        raise MegjaxError(f"Could not join the cluster: {error}") from error
    # JAX's preemption service has taken SIGTERM, and a job that is still starting would run on.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
    atexit.register(_leave)


def _leave() -> None:
    if hasattr(sys, "last_value"):  # Python sets this when an exception ends the program.
        limit_the_wait()


def _bind_address(coordinator: str) -> str:
    """Debian gives a host's own name the address 127.0.1.1, which no other host can reach."""
    host, port = coordinator.rsplit(":", 1)
    with suppress(OSError):
        if host != "127.0.1.1" and socket.gethostbyname(host) == "127.0.1.1":
            notice(f"{host} is a local address here, so rank 0 listens on all of its addresses.")
            return f"[::]:{port}"
    return coordinator


def limit_the_wait() -> None:
    """For a process that has failed. The others may be waiting for it, and never come to leave."""
    # Unlike a thread, this timer runs while JAX holds Python's lock.
    nowhere = os.open(os.devnull, os.O_WRONLY)
    faulthandler.dump_traceback_later(_TIMEOUT_SECONDS, exit=True, file=nowhere)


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
