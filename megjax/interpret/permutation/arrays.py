"""Importance for a model and arrays, with no run or store."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import mne
import numpy as np

from megjax.arrays import as_array, check_finite
from megjax.errors import MegjaxError, warn, wrong_object
from megjax.interpret.chance import with_chance_test
from megjax.interpret.kernels import KernelChoice
from megjax.interpret.permutation.analysis import analyse
from megjax.interpret.permutation.axes import Grid, Groups, canonical_over
from megjax.interpret.permutation.request import ImportanceSettings, LabelledTrials
from megjax.interpret.permutation.result import Importance
from megjax.models.calling import Model, infer
from megjax.models.decoder import UNSEEN, Decoder
from megjax.models.static import as_static
from megjax.training.objectives import Classification

# Unlike `jax.eval_shape`, this traces a model once for all calls.
_output_shape = jax.jit(infer, static_argnums=0).eval_shape


def permutation_importance(
    model: Model,
    variables: Any,
    x: Any,
    y: Any,
    *,
    subject: Any = None,
    over: str = "time",
    window: int | None = None,
    step: int | None = None,
    windows: Sequence[Sequence[int]] | None = None,
    groups: Groups | None = None,
    kernels: KernelChoice | None = None,
    info: mne.Info | None = None,
    sfreq: float | None = None,
    tmin: float = 0.0,
    **options: Any,
) -> Importance:
    """Map the permutation importance of any Flax module or JAX function, on arrays.

    An option that does not apply to the kind of map gives a warning.

    Parameters
    ----------
    model : flax.linen.Module or callable
        A function is called as ``model(variables, x)``, or as ``model(x)`` if `variables` is
        None. Either also gets `subject` if it declares it, and returns logits.
    variables : pytree or None
        The model's weights.
    x : array, shape (n_trials, n_channels, n_times)
        Held-out trials, scaled as in training. A memory map is read in pieces.
    y : array of int, shape (n_trials,)
        Each trial's class, as the index of its logit.
    subject : array of int, shape (n_trials,), optional
        Each trial's subject index. By default all trials are of one subject.
    over : str, default "time"
        What a part is, as in `megjax.importance`.
    window, step : int, optional
        The length of the sliding window, and how far it moves, in samples, or over frequency in
        Fourier bins. With a sampling rate the defaults are those of `megjax.importance`, and
        without one the window is a tenth of the axis.
    windows : list of (start, stop), optional
        Your own windows in place of sliding ones. `stop` is excluded, as in a slice.
    groups : list, dict or str, optional
        Lists of the indices of channels that are shuffled together. With `info`, it takes all
        that `megjax.importance` takes.
    kernels : int or list, optional
        Measure these kernels' outputs in place of a score, as in `megjax.importance`.
    info : mne.Info, optional
        The channels' names and positions, and the sampling rate.
    sfreq : float, optional
        The sampling rate in hertz, by default that of `info`. With one, the result is in seconds
        or hertz.
    tmin : float, default 0.0
        The time of the first sample, in seconds.
    **options
        ``score``, ``shuffle``, ``inverse``, ``n_permutations``, ``seed``, ``precision``,
        ``memory`` and ``fast``, as in `megjax.importance`.

    Returns
    -------
    Importance
        The map, for all trials, each subject and each class, with intervals, tests and figures.

    Examples
    --------
    A model that reads sample 5 alone:

    >>> x = np.random.default_rng(0).standard_normal((40, 3, 20))
    >>> def model(x):
    ...     return x[:, :2, 5]
    >>> y = model(x).argmax(axis=1)
    >>> megjax.interpret.permutation_importance(model, None, x, y, window=1).peak
    {'time': 5.0}
    """
    if not callable(model) or isinstance(model, type):
        advice = "For a run or a fitted estimator, use megjax.importance."
        raise wrong_object("the model to be a Flax module or a function", model, advice)
    over, settings, model = (
        canonical_over(over),
        ImportanceSettings.parse(options),
        as_static(model),
    )
    trials = _trials(model, variables, x, y, subject, info)
    grid = Grid.of(over, trials.shape[1], sfreq or (None if info is None else info["sfreq"]), tmin)
    unused: dict[str, Any] = {"tmin": tmin or None} if grid.domain == "frequency" else {}
    if over == "sensors":
        spans = None
        unused = {"window": window, "step": step, "windows": windows}
        unused |= {"sfreq": sfreq, "tmin": tmin or None}
    elif windows is None:
        spans = grid.sliding(window, step, is_crossed="sensors" in over)
    else:
        spans = grid.checked(windows)
        _warn_unused({"window": window, "step": step}, "beside windows")
    _warn_unused(unused, f'over="{over}"')
    result, guesses = analyse(
        model, variables, trials, over, grid, spans, groups, kernels, settings
    )
    return with_chance_test(result, guesses) if kernels is None else result


def _warn_unused(options: dict[str, Any], where: str) -> None:
    for name, value in options.items():
        if value is not None:
            warn(f"{name} has no meaning {where}, and is ignored.")


def _trials(
    model: Model, variables: Any, x: Any, y: Any, subject: Any, info: mne.Info | None
) -> LabelledTrials:
    if not isinstance(info, mne.Info | None):
        raise wrong_object("info to be an mne.Info", info)
    x = as_array("x to be an array of trials, scaled as in training", x)
    if x.ndim != 3 or not x.size:
        raise MegjaxError(f"Expected x of (trials, channels, times), not shape {x.shape}.")
    info = _numbered_channels(x.shape[1]).copy() if info is None else info
    if info["nchan"] != x.shape[1]:
        raise MegjaxError(f"info has {info['nchan']} channels, and x has {x.shape[1]}.")
    n_subjects = model.n_subjects if isinstance(model, Decoder) and model.uses_subject else None
    if subject is None and n_subjects is not None:
        raise MegjaxError(
            "This model has weights for each subject: give one subject index a trial."
        )
    subject = np.zeros(len(x), int) if subject is None else subject
    subject = _indices("subject", subject, len(x), UNSEEN, n_subjects)
    one = (
        jax.ShapeDtypeStruct((1, *x.shape[1:]), jnp.float32),
        jax.ShapeDtypeStruct((1,), jnp.int32),
    )
    logits = _output_shape(model, variables, *one)
    if logits.ndim != 2 or logits.shape[1] < 2:
        raise MegjaxError(f"The model must return logits of (trials, classes), not {logits.shape}.")
    label = _indices("y", y, len(x), 0, logits.shape[1])

    def read(rows: np.ndarray) -> np.ndarray:
        is_run = len(rows) and (np.diff(rows) == 1).all()  # A slice needs no copy.
        values = (x[rows[0] : rows[-1] + 1] if is_run else x[rows]).astype(np.float32, copy=False)
        check_finite(values, info["ch_names"], numbers=rows)
        return values

    names, group = np.unique(subject, return_inverse=True)
    objective, subjects = Classification(tuple(range(logits.shape[1]))), list(map(str, names))
    return LabelledTrials(
        read, x.shape[1:], info, objective, label, subjects, group, subject, subject
    )


@lru_cache(maxsize=4)
def _numbered_channels(count: int) -> mne.Info:
    """Making an Info takes as long as a linear model's whole map, and copying one is quick."""
    return mne.create_info(count, 1.0)


def _indices(name: str, given: Any, count: int, low: int, stop: int | None) -> np.ndarray:
    """Compiled code would clamp an index that is out of range, so it is checked here."""
    values = as_array(f"{name} to hold {count} whole numbers", given)
    if values.shape != (count,) or values.dtype.kind not in "iub":
        raise MegjaxError(
            f"Expected {name} to hold {count} whole numbers, not {values.dtype} of shape "
            f"{values.shape}."
        )
    if values.min() < low or (stop is not None and values.max() >= stop):
        expected = "0 or more" if stop is None else f"from 0 to {stop - 1}"
        raise MegjaxError(
            f"{name} runs from {values.min()} to {values.max()}. Expected {expected}."
        )
    return values.astype(np.int32)
