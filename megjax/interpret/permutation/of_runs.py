"""Importance for a saved run, in seconds, hertz and channel names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from megjax.arrays import as_array
from megjax.errors import MegjaxError, wrong_object
from megjax.files import PathLike
from megjax.interpret.chance import with_chance_test
from megjax.interpret.kernels import KernelChoice
from megjax.interpret.permutation.analysis import analyse
from megjax.interpret.permutation.axes import Grid, Groups, canonical_over
from megjax.interpret.permutation.parts import Span
from megjax.interpret.permutation.request import ImportanceSettings, LabelledTrials
from megjax.interpret.permutation.result import Importance
from megjax.interpret.runs import choose_set, keep, result_name
from megjax.runs.run import Run, estimator_in, load_run
from megjax.store.reader import Store
from megjax.training.examples import Examples
from megjax.training.predictor import Predictor

Limits = Sequence[Sequence[float | None]] | Mapping[str, Sequence[float | None]]

_SPAN_OPTIONS = ("window", "bandwidth", "step", "windows", "bands")


def importance(
    run: Run | PathLike | Any,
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
    run : Run, path, Classifier or Regressor
        A trained model. A fitted estimator is mapped on the trials that it held out, and its own
        method `importance` takes other trials too.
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
    if not isinstance(over, str):
        advice = "To map an estimator on your own trials, use estimator.importance(X, y)."
        raise wrong_object('over to be a name, such as "time" or "sensors"', over, advice)
    spans = dict(zip(_SPAN_OPTIONS, (window, bandwidth, step, windows, bands), strict=True))
    options |= spans | {"groups": groups, "kernels": kernels, "on": on}
    if (estimator := estimator_in(run)) is not None:
        if store is not None:
            raise MegjaxError("An estimator has no store. Use estimator.importance(X, y).")
        return cast(Importance, estimator.importance(over=over, save=save, **options))
    run = load_run(run)
    result, guesses = map_run(run, over, store=store, **options)
    if kernels is None:
        result = with_chance_test(result, guesses)
    if save:
        keep(run.path, result, importance_name(result))
    return result


def map_run(
    run: Run,
    over: str,
    on: str | None = None,
    store: Store | PathLike | None = None,
    **options: Any,
) -> tuple[Importance, pd.DataFrame]:
    """The map before its test against chance, and the predictions by the store's trial numbers."""
    run.objective.require_predictions()
    on = choose_set(run, on)
    run = run.for_set(on)
    examples = run.examples(run.own_trials(store), run.split[on])
    return map_examples(run, examples, over, on, run.sfreq, **options)


def map_examples(
    model: Predictor,
    examples: Examples,
    over: str,
    on: str,
    sfreq: float | None,
    /,
    groups: Groups | None = None,
    kernels: KernelChoice | None = None,
    **options: Any,
) -> tuple[Importance, pd.DataFrame]:
    """As `map_run`, for the set named `on`. Without `sfreq`, times are counted in samples."""
    given = {name: v for name in _SPAN_OPTIONS if (v := options.pop(name, None)) is not None}
    over, settings = canonical_over(over), ImportanceSettings.parse(options)
    grid = Grid.of(over, len(model.times), sfreq, float(model.times[0]))
    if sfreq is None:  # The model may see only every n-th sample.
        grid = replace(Grid.of(over, grid.count, model.sfreq, grid.first), unit=grid.unit)
    spans, trials = _spans(model, over, grid, given), _trials(model, examples)
    result, guesses = analyse(
        model.model, model.variables, trials, over, grid, spans, groups, kernels, settings
    )
    facts: dict[str, Any] = {"on": on}
    if isinstance(named := given.get("bands", given.get("windows")), Mapping):
        facts["names"] = list(map(str, named))
    return replace(result, settings=result.settings | facts), guesses.set_axis(examples.rows)


def _spans(run: Predictor, over: str, grid: Grid, given: dict[str, Any]) -> tuple[Span, ...] | None:
    width, listed = ("window", "windows") if grid.domain == "time" else ("bandwidth", "bands")
    allowed = [] if over == "sensors" else [listed] if listed in given else [width, "step"]
    if extra := [name for name in given if name not in allowed]:
        beside = f"beside {listed}" if listed in allowed else f'over="{over}"'
        raise MegjaxError(f"{extra[0]} has no meaning {beside}.")
    if over == "sensors":
        return None
    if listed in given:
        limits = (
            list(given[listed].values()) if isinstance(given[listed], Mapping) else given[listed]
        )
        if as_array(expected := f"{listed} to be a list of pairs, (from, to)", limits).ndim not in (
            1,
            2,
        ):
            raise wrong_object(expected, limits)
        top = run.times[-1] if grid.domain == "time" else run.sfreq / 2
        return grid.checked([grid.span(pair, top) for pair in limits])
    if wrong := [name for name, value in given.items() if not isinstance(value, Real)]:
        advice = f"Give pairs of limits with {listed}=."
        raise wrong_object(f"{wrong[0]} to be a number", given[wrong[0]], advice)
    counts = (grid.steps(name, given.get(name)) for name in (width, "step"))
    return grid.sliding(next(counts), next(counts), is_crossed="sensors" in over)


def _trials(run: Predictor, examples: Examples) -> LabelledTrials:
    source, rows = examples.source, examples.rows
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
    settings = {k: value for k, value in result.settings.items() if k not in ("accuracy", "width")}
    kind = f"kernels_{result.over}" if "kernel" in result.axes else result.over
    return result_name(kind, [settings, result.axes, result.limits, result.members])
