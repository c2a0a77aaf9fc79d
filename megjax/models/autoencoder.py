"""The TimeAutoencoder, and its encoder in front of a classifier.

It is from "Temporally Rich Deep Learning Models for Magnetoencephalography".
"""

from collections.abc import Iterable
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from megjax.models.decoder import Decoder, Logits, Subjects, Trials, Variables, check_trials
from megjax.models.layers import Conv, Weights
from megjax.models.temporal import Residual

_FILTERS = 32
_LAYERS = 4


class _ResidualStack(nn.Module):
    @nn.nowrap
    def widen(self, x: Trials, train: bool) -> Array:
        """Each channel alone, as (rows, times, filters)."""
        rows = x.reshape(-1, x.shape[2], 1)
        rows = Conv(_FILTERS, (3,), padding=3, dilation=3, name="conv_in")(rows)
        for i in range(_LAYERS):
            rows = Residual(name=f"blocks_{i}")(rows, train)
        return rows


class TimeEncoder(_ResidualStack):
    """Halves the samples of each channel."""

    @nn.compact
    def __call__(self, x: Trials, train: bool = False) -> Trials:
        halved = Conv(1, (2,), stride=2, name="conv_out")(self.widen(x, train))
        return halved.reshape(*x.shape[:2], -1)


class TimeDecoder(_ResidualStack):
    """Doubles the samples of each channel."""

    @nn.compact
    def __call__(self, x: Trials, train: bool = False) -> Trials:
        # A transposed convolution of kernel 2 and stride 2 gives each step two outputs.
        weights = Weights((2, _FILTERS, 1), fan_in=2, name="conv_out")()
        pairs = self.widen(x, train).reshape(-1, _FILTERS) @ weights["kernel"][:, :, 0].T
        return pairs.reshape(*x.shape[:2], -1) + weights["bias"][0]


class TimeAutoencoder(nn.Module):
    """An autoencoder that rebuilds each channel from half as many samples (``time-autoencoder``).

    It has no settings. Called on (trials, channels, times), it returns the rebuilt trials in the
    same shape, and `megjax.train` minimises their squared error. Its method ``encode`` returns
    (trials, channels, times // 2).

    References
    ----------
    "Temporally Rich Deep Learning Models for Magnetoencephalography".
    """

    reconstructs: ClassVar[bool] = True

    def setup(self) -> None:
        self.encoder, self.decoder = TimeEncoder(), TimeDecoder()

    def __call__(self, x: Trials, subject: Subjects | None = None, train: bool = False) -> Trials:
        rebuilt = self.decoder(self.encode(x, train), train)
        return jnp.pad(rebuilt, [(0, 0), (0, 0), (0, x.shape[2] % 2)], "edge")

    def encode(self, x: Trials, train: bool = False) -> Trials:
        check_trials("TimeAutoencoder", x, 2)
        return self.encoder(x, train)


class Encoded(Decoder):
    """A classifier of what the autoencoder's encoder makes of each trial.

    Attributes
    ----------
    classifier : Decoder
        The model that gets the encoded trials, which have half the samples.
    frozen : bool, default False
        Whether the encoder keeps its weights and batch statistics in training.
    """

    classifier: Any = None
    frozen: bool = False

    @property
    def min_times(self) -> int:
        return int(2 * self.classifier.min_times)

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        n_sensors = x.shape[1] - self.embedding
        latent = TimeEncoder(name="encoder")(x[:, :n_sensors], train and not self.frozen)
        joined = jnp.concatenate([latent, x[:, n_sensors:, 1::2]], axis=1)
        return self.classifier.decode(joined, train)

    @nn.nowrap
    def constrain(self, params: Variables) -> Variables:
        if not hasattr(self.classifier, "constrain"):
            return params
        return {**params, "classifier": self.classifier.constrain(params["classifier"])}

    @nn.nowrap
    def fit_constants(self, variables: Variables, batches: Iterable[Trials]) -> Variables:
        if not hasattr(self.classifier, "fit_constants"):
            return variables
        own = {name: variables[name]["encoder"] for name in ("params", "batch_stats")}
        fitted = self.classifier.fit_constants({}, (TimeEncoder().apply(own, x) for x in batches))
        return {**variables, "constants": {"classifier": fitted["constants"]}}
