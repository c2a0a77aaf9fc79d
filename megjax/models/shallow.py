"""The shallow and deep ConvNets of Schirrmeister et al. (2017)."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.models.convolution import convolve
from megjax.models.decoder import Decoder, Features, Logits, Trials, Variables
from megjax.models.factors import (
    Convolution,
    Factors,
    Layer,
    MeanPool,
    ending_in,
    with_batch_norm,
    with_max_pool,
)
from megjax.models.layers import (
    Conv,
    Frequency,
    Rate,
    Size,
    Sizes,
    Weights,
    batch_norm,
    dropout,
    narrow_product,
)
from megjax.models.pooling import max_pool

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


def _log_power(power: Array) -> Array:
    return jnp.log(jnp.maximum(power, _LEAST_POWER))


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
        power = self._windows(filtered.shape[1]).merge(batch_norm(train, "bn")(filtered) ** 2)
        features = _log_power(power)
        return _read_out(dropout(self, features, self.dropout, train), self.n_classes)

    @nn.nowrap
    def factorize(self, variables: Variables, n_times: int) -> Factors:
        filters, windows = self._front_end(variables, n_times, jnp.square)
        levels: list[Layer] = [filters, windows._replace(activation=_log_power)]
        return ending_in(levels, **variables["params"]["output"])

    @nn.nowrap
    def _front_end(
        self, variables: Variables, n_times: int, activation: Callable[[Array], Array]
    ) -> tuple[Convolution, MeanPool]:
        """The filters with their batch norm, and the averaging of their activations."""
        params = variables["params"]
        filters = Convolution(*fold_filters(params["filters"], params["spatial"]), activation)
        return with_batch_norm(filters, variables, "bn"), self._windows(n_times - filters.taps + 1)

    @nn.nowrap
    def _taps(self, n_times: int) -> int:
        longest = min(n_times // 2, n_times - (self.pool or 1) + 1)
        return self.kernel or min(self._samples(_KERNEL_SECONDS), longest)

    @nn.nowrap
    def _windows(self, n_steps: int) -> MeanPool:
        size = self.pool or min(self._samples(_POOL_SECONDS), n_steps)
        return MeanPool(size, self.stride or self._samples(_STRIDE_SECONDS))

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
    def factorize(self, variables: Variables, n_times: int) -> Factors:
        params, pool = variables["params"], self._lengths(n_times)[1]
        weights = [fold_filters(params["filters"], params["spatial"])]
        kernels = (params[f"conv_{i}"]["kernel"] for i in range(1, len(self.filters)))
        weights += [(kernel, jnp.zeros_like(kernel[0, 0])) for kernel in kernels]
        levels: list[Layer] = [
            with_max_pool(with_batch_norm(Convolution(*own, nn.elu), variables, f"bn_{i}"), pool)
            for i, own in enumerate(weights)
        ]
        return ending_in(levels, **params["output"])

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
