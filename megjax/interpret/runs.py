"""Importance for a saved run, in seconds, hertz and channel names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from megjax import devices, files
from megjax.errors import MegjaxError, check_choice, warn
from megjax.files import PathLike
from megjax.interpret.kernels import KernelChoice, choose_kernels
from megjax.interpret.permutation.analysis import Case, Options, analyse
from megjax.interpret.permutation.axes import Grid, Groups, canonical_over
from megjax.interpret.permutation.engine import Trials
from megjax.interpret.permutation.parts import Span
from megjax.interpret.permutation.result import Importance
from megjax.interpret.saving import Saved
from megjax.runs.run import Run, load_run
from megjax.store.reader import Store

Limits = Sequence[Sequence[float | None]] | Mapping[str, Sequence[float | None]]


def importance(
    run: Run | PathLike,
    over: str = "time",
    *,
    window: float | None = None,
    bandwidth: float | None = None,
    step: float | None = None,
    windows: Limits | None = None,
    bands: Limits | None = None,
    groups: Groups | None = None,
    kernels: KernelChoice | None = None,
    on: str | None = None,
    store: Store | PathLike | None = None,
    save: bool = True,
    **options: Any,
) -> Importance:
    """How much a run's score falls when each part of held-out trials is shuffled.

    Parameters
    ----------
    run : Run | path
    over : "time" | "sensors" | "frequency" | "sensors_time" | "sensors_frequency" | "embedding"
    window, bandwidth, step : float | None
        The sliding window in seconds (0.1), or band in hertz (5), and how far it moves.
    windows, bands : list of (from, to) | dict | None
        In place of sliding ones, in seconds or hertz. Both ends are included, and None is open.
        A dict names them in the table.
    groups : "locations" | "neighbours" | "channels" | list | dict | None
        Channels to shuffle together: a kind of grouping, or lists of names.
    kernels : int | list | None
        Measure the change in these kernels' outputs in place of a score: a number to draw from
        each layer, or each layer's (input, output) channel pairs.
    on : str | None
        The held-out set. By default "test", or else "validation".
    store : Store | path | None
        Where the run's store is, if it has moved.
    save : bool
        Keep the result in the run's folder, for its report.
    score : "log_loss" | "accuracy" | "balanced_accuracy"
    shuffle : "trials" | "within"
        Take the part from another trial of the subject, or reorder the trial's own values.
    inverse : bool
        Shuffle all but the part, and give what it wins back from a wholly shuffled trial.
    n_permutations, seed : int
    precision : "float32" | "bfloat16"
    memory : float
        The budget in GiB, 2 by default.
    fast : bool
        False recomputes every part in full. The result is the same.
    """
    over, checked = canonical_over(over), Options.parse(options)
    run = load_run(run)
    run.require_classifier()
    grid = Grid.of(over, len(run.times), run.sfreq, float(run.times[0]))
    given: dict[str, Any] = {"window": window, "bandwidth": bandwidth, "step": step}
    given |= {"windows": windows, "bands": bands}
    spans = _spans(run, over, grid, {k: v for k, v in given.items() if v is not None})
    chosen = None
    if kernels is not None:
        chosen = choose_kernels(run.model, run.variables, kernels, checked.seed)
    on = choose_set(run, on)
    result = analyse(_case(run, on, store), over, grid, spans, groups, checked, chosen)
    facts: dict[str, Any] = {"on": on}
    if isinstance(named := windows if bands is None else bands, Mapping):
        facts["names"] = list(map(str, named))
    result = replace(result, settings=result.settings | facts)
    if save:
        keep(run.path, result, importance_name(result))
    return result


def _spans(run: Run, over: str, grid: Grid, given: dict[str, Any]) -> tuple[Span, ...] | None:
    width, listed = ("window", "windows") if grid.domain == "time" else ("bandwidth", "bands")
    allowed = [] if over == "sensors" else [listed] if listed in given else [width, "step"]
    if extra := [name for name in given if name not in allowed]:
        beside = f"beside {listed}" if listed in allowed else f'over="{over}"'
        raise MegjaxError(f"{extra[0]} has no meaning {beside}.")
    if over == "sensors":
        return None
    if listed in given:
        limits = given[listed].values() if isinstance(given[listed], Mapping) else given[listed]
        top = run.times[-1] if grid.domain == "time" else run.sfreq / 2
        return grid.checked([grid.span(pair, top) for pair in limits])
    counts = (grid.steps(name, given.get(name)) for name in (width, "step"))
    return grid.sliding(next(counts), next(counts), is_crossed="sensors" in over)


def choose_set(run: Run, on: str | None) -> str:
    others = [name for name in run.split if name != "train"]
    if on is None and not others:
        raise MegjaxError(
            'This run holds no trials out. To use its training trials, pass on="train".'
        )
    on = on or next(name for name in ("test", "validation", others[0]) if name in others)
    check_choice("set", on, list(run.split))
    return on


def _case(run: Run, on: str, store: Store | PathLike | None) -> Case:
    source, rows = run.own_trials(store), run.split[on]
    examples = run.examples(source, rows)
    group, subjects = pd.factorize(source.trials["subject"].iloc[rows])
    trials = Trials(
        read=lambda index: source.read(rows[index]),
        shape=run.layout.shape,
        subject=examples.subject,
        group=np.asarray(group),
        label=examples.label,
        n_classes=len(run.classes),
        scaler=run.scaler,
    )
    return Case(run.model, run.variables, trials, run.layout.info, list(subjects), run.classes)


def result_name(kind: str, request: Any) -> str:
    """The same request gets the same name, and another request never takes its place."""
    return f"{kind}-{files.digest(request)[:6]}"


def importance_name(result: Importance) -> str:
    settings = {name: value for name, value in result.settings.items() if name != "accuracy"}
    kind = f"kernels_{result.over}" if "kernel" in result.axes else result.over
    return result_name(kind, [settings, result.axes, result.limits, result.members])


def keep(folder: Path, result: Saved, name: str) -> None:
    """Save a result with its run or study, whose report will show it."""
    path = folder / "importance" / f"{name}.npz"
    if devices.is_primary() and not path.exists():
        try:
            result.save(path)
        except MegjaxError as error:
            warn(f"The result was not kept for the report. {error}")


def kept_results(folder: Path) -> list[Saved]:
    """In the order in which they were made."""
    paths = sorted((folder / "importance").glob("[!.]*.npz"), key=lambda path: path.stat().st_mtime)
    return list(map(Saved.load, paths))
