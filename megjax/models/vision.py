"""ResNet-18 and GoogLeNet on the channels-by-times image, with torchvision's layout and names."""

from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from megjax.models.convolution import convolve
from megjax.models.decoder import Decoder, Logits, Trials
from megjax.models.layers import Conv, Dense, Rate, Weights, batch_norm, dropout
from megjax.models.pooling import sliding_max
from megjax.models.randomness import normal

_ResConv = partial(Conv, use_bias=False, kernel_init=normal(None))
_InceptionConv = partial(Conv, use_bias=False, kernel_init=normal(0.01), name="conv")

# The filters of each branch: 1 x 1; 3 x 3 and its reduction, twice; after pooling.
INCEPTIONS = {
    "3a": (64, 96, 128, 16, 32, 32),
    "3b": (128, 128, 192, 32, 96, 64),
    "4a": (192, 96, 208, 16, 48, 64),
    "4b": (160, 112, 224, 24, 64, 64),
    "4c": (128, 128, 256, 24, 64, 64),
    "4d": (112, 144, 288, 32, 64, 64),
    "4e": (256, 160, 320, 32, 128, 128),
    "5a": (256, 160, 320, 32, 128, 128),
    "5b": (384, 192, 384, 48, 128, 128),
}
_POOL_BEFORE = {"3a": 3, "4a": 3, "5a": 2}


class Stem(nn.Module):
    """The 7 x 7 convolution of stride 2, with the 1 x 1 convolution before it folded in.

    Each plane is the trial times a weight plus a bias. So one plane is convolved in place of
    three, and the biases give an image that all trials share.
    """

    kernel_init: nn.initializers.Initializer

    @nn.compact
    def __call__(self, x: Trials, planes: dict[str, Array]) -> Array:
        kernel = self.param("kernel", self.kernel_init, (7, 7, 3, 64))

        def through(image: Array, weights: Array) -> Array:
            folded = jnp.einsum("hwpo,p->hwo", kernel, weights.ravel())
            return convolve(image[..., None], folded[:, :, None], 2, (3, 3))

        return through(x, planes["kernel"]) + through(jnp.ones_like(x[:1]), planes["bias"])


class BasicBlock(nn.Module):
    """Two 3 x 3 convolutions around a skip, which is projected where the image shrinks."""

    filters: int
    stride: int

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        y = _ResConv(self.filters, (3, 3), self.stride, padding=1, name="conv1")(x)
        y = nn.relu(batch_norm(train, "bn1")(y))
        y = _ResConv(self.filters, (3, 3), padding=1, name="conv2")(y)
        if self.stride > 1:
            x = x[:, :: self.stride, :: self.stride]
            x = _ResConv(self.filters, (1, 1), name="downsample_0")(x)
            x = batch_norm(train, "downsample_1")(x)
        return nn.relu(x + batch_norm(train, "bn2")(y))


class ResNet18(Decoder):
    """ResNet-18 on the channels-by-times image (``resnet18``).

    A 1 x 1 convolution makes the three colour planes that the network expects. It has no fields
    beyond those of `Decoder`.

    References
    ----------
    He et al. (2016), as used in "Temporally Rich Deep Learning Models for Magnetoencephalography".
    """

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        image = Stem(normal(None), name="conv1")(x, Weights((1, 1, 1, 3), name="planes")())
        image = nn.relu(sliding_max(batch_norm(train, "bn1")(image), 3, 2, padding=1))
        for stage, filters in enumerate((64, 128, 256, 512), 1):
            image = BasicBlock(filters, min(stage, 2), name=f"layer{stage}_0")(image, train)
            image = BasicBlock(filters, 1, name=f"layer{stage}_1")(image, train)
        return Dense(self.n_classes, name="fc")(image.mean(axis=(1, 2)))


class ConvUnit(nn.Module):
    """A square convolution, batch norm and ReLU."""

    filters: int
    size: int = 1

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        conv = _InceptionConv(self.filters, (self.size,) * 2, padding=self.size // 2)
        return nn.relu(batch_norm(train, "bn", epsilon=1e-3)(conv(x)))


class StemUnit(nn.Module):
    """GoogLeNet's first `ConvUnit`, whose convolution is a `Stem`."""

    @nn.compact
    def __call__(self, x: Trials, planes: dict[str, Array], train: bool) -> Array:
        image = Stem(normal(0.01), name="conv")(x, planes)
        return nn.relu(batch_norm(train, "bn", epsilon=1e-3)(image))


class Inception(nn.Module):
    """Four branches side by side, with the filters of one row of `INCEPTIONS`."""

    filters: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        plain, *reduced, pooled = self.filters
        branches = [ConvUnit(plain, name="branch1")(x, train)]
        for branch, (narrow, wide) in ((2, reduced[:2]), (3, reduced[2:])):
            y = ConvUnit(narrow, name=f"branch{branch}_0")(x, train)
            branches.append(ConvUnit(wide, 3, name=f"branch{branch}_1")(y, train))
        branches.append(ConvUnit(pooled, name="branch4_1")(sliding_max(x, 3, 1, padding=1), train))
        return jnp.concatenate(branches, axis=3)


class GoogLeNet(Decoder):
    """GoogLeNet without its auxiliary heads, on the channels-by-times image (``googlenet``).

    A 1 x 1 convolution makes the three colour planes that the network expects.

    Attributes
    ----------
    dropout : float, default 0.2
        The share of the output layer's input that is dropped in training.

    References
    ----------
    Szegedy et al. (2015), as used in "Temporally Rich Deep Learning Models for
    Magnetoencephalography".
    """

    dropout: Rate = 0.2

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        image = StemUnit(name="conv1")(x, Weights((1, 1, 1, 3), name="planes")(), train)
        image = ConvUnit(64, name="conv2")(sliding_max(image, 3, 2, ceil=True), train)
        image = ConvUnit(192, 3, name="conv3")(image, train)
        for name, filters in INCEPTIONS.items():
            if name in _POOL_BEFORE:
                image = sliding_max(image, _POOL_BEFORE[name], 2, ceil=True)
            image = Inception(filters, name=f"inception{name}")(image, train)
        features = dropout(self, image.mean(axis=(1, 2)), self.dropout, train)
        return Dense(self.n_classes, name="fc")(features)
