"""EEGNet and logistic regression."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class EEGNet(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.filters = nn.Conv2d(1, 8, (1, 64), bias=False)
        self.spatial = nn.Conv2d(8, 16, (n_channels, 1), groups=8, bias=False)
        self.depthwise = nn.Conv2d(16, 16, (1, 16), groups=16, bias=False)
        self.pointwise = nn.Conv2d(16, 16, 1, bias=False)
        self.bn = nn.ModuleList(nn.BatchNorm2d(size) for size in (8, 16, 16))
        self.dropout = nn.Dropout(0.5)
        self.output = nn.Linear(16 * (n_times // 32), n_classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.spatial(self.bn[0](self.filters(F.pad(x[:, None], (31, 32)))))
        x = self.dropout(F.avg_pool2d(F.elu(self.bn[1](x)), (1, 4)))
        x = self.pointwise(self.depthwise(F.pad(x, (7, 8))))
        return self.output(self.dropout(F.avg_pool2d(F.elu(self.bn[2](x)), (1, 8))).flatten(1))

    @torch.no_grad()
    def constrain(self) -> None:
        self.spatial.weight.renorm_(2, 0, 1.0)
        self.output.weight.renorm_(2, 0, 0.25)


class Linear(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        # Only its weights are used, which have an axis for channels and one for times.
        self.output = nn.Conv2d(1, n_classes, (n_channels, n_times))

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x.flatten(1), self.output.weight.flatten(1), self.output.bias)
