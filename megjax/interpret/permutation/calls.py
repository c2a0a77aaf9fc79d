"""Dividing trials and permutations into calls of the program, and reading their trials ahead."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.devices.holding import Held, Holding, deal
from megjax.interpret.permutation import shuffles
from megjax.interpret.permutation.request import LabelledTrials
from megjax.interpret.permutation.scoring import Chunk, Scorer
from megjax.training.examples import PADDING, in_rows


class Sizes(NamedTuple):
    """How many trials are on the devices at once, and the trials and permutations of a call."""

    loaded: int
    trials: int
    permutations: int
    threads: int  # The number of calls that run at once.


def calls(
    scorer: Scorer, trials: LabelledTrials, sizes: Sizes, mesh: Mesh
) -> Iterator[tuple[np.ndarray, Held, Chunk]]:
    """Each call's trials without padding, and its arguments.

    All trials come once for the first permutations, then once for the next, and so on.
    """
    counts = trials.counts()
    counts = counts > 0 if scorer.settings.score == "balanced_accuracy" else counts
    priors = (counts / counts.sum(axis=1, keepdims=True)).astype(np.float32)[trials.group]
    columns = trials.subject, trials.scaler_row, trials.label
    takes_donors = scorer.shuffle == "trials"

    @lru_cache(maxsize=1)
    def load(rows: tuple[int, ...]) -> Any:
        return _hold(trials, np.array(rows), sizes.loaded, mesh)

    reader = _threads("reading", 1)
    for start in range(0, scorer.settings.n_permutations, sizes.permutations):
        draw = drawing(scorer, trials, range(start, start + sizes.permutations))
        loads = _plan_loads(trials.group, sizes, draw if takes_donors else np.asarray)
        reading = reader.submit(load, tuple(loads[0][0]))
        for i, (held, served) in enumerate(loads, 1):
            x = reading.result()
            if i < len(loads):
                reading = reader.submit(load, tuple(loads[i][0]))
            for rows in _split(served, sizes.trials):
                own = devices.own_share(np.resize(rows, sizes.trials), mesh)
                draws = np.searchsorted(held, draw(own)) if takes_donors else draw(own)
                indices = np.searchsorted(held, own), *(c[own] for c in columns), draws
                fields: Any = *(index.astype(np.int32) for index in indices), priors[own]
                chunk = Chunk(*fields)
                # In one process the program itself moves the arrays, which takes less time.
                yield rows, x, devices.from_shares(chunk, mesh) if mesh.is_multi_process else chunk


def holding_for(trials: LabelledTrials, mesh: Mesh) -> Holding:
    """Each device holds its own part of the trials that are loaded."""
    form = "tiles" if devices.platform(mesh) == "tpu" else "plain"
    return Holding(trials.shape, form=form, n_parts=mesh.size)  # type: ignore[arg-type]


def _hold(trials: LabelledTrials, rows: np.ndarray, size: int, mesh: Mesh) -> Held:
    """Each process reads only its devices' part. Zeros fill the places after the last trial."""
    own = devices.own_share(deal(in_rows(rows, size)[0], mesh), mesh)
    holding, is_real = holding_for(trials, mesh), own.ravel() != PADDING
    x = found = trials.read(own.ravel()[is_real])
    if not is_real.all():
        x = np.zeros((own.size, *trials.shape), np.float32)
        x[is_real] = found
    packed = holding.pack(x.reshape(*own.shape, *trials.shape))
    return Held(jax.make_array_from_process_local_data(holding.sharding(mesh), packed), holding)


def in_threads(function: Callable[..., Any], arguments: Iterator[Any], count: int) -> Iterator[Any]:
    """The results of up to `count` calls at once, in order. Arguments are made only as needed."""
    running: deque[Future[Any]] = deque()
    try:
        for own in arguments:
            running.append(_threads("scoring", count).submit(function, *own))
            if len(running) > count:
                yield running.popleft().result()
        yield from (call.result() for call in running)
    finally:
        for call in running:
            call.cancel()


@cache
def _threads(job: str, count: int) -> ThreadPoolExecutor:
    """Threads are kept between maps, since a new one has to fault its memory in again."""
    return ThreadPoolExecutor(count, f"megjax-{job}")


def _plan_loads(
    group: np.ndarray, sizes: Sizes, donors: Callable[[np.ndarray], np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sorted sets of trials to hold at once, each with the trials that can then be scored.

    Parts come from trials of the same subject, so a subject that fits is read once, as a whole.
    """
    loads: list[tuple[np.ndarray, np.ndarray]] = []
    for subject in np.unique(group):
        own = np.flatnonzero(group == subject)
        for rows in [own] if len(own) <= sizes.loaded else _split(own, sizes.trials):
            needed = np.union1d(rows, donors(rows))
            if loads and len(joined := np.union1d(loads[-1][0], needed)) <= sizes.loaded:
                loads[-1] = joined, np.append(loads[-1][1], rows)
            else:
                loads.append((needed, rows))
    return loads


def _split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return np.split(rows, range(size, len(rows), size))


def drawing(
    scorer: Scorer, trials: LabelledTrials, permutations: range
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from trials to their draws, as (trials, permutations, ...)."""
    model: Any = scorer.model
    seeds = [[scorer.settings.seed, permutation] for permutation in permutations]
    generators = map(np.random.default_rng, seeds)
    if scorer.shuffle == "trials":
        draws = [shuffles.other_trials(trials.group, rng) for rng in generators]
    elif scorer.shuffle == "subjects":
        draws = [
            shuffles.other_subjects(trials.subject, model.n_subjects, rng) for rng in generators
        ]
    else:
        lengths = dict(zip(("channel order", "time order"), trials.scaled_shape, strict=True))
        length = lengths.get(scorer.shuffle) or model.embedding
        return lambda rows: np.stack([shuffles.orders(seed, rows, length) for seed in seeds], 1)
    return np.transpose(draws).__getitem__
