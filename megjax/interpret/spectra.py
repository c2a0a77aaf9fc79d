"""The frequency characteristics of a model's filters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import scipy.signal

from megjax.errors import MegjaxError, check_choice
from megjax.files import PathLike
from megjax.interpret.kernels import KernelChoice, choose_kernels
from megjax.interpret.permutation.analysis import kernel_names
from megjax.interpret.runs import keep, result_name
from megjax.interpret.saving import Saved
from megjax.models.decoder import UNSEEN
from megjax.progress import progress_bar
from megjax.runs.run import Run, load_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRIALS_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class KernelSpectra(Saved):
    """The power of each kernel's output under white noise, divided by its highest."""

    kernels: list[str]
    frequencies: np.ndarray
    power: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [self.kernels, self.frequencies], names=["kernel", "frequency"]
        )
        return pd.DataFrame({"power": self.power.ravel()}, index).reset_index()

    def plot(self) -> "Figure":
        from megjax.interpret.figures import plot_spectra

        return plot_spectra(self)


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
    run : Run | path
    kernels : int | list
        As in `megjax.importance`. One seed draws the same kernels in both.
    subject : str | None
        Whose embedding joins the noise. By default the mean of all.
    n_trials : int
        Trials of noise, each long enough for one segment from the deepest layer.
    seed : int
    save : bool
        Keep the result in the run's folder, for its report.
    """
    run = load_run(run)
    model: Any = run.model
    chosen = choose_kernels(model, run.variables, kernels, seed)
    if subject is not None:
        check_choice("subject", subject, run.subjects)
    if n_trials < 1:
        raise MegjaxError(f"n_trials must be 1 or more, not {n_trials}.")
    index = UNSEEN if subject is None else run.subjects.index(subject)
    n_channels, segment = run.scaler.shape

    @jax.jit
    def respond(variables: Any, noise: jax.Array) -> Any:
        joined = model.apply(variables, noise, np.full(len(noise), index), method="embed")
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
    result = KernelSpectra(
        kernel_names(chosen), frequencies, power / power.max(axis=1, keepdims=True)
    )
    if save:
        keep(run.path, result, result_name("kernel_spectra", [chosen, subject, n_trials, seed]))
    return result
