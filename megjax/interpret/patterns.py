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
from megjax.interpret.checks import check_layers, embed
from megjax.interpret.runs import keep
from megjax.interpret.saving import Saved
from megjax.models.factors import Factors, Level, factorize
from megjax.references import cite
from megjax.runs.run import Run, load_run
from megjax.store.layout import with_rate
from megjax.store.reader import Store, read_in_chunks
from megjax.training.objectives import Classification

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
        The share of a component's variance that the classes, or a continuous target, explain.
    times : ndarray, shape (n_times,)
        In seconds. It is one NaN for spatial filters.
    frequencies : ndarray, shape (n_frequencies,)
        In hertz.
    responses : ndarray, shape (n_names, n_frequencies), or None
        The gain of each component's temporal filters, where the model has them.
    info : mne.Info
        The channels.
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

    def _for_notebooks(self) -> tuple[str, dict[str, pd.DataFrame]]:
        table = pd.DataFrame({"name": self.names, "relevance": self.relevance})
        return "Activation patterns", {"The most relevant": table.nlargest(5, "relevance")}

    def to_frame(self) -> pd.DataFrame:
        """A table of the `pattern`, with one row for each name, channel and time."""
        axes = {"name": self.names, "channel": self.info["ch_names"], "time": self.times}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({"pattern": self.patterns.ravel()}, index).reset_index().dropna(axis=1)

    def to_evoked(self, name: str | None = None) -> mne.Evoked:
        """One class's or component's pattern, for MNE's plots and source estimates.

        Parameters
        ----------
        name : str, optional
            One of `names`, by default the most relevant.

        Returns
        -------
        mne.Evoked
        """
        check_choice("pattern", name, [None, *self.names])
        index = self.relevance.argmax() if name is None else self.names.index(name)
        evoked = mne.EvokedArray(
            self.patterns[index], self.info, comment=self.names[index], verbose="error"
        )
        return evoked.shift_time(np.nan_to_num(self.times[0]), relative=False)

    def methods(self) -> str:
        """Say how the patterns were made, in sentences for a paper's methods section."""
        outputs = "the model's outputs" if len(self.times) > 1 else "the model's spatial filters"
        return (
            f"Activation patterns {cite('haufe2014')} of {outputs} were computed from the training "
            "trials, as the covariance of the channels with each standardised output, taken alone."
        )

    def caption(self) -> str:
        """Say which pattern is the most relevant."""
        return (
            f"The most relevant pattern is that of {self.names[self.relevance.argmax()]}: the "
            f"targets explain {self.relevance.max():.0%} of its output's variance."
        )

    def plot(self, count: int = 5, *, axes: Any = None, **style: Any) -> "Figure":
        """Draw the most relevant patterns on one scale, above their filters or time courses.

        Parameters
        ----------
        count : int, default 5
            The number of patterns.
        axes : matplotlib Axes or list of Axes, optional
            One for each pattern, and optionally one more for each curve. By default a new figure
            is made.
        **style
            ``color``, ``xlim`` and ``ylim`` for the curves; ``cmap``, ``vlim`` and ``colorbar``
            for the heads; ``title`` and ``show``. They are named as in MNE.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from megjax.plots.canvas import canvas
        from megjax.plots.curves import draw_curve
        from megjax.plots.sensors import draw_fields, main_type
        from megjax.plots.style import short

        if not isinstance(count, int | np.integer) or count < 1:
            raise MegjaxError(f"count must be a whole number of 1 or more, not {count!r}.")
        shown, has_times = np.argsort(-self.relevance)[:count], len(self.times) > 1
        # Sensor types differ in unit, so the time course is of one type.
        picks, factor, unit = main_type(self.info)
        powers = factor * np.sqrt(np.mean(self.patterns[shown][:, picks] ** 2, axis=1))
        peaks, n = powers.argmax(axis=1), len(shown)
        n_rows = 2 if has_times or self.responses is not None else 1
        size = 1.9 + 1.5 / n, 2.4
        with canvas(axes, style, size, n_rows * n, columns=n, least=n) as sheet:
            heads, curves = sheet.axes[:n], sheet.axes[n:]
            draw_fields(sheet, heads, self.patterns[shown, :, peaks], self.info)
            for ax, i, peak in zip(heads, shown, peaks, strict=True):
                name = short(self.names[i][0].upper() + self.names[i][1:], 22)
                when = f"{self.times[peak]:.3f} s, " if has_times else ""
                ax.set_title(f"{name}\n{when}relevance {self.relevance[i]:.0%}")
            for ax, i, power in zip(curves, shown, powers, strict=False):
                if has_times:
                    draw_curve(ax, self.times, power, None, *sheet.colours(1))
                    ax.set(xlabel="Time (s)", ylabel=f"Root mean square ({unit})", ylim=0)
                elif self.responses is not None:
                    draw_curve(ax, self.frequencies, self.responses[i], None, *sheet.colours(1))
                    ax.set(xlabel="Frequency (Hz)", ylabel="Filter gain", ylim=0)
            for ax in curves[1:] if sheet.is_own else ():
                ax.set_ylabel("")
            sheet.limit(*curves, share="y")
        return sheet.figure


def activation_patterns(
    run: Run | PathLike, *, store: Store | PathLike | None = None, save: bool = True
) -> Patterns:
    """The patterns of a model that starts with a linear layer, from its training trials.

    Parameters
    ----------
    run : Run or path
        A run of a linear model, or of one that starts with spatial filters, such as ``lfcnn``.
    store : Store or path, optional
        Where the run's store is, if it has moved.
    save : bool, default True
        Whether to keep the result in the run's folder, for its report.

    Returns
    -------
    Patterns
        A pattern for each class of a linear model, or for each spatial filter.

    Examples
    --------
    >>> linear = megjax.train(store, "linear", "linear", {"train.epochs": 30})
    >>> patterns = megjax.interpret.activation_patterns(linear)
    >>> patterns.names, patterns.to_evoked().get_peak()[0]
    (['class left', 'class right'], 'Oz')
    """
    run = load_run(run)
    model: Any = run.model
    scaler, objective = run.scaler, run.objective.require_predictions()
    has_classes = isinstance(objective, Classification)
    is_whole_trial = _first_layer(run, jnp.zeros(1, int)).taps > 1
    check_layers(model, run.variables, scaler.shape, "its patterns")
    source = run.own_trials(store)
    examples = run.examples(source, run.split["train"])

    @jax.jit
    def observe(x: jax.Array, subject: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Sensors and latents, each as (trials, positions, values)."""
        with jax.default_matmul_precision("highest"):
            joined = embed(model, run.variables, scaler(x, row), subject)
            latent = _first_layer(run, subject).merge(joined.swapaxes(1, 2))
        sensors = (x - jnp.asarray(scaler.offset)[row][:, :, None])[:, :, scaler.seen]
        if not is_whole_trial:
            return sensors.swapaxes(1, 2), latent
        # Adding one number to all logits changes nothing, so that direction means nothing.
        shared = latent.mean(axis=2, keepdims=True) if has_classes else 0
        return sensors.reshape(len(x), 1, -1), latent - shared

    moments, start = _Moments(), 0
    for x in read_in_chunks(source, examples.rows):
        own = slice(start, start := start + len(x))
        sensors, latent = observe(x, examples.subject[own], examples.scaler_row[own])
        moments.add(sensors, latent, objective.as_numbers(examples.target[own]))
    patterns, relevance = moments.solve()

    info = with_rate(run.layout.info, run.sfreq)
    frequencies, responses = np.linspace(0, run.sfreq / 2, _FREQUENCIES), None
    if hasattr(model, "temporal_filters"):
        filters = np.asarray(model.temporal_filters(run.variables))
        waves = np.exp(-2j * np.pi * np.outer(np.arange(filters.shape[2]), frequencies) / run.sfreq)
        responses = np.linalg.norm(filters @ waves, axis=1)
    names = [f"{'class' if has_classes else 'target'} {name}" for name in objective.names]
    if not is_whole_trial:
        names = [f"component {i}" for i in range(len(patterns))]
    times = run.times if is_whole_trial else np.array([np.nan])
    shaped = patterns.reshape(len(names), info["nchan"], len(times))
    result = Patterns(names, shaped, relevance, times, frequencies, responses, info)
    if save:
        keep(run.path, result, "patterns")
    return result


def _first_layer(run: Run, subject: jax.Array) -> Level:
    """The layer whose outputs have patterns: spatial filters, or all of a linear model."""
    if hasattr(run.model, "factorize") and getattr(run.model, "has_patterns", True):
        factors = factorize(run.model, run.variables, subject, len(run.times))
        levels = factors.levels if isinstance(factors, Factors) else []
        spans = (1, len(run.times)) if len(levels) == 1 else (1,)
        if levels and isinstance(levels[0], Level) and levels[0].taps in spans:
            return levels[0]
    raise MegjaxError(
        "Patterns need a model with one linear first layer, such as lda, linear, lfcnn or two-path."
    )


class _Moments:
    """Running sums of sensors and latents, in float64."""

    def __init__(self) -> None:
        self.sums: list[Any] = [0.0] * 5

    def add(self, sensors: Any, latent: Any, targets: np.ndarray) -> None:
        x, s = np.asarray(sensors, np.float64), np.asarray(latent, np.float64)
        flat_x, flat_s = x.reshape(-1, x.shape[2]), s.reshape(-1, s.shape[2])
        design = np.column_stack([np.ones(len(targets)), targets])
        parts = (
            design.T @ design,
            np.tensordot(design, s, (0, 0)),
            flat_x.sum(0),
            np.sum(flat_s**2, axis=0),
            flat_s.T @ flat_x,
        )
        self.sums = [total + part for total, part in zip(self.sums, parts, strict=True)]

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Haufe's cov(x, s) / std(s), and each latent's share that the targets explain.

        Each latent is taken alone. Trained ones are nearly collinear, and a joint regression
        would show the noise in which they differ.
        """
        gram, products, x_sum, ss, sx = self.sums
        n_trials, n_positions = gram[0, 0], products.shape[1]
        n = n_trials * n_positions
        mean = products[0].sum(axis=0) / n
        variance = np.maximum(ss / n - mean**2, np.finfo(float).tiny)
        cross = sx / n - np.outer(mean, x_sum / n)
        # At each position, the variance of the least-squares fit of the latent to the targets.
        inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
        fitted = np.einsum("ipk,ij,jpk->pk", products, inverse, products) / n_trials
        explained = (fitted - (products[0] / n_trials) ** 2).mean(axis=0)
        return cross / np.sqrt(variance)[:, None], explained / variance
