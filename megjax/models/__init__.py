"""The architectures, as pure Flax Linen modules."""

from megjax.models.asrcnet import CNN2D, ASRCNet
from megjax.models.autoencoder import TimeAutoencoder
from megjax.models.cnn import CNN, CNNAttention, CNNMultihead
from megjax.models.compiling import compiler_options
from megjax.models.conformer import Conformer
from megjax.models.decoder import Decoder
from megjax.models.eegnet import EEGNet
from megjax.models.factors import Factors, Level
from megjax.models.feature_mlp import FeatureMLP
from megjax.models.lda import LDA
from megjax.models.lfcnn import LFCNN, VARCNN
from megjax.models.linear import Linear
from megjax.models.lstm import LSTM, BiLSTM
from megjax.models.registry import MODELS
from megjax.models.riemann import Riemann
from megjax.models.setra import SETra
from megjax.models.shallow import DeepConvNet, ShallowConvNet
from megjax.models.temporal import SERes, TimeConv
from megjax.models.torch_weights import from_torch, to_torch
from megjax.models.two_path import TwoPath
from megjax.models.vision import GoogLeNet, ResNet18
from megjax.models.wavenet import WaveNet

__all__ = [
    "CNN",
    "CNN2D",
    "LDA",
    "LFCNN",
    "LSTM",
    "MODELS",
    "VARCNN",
    "ASRCNet",
    "BiLSTM",
    "CNNAttention",
    "CNNMultihead",
    "Conformer",
    "Decoder",
    "DeepConvNet",
    "EEGNet",
    "Factors",
    "FeatureMLP",
    "GoogLeNet",
    "Level",
    "Linear",
    "ResNet18",
    "Riemann",
    "SERes",
    "SETra",
    "ShallowConvNet",
    "TimeAutoencoder",
    "TimeConv",
    "TwoPath",
    "WaveNet",
    "compiler_options",
    "from_torch",
    "to_torch",
]
