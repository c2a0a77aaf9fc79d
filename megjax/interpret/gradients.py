"""Attribution of a model's output to each sensor and time, from its gradient."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

import jax
import jax.numpy as jnp
import mne
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from megjax.errors import MegjaxError, check_choice, recorded_warnings, warn
from megjax.files import PathLike
from megjax.ingest.geometry import locations
from megjax.inputs.scaling import Scaler
from megjax.interpret.chance import guesses_table, with_chance_test
from megjax.interpret.runs import choose_set, keep, result_name
from megjax.interpret.saving import Saved
from megjax.models.calling import infer
from megjax.models.compiling import compiled
from megjax.progress import progress_bar
from megjax.prose import joined
from megjax.references import cite
from megjax.runs.run import Run, load_run
from megjax.stats.wording import AT_CHANCE
from megjax.store.layout import with_rate
from megjax.store.reader import Store, read_in_chunks
from megjax.training.objectives import Classification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = Literal["integrated_gradients", "gradient_x_input", "saliency"]

_STEPS = 32
# Integrated gradients should add up to the change in the output, to within this share of it.
_LARGEST_GAP = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Attribution(Saved):
    """How much each sensor and time contributes to a model's output. `attribution` makes one.

    Attributes
    ----------
    method : str
        The method that gave it.
    classes : list
        The classes that occur in the trials, or for regression the target's columns.
    per_class : ndarray, shape (n_classes, n_channels, n_times)
        The mean map of each.
    counts : ndarray, shape (n_classes,)
        The number of trials in each mean.
    times : ndarray, shape (n_times,)
        In seconds.
    info : mne.Info
        The channels.
    settings : dict
        The set of trials as "on", their number as "n_trials", any "steps", and for regression the
        "task".
    warnings : list of str
        The warnings that were given while it was computed.
    at_chance : bool
        Whether the model did no better than chance on these trials, so that the map means nothing.
    """

    method: str
    classes: list[Any]
    per_class: np.ndarray
    counts: np.ndarray
    times: np.ndarray
    info: mne.Info
    settings: dict[str, Any]
    warnings: list[str]
    at_chance: bool = False

    def __repr__(self) -> str:
        return "<Attribution by {}; peak at channel {channel}, time {time:.4g} s>".format(
            self.method, **self.peak
        )

    def _for_notebooks(self) -> tuple[str, dict[str, pd.DataFrame]]:
        order = np.argsort(-self.values, axis=None)[:5]
        channel, time = np.unravel_index(order, self.values.shape)
        table = pd.DataFrame({"channel": np.array(self.info["ch_names"])[channel]})
        table = table.assign(time=self.times[time], attribution=self.values[channel, time])
        return "Attribution", {"The highest values of all trials": table}

    @property
    def values(self) -> np.ndarray:
        """The mean map of all trials, as (channels, times)."""
        return np.average(self.per_class, axis=0, weights=self.counts)

    @property
    def peak(self) -> dict[str, Any]:
        """The channel and time of the highest value."""
        channel, time = np.unravel_index(self.values.argmax(), self.values.shape)
        return {"channel": self.info["ch_names"][channel], "time": float(self.times[time])}

    def to_frame(self) -> pd.DataFrame:
        """A table of the `attribution`, with one row for each `class`, `channel` and `time`."""
        axes = {"class": self.classes, "channel": self.info["ch_names"], "time": self.times}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({"attribution": self.per_class.ravel()}, index).reset_index()

    def to_evoked(self, name: Any = None) -> mne.Evoked:
        """The map as an Evoked. Its values are not in tesla or volts: plot it with ``scalings=1``.

        Parameters
        ----------
        name : optional
            One of `classes`. By default it is the map of all trials.

        Returns
        -------
        mne.Evoked
        """
        check_choice("class", name, [None, *self.classes])
        data = self.values if name is None else self.per_class[self.classes.index(name)]
        evoked = mne.EvokedArray(data, self.info, comment=self.method, verbose="error")
        return evoked.shift_time(self.times[0], relative=False)

    def methods(self) -> str:
        """Say how the map was made, in sentences for a paper's methods section."""
        how = {
            "integrated_gradients": (
                f"integrated gradients {cite('sundararajan2017')}, on a straight path from a trial "
                f"of zeros with {self.settings.get('steps')} Gauss-Legendre points"
            ),
            "gradient_x_input": "the product of the scaled input and the gradient",
            "saliency": f"the absolute value of the gradient {cite('simonyan2013')}",
        }
        output = "the logit of each trial's own class, less the mean of all logits,"
        if self.settings.get("task") == "regression":
            output = "each standardised prediction"
        is_signed = self.settings.get("task") == "regression" and self.method != "saliency"
        return joined(
            f"The contribution of each channel and time to {output} was measured by "
            f"{how[self.method]}.",
            "Each trial's map was multiplied by its standardised target." * is_signed,
            f"The maps of {self.settings['n_trials']} {self.settings['on']} trials were averaged.",
            AT_CHANCE * self.at_chance,
        )

    def caption(self) -> str:
        """Say what the map is, and where it peaks."""
        count, on = self.settings["n_trials"], self.settings["on"]
        return joined(
            f"The mean {self.method.replace('_', ' ')} of {count} {on} trials.",
            AT_CHANCE
            if self.at_chance
            else "The peak is at {channel} and {time:.3g} s.".format(**self.peak),
        )

    def plot(self, axes: Any = None, **style: Any) -> "Figure":
        """Draw each class's sum over the sensors, and beside it all trials' sum over time.

        Parameters
        ----------
        axes : matplotlib Axes or list of Axes, optional
            One for the curves, and optionally one for each head. By default a new figure is made.
        **style
            ``color``, ``xlim`` and ``ylim`` for the curves; ``cmap``, ``vlim`` and ``colorbar`` for
            the head; ``legend``, ``title`` and ``show``. They are named as in MNE.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from megjax.plots.bars import draw_channel_bars
        from megjax.plots.canvas import canvas
        from megjax.plots.curves import draw_curves, draw_guides
        from megjax.plots.heads import draw_head, find_heads

        sites, totals, names = locations(self.info) or [], self.values.sum(1), self.info["ch_names"]
        heads = find_heads(self.info, sites, [names[site[0]] for site in sites])
        ratios = [1.7] + [1.0] * max(1, len(heads))
        layout: Any = {"least": 1, "ratios": ratios, "at_chance": self.at_chance}
        with canvas(axes, style, (4.0, 3.4), len(ratios), **layout) as sheet:
            ax, *sides = sheet.axes
            draw_guides(ax, self.times, is_time=True)
            draw_curves(sheet, ax, self.times, self.per_class.sum(axis=1), None, self.classes)
            title = self.method.replace("_", " ").capitalize()
            ax.set(xlabel="Time (s)", ylabel="Sum over sensors (a.u.)", title=title)
            sheet.limit(ax)
            sheet.legend(ax)
            if heads and sides:
                at_sites = np.array([totals[site].sum() for site in sites])
                scale = sheet.scale(at_sites)
                for side, head in zip(sides, heads, strict=False):
                    image = draw_head(side, head, at_sites, scale)
                    side.set_title(head.kind)
                sheet.colorbar(image, sides, "Sum over time (a.u.)")
            elif sides:
                draw_channel_bars(sides[0], names, totals, "0.5")
                sides[0].set_xlabel("Sum over time (a.u.)")
        return sheet.figure


def attribution(
    run: Run | PathLike,
    method: Method = "integrated_gradients",
    *,
    steps: int | None = None,
    on: str | None = None,
    store: Store | PathLike | None = None,
    save: bool = True,
) -> Attribution:
    """Map how much each sensor and time contributes to the output for a trial's own class.

    That output is the class's logit less the mean of all logits. For regression it is each
    standardised prediction, and signed maps are multiplied by the trial's standardised target. The
    input is the scaled trial before whitening, so maps are in sensor space.

    Parameters
    ----------
    run : Run or path
        A trained classifier or regression model.
    method : {"integrated_gradients", "gradient_x_input", "saliency"}
        The default is the input times its mean gradient on the straight path from a trial of
        zeros (Sundararajan et al., 2017), which adds up to the change in the output. The second
        takes the gradient at the trial alone. Saliency is that gradient's absolute value.
    steps : int, optional
        The number of Gauss-Legendre points on the path of integrated gradients, 32 by default.
    on : str, optional
        The set of trials. By default it is "test", or "validation" if there is no test set.
    store : Store or path, optional
        Where the run's store is, if it has moved.
    save : bool, default True
        Whether to keep the result in the run's folder, for its report.

    Returns
    -------
    Attribution
        A map of (channels, times) for each class.

    Examples
    --------
    >>> result = megjax.interpret.attribution(run, "gradient_x_input")
    >>> result.per_class.shape, result.peak["channel"]
    ((2, 6, 32), 'Oz')
    """
    check_choice("method", method, get_args(Method))
    is_integrated = method == "integrated_gradients"
    if steps is not None and not is_integrated:
        raise MegjaxError(f'steps has no meaning for method="{method}".')
    steps = _STEPS if steps is None else steps
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise MegjaxError(f"steps must be a whole number of 1 or more, not {steps!r}.")
    run = load_run(run)
    objective, on = run.objective.require_predictions(), choose_set(run, on)
    run, source = run.for_set(on), run.own_trials(store)
    examples = run.examples(source, run.split[on])
    points, widths = np.polynomial.legendre.leggauss(steps)
    path = np.array([(points + 1) / 2, widths / 2] if is_integrated else [[1], [1]], "f4").T

    # Each trial gets a pass for each direction in the outputs, and its maps a weight in each mean.
    targets = objective.as_numbers(examples.target)
    if isinstance(objective, Classification):
        directions, counts = (targets - 1 / targets.shape[1])[:, None], targets.sum(axis=0)
        weights = targets[:, None]
    else:
        directions = np.tile(np.eye(targets.shape[1]), (len(targets), 1, 1))
        counts = np.full(targets.shape[1], len(targets))
        weights = directions * (1 if method == "saliency" else targets[:, None])

    totals: Any = 0.0
    outputs, gaps, changes, start, size = [], [], [], 0, None
    with progress_bar("Attributing", len(examples)) as advance:
        for x in read_in_chunks(source, examples.rows):
            size, count = size or len(x), len(x)
            index = np.arange(size) % count  # The last chunk is filled up to the same shape.
            columns = examples.subject, examples.scaler_row, directions.astype("f4")
            inputs = x[index], *(column[start + index] for column in columns)
            found = _attribute(run.model, method, run.variables, examples.scaler, path, *inputs)
            maps, output, change = (np.asarray(array)[:count] for array in found)
            totals += np.tensordot(weights[start : start + count], maps, ((0, 1), (0, 1)))
            outputs.append(output)
            gaps.append(np.abs(maps.sum(axis=(2, 3)) - change).sum())
            changes.append(np.abs(change).sum())
            start += count
            advance(count)
    if not np.isfinite(totals).all():
        raise MegjaxError("This model's gradient holds NaN or infinity. Use megjax.importance.")
    with recorded_warnings() as warnings:
        if is_integrated and sum(gaps) > _LARGEST_GAP * sum(changes):
            warn(
                f"The integrated gradients miss the change in the output by "
                f"{sum(gaps) / sum(changes):.0%}. Raise steps= (--steps). A model of log power or "
                "covariances may never converge, and suits megjax.importance better."
            )
    present = np.flatnonzero(counts)
    result = Attribution(
        method=method,
        classes=[objective.names[i] for i in present],
        per_class=totals[present] / counts[present, None, None],
        counts=counts[present].astype(int),
        times=run.times,
        info=with_rate(run.layout.info, run.sfreq),
        settings={"on": on, "n_trials": len(examples)}
        | ({"steps": int(steps)} if is_integrated else {})
        | ({} if isinstance(objective, Classification) else {"task": "regression"}),
        warnings=warnings,
    )
    subjects = source.trials["subject"].to_numpy()[examples.rows]
    guesses = guesses_table(objective, examples.target, np.concatenate(outputs), subjects)
    result = with_chance_test(result, guesses)
    if save:
        keep(run.path, result, attribution_name(result))
    return result


def attribution_name(result: Attribution) -> str:
    return result_name(result.method, result.settings)


@compiled(static_argnums=(0, 1))
def _attribute(
    model: Any,
    method: Method,
    variables: Any,
    scaler: Scaler,
    path: Float[Array, "points 2"],
    x: Array,
    subject: Array,
    scaler_row: Array,
    directions: Float[Array, "trials passes outputs"],
) -> tuple[Float[Array, "trials passes channels times"], Array, Float[Array, "trials passes"]]:
    """The maps, the outputs, and their distance from those of zeros in each direction.

    `path` holds each point's share of the way from zeros to the trial, and its weight.
    """
    x = scaler.standardize(x, scaler_row)

    def forward(x: Array) -> Array:
        return infer(model, variables, scaler.project(x, scaler_row), subject)

    def add_point(total: Array, point: Array) -> tuple[Array, None]:
        backward = jax.vjp(forward, point[0] * x)[1]
        (gradients,) = jax.lax.map(backward, directions.swapaxes(0, 1))
        return total + point[1] * gradients.swapaxes(0, 1), None

    start = jnp.zeros((*directions.shape[:2], *x.shape[1:]))
    gradients = jax.lax.scan(add_point, start, path)[0]
    outputs, at_zero = jax.lax.map(forward, jnp.stack([x, jnp.zeros_like(x)]))
    change = (directions * (outputs - at_zero)[:, None]).sum(axis=2)
    return jnp.abs(gradients) if method == "saliency" else gradients * x[:, None], outputs, change
