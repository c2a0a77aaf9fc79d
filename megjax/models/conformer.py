"""EEG Conformer (Song et al., 2023)."""

from functools import partial
from typing import Any

import flax.linen as nn
import jax.numpy as jnp

from megjax.models.attention import self_attention
from megjax.models.decoder import Features, Logits, Trials, Variables
from megjax.models.factors import Factors
from megjax.models.layers import Dense, Rate, Size, batch_norm, dropout
from megjax.models.shallow import ShallowConvNet, filter_and_mix

_EXPANSION = 4
_DENSE = 256, 32


class TransformerLayer(nn.Module):
    """Self-attention and then two dense layers, each after a layer norm and around a skip."""

    heads: int
    dropout: float

    @nn.compact
    def __call__(self, x: Features, train: bool) -> Features:
        drop, width = partial(dropout, self, rate=self.dropout, train=train), x.shape[2]
        normed = nn.LayerNorm(1e-5, name="norm1")(x)
        projected = [Dense(width, name=name)(normed) for name in ("queries", "keys", "values")]
        attended = self_attention(jnp.concatenate(projected, axis=2), self.heads, drop)
        x = x + drop(Dense(width, name="projection")(attended))
        hidden = Dense(_EXPANSION * width, name="linear1")(nn.LayerNorm(1e-5, name="norm2")(x))
        return x + drop(Dense(width, name="linear2")(drop(nn.gelu(hidden, approximate=False))))


class Conformer(ShallowConvNet):
    """The filters and windows of `ShallowConvNet`, then a transformer over them (``conformer``).

    It is braindecode's ``EEGConformer``. It has the fields of `ShallowConvNet`, where `filters` is
    also the transformer's width and `dropout` also applies after the first dense layer.

    Attributes
    ----------
    layers : int, default 6
        The number of transformer layers.
    heads : int, default 10
        The number of attention heads, which must divide `filters`.
    attention_dropout : float, default 0.5
        The share of attention weights and of features that each transformer layer drops in
        training.
    output_dropout : float, default 0.3
        The share of the last hidden layer that is dropped in training.

    References
    ----------
    Song et al. (2023), "EEG Conformer: convolutional transformer for EEG decoding and
    visualization".
    """

    layers: Size = 6
    heads: Size = 10
    attention_dropout: Rate = 0.5
    output_dropout: Rate = 0.3

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        filtered = filter_and_mix(x, self._taps(x.shape[2]), self.filters, spatial_bias=True)
        return self.temporal(filtered, train)

    @nn.compact
    def temporal(self, filtered: Features, train: bool = False) -> Logits:
        steps = nn.elu(batch_norm(train, "bn")(filtered))
        return self.attend(self._windows(steps.shape[1]).merge(steps), train)

    @nn.compact
    def attend(self, windows: Features, train: bool = False) -> Logits:
        """The logits, from the mean activations of each window."""
        tokens = Dense(self.filters, name="tokens")(dropout(self, windows, self.dropout, train))
        for i in range(self.layers):
            layer = TransformerLayer(self.heads, self.attention_dropout, name=f"layer_{i}")
            tokens = layer(tokens, train)
        hidden = tokens.reshape(len(tokens), -1)
        for i, rate in enumerate((self.dropout, self.output_dropout)):
            hidden = dropout(self, nn.elu(Dense(_DENSE[i], name=f"dense_{i}")(hidden)), rate, train)
        return Dense(self.n_classes, name="output")(hidden)

    @nn.nowrap
    def factorize(self, variables: Variables, n_times: int) -> Factors:
        head: Any = partial(self.apply, variables, method="attend")
        return Factors(self._front_end(variables, n_times, nn.elu), head)
