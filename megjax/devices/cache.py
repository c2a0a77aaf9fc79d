"""Keeping compiled programs on disk between processes."""

import os
import stat
from pathlib import Path

import jax
import platformdirs

from megjax.errors import warn
from megjax.files import PathLike, absolute

_CACHE_BYTES = 2 * 2**30


def cache_compilations(folder: PathLike | None = None) -> None:
    """Keep compiled programs on disk, so that the next script starts fast.

    The command line does this by itself. Whoever can write to the cache can run code as you, so
    a folder that is not yours alone is not used.

    Parameters
    ----------
    folder : path | None, default None
        Where to keep them. By default ``$MEGJAX_CACHE``, or else "megjax" in your cache folder.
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
    # A command compiles dozens of tiny programs, which together take longer than the large ones.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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
