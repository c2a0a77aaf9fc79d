"""Working on several recordings at once.

MNE filters one channel at a time and holds the interpreter meanwhile, so threads gain nothing.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from typing import TypeVar

from joblib.externals import loky

from megjax.errors import MegjaxError
from megjax.ingest.readers.opening import strict_reading
from megjax.ingest.sources import Source

Result = TypeVar("Result")

# A process takes a few seconds to import MNE.
_SECONDS_WORTH_PROCESSES = 12


def map_recordings(
    function: Callable[[Source], Result], sources: list[Source], jobs: int, if_slow: bool
) -> Iterator[Result]:
    """Each source's result, in any order. `if_slow` starts processes only once they would pay."""
    # Copying a recording to a process would cost more than it gains.
    yield from map(function, [source for source in sources if source.path is None])
    waiting = [source for source in sources if source.path is not None]
    seconds_each = 0.0
    while waiting:
        is_worth = not if_slow or seconds_each * len(waiting) > _SECONDS_WORTH_PROCESSES
        if is_worth and min(jobs, len(waiting)) > 1:
            yield from _in_processes(function, waiting, min(jobs, len(waiting)))
            return
        start = time.monotonic()
        results = [function(waiting.pop(0))]
        seconds_each = time.monotonic() - start
        yield results.pop()  # No name may hold one recording while the next is made.


def _in_processes(
    function: Callable[[Source], Result], sources: list[Source], jobs: int
) -> Iterator[Result]:
    """No more are started than can run, or results would pile up behind a slow disk."""
    threads = {"OMP_NUM_THREADS": str(max(1, loky.cpu_count() // jobs))}
    pool, waiting = loky.ProcessPoolExecutor(jobs, env=threads), iter(sources)
    try:
        running = {pool.submit(_work, function, source) for source in islice(waiting, jobs)}
        while running:
            running.remove(future := next(as_completed(running)))
            result, warned = future.result()
            running.update(pool.submit(_work, function, source) for source in islice(waiting, 1))
            for warning in warned:
                warnings.warn(warning, stacklevel=1)
            yield result
    except BrokenProcessPool as error:
        raise MegjaxError(
            "A worker process died, most likely for lack of memory. Try jobs=1 (--jobs 1)."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _work(
    function: Callable[[Source], Result], source: Source
) -> tuple[Result, list[Warning | str]]:
    with warnings.catch_warnings(record=True) as warned, strict_reading():
        return function(source), [warning.message for warning in warned]
