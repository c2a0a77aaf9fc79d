"""Streaming trials and permutations through the compiled program, within a memory budget."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.devices.holding import Held
from megjax.errors import MegjaxError, warn
from megjax.interpret.checks import is_built_in, tolerance
from megjax.interpret.permutation.calls import Sizes, calls, drawing, holding_for, in_threads
from megjax.interpret.permutation.parts import even_share
from megjax.interpret.permutation.request import LabelledTrials
from megjax.interpret.permutation.scoring import Chunk, Loaded, Scorer, Scores, score_chunk
from megjax.interpret.permutation.totals import SetScores, TrialMeans
from megjax.models.compiling import options_for, sharing_cores
from megjax.progress import notice, progress_bar

# On a CPU a step is fastest while its arrays stay in cache.
_CPU_STEP_VALUES = 2**18
# A call is kept to a few seconds' work, so that progress shows and Ctrl-C is heard. The work is
# counted in input values of all its parts, and a shortcut gets through more of them.
_CALL_VALUES = 2**28
_SHORTCUT_GAIN = 8
_MOST_PERMUTATIONS_AT_ONCE = 10
# The budget's shares for the program, and within that for the trials that it holds. The rest is
# for reading the next trials, and for the results.
_PROGRAM_SHARE, _LOAD_SHARE = 0.6, 0.1
_SCORING_COPIES = 8
_LEAST_MEMORY = 1 / 32
_ALWAYS_FREE = 2**27
_SERIAL_TRANSFORMS = {"xla_cpu_multi_thread_eigen": False}


class Summary(NamedTuple):
    """Over permutations, for all trials, then each subject, then each class that occurs."""

    mean: np.ndarray  # (rows, parts, measures)
    deviation: np.ndarray
    intact: np.ndarray  # The outputs for the unchanged trials.


class _WrongFactors(Exception):
    """A shortcut's outputs differ from the model's own."""


def measure(scorer: Scorer, variables: Any, trials: LabelledTrials) -> Summary:
    """The change in the score from shuffling each part, by a shortcut where one proves exact."""
    devices.announce_idle_accelerator()
    memory = scorer.settings.memory
    try:
        with devices.explaining_memory("Lower memory= (--memory), or use fewer parts."):
            return _measure(scorer, variables, trials)
    except _WrongFactors:
        warn(
            f"The factorize method of {type(scorer.model).__name__} does not give the model's own "
            "outputs, so every part is recomputed in full. The map is right, but takes longer."
        )
        smaller = _without_shortcuts(scorer)
    except devices.OutOfMemory:
        # Other processes would not know of it, and would go on with the larger calls.
        if memory / 4 < _LEAST_MEMORY or jax.process_count() > 1:
            raise
        notice(f"The map ran out of memory, and starts again with memory={memory / 4:g} GiB.")
        smaller = _with_settings(scorer, memory=memory / 4)
    return measure(smaller, variables, trials)


def _with_settings(scorer: Scorer, **changes: Any) -> Scorer:
    return replace(scorer, settings=scorer.settings.model_copy(update=changes))


def _without_shortcuts(scorer: Scorer) -> Scorer:
    return _with_settings(scorer, fast=False)


def _measure(scorer: Scorer, variables: Any, trials: LabelledTrials) -> Summary:
    mesh, settings = devices.make_mesh(), scorer.settings
    constants: tuple[Any, Any] = devices.replicate((variables, trials.scaler), mesh, copy=False)
    totals = (SetScores if scorer.keeps_outputs else TrialMeans)(scorer, trials)
    program, sizes = compile_within_budget(scorer, constants, trials, mesh)
    intact = np.empty((len(trials), len(trials.objective.names)), np.float32)

    def score(rows: np.ndarray, x: Held, chunk: Chunk) -> tuple[np.ndarray, Scores]:
        return rows, devices.to_host(program(Loaded(*constants, x), chunk))

    mean: Any = 0.0
    squares: Any = 0.0
    with progress_bar("Permuting", settings.n_permutations * len(trials)) as advance:
        n_done = n_scored = 0
        for rows, scores in in_threads(score, calls(scorer, trials, sizes, mesh), sizes.threads):
            if (scores.error > tolerance(settings.precision)).any():
                raise _WrongFactors
            results = scores.results[: len(rows), : settings.n_permutations - n_done]
            if not np.isfinite(results).all():
                raise MegjaxError("The model's output holds NaN or infinity. Check its input.")
            totals.add(rows, results)
            intact[rows] = scores.intact[: len(rows)]
            advance(len(rows) * results.shape[1])
            if (n_scored := n_scored + len(rows)) == len(trials):
                # Welford's update, so that memory does not grow with the permutations.
                for total in totals.pop():
                    shift, n_done = total - mean, n_done + 1
                    mean += shift / n_done
                    squares += shift * (total - mean)
                n_scored = 0
    return Summary(mean, np.sqrt(np.maximum(squares, 0) / max(n_done - 1, 1)), intact)


def compile_within_budget(
    scorer: Scorer, constants: Any, trials: LabelledTrials, mesh: Mesh
) -> tuple[jax.stages.Compiled, Sizes]:
    """The program, for the largest sizes that fit. XLA says how much memory each needs."""
    settings, on_cpu = scorer.settings, devices.platform(mesh) == "cpu"
    scorer = replace(scorer, fills_tiles=devices.platform(mesh) == "tpu")
    budget = settings.memory * 2**30 / (len(mesh.local_devices) if on_cpu else 1)
    # Folds of nearly the same size get the same sizes, and so share a program.
    n_trials = devices.round_up(len(trials), 2 ** max(0, len(trials).bit_length() - 4))
    room = mesh.size * int(_LOAD_SHARE * budget / (4 * math.prod(trials.shape)))
    step = _CPU_STEP_VALUES if on_cpu else int(budget / 128)
    work = _CALL_VALUES * (_SHORTCUT_GAIN if scorer.may_shorten(scorer.model) else 1)
    pairs = (
        work * (1 if on_cpu else 16) // (math.prod(trials.scaled_shape) * (len(scorer.parts) + 1))
    )
    # XLA spreads such small steps badly over cores, so several calls run at once.
    threads = devices.n_cpu_workers() if on_cpu and mesh.size == 1 else 1
    most_permutations = _most_permutations(scorer, trials)
    while True:
        n_permutations = even_share(settings.n_permutations, min(most_permutations, pairs // 4))
        needed = mesh.size * (1 + n_permutations)  # For one trial on each device, with its donors.
        most = min(pairs // n_permutations, n_trials if room >= n_trials else room // needed)
        share = scorer.share(math.ceil(n_trials / mesh.size / threads), most)
        loaded = devices.round_up(min(n_trials, max(room, needed)), mesh.size)
        sizes = Sizes(loaded, share * mesh.size, n_permutations, threads)
        draws = drawing(scorer, trials, range(n_permutations))(np.arange(1))
        shapes = _argument_shapes(constants, trials, sizes, draws.shape[1:], mesh)
        # These three settings do not change the program.
        shared = settings.model_copy(update={"seed": 0, "memory": 1, "n_permutations": 1})
        sized = replace(scorer, settings=shared, step_values=step)
        leaves, tree = jax.tree.flatten(shapes)
        program, used, may_overlap = _compile(sized, mesh, tree, tuple(leaves))
        n_bytes = used.argument_size_in_bytes + threads * (
            used.temp_size_in_bytes + used.output_size_in_bytes
        )
        if (excess := n_bytes / (_PROGRAM_SHARE * _within_free(budget, n_bytes, mesh))) <= 1:
            return program, sizes if may_overlap else sizes._replace(threads=1)
        shrink = max(2, math.ceil(excess))
        if share * n_permutations > 1 or step > 1:
            pairs = share * n_permutations // shrink
            step = step // shrink if pairs else 1
        elif threads > 1:
            threads = 1
        elif scorer.may_shorten(scorer.model):
            return compile_within_budget(_without_shortcuts(scorer), constants, trials, mesh)
        else:
            raise MegjaxError(
                f"Even one trial at a time needs memory={excess * settings.memory:.3g} GiB. Raise "
                "memory= (--memory)."
            )


def _within_free(budget: float, needed: int, mesh: Mesh) -> float:
    """A host that runs out of memory kills the process, so its limits are looked up beforehand."""
    # Processes must agree on the sizes, and so cannot each go by their own free memory.
    if needed < _ALWAYS_FREE or mesh.is_multi_process or devices.platform(mesh) != "cpu":
        return budget
    return min(budget, max(devices.free_bytes(mesh), 2 * _ALWAYS_FREE))


def _most_permutations(scorer: Scorer, trials: LabelledTrials) -> int:
    """How many permutations may be under way at once. Some scores keep all their outputs."""
    if not scorer.keeps_outputs:
        return _MOST_PERMUTATIONS_AT_ONCE
    gib = 4 * len(trials) * (len(scorer.parts) + 1) * len(trials.objective.names) / 2**30
    # The scoring of one permutation takes a few copies in float64.
    room = (1 - _PROGRAM_SHARE) * scorer.settings.memory / gib - _SCORING_COPIES
    if room < 1:
        needed = (1 + _SCORING_COPIES) * gib / (1 - _PROGRAM_SHARE)
        raise MegjaxError(
            f"The score {scorer.settings.score!r} keeps every trial's outputs, which needs "
            f"memory={needed:.3g} GiB. Raise memory= (--memory), or use fewer parts."
        )
    return min(int(room), _MOST_PERMUTATIONS_AT_ONCE)


def _argument_shapes(
    constants: Any, trials: LabelledTrials, sizes: Sizes, draws: tuple[int, ...], mesh: Mesh
) -> tuple[Any, Any]:
    def by_trial(*shape: int, dtype: Any = np.int32) -> Any:
        return jax.ShapeDtypeStruct((sizes.trials, *shape), dtype, sharding=devices.by_trial(mesh))

    def whole(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=devices.replicated(mesh))

    x = holding_for(trials, mesh).outline(sizes.loaded, mesh)
    prior = by_trial(trials.counts().shape[1], dtype=np.float32)
    index = by_trial()
    chunk = Chunk(index, index, index, index, by_trial(*draws), prior)
    return (*jax.tree.map(whole, constants), x), chunk


@lru_cache(maxsize=32)
def _compile(scorer: Scorer, mesh: Mesh, tree: Any, shapes: Any) -> tuple[Any, Any, bool]:
    """The program for arguments of these shapes, its memory, and whether its calls may overlap.

    On a CPU, a Fourier transform or a batch for LAPACK blocks one of XLA's threads while it waits
    for the others. Calls that overlap could block them all, and hang.
    """
    devices.make_room_for_programs()
    loaded, chunk = jax.tree.unflatten(tree, shapes)
    lowered = score_chunk.lower(scorer, mesh, Loaded(*loaded), chunk)
    with sharing_cores(devices.n_cpu_workers()):
        text, options = lowered.as_text(), options_for(mesh)
    program = lowered.compile(
        options | (_SERIAL_TRANSFORMS if options and "stablehlo.fft" in text else {})
    )
    # The package's own models give LAPACK one matrix at a time.
    may_overlap = is_built_in(scorer.model) or "@lapack_" not in text
    return program, program.memory_analysis(), may_overlap
