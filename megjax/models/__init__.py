"""The architectures, as pure Flax Linen modules."""

from megjax.models.decoder import Decoder, Factors, Level
from megjax.models.registry import MODELS
from megjax.models.torch_weights import from_torch, to_torch
from megjax.models.wavenet import WaveNet

__all__ = ["MODELS", "Decoder", "Factors", "Level", "WaveNet", "from_torch", "to_torch"]
