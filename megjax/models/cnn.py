"""The convolutional models of Jochems et al.'s comparison, with and without attention."""

import flax.linen as nn
from jaxtyping import Array

from megjax.models.attention import mean_attention, split_heads
from megjax.models.decoder import Decoder, Features, Logits, Trials
from megjax.models.layers import Conv, Dense, Rate, Size, dropout, max_pool


class CNN(Decoder):
    """Two convolutions over time with pooling between, the mean over time, and dense layers."""

    filters: tuple[Size, Size] = (64, 128)
    kernel: Size = 5
    dense: Size = 64
    dropout: Rate = 0.08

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
    """The CNN with plain, unscaled dot-product self-attention before the mean."""

    def summarize(self, steps: Features) -> Array:
        one_head = steps[:, None]
        return mean_attention(one_head, one_head, one_head)[:, 0]


class CNNMultihead(CNN):
    """The CNN with multi-head self-attention before the mean."""

    heads: Size = 4

    @nn.compact
    def summarize(self, steps: Features) -> Array:
        width = steps.shape[-1]
        query, key, value = split_heads(Dense(3 * width, name="in_proj")(steps), self.heads)
        attended = mean_attention(query * query.shape[-1] ** -0.5, key, value)
        return Dense(width, name="out_proj")(attended.reshape(len(steps), width))
