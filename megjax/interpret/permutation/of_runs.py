"""Importance for a saved run, in seconds, hertz and channel names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError
from megjax.files import PathLike
from megjax.interpret.chance import with_chance_test
from megjax.interpret.kernels import KernelChoice
from megjax.interpret.permutation.analysis import analyse
from megjax.interpret.permutation.axes import Grid, Groups, canonical_over
from megjax.interpret.permutation.parts import Span
from megjax.interpret.permutation.request import ImportanceSettings, LabelledTrials
from megjax.interpret.permutation.result import Importance
from megjax.interpret.runs import choose_set, keep, result_name
from megjax.runs.run import Run, load_run
from megjax.store.reader import Store

Limits = Sequence[Sequence[float | None]] | Mapping[str, Sequence[float | None]]

_SPAN_OPTIONS = ("window", "bandwidth", "step", "windows", "bands")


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
    """Map how much a run's score worsens when each part of its held-out trials is shuffled.

    Parameters
    ----------
    run : Run or path
        A trained classifier or regression model.
    over : str, default "time"
        What a part is: a window in ``"time"``, a group of ``"sensors"``, a ``"frequency"`` band,
        a group within a window or band (``"sensors_time"``, ``"sensors_frequency"``), or the
        subject's ``"embedding"`` within a window.
    window : float, optional
        The length of the sliding window in seconds, 0.1 by default.
    bandwidth : float, optional
        The width of the sliding band in hertz, 5 by default.
    step : float, optional
        How far the window or band moves, in seconds or hertz. By default it is one sample or
        Fourier bin, or half the width when crossed with sensors, and gives about 256 at most.
    windows, bands : list of (from, to) or dict, optional
        Your own windows in seconds, or bands in hertz, in place of sliding ones. Both ends are
        included, and None is an open end. The keys of a dict name them in the table.
    groups : {"locations", "neighbours", "channels"}, list or dict, optional
        The channels that are shuffled together: those at one location, those at four neighbouring
        locations, each alone, or your own lists of names. The default is locations, or neighbours
        when crossed with time or frequency, or channels where there are no positions.
    kernels : int or list, optional
        Measure the change in the outputs of a WaveNet's kernels, in place of a score. Give the
        number to draw from each layer, or each layer's (input, output) channel pairs.
    on : str, optional
        The set of trials. By default it is "test", or "validation" if there is no test set.
    store : Store or path, optional
        Where the run's store is, if it has moved.
    save : bool, default True
        Whether to keep the result in the run's folder, for its report.
    **options
        Any of the settings below.
    score : str, optional
        What is measured. For classes it is "log_loss" (the default, in nats, and the most
        sensitive), "accuracy", "balanced_accuracy" or "auc". For regression it is "r2" (the
        default), "correlation" or "mae", which is in the target's units.
    shuffle : {"trials", "within"}, default "trials"
        Take the part from another trial of the same subject, or reorder the trial's own values:
        its times for a map over sensors, and otherwise its channels.
    inverse : bool, default False
        Shuffle all but the part, and give what the part wins back from a wholly shuffled trial.
    n_permutations : int, default 10
        The number of shuffles to average.
    seed : int, default 0
        The seed of the shuffles, and of the kernels that are drawn.
    precision : {"float32", "bfloat16"}, default "float32"
        The precision in which the model is run.
    memory : float, default 2.0
        The memory that the computation may take, in GiB.
    fast : bool, default True
        Whether to use the model's exact shortcuts. False gives the same map, more slowly.

    Returns
    -------
    Importance
        The map, for all trials, each subject and each class, with intervals, tests and figures.

    Examples
    --------
    >>> windows = {"before": (None, 0.0), "response": (0.08, 0.15)}
    >>> table = megjax.importance(run, "time", windows=windows).to_frame()
    >>> table.loc[table["importance"].idxmax(), "name"]
    'response'
    >>> megjax.importance(run, "sensors", n_permutations=3).peak
    {'channel': 'Oz'}
    """
    run = load_run(run)
    spans = dict(zip(_SPAN_OPTIONS, (window, bandwidth, step, windows, bands), strict=True))
    result, guesses = map_run(
        run, over, groups=groups, kernels=kernels, on=on, store=store, **spans, **options
    )
    if kernels is None:
        result = with_chance_test(result, guesses)
    if save:
        keep(run.path, result, importance_name(result))
    return result


def map_run(
    run: Run,
    over: str,
    groups: Groups | None = None,
    kernels: KernelChoice | None = None,
    on: str | None = None,
    store: Store | PathLike | None = None,
    **options: Any,
) -> tuple[Importance, pd.DataFrame]:
    """The map before its test against chance, and the predictions by the store's trial numbers."""
    given = {name: v for name in _SPAN_OPTIONS if (v := options.pop(name, None)) is not None}
    over, settings = canonical_over(over), ImportanceSettings.parse(options)
    run.objective.require_predictions()
    grid = Grid.of(over, len(run.times), run.sfreq, float(run.times[0]))
    spans, on = _spans(run, over, grid, given), choose_set(run, on)
    run = run.for_set(on)
    trials = _trials(run, on, store)
    result, guesses = analyse(
        run.model, run.variables, trials, over, grid, spans, groups, kernels, settings
    )
    facts: dict[str, Any] = {"on": on}
    if isinstance(named := given.get("bands", given.get("windows")), Mapping):
        facts["names"] = list(map(str, named))
    return replace(result, settings=result.settings | facts), guesses.set_axis(run.split[on])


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


def _trials(run: Run, on: str, store: Store | PathLike | None) -> LabelledTrials:
    source, rows = run.own_trials(store), run.split[on]
    examples = run.examples(source, rows)
    group, subjects = pd.factorize(source.trials["subject"].iloc[rows])
    return LabelledTrials(
        read=lambda index: source.read(rows[index]),
        shape=run.layout.shape,
        info=run.layout.info,
        objective=run.objective.require_predictions(),
        target=examples.target,
        subjects=list(subjects),
        group=np.asarray(group),
        subject=examples.subject,
        scaler_row=examples.scaler_row,
        scaler=examples.scaler,
    )


def importance_name(result: Importance) -> str:
    settings = {name: value for name, value in result.settings.items() if name != "accuracy"}
    kind = f"kernels_{result.over}" if "kernel" in result.axes else result.over
    return result_name(kind, [settings, result.axes, result.limits, result.members])
