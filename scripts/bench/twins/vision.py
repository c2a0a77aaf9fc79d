"""The models that treat a trial as an image."""

from collections import OrderedDict

import numpy as np
import scipy.integrate
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from megjax.inputs.features import BANDS
from megjax.models.vision import INCEPTIONS


class BasicBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(outputs), nn.BatchNorm2d(outputs)
        shortcut = nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential(*shortcut if stride > 1 else ())

    def forward(self, x: Tensor) -> Tensor:
        y = self.bn2(self.conv2(F.relu(self.bn1(self.conv1(x)), inplace=True)))
        return F.relu(y + self.downsample(x), inplace=True)


class ResNet18(nn.Sequential):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.image, self.planes = nn.Unflatten(1, (1, -1)), nn.Conv2d(1, 3, 1)
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        self.relu, self.pool = nn.ReLU(inplace=True), nn.MaxPool2d(3, 2, 1)
        for stage, (inputs, outputs) in enumerate(((64, 64), (64, 128), (128, 256), (256, 512)), 1):
            self.add_module(
                f"layer{stage}",
                nn.Sequential(BasicBlock(inputs, outputs), BasicBlock(outputs, outputs)),
            )
        self.mean, self.flatten, self.fc = (
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(512, n_classes),
        )


def conv_unit(inputs: int, outputs: int, size: int = 1, stride: int = 1) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(
        OrderedDict(conv=conv, bn=nn.BatchNorm2d(outputs, 1e-3), relu=nn.ReLU(inplace=True))
    )


class Inception(nn.Module):
    def __init__(self, inputs: int, filters: tuple[int, ...]) -> None:
        super().__init__()
        self.branch1 = conv_unit(inputs, filters[0])
        self.branch2 = nn.Sequential(
            conv_unit(inputs, filters[1]), conv_unit(filters[1], filters[2], 3)
        )
        self.branch3 = nn.Sequential(
            conv_unit(inputs, filters[3]), conv_unit(filters[3], filters[4], 3)
        )
        self.branch4 = nn.Sequential(nn.MaxPool2d(3, 1, 1), conv_unit(inputs, filters[5]))

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x) for branch in self.children()], dim=1)


class GoogLeNet(nn.Sequential):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.image, self.planes = nn.Unflatten(1, (1, -1)), nn.Conv2d(1, 3, 1)
        self.conv1, self.pool = conv_unit(3, 64, 7, 2), nn.MaxPool2d(3, 2, ceil_mode=True)
        self.conv2, self.conv3 = conv_unit(64, 64), conv_unit(64, 192, 3)
        inputs = 192
        for name, filters in INCEPTIONS.items():
            if name.endswith("a"):
                self.add_module(
                    f"pool{name}", nn.MaxPool2d(2 if name == "5a" else 3, 2, ceil_mode=True)
                )
            self.add_module(f"inception{name}", Inception(inputs, filters))
            inputs = sum(filters[::2]) + filters[5]
        self.mean, self.flatten = nn.AdaptiveAvgPool2d(1), nn.Flatten()
        self.dropout, self.fc = nn.Dropout(0.2), nn.Linear(1024, n_classes)


class CNN2D(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.conv = nn.ModuleList([nn.Conv2d(1, 32, 3, padding=1), nn.Conv2d(32, 64, 3, padding=1)])
        self.hidden = nn.Linear(64 * (n_channels // 4) * (n_times // 4), 100)
        self.output = nn.Linear(100, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        x = x[:, None]
        for conv in self.conv:
            x = F.max_pool2d(F.relu(conv(x), inplace=True), 2)
        return self.output(F.relu(self.hidden(x.flatten(1))))


class CBAM(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.squeeze, self.excite = (
            nn.Conv2d(256, 16, 1, bias=False),
            nn.Conv2d(16, 256, 1, bias=False),
        )
        self.spatial = nn.Conv2d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        pooled = x.mean((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)
        x = x * torch.sigmoid(sum(self.excite(F.relu(self.squeeze(one))) for one in pooled))
        return x * torch.sigmoid(self.spatial(torch.stack([x.mean(1), x.amax(1)], dim=1)))


class ASRCNet(nn.Module):
    """For trials of up to 4 s at 800 Hz, of which Welch's method takes one segment."""

    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.conv_in, self.conv_time = nn.Conv1d(n_channels, 32, 64), nn.Conv1d(32, 64, 16)
        self.conv = nn.ModuleList(
            nn.ModuleList([nn.Conv2d(inputs, outputs, kernel), nn.Conv2d(outputs, outputs, kernel)])
            for inputs, outputs, kernel in (
                (1, 32, 8),
                (32, 64, (1, 4)),
                (64, 128, (1, 2)),
                (128, 256, (1, 2)),
            )
        )
        self.channel_dropout, self.cbam = nn.Dropout2d(0.3), CBAM()
        n_features = self.convolve(torch.zeros(1, n_channels, n_times)).numel()
        self.dense = nn.ModuleList([nn.Linear(n_features, 1024), nn.Linear(1024, 1024)])
        self.bn, self.dropout = nn.BatchNorm1d(1024), nn.Dropout(0.5)
        self.output = nn.Linear(1024 + len(BANDS) * n_channels, n_classes)

        frequencies = np.fft.rfftfreq(n_times, 1 / 800)
        # The one-sided spectrum counts every frequency twice, but for 0 and Nyquist.
        doubled = np.diag(np.where(frequencies % 400 == 0, 1.0, 2.0))
        parts = [
            doubled[:, (low <= frequencies) & (frequencies <= high)]
            for low, high in (*BANDS, (0, 400))
        ]
        weights = [
            scipy.integrate.simpson(part) if part.shape[1] > 1 else part.sum(1) for part in parts
        ]
        self.simpson = torch.tensor(np.stack(weights, axis=1), dtype=torch.float32)
        self.window = torch.hann_window(n_times)

    def convolve(self, x: Tensor) -> Tensor:
        image = F.max_pool1d(F.relu(self.conv_time(F.relu(self.conv_in(x)))), 2)[:, None]
        for i, pair in enumerate(self.conv):
            for conv in pair:
                image = F.relu(conv(image), inplace=True)
                image = self.channel_dropout(image) if i > 1 else image
            image = F.max_pool2d(image, (1, 2) if i else (5, 3))
        return image

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.cbam(self.convolve(x)).flatten(1)
        for layer in self.dense:
            hidden = F.relu(layer(hidden))
        spectrum = torch.fft.rfft((x - x.mean(2, keepdim=True)) * self.window.to(x)).abs() ** 2
        powers = spectrum @ self.simpson.to(x)
        shares = (powers[..., :-1] / powers[..., -1:]).flatten(1)
        return self.output(torch.cat([self.dropout(self.bn(hidden)), shares], dim=1))
