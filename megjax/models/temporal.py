"""TimeConv and SERes, whose convolutions share their kernels between rows.

They are from "Temporally Rich Deep Learning Models for Magnetoencephalography".
"""

from typing import ClassVar

import flax.linen as nn
from jaxtyping import Array

from megjax.models.convolution import convolve
from megjax.models.decoder import Decoder, Features, Logits, Trials
from megjax.models.layers import (
    Conv,
    Dense,
    FoldedBatchNorm,
    Rate,
    Size,
    Weights,
    dropout,
    flatten,
    in_slices,
)
from megjax.models.spatial import SpatialDecoder

# A slice of this size, with its three taps side by side, fits a core's own cache.
_SLICE_BYTES = 2**18


class Residual(nn.Module):
    """Batch norm, then two dilated convolutions of (rows, times, features) around a skip."""

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        first, second = (Weights((3, x.shape[2], x.shape[2]), name=f"conv{i}")() for i in (1, 2))

        def conv(weights: dict[str, Array], rows: Array) -> Array:
            return convolve(rows, weights["kernel"], 1, (3, 3), 3) + weights["bias"][None, None]

        norm = FoldedBatchNorm(use_running_average=not train, momentum=0.9, name="bn")
        gain, offset = (values.astype(x.dtype)[None, None] for values in norm(x))

        def block(rows: Array) -> Array:
            rows = rows * gain + offset
            return rows + conv(second, nn.relu(conv(first, rows)))

        # Inside the slices, the last ReLU would have the gradient repeat the second convolution.
        return nn.relu(in_slices(block, x, n_bytes=_SLICE_BYTES))


class TimeConv(Decoder):
    """Convolutions of each sensor alone, the maximum over time, and dense layers (``timeconv``).

    All sensors share the filters, and are combined only after the maximum, which discards when a
    pattern occurred.

    Attributes
    ----------
    filters : tuple of int, default (32, 64, 32)
        The number of filters in each convolution. Each has 5 taps that lie 3 steps apart, and
        halves the number of steps.
    dense : int, default 128
        The number of units in the hidden dense layer.
    dropout : float, default 0.25
        The share of each convolution's input that is dropped in training.

    References
    ----------
    "Temporally Rich Deep Learning Models for Magnetoencephalography".
    """

    filters: tuple[Size, ...] = (32, 64, 32)
    dense: Size = 128
    dropout: Rate = 0.25
    cpu_slice: ClassVar[int] = 110_000

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        rows = x.reshape(-1, x.shape[2], 1)
        for i, features in enumerate(self.filters):
            conv = Conv(features, (5,), stride=2, padding=6, dilation=3, name=f"conv_{i}")
            rows = nn.relu(conv(dropout(self, rows, self.dropout, train)))
        peaks = flatten(rows.max(axis=1).reshape(*x.shape[:2], -1))
        hidden = nn.relu(Dense(self.dense, name="hidden")(peaks))
        return Dense(self.n_classes, name="output")(hidden)


class SERes(SpatialDecoder):
    """Spatial filters, then residual convolutions of each component over time (``seres``).

    All components share the convolutions' filters.

    Attributes
    ----------
    components : int, default 16
        The number of spatial filters.
    filters : int, default 16
        The number of filters in each convolution.
    blocks : int, default 3
        The number of blocks. Each starts with a convolution that halves the number of steps.
    layers : int, default 4
        The number of residual layers in each block.
    dense : int, default 128
        The number of units in the hidden dense layer.
    dropout : float, default 0.5
        The share of each block's input that is dropped in training.

    References
    ----------
    "Temporally Rich Deep Learning Models for Magnetoencephalography".
    """

    filters: Size = 16
    blocks: Size = 3
    layers: Size = 4
    dense: Size = 128
    dropout: Rate = 0.5

    @nn.compact
    def temporal(self, x: Features, train: bool = False) -> Logits:
        rows = x.swapaxes(1, 2).reshape(-1, x.shape[1], 1)
        for block in range(self.blocks):
            conv = Conv(self.filters, (3,), stride=2, padding=1, name=f"conv_{block}")
            rows = conv(dropout(self, rows, self.dropout, train))
            for layer in range(self.layers):
                rows = Residual(name=f"residual_{block}_{layer}")(rows, train)
        merged = Conv(1, (1,), name="merge")(rows).reshape(len(x), -1)
        hidden = nn.relu(Dense(self.dense, name="hidden")(merged))
        return Dense(self.n_classes, name="output")(hidden)
