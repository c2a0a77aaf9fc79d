"""The convolutional models of Jochems et al.'s comparison, with and without attention."""

from typing import ClassVar

import flax.linen as nn
from jaxtyping import Array

from megjax.models.attention import mean_attention, split_heads
from megjax.models.decoder import Decoder, Features, Logits, Trials
from megjax.models.layers import Conv, Dense, Rate, Size, dropout
from megjax.models.pooling import max_pool


class CNN(Decoder):
    """Two convolutions over time, the mean over time, and two dense layers (``cnn``).

    The mean discards when a pattern occurred, so it suits rhythms and states better than evoked
    responses.

    Attributes
    ----------
    filters : tuple of int, default (64, 128)
        The number of filters in the two convolutions. A max pooling of 2 lies between them.
    kernel : int, default 5
        The length of the filters: in samples for the first convolution, and in pairs of samples for
        the second.
    dense : int, default 64
        The number of units in the hidden dense layer.
    dropout : float, default 0.08
        The share of the hidden dense layer that is dropped in training.

    References
    ----------
    Jochems et al.'s comparison of CNNs, LSTMs and attention for MEG.
    """

    filters: tuple[Size, Size] = (64, 128)
    kernel: Size = 5
    dense: Size = 64
    dropout: Rate = 0.08
    reads_times_first: ClassVar[bool] = True

    @property
    def min_times(self) -> int:
        return 3 * self.kernel - 1

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        first, second = (
            Conv(n, (self.kernel,), name=f"conv_{i}") for i, n in enumerate(self.filters)
        )
        steps = nn.relu(second(nn.relu(max_pool(first(x.swapaxes(1, 2)), 2))))
        hidden = nn.relu(Dense(self.dense, name="hidden")(self.summarize(steps)))
        return Dense(self.n_classes, name="output")(dropout(self, hidden, self.dropout, train))

    def summarize(self, steps: Features) -> Array:
        return steps.mean(axis=1)


class CNNAttention(CNN):
    """`CNN` with self-attention before the mean over time (``cnn-attention``).

    The attention is a plain, unscaled dot product with no weights of its own. The fields are those
    of `CNN`.
    """

    def summarize(self, steps: Features) -> Array:
        one_head = steps[:, None]
        return mean_attention(one_head, one_head, one_head)[:, 0]


class CNNMultihead(CNN):
    """`CNN` with multi-head self-attention before the mean over time (``cnn-multihead``).

    It has the fields of `CNN`, and one more.

    Attributes
    ----------
    heads : int, default 4
        The number of attention heads, which must divide the second convolution's filters.
    """

    heads: Size = 4

    @nn.compact
    def summarize(self, steps: Features) -> Array:
        width = steps.shape[-1]
        query, key, value = split_heads(Dense(3 * width, name="in_proj")(steps), self.heads)
        attended = mean_attention(query * query.shape[-1] ** -0.5, key, value)
        return Dense(width, name="out_proj")(attended.reshape(len(steps), width))
