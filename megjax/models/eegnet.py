"""EEGNet (Lawhern et al., 2018)."""

from functools import partial
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.models.convolution import convolve_each
from megjax.models.decoder import Decoder, Features, Logits, Trials, Variables
from megjax.models.factors import (
    Convolution,
    Factors,
    Layer,
    Level,
    MeanPool,
    dense_kernel,
    ending_in,
    with_batch_norm,
)
from megjax.models.layers import (
    Conv,
    Dense,
    FoldedBatchNorm,
    Rate,
    Size,
    Weights,
    batch_norm,
    dropout,
    flatten,
    mix_sensors,
)
from megjax.models.pooling import mean_pool

_POOLS = 4, 8
_SEPARABLE_TAPS = 16
_MAX_NORMS = {"spatial": 1.0, "output": 0.25}
# Lagged products are taken for this many samples at a time, so that long trials cost in proportion.
_BLOCK = 256

_exact = partial(jnp.matmul, precision="highest")


def _same(taps: int) -> tuple[int, int]:
    return (taps - 1) // 2, taps // 2


def _kernel(shape: tuple[int, ...], name: str) -> Array:
    return Weights(shape, use_bias=False, name=name)()["kernel"]


class FilteredBatchNorm(FoldedBatchNorm):
    """The gain and offset of a batch norm after temporal filters, found without filtering.

    A filter's output has a mean and a power that follow from the lagged moments of its input.
    """

    def __call__(self, x: Any, filters: Array, *, mask: Array | None = None) -> Any:  # type: ignore[override]
        of_batch = partial(_filtered_moments, x, filters.astype(jnp.float32), mask)
        return self.gain_and_offset(filters.shape[1], of_batch)


def _filtered_moments(x: Trials, filters: Array, mask: Array | None) -> tuple[Array, Array]:
    """The mean and variance of each filter's output, over channels, times and unmasked trials."""
    taps, n_times = len(filters), x.shape[2]
    mask = jnp.ones((len(x), 1, 1), bool) if mask is None else mask
    rows = jnp.where(mask, x, 0).reshape(-1, n_times).astype(jnp.float32)
    count = mask.sum() * x.shape[1] * n_times
    # A tap reads a sample if the output that it adds to lies inside the trial.
    outputs = jnp.arange(n_times)[None] + _same(taps)[0] - jnp.arange(taps)[:, None]
    reads = ((outputs >= 0) & (outputs < n_times)) / count
    mean = _exact(_exact(reads, rows.sum(axis=0)), filters)
    # The power sums over each tap and the one a lag later. Lags above 0 count in both orders.
    lags = np.arange(taps)
    later = jnp.pad(filters, [(0, taps), (0, 0)])[lags[:, None] + lags[None]]
    moments = _exact(reads, _lagged_products(rows, taps)) * np.where(lags, 2, 1)[None]
    power = (moments[:, :, None] * filters[:, None] * later).sum(axis=(0, 1))
    return mean, jnp.maximum(power - mean**2, 0)


def _lagged_products(rows: Array, n_lags: int) -> Float[Array, "times lags"]:
    """The sum over rows of each sample times the one a lag later, which is 0 past the end."""
    bands = []
    for start in range(0, rows.shape[1], _BLOCK):
        block, reached = rows[:, start : start + _BLOCK], rows[:, start : start + _BLOCK + n_lags]
        products = jnp.pad(_exact(block.T, reached), [(0, 0), (0, n_lags)])
        # Rows that are read one place longer than they are turn diagonals into columns.
        height, width = products.shape
        bands.append(jnp.pad(products.ravel(), (0, height)).reshape(height, width + 1)[:, :n_lags])
    return jnp.concatenate(bands)


class EEGNet(Decoder):
    """Temporal filters, spatial filters for each, and a separable convolution (``eegnet``).

    The defaults give EEGNet-8,2. The temporal and spatial filters are linear, so their order is
    free and the sensors are mixed first. That leaves 16 signals to filter, and not 8 for every
    sensor.

    Attributes
    ----------
    filters : int, default 8
        The number of temporal filters.
    depth : int, default 2
        The number of spatial filters for each temporal one.
    kernel : int, default 64
        The length of the temporal filters, in samples. The paper takes half a second.
    dropout : float, default 0.5
        The share of the features after each of the two poolings that is dropped in training.

    References
    ----------
    Lawhern et al. (2018), "EEGNet: a compact convolutional neural network for EEG-based
    brain-computer interfaces".
    """

    filters: Size = 8
    depth: Size = 2
    kernel: Size = 64
    dropout: Rate = 0.5

    @property
    def min_times(self) -> int:
        return _POOLS[0] * _POOLS[1]

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        spatial = _kernel((x.shape[1], self.filters * self.depth), "spatial")
        return self.temporal(mix_sensors(x, spatial), spatial.sum(axis=0), x, train)

    @nn.compact
    def temporal(
        self, mixed: Features, spatial_sums: Array, x: Trials | None = None, train: bool = False
    ) -> Logits:
        width = mixed.shape[2]
        filters = _kernel((self.kernel, 1, self.filters), "filters")
        norm = FilteredBatchNorm(use_running_average=not train, momentum=0.9, name="bn_0")
        gain, offset = (
            jnp.repeat(v, self.depth).astype(mixed.dtype) for v in norm(x, filters[:, 0])
        )
        each = jnp.repeat(filters, self.depth, axis=2) * gain[None, None]
        steps = convolve_each(mixed, each, _same(self.kernel)) + (offset * spatial_sums)[None, None]
        steps = mean_pool(nn.elu(batch_norm(train, "bn_1")(steps)), _POOLS[0])

        each = _kernel((_SEPARABLE_TAPS, 1, width), "depthwise")
        steps = dropout(self, steps, self.dropout, train)
        steps = convolve_each(steps, each, _same(_SEPARABLE_TAPS))
        steps = Conv(width, (1,), use_bias=False, name="pointwise")(steps)
        steps = mean_pool(nn.elu(batch_norm(train, "bn_2")(steps)), _POOLS[1])
        features = dropout(self, flatten(steps), self.dropout, train)
        return Dense(self.n_classes, name="output")(features)

    @nn.nowrap
    def factorize(self, variables: Variables) -> Factors:
        params = variables["params"]
        spatial, filters, depthwise, pointwise, output = (
            params[name]["kernel"]
            for name in ("spatial", "filters", "depthwise", "pointwise", "output")
        )
        no_bias = jnp.zeros_like(spatial[0])
        first = with_batch_norm(Convolution(filters, no_bias[: self.filters]), variables, "bn_0")
        temporal = Convolution(
            dense_kernel(jnp.repeat(first.kernel, self.depth, axis=2)),
            jnp.repeat(first.bias, self.depth) * spatial.sum(axis=0),
            nn.elu,
            padding=_same(self.kernel),
        )
        separable = Convolution(
            depthwise.swapaxes(1, 2) * pointwise, no_bias, nn.elu, padding=_same(_SEPARABLE_TAPS)
        )
        levels: list[Layer] = [
            Level(spatial[None], no_bias),
            with_batch_norm(temporal, variables, "bn_1"),
            MeanPool(_POOLS[0], _POOLS[0]),
            with_batch_norm(separable, variables, "bn_2"),
            MeanPool(_POOLS[1], _POOLS[1]),
        ]
        by_position = output.reshape(len(no_bias), -1, self.n_classes).swapaxes(0, 1)
        return ending_in(levels, by_position, params["output"]["bias"])

    @nn.nowrap
    def constrain(self, params: Variables) -> dict[str, Any]:
        """Limit the norm of each spatial filter and of each class's weights."""
        limited = dict(params)
        for name, limit in _MAX_NORMS.items():
            kernel = params[name]["kernel"]
            norms = jnp.linalg.norm(kernel, axis=0, keepdims=True)
            limited[name] = {**params[name], "kernel": kernel * limit / jnp.maximum(norms, limit)}
        return limited
