"""One importance map from the folds of a cross-validation."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError
from megjax.interpret.chance import with_chance_test
from megjax.interpret.permutation.of_runs import map_run
from megjax.interpret.permutation.result import Importance
from megjax.progress import progress_bar
from megjax.runs.run import Run, load_run


def importance_over_runs(runs: Sequence[Run | Path], over: str, **options: Any) -> Importance:
    """Each run is analysed on its own held-out trials, and chance is tested on all together."""
    if options.get("kernels") is not None:
        raise MegjaxError("Kernels differ between runs, so they cannot be pooled. Analyse one run.")
    seed = options.pop("seed", 0)
    results, tables = [], []
    with progress_bar("Permuting", len(runs)) as advance:
        for i, run in enumerate(runs):
            result, guesses = map_run(load_run(run), over, seed=seed * len(runs) + i, **options)
            results.append(result)
            tables.append(guesses)
            advance()
    # Seeds and repeated folds analyse the same trials again.
    guesses = pd.concat(tables)
    once, pooled = guesses[~guesses.index.duplicated()], pool(results)
    settings = pooled.settings | {"seed": seed, "n_trials": len(once)}
    return with_chance_test(replace(pooled, settings=settings), once)


def pool(results: Sequence[Importance]) -> Importance:
    """Average maps of the same parts, each row weighted by its trials."""
    subjects = list(dict.fromkeys(name for result in results for name in result.subjects))
    classes = list(dict.fromkeys(name for result in results for name in result.classes))
    first = results[0]
    counts = np.zeros(1 + len(subjects) + len(classes))
    means, variances, effects = np.zeros((3, len(counts), *first.values.shape))
    for result in results:
        own = [1 + subjects.index(name) for name in result.subjects]
        rows = [0, *own, *(1 + len(subjects) + classes.index(name) for name in result.classes)]
        weights = np.expand_dims(result.counts, tuple(range(1, means.ndim)))
        counts[rows] += result.counts
        means[rows] += weights * result.means
        # Each run draws its own permutations, so their variances add.
        variances[rows] += (weights * result.deviations) ** 2
        if result.effects is not None:
            effects[own] += weights[1 : 1 + len(own)] * result.effects
    totals = np.expand_dims(counts, tuple(range(1, means.ndim)))
    has_effects = any(result.effects is not None for result in results)
    facts: dict[str, Any] = {"n_trials": int(counts[0]), "n_runs": len(results)}
    if "accuracy" in first.settings:
        hits = sum(result.settings["accuracy"] * result.counts[0] for result in results)
        facts["accuracy"] = float(hits / counts[0])
    return replace(
        first,
        subjects=subjects,
        classes=classes,
        counts=counts,
        means=means / totals,
        deviations=np.sqrt(variances) / totals,
        effects=(effects / totals)[1 : 1 + len(subjects)] if has_effects else None,
        settings=first.settings | facts,
        warnings=list(dict.fromkeys(text for result in results for text in result.warnings)),
    )
