"""Multinomial logistic regression on the flattened trial."""

import flax.linen as nn

from megjax.models.decoder import Decoder, Logits, Trials, Variables
from megjax.models.factors import Factors, ending_in
from megjax.models.layers import Weights, narrow_product


class Linear(Decoder):
    """Multinomial logistic regression on the flattened trial (``linear``).

    It has one weight for each channel, sample and class, and no fields beyond those of `Decoder`.
    The setting ``train.l2`` gives it its penalty.
    """

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        weights = Weights((*x.shape[1:], self.n_classes), name="output")()
        kernel = weights["kernel"].reshape(-1, self.n_classes)
        return narrow_product(x.reshape(len(x), -1), kernel) + weights["bias"][None]

    @nn.nowrap
    def factorize(self, variables: Variables) -> Factors:
        weights = variables["params"]["output"]
        return ending_in([], weights["kernel"].swapaxes(0, 1), weights["bias"])
