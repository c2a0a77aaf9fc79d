"""ASRCNet and its convolutional baseline, after Luo (2022)."""

from functools import partial
from typing import Annotated, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array
from pydantic import Field

from megjax.inputs.features import relative_band_power
from megjax.models.decoder import Decoder, Logits, Trials
from megjax.models.layers import Conv, Dense, Rate, Size, batch_norm, dropout, flatten
from megjax.models.pooling import max_pool

# Each pair of convolutions: its filters, kernel and pooling, and whether it drops channels.
_PAIRS = (
    (32, (8, 8), (5, 3), False),
    (64, (1, 4), (1, 2), False),
    (128, (1, 2), (1, 2), True),
    (256, (1, 2), (1, 2), True),
)
_FIRST_KERNELS = 64, 16


class CBAM(nn.Module):
    """Attention over channels and then over places (Woo et al., 2018)."""

    reduction: int = 16

    @nn.compact
    def __call__(self, x: Array) -> Array:
        squeeze = Conv(x.shape[-1] // self.reduction, (1, 1), use_bias=False, name="squeeze")
        excite = Conv(x.shape[-1], (1, 1), use_bias=False, name="excite")
        mean, peak = x.mean(axis=(1, 2), keepdims=True), x.max(axis=(1, 2), keepdims=True)
        x = x * nn.sigmoid(excite(nn.relu(squeeze(mean)) + nn.relu(squeeze(peak))))
        places = jnp.stack([x.mean(axis=3), x.max(axis=3)], axis=3)
        return x * nn.sigmoid(Conv(1, (7, 7), padding=3, use_bias=False, name="spatial")(places))


class ASRCNet(Decoder):
    """Convolutions, attention and relative band powers, for long trials (``asrcnet``).

    Two convolutions run over time. Their 64 outputs become the rows of an image, which passes
    through eight more convolutions, an attention block and two dense layers.

    Attributes
    ----------
    attention : bool, default True
        Whether the image's features and places are weighted by attention (CBAM) before the dense
        layers.
    band_power : bool, default True
        Whether the output layer also gets each channel's share of power in six bands from 0.5 to 50
        Hz.
    dense : int, default 1024
        The number of units in each of the two hidden dense layers.
    channel_dropout : float, default 0.3
        The share of whole feature maps that is dropped in training, after each of the last four
        convolutions.
    dropout : float, default 0.5
        The share of the last hidden layer that is dropped in training.
    sfreq : float, default 800.0
        The sampling rate in Hz, for the band powers. `megjax.train` takes it from the data.

    References
    ----------
    Luo (2022), ASRCNet.
    """

    attention: bool = True
    band_power: bool = True
    dense: Size = 1024
    channel_dropout: Rate = 0.3
    dropout: Rate = 0.5
    sfreq: Annotated[float, Field(gt=0)] = 800.0

    @property
    def min_times(self) -> int:
        length = 1
        for _, kernel, pool, _ in reversed(_PAIRS):
            length = length * pool[1] + 2 * (kernel[1] - 1)
        return 2 * length + sum(kernel - 1 for kernel in _FIRST_KERNELS)

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        steps = nn.relu(Conv(32, _FIRST_KERNELS[:1], name="conv_in")(x.swapaxes(1, 2)))
        steps = nn.relu(max_pool(Conv(64, _FIRST_KERNELS[1:], name="conv_time")(steps), 2))
        image = steps.swapaxes(1, 2)[..., None]
        for i, (filters, kernel, pool, drops) in enumerate(_PAIRS):
            rate = self.channel_dropout * drops
            first, second = (Conv(filters, kernel, name=f"conv_{i}_{j}") for j in range(2))
            drop = partial(dropout, self, rate=rate, train=train, shared_axes=(1, 2))
            image = drop(nn.relu(first(image)))
            # Pooling commutes with ReLU and channel dropout, and leaves them less to do.
            image = drop(nn.relu(max_pool(second(image), *pool)))
        hidden = flatten(CBAM(name="cbam")(image) if self.attention else image)
        for i in range(2):
            hidden = nn.relu(Dense(self.dense, name=f"dense_{i}")(hidden))
        hidden = dropout(self, batch_norm(train, "bn")(hidden), self.dropout, train)
        if self.band_power:
            powers = relative_band_power(x[:, : x.shape[1] - self.embedding], self.sfreq)
            hidden = jnp.concatenate([hidden, powers.reshape(len(x), -1).astype(x.dtype)], axis=1)
        return Dense(self.n_classes, name="output")(hidden)


class CNN2D(Decoder):
    """Convolutions of the channels-by-times image, then two dense layers (``cnn2d``).

    It is ASRCNet's baseline. The order of the channels matters to it, since it takes adjacent ones
    for neighbours.

    Attributes
    ----------
    filters : tuple of int, default (32, 64)
        The number of 3 x 3 filters in each convolution. A 2 x 2 max pooling follows each.
    dense : int, default 100
        The number of units in the hidden dense layer.

    References
    ----------
    Luo (2022), ASRCNet.
    """

    filters: tuple[Size, ...] = (32, 64)
    dense: Size = 100
    cpu_slice: ClassVar[int] = 1_800_000

    @property
    def min_times(self) -> int:
        return int(2 ** len(self.filters))

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        image = x[..., None]
        for i, filters in enumerate(self.filters):
            convolved = Conv(filters, (3, 3), padding=1, name=f"conv_{i}")(image)
            # With very few channels, the rows run out before the pooling does.
            image = nn.relu(max_pool(convolved, min(2, image.shape[1]), 2))
        hidden = nn.relu(Dense(self.dense, name="hidden")(flatten(image)))
        return Dense(self.n_classes, name="output")(hidden)
