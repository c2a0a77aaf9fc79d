"""The shallow and deep ConvNets of Schirrmeister et al. (2017)."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.models.convolution import convolve
from megjax.models.decoder import Decoder, Features, Logits, Trials, Variables
from megjax.models.layers import (
    Conv,
    Frequency,
    Rate,
    Size,
    Sizes,
    Weights,
    batch_norm,
    dropout,
    max_pool,
    narrow_product,
    sliding_mean,
)

# The published lengths of 25, 75 and 15 samples are these at 250 Hz.
_KERNEL_SECONDS, _POOL_SECONDS, _STRIDE_SECONDS = 0.1, 0.3, 0.06
_LEAST_POWER = 1e-6
_DEEP_KERNEL, _DEEP_POOL = 10, 3


def fold_filters(
    filters: Variables, spatial: Variables
) -> tuple[Float[Array, "taps channels outputs"], Float[Array, " outputs"]]:
    """The kernel and bias of one convolution that equals temporal filters and then spatial ones."""
    kernel = jnp.einsum("tf,cfo->tco", filters["kernel"][:, 0], spatial["kernel"])
    return kernel, filters["bias"] @ spatial["kernel"].sum(axis=0) + spatial.get("bias", 0)


def filter_and_mix(x: Trials, taps: int, width: int, spatial_bias: bool = False) -> Features:
    """Filter each channel in time, then mix all filters of all channels. Call it inside a module.

    Both layers are linear, so they run as one, and no filtered copy of each channel is made.
    """
    kernel, bias = fold_filters(
        Weights((taps, 1, width), name="filters")(),
        Weights((x.shape[1], width, width), use_bias=spatial_bias, name="spatial")(),
    )
    return convolve(x.swapaxes(1, 2), kernel) + bias[None, None]


def _read_out(steps: Features, n_classes: int) -> Logits:
    weights = Weights((*steps.shape[1:], n_classes), name="output")()
    kernel = weights["kernel"].reshape(-1, n_classes)
    return narrow_product(steps.reshape(len(steps), -1), kernel) + weights["bias"][None]


class ShallowConvNet(Decoder):
    """Temporal and spatial filters, then the log of their power in sliding windows (``shallow``).

    It is braindecode's ``ShallowFBCSPNet``, and suits classes that differ in band power. By
    default its lengths last as long as the published ones do at 250 Hz.

    Attributes
    ----------
    filters : int, default 40
        The number of temporal filters, and of spatial filters.
    kernel : int or None, default None
        The length of the temporal filters, in samples. None gives 0.1 s, or half of a trial that
        is shorter than 0.2 s.
    pool : int or None, default None
        The length of the windows that are averaged, in samples. None gives 0.3 s, or all of the
        filtered trial if that is shorter.
    stride : int or None, default None
        The step from one window to the next, in samples. None gives 0.06 s.
    dropout : float, default 0.5
        The share of the pooled features that is dropped in training.
    sfreq : float, default 250.0
        The sampling rate in Hz. `megjax.train` takes it from the data.

    References
    ----------
    Schirrmeister et al. (2017), "Deep learning with convolutional neural networks for EEG decoding
    and visualization".
    """

    filters: Size = 40
    kernel: Size | None = None
    pool: Size | None = None
    stride: Size | None = None
    dropout: Rate = 0.5
    sfreq: Frequency = 250.0

    @property
    def min_times(self) -> int:
        return max(2, (self.kernel or 1) + (self.pool or 1) - 1)

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        return self.temporal(filter_and_mix(x, self._taps(x.shape[2]), self.filters), train)

    @nn.compact
    def temporal(self, filtered: Features, train: bool = False) -> Logits:
        """The logits, from the output of the temporal and spatial filters."""
        power = self._average_windows(batch_norm(train, "bn")(filtered) ** 2)
        features = jnp.log(jnp.maximum(power, _LEAST_POWER))
        return _read_out(dropout(self, features, self.dropout, train), self.n_classes)

    @nn.nowrap
    def _taps(self, n_times: int) -> int:
        longest = min(n_times // 2, n_times - (self.pool or 1) + 1)
        return self.kernel or min(self._samples(_KERNEL_SECONDS), longest)

    @nn.nowrap
    def _average_windows(self, steps: Features) -> Features:
        size = self.pool or min(self._samples(_POOL_SECONDS), steps.shape[1])
        return sliding_mean(steps, size, self.stride or self._samples(_STRIDE_SECONDS))

    @nn.nowrap
    def _samples(self, seconds: float) -> int:
        return max(1, round(seconds * self.sfreq))


class DeepConvNet(Decoder):
    """Temporal and spatial filters, then three more convolutions, each with pooling (``deep4``).

    It is braindecode's ``Deep4Net``. The published lengths need trials of 441 samples, so by
    default shorter trials get shorter ones.

    Attributes
    ----------
    filters : tuple of int, default (25, 50, 100, 200)
        The number of filters in each block. The first block has that many temporal filters, and
        as many spatial ones.
    kernel : int or None, default None
        The length of every block's filters, in steps of its input. None gives 10, or the longest
        that the trial allows.
    pool : int or None, default None
        The number of steps that each block's max pooling merges. None gives 3, or 2 where the
        trial is too short for 3 with the full kernel.
    dropout : float, default 0.5
        The share of each block's input, after the first block, that is dropped in training.

    References
    ----------
    Schirrmeister et al. (2017), "Deep learning with convolutional neural networks for EEG decoding
    and visualization".
    """

    filters: Sizes = (25, 50, 100, 200)
    kernel: Size | None = None
    pool: Size | None = None
    dropout: Rate = 0.5

    @property
    def min_times(self) -> int:
        return self._samples_needed(self.kernel or 2, self.pool or 2)

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        taps, pool = self._lengths(x.shape[2])
        steps = filter_and_mix(x, taps, self.filters[0])
        for i, width in enumerate(self.filters):
            if i:
                conv = Conv(width, (taps,), use_bias=False, name=f"conv_{i}")
                steps = conv(dropout(self, steps, self.dropout, train))
            # ELU only rises, so it commutes with pooling, which leaves it less to do.
            steps = nn.elu(max_pool(batch_norm(train, f"bn_{i}")(steps), pool))
        return _read_out(steps, self.n_classes)

    @nn.nowrap
    def _lengths(self, n_times: int) -> tuple[int, int]:
        """The kernel and the pooling for trials of this length."""
        is_long = n_times >= self._samples_needed(self.kernel or _DEEP_KERNEL, _DEEP_POOL)
        pool = self.pool or (_DEEP_POOL if is_long else 2)
        kernels = range(2, _DEEP_KERNEL + 1)
        fitting = (taps for taps in kernels if self._samples_needed(taps, pool) <= n_times)
        return self.kernel or max(fitting), pool

    @nn.nowrap
    def _samples_needed(self, taps: int, pool: int) -> int:
        length = 1
        for _ in self.filters:
            length = length * pool + taps - 1
        return length
