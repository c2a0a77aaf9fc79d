"""Keeping NumPy's own threads out of the way of ours."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock, _limit, _users = threading.Lock(), ExitStack(), set[object]()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS threads wait by spinning, and beside other busy threads they are many times slower.

    The limit holds for the whole process, so it is lifted when the last thread leaves.
    """
    user = object()
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users.add(user)
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _limit.close()
