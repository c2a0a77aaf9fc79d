"""The shallow and deep ConvNets and EEG Conformer, under braindecode's names for the weights."""

from collections import OrderedDict

import torch
from torch import Tensor, nn
from torch.nn import functional as F


def filter_and_mix(x: Tensor, temporal: nn.Conv2d, spatial: nn.Conv2d) -> Tensor:
    """The two linear layers as one convolution, which is several times faster than two."""
    mixing = spatial.weight.flatten(2)
    kernel = torch.einsum("ft,ofc->oct", temporal.weight.flatten(1), mixing)
    bias = mixing.sum(2) @ temporal.bias
    return F.conv1d(x, kernel, bias if spatial.bias is None else bias + spatial.bias)


class FirstLayers(nn.Module):
    def __init__(self, n_channels: int, width: int, taps: int) -> None:
        super().__init__()
        self.conv_time = nn.Conv2d(1, width, (taps, 1))
        self.conv_spat = nn.Conv2d(width, width, (1, n_channels), bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return filter_and_mix(x, self.conv_time, self.conv_spat)[..., None]


class ReadOut(nn.Module):
    def __init__(self, width: int, n_steps: int, n_classes: int) -> None:
        super().__init__()
        self.conv_classifier = nn.Conv2d(width, n_classes, (n_steps, 1))

    def forward(self, x: Tensor) -> Tensor:
        layer = self.conv_classifier
        return F.linear(x.flatten(1), layer.weight.flatten(1), layer.bias)


class ShallowConvNet(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.conv_time_spat = FirstLayers(n_channels, 40, 25)
        self.bnorm, self.dropout = nn.BatchNorm2d(40), nn.Dropout(0.5)
        self.final_layer = ReadOut(40, (n_times - 24 - 75) // 15 + 1, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        power = F.avg_pool1d(self.bnorm(self.conv_time_spat(x))[..., 0].square(), 75, 15)
        return self.final_layer(self.dropout(power.clamp(min=1e-6).log()))


class DeepConvNet(nn.Sequential):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        layers = OrderedDict[str, nn.Module](conv_time_spat=FirstLayers(n_channels, 25, 10))
        for block, width in (("", 25), ("_2", 50), ("_3", 100), ("_4", 200)):
            if block:
                layers[f"dropout{block}"] = nn.Dropout(0.5)
                layers[f"conv{block}"] = nn.Conv2d(width // 2, width, (10, 1), bias=False)
            layers[f"bnorm{block}"] = nn.BatchNorm2d(width)
            layers[f"elu{block}"], layers[f"pool{block}"] = nn.ELU(), nn.MaxPool2d((3, 1))
            n_times = (n_times - 9) // 3
        super().__init__(layers | {"final_layer": ReadOut(200, n_times, n_classes)})


class Attention(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.queries, self.keys, self.values, self.projection = (
            nn.Linear(40, 40) for _ in range(4)
        )
        self.dropout = nn.Dropout(0.5)

    def forward(self, x: Tensor) -> Tensor:
        heads = (
            layer(x).unflatten(2, (10, 4)).transpose(1, 2)
            for layer in (self.queries, self.keys, self.values)
        )
        attended = F.scaled_dot_product_attention(*heads, dropout_p=self.dropout.p * self.training)
        return self.projection(attended.transpose(1, 2).flatten(2))


class Skip(nn.Module):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.fn = nn.Sequential(nn.LayerNorm(40), *layers, nn.Dropout(0.5))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.fn(x)


def transformer_layer() -> nn.Module:
    dense = nn.Sequential(nn.Linear(40, 160), nn.GELU(), nn.Dropout(0.5), nn.Linear(160, 40))
    return nn.Sequential(Skip(Attention()), Skip(dense))


class Conformer(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.patch_embedding, self.fc = nn.Module(), nn.Module()
        self.patch_embedding.shallownet = nn.Sequential(
            nn.Conv2d(1, 40, (1, 25)),
            nn.Conv2d(40, 40, (n_channels, 1)),
            *(nn.BatchNorm2d(40), nn.ELU(), nn.AvgPool2d((1, 75), (1, 15)), nn.Dropout(0.5)),
        )
        self.patch_embedding.projection = nn.Sequential(nn.Conv2d(40, 40, 1), nn.Flatten(2))
        self.transformer = nn.Sequential(*(transformer_layer() for _ in range(6)))
        self.fc.fc = nn.Sequential(
            *(nn.Linear(40 * ((n_times - 24 - 75) // 15 + 1), 256), nn.ELU(), nn.Dropout(0.5)),
            *(nn.Linear(256, 32), nn.ELU(), nn.Dropout(0.3)),
        )
        self.final_layer = nn.Linear(32, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        front = self.patch_embedding.shallownet
        windows = front[2:](filter_and_mix(x, front[0], front[1])[:, :, None])
        tokens = self.transformer(self.patch_embedding.projection(windows).transpose(1, 2))
        return self.final_layer(self.fc.fc(tokens.flatten(1)))
