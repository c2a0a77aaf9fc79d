"""Activation patterns (Haufe et al., 2014), and the responses of temporal filters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice
from megjax.files import PathLike
from megjax.interpret.runs import keep
from megjax.interpret.saving import Saved
from megjax.runs.run import Run, load_run
from megjax.store.layout import with_rate
from megjax.store.reader import Store, read_in_chunks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FREQUENCIES = 129


@dataclass(frozen=True, repr=False, eq=False)
class Patterns(Saved):
    """The field that each component's source would give at the sensors.

    Unlike a filter's weights, a pattern can be read as activity.

    Attributes
    ----------
    names : list of str
        The components, or for the linear model its classes.
    patterns : ndarray, shape (n_names, n_channels, n_times)
        In physical units for each standard deviation of the component. Spatial filters have one
        pattern for all times.
    relevance : ndarray, shape (n_names,)
        The share of a component's variance that lies between the classes.
    responses : ndarray, shape (n_names, n_frequencies) | None
        The gain of each component's temporal filters.
    """

    names: list[str]
    patterns: np.ndarray
    relevance: np.ndarray
    times: np.ndarray
    frequencies: np.ndarray
    responses: np.ndarray | None
    info: mne.Info

    def __repr__(self) -> str:
        best = self.names[self.relevance.argmax()]
        return f"<Patterns of {len(self.names)}; most relevant: {best}>"

    def to_frame(self) -> pd.DataFrame:
        axes = {"name": self.names, "channel": self.info["ch_names"], "time": self.times}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({"pattern": self.patterns.ravel()}, index).reset_index().dropna(axis=1)

    def to_evoked(self, name: str | None = None) -> mne.Evoked:
        """One class's or component's pattern. By default the most relevant one's."""
        check_choice("pattern", name, [None, *self.names])
        index = self.relevance.argmax() if name is None else self.names.index(name)
        evoked = mne.EvokedArray(
            self.patterns[index], self.info, comment=self.names[index], verbose="error"
        )
        return evoked.shift_time(np.nan_to_num(self.times[0]), relative=False)

    def plot(self, count: int = 5) -> "Figure":
        """Topomaps of the most relevant patterns, above their filters or time courses."""
        from megjax.interpret.figures import plot_patterns

        return plot_patterns(self, count)


def activation_patterns(
    run: Run | PathLike, *, store: Store | PathLike | None = None, save: bool = True
) -> Patterns:
    """The patterns of a model that starts with a linear layer, from its training trials.

    `store` and `save` are as in `megjax.importance`.
    """
    run = load_run(run)
    model: Any = run.model
    levels = model.factorize(run.variables).levels if hasattr(model, "factorize") else []
    if len(levels) != 1:
        raise MegjaxError(
            "Patterns need a model with one linear first layer, such as lfcnn, varcnn or linear."
        )
    level, scaler = levels[0], run.scaler
    source = run.own_trials(store)
    examples = run.examples(source, run.split["train"])
    is_whole_trial = len(level.kernel) > 1

    @jax.jit
    def observe(x: jax.Array, subject: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Sensors and latents, each as (trials, positions, values)."""
        with jax.default_matmul_precision("highest"):
            joined = model.apply(run.variables, scaler(x, subject), subject, method="embed")
            latent = level.merge(joined.swapaxes(1, 2))
        sensors = (x - jnp.asarray(scaler.offset)[subject][:, :, None])[:, :, scaler.seen]
        if is_whole_trial:
            # Adding one number to all logits changes nothing, so that direction means nothing.
            return sensors.reshape(len(x), 1, -1), latent - latent.mean(axis=2, keepdims=True)
        return sensors.swapaxes(1, 2), latent

    moments, start = _Moments(), 0
    for x in read_in_chunks(source, examples.rows):
        own = slice(start, start := start + len(x))
        sensors, latent = observe(x, examples.subject[own])
        moments.add(sensors, latent, np.eye(len(run.classes))[examples.label[own]])
    patterns, relevance = moments.solve()

    info = with_rate(run.layout.info, run.sfreq)
    frequencies, responses = np.linspace(0, run.sfreq / 2, _FREQUENCIES), None
    if hasattr(model, "temporal_filters"):
        waves = np.exp(-2j * np.pi * np.outer(np.arange(model.kernel), frequencies) / run.sfreq)
        filters = np.asarray(model.temporal_filters(run.variables))
        responses = np.linalg.norm(filters @ waves, axis=1)
    kind, items = ("class", run.classes) if is_whole_trial else ("component", range(len(patterns)))
    names = [f"{kind} {item}" for item in items]
    times = run.times if is_whole_trial else np.array([np.nan])
    shaped = patterns.reshape(len(names), info["nchan"], len(times))
    result = Patterns(names, shaped, relevance, times, frequencies, responses, info)
    if save:
        keep(run.path, result, "patterns")
    return result


class _Moments:
    """Running sums of sensors and latents, in float64."""

    def __init__(self) -> None:
        self.sums: list[Any] = [0.0] * 5

    def add(self, sensors: Any, latent: Any, one_hot: np.ndarray) -> None:
        x, s = np.asarray(sensors, np.float64), np.asarray(latent, np.float64)
        flat_x, flat_s = x.reshape(-1, x.shape[2]), s.reshape(-1, s.shape[2])
        parts = (
            one_hot.sum(0),
            np.tensordot(one_hot, s, (0, 0)),
            flat_x.sum(0),
            np.sum(flat_s**2, axis=0),
            flat_s.T @ flat_x,
        )
        self.sums = [total + part for total, part in zip(self.sums, parts, strict=True)]

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Haufe's cov(x, s) / std(s), and each latent's share of variance between classes.

        Each latent is taken alone. Trained ones are nearly collinear, and a joint regression
        would show the noise in which they differ.
        """
        counts, by_class, x_sum, ss, sx = self.sums
        n = counts.sum() * by_class.shape[1]
        mean = by_class.sum(axis=(0, 1)) / n
        variance = np.maximum(ss / n - mean**2, np.finfo(float).tiny)
        cross = sx / n - np.outer(mean, x_sum / n)
        effects = by_class / np.maximum(counts, 1)[:, None, None] - by_class.sum(0) / counts.sum()
        between = np.average((effects**2).mean(axis=1), axis=0, weights=counts)
        return cross / np.sqrt(variance)[:, None], between / variance
