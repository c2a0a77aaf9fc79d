"""The frequency characteristics of a model's filters."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, warn
from megjax.files import PathLike
from megjax.interpret.checks import embed
from megjax.interpret.kernels import KernelChoice, choose_kernels, describe_kernels, rows_by_layer
from megjax.interpret.runs import keep, result_name
from megjax.interpret.saving import Saved
from megjax.models.decoder import UNSEEN
from megjax.models.subjects import subject_use
from megjax.progress import progress_bar
from megjax.references import cite
from megjax.runs.run import Run, load_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRIALS_AT_ONCE = 4


@dataclass(frozen=True, repr=False, eq=False)
class KernelSpectra(Saved):
    """The power of each kernel's output under white noise, divided by its highest.

    Attributes
    ----------
    kernels : list of str
        Each kernel's name, from its layer and its input and output channel.
    frequencies : ndarray, shape (n_frequencies,)
        In hertz.
    power : ndarray, shape (n_kernels, n_frequencies)
        From 0 to 1.
    layers : list of int
        Each kernel's layer, counted from 1.
    """

    kernels: list[str]
    frequencies: np.ndarray
    power: np.ndarray
    layers: list[int] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<KernelSpectra of {len(self.kernels)} kernels, up to {self.frequencies[-1]:g} Hz>"

    def _for_notebooks(self) -> tuple[str, dict[str, pd.DataFrame]]:
        peaks = self.frequencies[self.power.argmax(axis=1)]
        table = pd.DataFrame({"kernel": self.kernels, "peak (Hz)": peaks})
        return "Kernel spectra", {"Where each kernel's output has most power": table}

    def to_frame(self) -> pd.DataFrame:
        """A table of the `power`, with one row for each `kernel` and `frequency`."""
        index = pd.MultiIndex.from_product(
            [self.kernels, self.frequencies], names=["kernel", "frequency"]
        )
        return pd.DataFrame({"power": self.power.ravel()}, index).reset_index()

    def methods(self) -> str:
        """Say how the spectra were made, in sentences for a paper's methods section."""
        return (
            f"Gaussian white noise was passed through the network {cite('csaky2023')}, and the "
            f"power spectra of the outputs of {len(self.kernels)} kernels were estimated by "
            f"Welch's method {cite('welch1967')}. Each was divided by its highest value."
        )

    def caption(self) -> str:
        """Say what the figure shows."""
        return f"The frequencies that each of {len(self.kernels)} kernels passes, by layer."

    def plot(self, axes: Any = None, **style: Any) -> "Figure":
        """Draw each kernel's spectrum, with a row for each layer.

        Parameters
        ----------
        axes : matplotlib Axes or list of Axes, optional
            One for each of `kernels`. By default a new figure is made.
        **style
            ``color``, ``xlim``, ``ylim``, ``title`` and ``show``, which are named as in MNE.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from megjax.plots.canvas import canvas
        from megjax.plots.curves import draw_curve

        columns = max(map(len, rows_by_layer(self.layers).values()), default=5)
        size = max(1.8, 4 / columns), max(1.4, 3 * columns / len(self.kernels))
        with canvas(axes, style, size, len(self.kernels), columns=columns) as sheet:
            for ax, name, power in zip(sheet.axes, self.kernels, self.power, strict=True):
                draw_curve(ax, self.frequencies, power, None, *sheet.colours(1))
                ax.set(title=name.capitalize(), ylim=(0, 1.05))
            sheet.label(sheet.axes, "Frequency (Hz)", "Power (share of highest)")
            sheet.limit(*sheet.axes)
        return sheet.figure


def kernel_spectra(
    run: Run | PathLike,
    kernels: KernelChoice = 5,
    *,
    subject: str | None = None,
    n_trials: int = 64,
    seed: int = 0,
    save: bool = True,
) -> KernelSpectra:
    """Kernel FIR analysis: Welch spectra of a WaveNet's kernels, fed with Gaussian noise.

    Parameters
    ----------
    run : Run or path
        A trained WaveNet.
    kernels : int or list, default 5
        The number to draw from each layer, or each layer's (input, output) channel pairs. One
        seed draws the same kernels here and in `megjax.importance`.
    subject : str, optional
        Whose embedding and subject layer the noise passes. By default they are those that a new
        subject gets.
    n_trials : int, default 64
        The number of noise trials, each long enough for one segment from the deepest layer.
    seed : int, default 0
        The seed of the noise, and of the kernels that are drawn.
    save : bool, default True
        Whether to keep the result in the run's folder, for its report.

    Returns
    -------
    KernelSpectra

    Examples
    --------
    >>> spectra = megjax.interpret.kernel_spectra(run, [[(0, 1), (2, 5)]], n_trials=8)
    >>> spectra.kernels
    ['layer 1: 0 to 1', 'layer 1: 2 to 5']
    >>> float(spectra.frequencies[-1])
    50.0
    """
    import scipy.signal

    run = load_run(run)
    model: Any = run.model
    chosen = choose_kernels(model, run.variables, run.scaler.shape, kernels, seed)
    if subject is not None:
        check_choice("subject", subject, run.subjects)
        if not subject_use(model, run.scaler.shape, len(run.subjects)).matters:
            warn("subject is ignored, since this model has no weights for each subject.")
    if n_trials < 1:
        raise MegjaxError(f"n_trials must be 1 or more, not {n_trials}.")
    index = UNSEEN if subject is None else run.subjects.index(subject)
    n_channels, segment = run.scaler.shape

    @jax.jit
    def respond(variables: Any, noise: jax.Array) -> Any:
        joined = embed(model, variables, noise, jnp.full(len(noise), index))
        return model.kernel_outputs(variables, joined, list(map(np.array, chosen)))

    rng, power = np.random.default_rng(seed), np.zeros((sum(map(len, chosen)), segment // 2 + 1))
    with progress_bar("Filtering noise", n_trials) as advance:
        for start in range(0, n_trials, _TRIALS_AT_ONCE):
            count = min(_TRIALS_AT_ONCE, n_trials - start)
            shape = count, n_channels, segment + model.min_times - 1
            outputs = respond(run.variables, rng.standard_normal(shape, np.float32))
            spectra = [
                scipy.signal.welch(np.asarray(x), nperseg=segment, axis=1)[1] for x in outputs
            ]
            power += np.concatenate(spectra, axis=2).sum(axis=0).T
            advance(count)
    frequencies = np.fft.rfftfreq(segment, 1 / run.sfreq)
    names, layers = describe_kernels(chosen)
    result = KernelSpectra(names, frequencies, power / power.max(axis=1, keepdims=True), layers)
    if save:
        keep(run.path, result, result_name("kernel_spectra", [chosen, subject, n_trials, seed]))
    return result
