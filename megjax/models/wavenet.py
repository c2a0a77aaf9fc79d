"""The WaveNet classifier of Csaky et al."""

from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar, Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from megjax.errors import check_choice, warn
from megjax.models.decoder import (
    Decoder,
    Features,
    Logits,
    Subjects,
    Trials,
    Variables,
)
from megjax.models.factors import Factors, Level, identity
from megjax.models.layers import Rate, Size, Weights, asinh, dropout, in_slices


class WaveNet(Decoder):
    """Dilated convolutions of kernel 2, then dense layers (``wavenet``).

    Only every ``2**layers``-th output of the last convolution is used, so the network is a binary
    tree over time, and each layer is computed with stride 2 in place of dilation. The defaults give
    the published group model, apart from its `embedding` of 10.

    Attributes
    ----------
    layers : int, default 6
        The number of dilated convolutions. Samples past the last multiple of ``2**layers`` are
        never seen, and a warning says so.
    width : int or None, default None
        The number of filters in each convolution. None gives twice the number of input channels,
        the embedding included.
    dense : tuple of int, default (1000, 400)
        The number of units in each hidden dense layer.
    activation : {"asinh", "identity", "asinh_first"}, default "asinh"
        The function after each layer. "identity" makes the model linear, and "asinh_first" applies
        asinh after the first convolution only.
    dropout : float, default 0.4
        The share of each convolution's filters, and of each hidden layer's units, that is dropped
        in training.

    References
    ----------
    Csaky et al., "Generalizing Brain Decoding Across Subjects with Deep Learning".
    """

    layers: Size = 6
    width: Size | None = None
    dense: tuple[Size, ...] = (1000, 400)
    activation: Literal["asinh", "identity", "asinh_first"] = "asinh"
    dropout: Rate = 0.4
    reads_times_first: ClassVar[bool] = True

    @property
    def min_times(self) -> int:
        return int(2**self.layers)

    def __call__(self, x: Trials, subject: Subjects | None = None, train: bool = False) -> Logits:
        vectors = self.subject_vectors(x, subject)
        return self._classify(self.mix(x, subject), vectors, train)

    def decode(self, x: Trials, train: bool = False) -> Logits:
        return self._classify(x, jnp.zeros((len(x), 0), x.dtype), train)

    @nn.compact
    def _classify(
        self, x: Trials, vectors: Float[Array, "trials embedding"], train: bool
    ) -> Logits:
        n_channels, n_times = x.shape[1:]
        if unseen := n_times % self.min_times:
            warn(
                f"A WaveNet of {self.layers} layers never sees the last {unseen} of these "
                f"{n_times} samples. It sees all of a multiple of {self.min_times}."
            )
        shapes = self._kernel_shapes(n_channels + vectors.shape[1], n_times)
        levels = self._levels({name: Weights(shapes[name], name=name)() for name in shapes})
        # A subject's vector is constant over time, so it enters as a bias for each trial.
        first = levels[0]._replace(kernel=levels[0].kernel[:, :n_channels])
        biases = vectors @ levels[0].kernel[:, n_channels:].sum(axis=0)

        def tree(x: Trials, biases: Array) -> Logits:
            nodes = first.merge(x.swapaxes(1, 2)) + biases[:, None]
            for below, level in pairwise(levels):
                nodes = dropout(self, nodes, self.dropout, train, shared_axes=(1,))
                nodes = level.merge(below.activation(nodes))
            return nodes[:, 0]

        return tree(x, biases) if train else in_slices(tree, x, biases)

    @nn.nowrap
    def factorize(self, variables: Variables) -> Factors:
        return Factors(self._levels(variables["params"]), head=lambda root: root[:, 0])

    @nn.nowrap
    def kernel_shapes(self, variables: Variables) -> list[tuple[int, int]]:
        """The input and output channels of each dilated layer."""
        return [variables["params"][f"conv_{i}"]["kernel"].shape[1:] for i in range(self.layers)]

    @nn.nowrap
    def kernel_outputs(
        self, variables: Variables, x: Trials, kernels: Sequence[Int[Array, "kernels 2"]]
    ) -> list[Float[Array, "trials steps kernels"]]:
        """Each layer's chosen (input, output) kernels at every step, by the dilated form."""
        params = variables["params"]
        levels = self._levels(params)
        nodes = x.swapaxes(1, 2)
        producer = Level(params["input"]["kernel"][None], params["input"]["bias"])
        outputs = []
        for depth, (inputs, targets) in enumerate(chosen.T for chosen in kernels):
            # Make only the channels that the kernels read, so that the deepest layer is never
            # computed in full. `nodes` is the input of the layer that produces them.
            kernel, bias, activation = producer
            narrow = Level(kernel[:, :, inputs], bias[inputs], activation)
            read = _dilated(narrow, nodes, 2**depth // 2)
            early, late = params[f"conv_{depth}"]["kernel"][:, inputs, targets][:, None, None]
            outputs.append(early * read[:, : -(2**depth)] + late * read[:, 2**depth :])
            if depth:  # The first layer has the input layer folded in, and so reads x too.
                nodes = _dilated(producer, nodes, 2**depth // 2)
            producer = levels[depth]
        return outputs

    @nn.nowrap
    def _kernel_shapes(self, n_channels: int, n_times: int) -> dict[str, tuple[int, ...]]:
        width = self.width or 2 * n_channels
        shapes: dict[str, tuple[int, ...]] = {"input": (n_channels, width)}
        shapes |= {f"conv_{i}": (2, width, width) for i in range(self.layers)}
        inputs = (n_times // self.min_times, width)
        for i, size in enumerate([*self.dense, self.n_classes]):
            shapes[f"dense_{i}"] = (*inputs, size)
            inputs = (1, size)
        return shapes

    @nn.nowrap
    def _levels(self, params: Variables) -> list[Level]:
        check_choice("activation", self.activation, ("asinh", "identity", "asinh_first"))
        names = [f"conv_{i}" for i in range(self.layers)]
        names += [f"dense_{i}" for i in range(len(self.dense) + 1)]
        n_nonlinear = {"asinh": len(names) - 1, "identity": 0, "asinh_first": 1}[self.activation]
        first, *rest = (
            Level(**params[name], activation=asinh if i < n_nonlinear else identity)
            for i, name in enumerate(names)
        )
        # The input layer has no activation, so it folds into the first convolution.
        kernel = jnp.stack([params["input"]["kernel"] @ tap for tap in first.kernel])
        bias = params["input"]["bias"] @ first.kernel.sum(0) + first.bias
        return [Level(kernel, bias, first.activation), *rest]


def _dilated(level: Level, nodes: Features, dilation: int) -> Features:
    """Apply a level at every position, with its taps `dilation` apart."""
    length = nodes.shape[1] - dilation
    taps = [nodes[:, i * dilation :][:, :length] for i in range(len(level.kernel))]
    flat = level._replace(kernel=level.kernel.reshape(1, -1, len(level.bias)))
    return level.activation(flat.merge(jnp.concatenate(taps, axis=2)))
