"""Importance for a model and arrays, with no run or store."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import mne
import numpy as np

from megjax.errors import MegjaxError
from megjax.ingest.cleaning import check_finite
from megjax.interpret.kernels import KernelChoice, choose_kernels
from megjax.interpret.permutation.analysis import Case, Options, analyse
from megjax.interpret.permutation.axes import Grid, Groups, canonical_over
from megjax.interpret.permutation.engine import Trials
from megjax.interpret.permutation.result import Importance
from megjax.models.calling import Model, infer
from megjax.models.decoder import UNSEEN, Decoder
from megjax.models.static import as_static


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
    """Permutation feature importance of any Flax module or JAX function.

    Parameters
    ----------
    model : flax.linen.Module | callable
        A function is called as ``model(variables, x)``, or as ``model(x)`` if `variables` is
        None. Either also gets `subject` if it declares it, and returns logits.
    variables : pytree | None
    x : array, shape (n_trials, n_channels, n_times)
        Scaled as in training. A memory map is read in chunks.
    y : array of int, shape (n_trials,)
        Class indices.
    subject : array of int, shape (n_trials,) | None
    over : str
        As in `megjax.importance`.
    window, step : int | None
        In samples, or over frequency in Fourier bins.
    windows : list of (start, stop) | None
        In place of sliding ones. `stop` is excluded, as in a slice.
    groups : list | dict | str | None
        Lists of channel indices. With `info`, all that `megjax.importance` takes.
    kernels : int | list | None
        Measure these kernels' outputs in place of a score, as in `megjax.importance`.
    info : mne.Info | None
    sfreq, tmin : float
        With `info`, these give the result its positions, seconds and hertz.
    **options
        ``score``, ``shuffle``, ``inverse``, ``n_permutations``, ``seed``, ``precision``,
        ``memory`` and ``fast``, as in `megjax.importance`.
    """
    over, checked = canonical_over(over), Options.parse(options)
    case = _case(as_static(model), variables, x, y, subject, info)
    sfreq = sfreq or (None if info is None else info["sfreq"])
    grid = Grid.of(over, case.trials.shape[1], sfreq, tmin)
    if over == "sensors":
        spans = None
    elif windows is None:
        spans = grid.sliding(window, step, is_crossed="sensors" in over)
    else:
        spans = grid.checked(windows)
    chosen = None if kernels is None else choose_kernels(model, variables, kernels, checked.seed)
    return analyse(case, over, grid, spans, groups, checked, chosen)


def _case(
    model: Model, variables: Any, x: Any, y: Any, subject: Any, info: mne.Info | None
) -> Case:
    x = np.asarray(x)
    if x.ndim != 3 or not x.size:
        raise MegjaxError(f"Expected x of (trials, channels, times), not shape {x.shape}.")
    info = mne.create_info(x.shape[1], 1.0) if info is None else info
    if info["nchan"] != x.shape[1]:
        raise MegjaxError(f"info has {info['nchan']} channels, and x has {x.shape[1]}.")
    n_subjects = model.n_subjects if isinstance(model, Decoder) and model.embedding else None
    if subject is None and n_subjects is not None:
        raise MegjaxError("This model has subject embeddings: give one subject index a trial.")
    subject = np.zeros(len(x), int) if subject is None else subject
    subject = _indices("subject", subject, len(x), UNSEEN, n_subjects)
    one = (
        jax.ShapeDtypeStruct((1, *x.shape[1:]), jnp.float32),
        jax.ShapeDtypeStruct((1,), jnp.int32),
    )
    logits = jax.eval_shape(lambda *arguments: infer(model, *arguments), variables, *one)
    if logits.ndim != 2 or logits.shape[1] < 2:
        raise MegjaxError(f"The model must return logits of (trials, classes), not {logits.shape}.")
    label = _indices("y", y, len(x), 0, logits.shape[1])

    def read(rows: np.ndarray) -> np.ndarray:
        values = x[rows].astype(np.float32, copy=False)
        check_finite(values, info["ch_names"], numbers=rows)
        return values

    names, group = np.unique(subject, return_inverse=True)
    trials = Trials(read, x.shape[1:], subject, group, label, logits.shape[1])
    return Case(model, variables, trials, info, list(map(str, names)), list(range(logits.shape[1])))


def _indices(name: str, given: Any, count: int, low: int, stop: int | None) -> np.ndarray:
    """Compiled code would clamp an index that is out of range, so it is checked here."""
    values = np.asarray(given)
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
