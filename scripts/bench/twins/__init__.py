"""Each model as a competent PyTorch user would write it from its paper."""

from collections.abc import Callable
from functools import partial

from torch import nn

from bench.twins import convnets, long_trials, temporal, vision
from bench.twins.baselines import EEGNet, Linear
from bench.twins.wavenet import WaveNet

TWINS: dict[str, Callable[..., nn.Module]] = {
    "wavenet": WaveNet,
    "lfcnn": partial(temporal.VARCNN, depthwise=True),
    "varcnn": temporal.VARCNN,
    "timeconv": temporal.TimeConv,
    "seres": temporal.SERes,
    "setra": temporal.SETra,
    "resnet18": vision.ResNet18,
    "googlenet": vision.GoogLeNet,
    "asrcnet": vision.ASRCNet,
    "cnn2d": vision.CNN2D,
    "lstm": long_trials.LSTM,
    "bilstm": partial(long_trials.LSTM, bidirectional=True),
    "cnn": long_trials.CNN,
    "cnn-attention": partial(long_trials.CNN, attention="plain"),
    "cnn-multihead": partial(long_trials.CNN, attention="multihead"),
    "feature-mlp": long_trials.FeatureMLP,
    "eegnet": EEGNet,
    "shallow": convnets.ShallowConvNet,
    "deep4": convnets.DeepConvNet,
    "conformer": convnets.Conformer,
    "linear": Linear,
    "time-autoencoder": temporal.TimeAutoencoder,
}
"""Each takes the numbers of channels, times and classes."""
