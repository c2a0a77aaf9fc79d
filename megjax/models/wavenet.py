"""The WaveNet classifier of Csaky et al."""

from collections.abc import Sequence
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from megjax.errors import check_choice, warn
from megjax.models.decoder import Decoder, Factors, Level, Logits, Trials, Variables, identity
from megjax.models.layers import Rate, Size, Weights, in_slices


class WaveNet(Decoder):
    """Dilated convolutions of kernel 2, then dense layers.

    Only every ``2**layers``-th output of the last convolution is used, so the network is a
    binary tree over time, and each layer is computed with stride 2 in place of dilation.

    Attributes
    ----------
    layers : int
        The number of dilated convolutions.
    width : int | None
        Their channels. None gives twice the input channels, embedding included.
    dense : tuple of int
        The hidden dense layers.
    activation : "asinh" | "identity" | "asinh_first"
        The last applies asinh in the first layer only.
    dropout : float

    References
    ----------
    Csaky et al., "Generalizing Brain Decoding Across Subjects with Deep Learning".
    """

    layers: Size = 6
    width: Size | None = None
    dense: tuple[Size, ...] = (1000, 400)
    activation: Literal["asinh", "identity", "asinh_first"] = "asinh"
    dropout: Rate = 0.4

    @property
    def min_times(self) -> int:
        return int(2**self.layers)

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        if unseen := x.shape[2] % self.min_times:
            warn(
                f"A WaveNet of {self.layers} layers never sees the last {unseen} of these "
                f"{x.shape[2]} samples. It sees all of a multiple of {self.min_times}."
            )
        shapes = self._kernel_shapes(*x.shape[1:])
        *hidden, output = self._levels({name: Weights(shapes[name], name=name)() for name in shapes})

        def tree(x: Trials) -> Logits:
            nodes = x.swapaxes(1, 2)
            for level in hidden:
                nodes = level.merge(nodes)
                if train:
                    nodes = nn.Dropout(self.dropout, (1,), deterministic=False)(nodes)
                nodes = level.activation(nodes)
            return output.merge(nodes)[:, 0]

        return tree(x) if train else in_slices(tree, x)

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
        outputs = []
        # The channels that the chosen kernels read are cheap to make on their own, so the last
        # layers never have to be computed in full.
        level = Level(params["input"]["kernel"][None], params["input"]["bias"])
        patches = x.swapaxes(1, 2)
        folded = self._levels(params)
        for depth, chosen in enumerate(kernels):
            inputs, dilation = chosen[:, 0], 2**depth
            narrow = Level(level.kernel[:, :, inputs], level.bias[inputs], level.activation)
            read = _apply_to_patches(narrow, patches)
            taps = params[f"conv_{depth}"]["kernel"][:, inputs, chosen[:, 1]][:, None, None]
            outputs.append(taps[0] * read[:, :-dilation] + taps[1] * read[:, dilation:])
            nodes = _apply_to_patches(level, patches) if depth else patches
            patches = jnp.concatenate([nodes[:, :-dilation], nodes[:, dilation:]], axis=2)
            level = folded[depth]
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
            Level(**params[name], activation=jnp.arcsinh if i < n_nonlinear else identity)
            for i, name in enumerate(names)
        )
        # The input layer has no activation, so it folds into the first convolution.
        kernel = jnp.stack([params["input"]["kernel"] @ tap for tap in first.kernel])
        bias = params["input"]["bias"] @ first.kernel.sum(0) + first.bias
        return [Level(kernel, bias, first.activation), *rest]


def _apply_to_patches(level: Level, patches: Array) -> Array:
    """Apply a level to positions whose taps already lie side by side."""
    flat = level._replace(kernel=level.kernel.reshape(1, patches.shape[2], -1))
    return level.activation(flat.merge(patches))
