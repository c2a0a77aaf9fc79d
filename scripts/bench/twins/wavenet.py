"""The WaveNet classifier, with dilated convolutions or with stride 2."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class WaveNet(nn.Module):
    def __init__(
        self,
        n_channels: int,
        n_times: int,
        n_classes: int,
        n_subjects: int = 0,
        embedding: int = 0,
        layers: int = 6,
        width: int | None = None,
        dense: tuple[int, ...] = (1000, 400),
        dropout: float = 0.4,
        strided: bool = False,
    ) -> None:
        super().__init__()
        self.dropout, self.stride = dropout, 1 if strided else 2**layers
        width = width or 2 * (n_channels + embedding)
        self.wavenet = nn.Module()
        self.wavenet.subject_emb = nn.Embedding(n_subjects, embedding) if embedding else None
        self.wavenet.first_conv = nn.Conv1d(n_channels + embedding, width, 1)
        self.wavenet.cnn_layers = nn.ModuleList(
            nn.Conv1d(width, width, 2, stride=2)
            if strided
            else nn.Conv1d(width, width, 2, dilation=2**i)
            for i in range(layers)
        )
        sizes = [width * (n_times // 2**layers), *dense, n_classes]
        self.classifier = nn.Module()
        self.classifier.layers = nn.ModuleList(map(nn.Linear, sizes[:-1], sizes[1:]))

    def features(self, x: Tensor, subject: Tensor | None, layers: int | None = None) -> Tensor:
        if self.wavenet.subject_emb is not None:
            vectors = self.wavenet.subject_emb(subject)
            x = torch.cat([x, vectors[:, :, None].expand(-1, -1, x.shape[2])], dim=1)
        x = self.wavenet.first_conv(x)
        for conv in self.wavenet.cnn_layers[:layers]:
            x = torch.asinh(F.dropout1d(conv(x), self.dropout, self.training))
        return x

    def forward(self, x: Tensor, subject: Tensor | None = None) -> Tensor:
        x = self.features(x, subject)[:, :, :: self.stride].flatten(1)
        for layer in self.classifier.layers[:-1]:
            x = torch.asinh(F.dropout(layer(x), self.dropout, self.training))
        return self.classifier.layers[-1](x)
