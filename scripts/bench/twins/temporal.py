"""The models of the temporally rich comparison, under their authors' names for the weights."""

from torch import Tensor, nn
from torch.nn import functional as F


class SpatialConv(nn.Conv2d):
    """The authors' filters over all sensors, computed as a matrix product.

    Without AVX-512, oneDNN takes ten times as long for the gradient of their tall kernel.
    """

    def __init__(self, n_channels: int, n_filters: int) -> None:
        super().__init__(1, n_filters, (n_channels, 1))

    def forward(self, x: Tensor) -> Tensor:
        filters, bias = self.weight.flatten(1).expand(len(x), -1, -1), self.bias[:, None]
        return bias.baddbmm(filters, x[:, 0])[:, :, None]


def temporal_conv(
    inputs: int, outputs: int, kernel: int, stride: int = 1, dilation: int = 1
) -> nn.Conv2d:
    padding = (kernel - 1) // 2 * dilation
    return nn.Conv2d(inputs, outputs, (1, kernel), (1, stride), (0, padding), (1, dilation))


class VARCNN(nn.Module):
    def __init__(
        self, n_channels: int, n_times: int, n_classes: int, depthwise: bool = False
    ) -> None:
        super().__init__()
        spatial = SpatialConv(n_channels, 32)
        if depthwise:
            self.conv = nn.Sequential(
                spatial, nn.Conv2d(32, 32, (1, 7), padding=(0, 3), groups=32), nn.Flatten(2)
            )
        else:
            self.conv = nn.Sequential(spatial, nn.Flatten(2), nn.Conv1d(32, 32, 7, padding=3))
        self.head = nn.Sequential(
            nn.ReLU(), nn.MaxPool1d(2), nn.Flatten(), nn.Linear(32 * (n_times // 2), n_classes)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.conv(x[:, None]))


class TimeConv(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.conv = nn.Sequential(
            *(
                nn.Sequential(nn.Dropout(0.25), temporal_conv(inputs, outputs, 5, 2, 3), nn.ReLU())
                for inputs, outputs in ((1, 32), (32, 64), (64, 32))
            )
        )
        self.head = nn.Sequential(
            nn.Flatten(), nn.Linear(32 * n_channels, 128), nn.ReLU(), nn.Linear(128, n_classes)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.conv(x[:, None]).max(dim=3).values)


class Residual(nn.Module):
    def __init__(self, filters: int) -> None:
        super().__init__()
        self.bn = nn.BatchNorm2d(filters)
        self.conv1, self.conv2 = (temporal_conv(filters, filters, 3, dilation=3) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        x = self.bn(x)
        return F.relu(x + self.conv2(F.relu(self.conv1(x))))


class SpatialEmbedding(nn.Module):
    def __init__(self, n_channels: int) -> None:
        super().__init__()
        self.conv = SpatialConv(n_channels, 16)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(x[:, None])[:, :, 0]


class SERes(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.encoder = SpatialEmbedding(n_channels)
        self.b1, self.b2, self.b3 = (
            nn.Sequential(
                nn.Dropout(0.5), temporal_conv(inputs, 16, 3, 2), *(Residual(16) for _ in range(4))
            )
            for inputs in (1, 16, 16)
        )
        hidden = nn.Linear(16 * -(-n_times // 8), 128)
        self.head = nn.Sequential(
            nn.Conv2d(16, 1, 1), nn.Flatten(), hidden, nn.ReLU(), nn.Linear(128, n_classes)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.b3(self.b2(self.b1(self.encoder(x)[:, None]))))


class SETra(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.encoder = SpatialEmbedding(n_channels)
        self.dropout = nn.Dropout(0.5)
        self.pos = nn.Embedding(16, n_times)
        layer = nn.TransformerEncoderLayer(16, 4, 64, dropout=0.5, batch_first=True)
        self.transformer = nn.TransformerEncoder(layer, 4)
        self.head = nn.Sequential(nn.Flatten(), nn.Linear(16 * n_times, n_classes))

    def forward(self, x: Tensor) -> Tensor:
        steps = (self.dropout(self.encoder(x)) + self.pos.weight).transpose(1, 2)
        return self.head(self.transformer(steps).transpose(1, 2))


class TimeAutoencoder(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.encoder, self.decoder = nn.Sequential(), nn.Sequential()
        self.encoder.conv_in = temporal_conv(1, 32, 3, dilation=3)
        self.encoder.blocks = nn.Sequential(*(Residual(32) for _ in range(4)))
        self.encoder.conv_out = temporal_conv(32, 1, 2, stride=2)
        self.decoder.deconv_in = nn.ConvTranspose2d(1, 32, (1, 3), padding=(0, 3), dilation=(1, 3))
        self.decoder.blocks = nn.Sequential(*(Residual(32) for _ in range(4)))
        self.decoder.deconv_out = nn.ConvTranspose2d(32, 1, (1, 2), stride=(1, 2))

    def forward(self, x: Tensor) -> Tensor:
        return self.decoder(self.encoder(x[:, None]))[:, 0]
