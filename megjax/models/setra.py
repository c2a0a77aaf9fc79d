"""SETra, from "Temporally Rich Deep Learning Models for Magnetoencephalography"."""

import flax.linen as nn

from megjax.models.attention import self_attention
from megjax.models.decoder import Features, Logits
from megjax.models.layers import Dense, Rate, Size, dropout, flatten
from megjax.models.randomness import normal
from megjax.models.spatial import SpatialDecoder


class EncoderLayer(nn.Module):
    """PyTorch's post-norm TransformerEncoderLayer."""

    heads: int
    feed_forward: int
    dropout: float

    @nn.compact
    def __call__(self, x: Features, train: bool) -> Features:
        def drop(values: Features) -> Features:
            return dropout(self, values, self.dropout, train)

        width = x.shape[-1]
        attended = self_attention(Dense(3 * width, name="in_proj")(x), self.heads, drop)
        x = nn.LayerNorm(1e-5, name="norm1")(x + drop(Dense(width, name="out_proj")(attended)))
        hidden = drop(nn.relu(Dense(self.feed_forward, name="linear1")(x)))
        return nn.LayerNorm(1e-5, name="norm2")(x + drop(Dense(width, name="linear2")(hidden)))


class SETra(SpatialDecoder):
    """Spatial filters, then a transformer over the samples (``setra``).

    Each sample is a token, to which a learned vector for its position is added.

    Attributes
    ----------
    components : int, default 16
        The number of spatial filters, which is the transformer's width.
    layers : int, default 4
        The number of transformer layers.
    heads : int, default 4
        The number of attention heads, which must divide `components`.
    feed_forward : int, default 64
        The number of hidden units in each transformer layer's dense part.
    dropout : float, default 0.5
        The share of the components, and of each layer's features and attention weights, that is
        dropped in training.

    References
    ----------
    "Temporally Rich Deep Learning Models for Magnetoencephalography".
    """

    layers: Size = 4
    heads: Size = 4
    feed_forward: Size = 64
    dropout: Rate = 0.5

    @nn.compact
    def temporal(self, x: Features, train: bool = False) -> Logits:
        positions = self.param("positions", normal(1), x.shape[1:])
        x = dropout(self, x, self.dropout, train) + positions[None]
        for i in range(self.layers):
            layer = EncoderLayer(self.heads, self.feed_forward, self.dropout, name=f"layer_{i}")
            x = layer(x, train)
        return Dense(self.n_classes, name="output")(flatten(x))
