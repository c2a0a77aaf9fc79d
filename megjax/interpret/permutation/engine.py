"""Streaming trials and permutations through the program, within a memory budget."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.sharding import Mesh

from megjax import devices
from megjax.errors import MegjaxError
from megjax.inputs.scaling import Scaler
from megjax.interpret.permutation import shuffles
from megjax.interpret.permutation.program import Chunk, Program, score_chunk
from megjax.progress import progress_bar

# On a CPU a step is fastest while its input and scratch stay in cache.
_CPU_STEP_BYTES = 4 * 2**20
_CHUNK_BYTES = 24 * 2**20
# A call is kept to a few seconds' work, so that progress shows and Ctrl-C is heard.
_CALL_BYTES = 2**30
# For each path, the trials and the parts of trials in a step, relative to a plain forward pass.
# Shared nodes take much room for a trial and little for a part, and an update needs no input.
_STEP_SIZES = {"recompute": (1, 1), "update_first_level": (0.7, 2.5), "share_nodes": (0.33, 27)}
# The budget's share for the program. The rest is for reading and for the results.
_PROGRAM_SHARE = 0.6


@dataclass(frozen=True)
class Trials:
    """The trials to analyse. `group` numbers their subjects, seen in training or not."""

    read: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, int]
    subject: np.ndarray
    group: np.ndarray
    label: np.ndarray
    n_classes: int
    scaler: Scaler | None = None

    def __len__(self) -> int:
        return len(self.label)

    @property
    def scaled_shape(self) -> tuple[int, int]:
        return self.shape if self.scaler is None else (self.shape[0], self.scaler.shape[1])

    def counts(self) -> np.ndarray:
        """Trials, as (subjects, classes)."""
        counts = np.zeros((self.group.max() + 1, self.n_classes))
        np.add.at(counts, (self.group, self.label), 1)
        return counts


class Summary(NamedTuple):
    """Over permutations, for all trials, then each subject, then each class that occurs."""

    mean: np.ndarray  # (rows, parts, measures)
    deviation: np.ndarray
    predicted: np.ndarray


def measure(
    program: Program, variables: Any, trials: Trials, n_permutations: int, seed: int, memory: float
) -> Summary:
    mesh = devices.make_mesh()
    budget = memory * 2**30
    if 4 * len(trials) * math.prod(trials.shape) < budget / 16:
        trials = replace(trials, read=trials.read(np.arange(len(trials))).__getitem__)
    constants = devices.replicate((variables, trials.scaler), mesh, copy=False)
    program, size = _fit_budget(program, constants, trials, mesh, _PROGRAM_SHARE * budget)
    averaging = _averaging(trials, program)
    predicted = np.empty(len(trials), int)
    mean: Any = 0.0
    squares: Any = 0.0
    with progress_bar("Permuting", n_permutations * len(trials)) as advance:
        for permutation in range(n_permutations):
            total: Any = 0.0
            for rows, chunk in _chunks(program, trials, [seed, permutation], size, mesh):
                changes, guesses = devices.to_host(score_chunk(program, mesh, *constants, chunk))
                if not np.isfinite(changes).all():
                    raise MegjaxError("The model's output holds NaN or infinity. Check its input.")
                total += averaging[:, rows] @ changes[: len(rows)].reshape(len(rows), -1)
                predicted[rows] = guesses[: len(rows)]
                advance(len(rows))
            # Welford's update, so that memory does not grow with the permutations.
            shift = total - mean
            mean += shift / (permutation + 1)
            squares += shift * (total - mean)
    deviation = np.sqrt(np.maximum(squares, 0) / max(n_permutations - 1, 1))
    shape = len(mean), *changes.shape[1:]
    return Summary(mean.reshape(shape), deviation.reshape(shape), predicted)


def _averaging(trials: Trials, program: Program) -> scipy.sparse.csc_array:
    """The weight of each trial in the mean of all trials, of each subject and of each class."""
    counts = trials.counts()
    overall = within = np.ones(len(trials))
    if program.score == "balanced_accuracy":
        overall = 1 / counts.sum(axis=0)[trials.label]
        within = 1 / counts[trials.group, trials.label]
    blocks = [(np.zeros(len(trials), int), overall), (trials.group, within)]
    if program.kernels is None:
        blocks.append((np.unique(trials.label, return_inverse=True)[1], np.ones(len(trials))))
    columns = np.arange(len(trials))
    means = [
        scipy.sparse.csc_array((weights / np.bincount(rows, weights)[rows], (rows, columns)))
        for rows, weights in blocks
    ]
    return scipy.sparse.vstack(means, format="csc")


def _chunks(
    program: Program, trials: Trials, seed: list[int], size: int, mesh: Mesh
) -> Iterator[tuple[np.ndarray, Chunk]]:
    """One permutation's chunks, all of one size, each with the rows that are not padding."""
    draw = _drawing(program, trials, seed)
    counts = trials.counts()
    counts = counts > 0 if program.score == "balanced_accuracy" else counts
    priors = (counts / counts.sum(axis=1, keepdims=True)).astype(np.float32)
    for start in range(0, len(trials), size):
        rows = np.arange(start, start + size)
        own = devices.own_share(np.minimum(rows, len(trials) - 1), mesh)
        columns = trials.subject[own], trials.label[own], priors[trials.group[own]]
        chunk = Chunk(trials.read(own), *columns, draw(own))  # type: ignore[arg-type]
        yield rows[rows < len(trials)], devices.from_shares(chunk, mesh)


def _drawing(program: Program, trials: Trials, seed: list[int]) -> Callable[[np.ndarray], Any]:
    model: Any = program.model
    rng = np.random.default_rng(seed)
    if program.shuffle == "trials":
        donors = shuffles.other_trials(trials.group, rng)
        return lambda rows: trials.read(donors[rows])
    if program.shuffle == "subjects":
        return shuffles.other_subjects(trials.subject, model.n_subjects, rng).__getitem__
    lengths = dict(zip(("channel order", "time order"), trials.scaled_shape, strict=True))
    length = lengths.get(program.shuffle) or model.embedding
    return lambda rows: shuffles.orders(seed, rows, length)


def _fit_budget(
    program: Program, constants: Any, trials: Trials, mesh: Mesh, budget: float
) -> tuple[Program, int]:
    """The program with its step sizes, and the trials in a chunk. XLA says what each needs."""
    on_cpu = mesh.local_devices[0].platform == "cpu"
    n_parts = math.prod(program.parts.shape) + 1
    trial_bytes = 4 * math.prod(trials.scaled_shape)
    share = math.ceil(len(trials) / mesh.size)
    rows = max(1, int(_CPU_STEP_BYTES if on_cpu else budget / 32) // trial_bytes)
    for_trials, for_parts = _STEP_SIZES[program.path(trials.scaled_shape[1])]
    at_once = _even_part(share, max(1, int(rows * for_trials)))
    block = int(np.clip(rows * for_parts // at_once, 1, n_parts))
    most = min(
        _CHUNK_BYTES // (4 * math.prod(trials.shape)),
        int(_CALL_BYTES * for_parts) // (trial_bytes * n_parts),
    )
    n_slices = _even_part(math.ceil(share / at_once), max(1, most // at_once if on_cpu else 1))
    while True:
        sized, size = replace(program, trials=at_once, block=block), at_once * n_slices * mesh.size
        _, chunk = next(_chunks(sized, trials, [0, 0], size, mesh))
        needed = _bytes_needed(score_chunk.jitted.lower(sized, mesh, *constants, chunk).compile())
        if (excess := needed * (len(mesh.local_devices) if on_cpu else 1) / budget) <= 1:
            return sized, size
        shrink = max(2, math.ceil(excess))
        if n_slices > 1 or block > 1:
            n_slices, block = max(1, n_slices // shrink), max(1, block // shrink)
        elif at_once > 1:
            at_once = max(1, at_once // shrink)
        elif program.fast:
            program = replace(program, fast=False)
        else:
            gib = excess * budget / _PROGRAM_SHARE / 2**30
            raise MegjaxError(
                f"Even one trial at a time needs memory={gib:.3g} GiB. Raise memory= (--memory)."
            )


def _even_part(total: int, most: int) -> int:
    """The size, up to `most`, that covers `total` in equal parts with the least padding."""
    return math.ceil(total / math.ceil(total / most))


def _bytes_needed(compiled: jax.stages.Compiled) -> int:
    sizes: Any = compiled.memory_analysis()
    return int(sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes)
