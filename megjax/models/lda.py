"""A linear classifier of the whole trial, solved in closed form."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field

from megjax.models.closed_form import ClosedForm, FeatureMap, TrainingSet
from megjax.models.decoder import Subjects, Trials, Variables, look_up
from megjax.models.factors import Factors, ending_in

# The smoothings that are tried, as shares of the trial's length.
_SMOOTHINGS = (0, 1 / 64, 1 / 32, 1 / 16)


class LDA(ClosedForm):
    """Ridge regression of the class on every channel and time.

    For two classes its weights are those of linear discriminant analysis with shrinkage.

    Attributes
    ----------
    smoothing : float | None, default None
        The standard deviation, in samples, of a Gaussian that smooths the trials over time. None
        chooses among no smoothing and up to a sixteenth of the trial.
    """

    smoothing: Annotated[float, Field(ge=0)] | None = None

    def features(self, x: Trials, subject: Subjects | None) -> Float[Array, "trials features"]:
        return x.reshape(len(x), -1)

    @nn.nowrap
    def factorize(self, variables: Variables, subject: Subjects, n_times: int) -> Factors:
        params, constants = variables["params"], variables["constants"]

        def own(name: str) -> Array:
            """The weights of each trial's subject, or those that all subjects share."""
            shared = params[name]
            if self.uses_subject:
                table = params[f"subject_{name}"]
                shared = shared[None] + look_up(table, subject, len(subject), 0 * shared)
            return constants["gain"] * shared

        kernel = own("kernel")
        kernel = kernel.reshape(*kernel.shape[:-2], -1, n_times, self.n_classes).swapaxes(-3, -2)
        bias = own("bias").reshape(-1, self.n_classes) + constants["offset"][None]
        return ending_in([], kernel, bias)

    @nn.nowrap
    def feature_maps(
        self, constants: Variables, data: TrainingSet, is_fitted: bool
    ) -> Iterator[FeatureMap]:
        widths = [share * data.trial_shape[1] for share in _SMOOTHINGS]
        for width in widths if self.smoothing is None else [self.smoothing]:
            yield FeatureMap({"smoothing": width}, partial(_fixed_features, float(width)))

    @nn.nowrap
    def own_kernel(self, kernel: np.ndarray, choices: dict[str, Any], data: TrainingSet) -> Any:
        """Smoothing is symmetric, so it moves from the trials into the weights."""
        by_class = kernel.swapaxes(1, 2).reshape(len(kernel), -1, *data.trial_shape)
        smoothed = [_smoothed_features(float(choices["smoothing"]), own, None) for own in by_class]
        return np.array(smoothed).swapaxes(1, 2)


def _fixed_features(width: float, _rows: np.ndarray) -> tuple[dict[str, Any], Any]:
    """Smoothing learns nothing from the training trials."""
    return {}, partial(_smoothed_features, width)


@jax.jit
def _smoothed_features(width: float, x: Trials, subject: Subjects | None) -> Array:
    """Samples outside the trial count as zeros."""
    n_times = x.shape[2]
    gains = jnp.exp(-2 * (jnp.pi * width * jnp.fft.rfftfreq(2 * n_times)) ** 2)
    smoothed = jnp.fft.irfft(jnp.fft.rfft(x, 2 * n_times) * gains[None, None])
    return smoothed[:, :, :n_times].reshape(len(x), -1)
