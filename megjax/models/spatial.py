"""The base of models that start by mixing sensors into a few components."""

from typing import Any, ClassVar

import flax.linen as nn

from megjax.models.decoder import Decoder, Features, Logits, Trials, Variables
from megjax.models.factors import Factors, Level
from megjax.models.layers import Size, Weights, mix_sensors


class SpatialDecoder(Decoder):
    """A linear layer over the sensors, then the network that a subclass defines in `temporal`.

    Attributes
    ----------
    components : int, default 16
        The number of spatial filters.
    """

    components: Size = 16
    reads_times_first: ClassVar[bool] = True

    @nn.compact
    def decode(self, x: Trials, train: bool = False) -> Logits:
        spatial = Weights((x.shape[1], self.components), name="spatial")()
        return self.temporal(mix_sensors(x, spatial["kernel"]) + spatial["bias"][None, None], train)

    def temporal(self, x: Features, train: bool = False) -> Logits:
        raise NotImplementedError

    @nn.nowrap
    def factorize(self, variables: Variables) -> Factors:
        def head(x: Features) -> Any:
            return self.apply(variables, x, method="temporal")

        spatial = variables["params"]["spatial"]
        return Factors([Level(spatial["kernel"][None], spatial["bias"])], head)
