"""The feature-based baseline of Jochems et al.'s comparison."""

from collections.abc import Iterable
from typing import Annotated, Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field

from megjax.inputs.features import fit_standardized_pca, summary_features
from megjax.models.decoder import Decoder, Logits, Trials, Variables
from megjax.models.layers import Dense, Rate, Size, dropout


class FeatureMLP(Decoder):
    """Summary features, standardised and reduced by PCA, then dense layers (``feature-mlp``).

    The features are seven statistics of each channel over the whole trial, and the correlations
    between channels. None of them says when anything happened.

    Attributes
    ----------
    dense : tuple of int, default (128, 64)
        The number of units in each hidden dense layer.
    dropout : float, default 0.0
        The share of each hidden layer that is dropped in training.
    variance : float, default 0.95
        The share of the features' variance that PCA keeps.
    max_components : int, default 256
        The most components that PCA keeps. Fewer are padded with zeros to this number, so that the
        weights have one shape in all folds.

    References
    ----------
    Jochems et al.'s comparison of CNNs, LSTMs and attention for MEG.
    """

    dense: tuple[Size, ...] = (128, 64)
    dropout: Rate = 0.0
    variance: Annotated[float, Field(gt=0, lt=1)] = 0.95
    max_components: Size = 256

    @property
    def min_times(self) -> int:
        return 2

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        n_sensors = x.shape[1] - self.embedding
        features = summary_features(x[:, :n_sensors])
        n_features = features.shape[1]
        mean = self.variable("constants", "mean", jnp.zeros, n_features)
        axes = self.variable("constants", "axes", jnp.eye, n_features, self.max_components)
        hidden = ((features - mean.value[None]) @ axes.value).astype(x.dtype)
        if self.embedding:  # The TPU's compiler crashes on the mean of no channels.
            hidden = jnp.concatenate([hidden, x[:, n_sensors:].mean(axis=2)], axis=1)
        for i, size in enumerate(self.dense):
            hidden = nn.relu(Dense(size, name=f"dense_{i}")(hidden))
            hidden = dropout(self, hidden, self.dropout, train)
        return Dense(self.n_classes, name="output")(hidden)

    @nn.nowrap
    def fit_constants(self, variables: Variables, batches: Iterable[Trials]) -> dict[str, Any]:
        """The variables, with standardising and PCA fitted on these scaled training trials."""
        features = np.concatenate([jax.jit(summary_features)(x) for x in batches], dtype=np.float64)
        mean, axes = fit_standardized_pca(features, self.variance)
        kept = axes[:, : self.max_components]
        axes = np.pad(kept, [(0, 0), (0, self.max_components - kept.shape[1])])
        return {**variables, "constants": {"mean": np.float32(mean), "axes": np.float32(axes)}}
