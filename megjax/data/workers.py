"""Working on several recordings at once.

MNE filters one channel at a time and holds the interpreter meanwhile, so threads gain nothing.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

import joblib
from joblib.externals.loky import get_reusable_executor

from megjax.data.readers import strict_reading
from megjax.data.sources import Source
from megjax.errors import MegjaxError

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
        yield function(waiting.pop(0))
        seconds_each = time.monotonic() - start


def _in_processes(
    function: Callable[[Source], Result], sources: list[Source], jobs: int
) -> Iterator[Result]:
    pool = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        for result, warned in pool(joblib.delayed(_work)(function, one) for one in sources):
            for warning in warned:
                warnings.warn(warning, stacklevel=1)
            yield result
    except BrokenProcessPool as error:
        raise MegjaxError(
            "A worker process died, most likely for lack of memory. Try jobs=1 (--jobs 1)."
        ) from error
    finally:
        # Idle workers would hold their memory, and delay a subprocess's exit, for five minutes.
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def _work(
    function: Callable[[Source], Result], source: Source
) -> tuple[Result, list[Warning | str]]:
    with warnings.catch_warnings(record=True) as warned, strict_reading():
        return function(source), [warning.message for warning in warned]
