"""A small network that reads out the waveform or the power of learned components."""

from typing import Annotated, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import Field

from megjax.models.decoder import Features, Logits, Variables
from megjax.models.factors import Factors, ending_in
from megjax.models.layers import Rate, Size, Weights, dropout
from megjax.models.pooling import mean_pool
from megjax.models.spatial import SpatialDecoder

# The evoked path averages samples down to about this rate, in hertz.
_EVOKED_RATE = 32
_SMALLEST_POWER = 1e-4
# About the logarithm of a component's power at the start, so that its read-out begins centred.
_TYPICAL_LOG_POWER = -2.0


class TwoPath(SpatialDecoder):
    """Spatial filters with one temporal filter each, and linear read-outs that are added.

    One reads the filtered waveforms, and the other the logarithm of their power. On small data
    sets the first overfits where only power differs, so choose the path that suits the signal.

    Attributes
    ----------
    paths : "evoked" | "power" | "both", default "both"
        The read-outs that the model has.
    components : int, default 32
        The number of spatial filters.
    duration : float, default 0.25
        The length of the temporal filters, in seconds. They wrap round the ends of the trial.
    segments : int, default 2
        The number of equal parts of the trial in which power is measured.
    dropout : float, default 0.5
        The share of the waveforms' values that is dropped in training. Half as many powers are.
    sfreq : float, default 250
        The sampling rate in hertz. `megjax.train` takes it from the data.
    """

    components: Size = 32
    paths: Literal["evoked", "power", "both"] = "both"
    duration: Annotated[float, Field(gt=0)] = 0.25
    segments: Size = 2
    dropout: Rate = 0.5
    sfreq: Annotated[float, Field(gt=0)] = 250.0

    @property
    def min_times(self) -> int:
        return 1 if self.paths == "evoked" else 2 * self.segments

    @nn.compact
    def temporal(self, x: Features, train: bool = False) -> Logits:
        n_trials, n_times, _ = x.shape
        taps = max(1, min(n_times, round(self.duration * self.sfreq)))
        filters = Weights((taps, self.components), use_bias=False, name="filters")()["kernel"]
        spectra = jnp.fft.rfft(x.swapaxes(1, 2).astype(jnp.float32))
        responses = jnp.fft.rfft(filters.T.astype(jnp.float32), n_times)
        waves = jnp.fft.irfft(spectra * responses[None], n_times).swapaxes(1, 2).astype(x.dtype)
        parts = []
        if self.paths != "power":
            size = max(1, min(n_times, round(self.sfreq / _EVOKED_RATE)))
            parts.append(dropout(self, mean_pool(waves, size), self.dropout, train))
        if self.paths != "evoked":
            power = mean_pool(waves**2, n_times // self.segments)
            logs = jnp.log(power + _SMALLEST_POWER) - _TYPICAL_LOG_POWER
            parts.append(dropout(self, logs, self.dropout / 2, train))
        features = jnp.concatenate(parts, axis=1).reshape(n_trials, -1)
        return nn.Dense(self.n_classes, kernel_init=nn.initializers.zeros, name="output")(features)

    @nn.nowrap
    def factorize(self, variables: Variables, n_times: int) -> Factors:  # type: ignore[override]
        spatial = super().factorize(variables)
        if self.paths != "evoked":
            return spatial
        # The evoked path is linear, so its gradient is the kernel of one dense layer.
        silence = jnp.zeros((1, n_times, self.components), spatial.levels[0].kernel.dtype)  # type: ignore[union-attr]
        kernel = jax.jacrev(spatial.head)(silence)[0, :, 0]
        return ending_in(spatial.levels, jnp.moveaxis(kernel, 0, -1), spatial.head(silence)[0])

    @nn.nowrap
    def temporal_filters(self, variables: Variables) -> Float[Array, "components 1 taps"]:
        """The filter that each component passes through."""
        return jnp.transpose(variables["params"]["filters"]["kernel"])[:, None]
