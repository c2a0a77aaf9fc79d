"""Process-wide choices that a user opts into: several hosts, and a cache of compiled programs."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import platformdirs

from megjax.errors import MegjaxError, warn
from megjax.files import PathLike, absolute
from megjax.training.devices import is_primary

# How long the others wait for a process that has died or is stuck in leaving.
_TIMEOUT_SECONDS = 30
_CACHE_BYTES = 2 * 2**30


def join_cluster(
    coordinator: str | None, n_processes: int | None = None, rank: int | None = None
) -> None:
    """Make this process one of several that train together. Call it before any other JAX work.

    Parameters
    ----------
    coordinator : str
        "HOST:PORT" of rank 0, which listens on that address only. "detect" has JAX find a Slurm
        job or a TPU pod, and then the other two arguments are not needed.
    n_processes, rank : int
    """
    timeouts = {
        "heartbeat_timeout_seconds": _TIMEOUT_SECONDS,
        "shutdown_timeout_seconds": _TIMEOUT_SECONDS,
    }
    if coordinator == "detect":
        options = {}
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


def cache_compilations(folder: PathLike | None = None) -> None:
    """Keep compiled programs on disk, so that the next script starts fast.

    The command line does this by itself. Whoever can write to the cache can run code as you, so
    a folder that is not yours alone is not used.

    Parameters
    ----------
    folder : path | None
        By default ``$MEGJAX_CACHE``, or else "megjax" in your cache folder.
    """
    path = absolute(
        folder or os.environ.get("MEGJAX_CACHE") or platformdirs.user_cache_dir("megjax")
    )
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        warn(f"Compiled programs are not kept, since {path} cannot be made: {error.strerror}.")
        return
    if not _is_private(path):
        warn(f"Compiled programs are not kept, since others can change {path}. Try chmod 700.")
        return
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _is_private(path: Path) -> bool:
    if not hasattr(os, "getuid"):
        return True  # Windows keeps a profile private through its access lists.
    open_to_others = stat.S_IWGRP | stat.S_IWOTH
    own = path.stat()
    # Whoever can write to a parent can swap the folder, unless it is sticky, as /tmp is.
    return (
        own.st_uid == os.getuid()
        and not own.st_mode & open_to_others
        and all(
            not above.st_mode & stat.S_IWOTH or above.st_mode & stat.S_ISVTX
            for above in map(Path.stat, path.parents)
        )
    )
