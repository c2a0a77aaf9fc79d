"""LF-CNN and VAR-CNN, after Zubarev et al. as mneflow has them."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.models.convolution import convolve, convolve_each
from megjax.models.decoder import Features, Logits, Variables
from megjax.models.factors import (
    Convolution,
    Factors,
    dense_kernel,
    ending_in,
    stored,
    with_max_pool,
)
from megjax.models.layers import Rate, Size, Weights, dropout, narrow_product
from megjax.models.pooling import max_pool
from megjax.models.spatial import SpatialDecoder


class VARCNN(SpatialDecoder):
    """Spatial filters, temporal filters that combine them, and a dense layer (``varcnn``).

    Attributes
    ----------
    components : int, default 32
        The number of spatial filters, and of temporal filters.
    kernel : int, default 7
        The length of the temporal filters, in samples.
    pool : int, default 2
        The number of samples that max pooling merges.
    dropout : float, default 0.0
        The share of the pooled features that is dropped in training.

    References
    ----------
    Zubarev et al. (2019), "Adaptive neural network classifier for decoding MEG signals".
    """

    components: Size = 32
    kernel: Size = 7
    pool: Size = 2
    dropout: Rate = 0.0
    cpu_slice: ClassVar[int] = 420_000

    @property
    def min_times(self) -> int:
        return self.pool

    @nn.compact
    def temporal(self, x: Features, train: bool = False) -> Logits:
        weights = Weights((self.kernel, self._inputs_each, self.components), name="filters")()
        filtering = convolve_each if self._inputs_each == 1 else convolve
        x = filtering(x, weights["kernel"], padding=self._padding)
        x = nn.relu(max_pool(x, self.pool) + weights["bias"][None, None])
        output = Weights((x[0].size, self.n_classes), name="output")()
        kernel = self._by_position(output["kernel"])
        x = dropout(self, stored(x).reshape(len(x), -1), self.dropout, train)
        return narrow_product(x, kernel.reshape(-1, self.n_classes)) + output["bias"][None]

    @nn.nowrap
    def factorize(self, variables: Variables) -> Factors:
        filters, output = (variables["params"][name] for name in ("filters", "output"))
        kernel = dense_kernel(filters["kernel"]) if self._inputs_each == 1 else filters["kernel"]
        temporal = Convolution(kernel, filters["bias"], nn.relu, padding=self._padding)
        levels = [*super().factorize(variables).levels, with_max_pool(temporal, self.pool)]
        return ending_in(levels, self._by_position(output["kernel"]), output["bias"])

    @nn.nowrap
    def temporal_filters(self, variables: Variables) -> Float[Array, "components outputs taps"]:
        """The filters that each component passes through."""
        kernel = variables["params"]["filters"]["kernel"]
        return jnp.moveaxis(kernel, 0, -1).reshape(self.components, -1, self.kernel)

    @nn.nowrap
    def _by_position(self, kernel: Array) -> Float[Array, "positions components classes"]:
        """The dense weights are in PyTorch's order. Reordering them costs less than the trials."""
        return kernel.reshape(self.components, -1, self.n_classes).swapaxes(0, 1)

    @property
    def _padding(self) -> tuple[int, int]:
        return (self.kernel - 1) // 2, self.kernel // 2

    @property
    def _inputs_each(self) -> int:
        return self.components


class LFCNN(VARCNN):
    """Spatial filters, one temporal filter for each, and a dense layer (``lfcnn``).

    It has the fields of `VARCNN`. Each temporal filter sees one component alone, so a component has
    a spatial pattern and a spectrum that can be plotted.

    References
    ----------
    Zubarev et al. (2019), "Adaptive neural network classifier for decoding MEG signals".
    """

    @property
    def _inputs_each(self) -> int:
        return 1
