"""The models of the CNN, LSTM and attention comparison."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class LSTM(nn.Module):
    def __init__(
        self, n_channels: int, n_times: int, n_classes: int, bidirectional: bool = False
    ) -> None:
        super().__init__()
        self.lstm = nn.LSTM(n_channels, 64, bidirectional=bidirectional)
        self.hidden = nn.Linear(128 if bidirectional else 64, 64)
        self.dropout = nn.Dropout(0.2)
        self.output = nn.Linear(64, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        _, (states, _) = self.lstm(x.permute(2, 0, 1))
        return self.output(self.dropout(F.relu(self.hidden(states.transpose(0, 1).flatten(1)))))


class CNN(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int, attention: str = "") -> None:
        super().__init__()
        self.kind = attention
        self.conv = nn.ModuleList([nn.Conv1d(n_channels, 64, 5), nn.Conv1d(64, 128, 5)])
        if attention == "multihead":
            self.attention = nn.MultiheadAttention(128, 4, batch_first=True)
        self.hidden = nn.Linear(128, 64)
        self.dropout = nn.Dropout(0.08)
        self.output = nn.Linear(64, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        steps = F.relu(self.conv[1](F.max_pool1d(F.relu(self.conv[0](x)), 2))).transpose(1, 2)
        if self.kind == "plain":
            head = steps.contiguous()[:, None]
            steps = F.scaled_dot_product_attention(head, head, head, scale=1.0)[:, 0]
        elif self.kind == "multihead":
            steps, _ = self.attention(steps, steps, steps, need_weights=False)
        return self.output(self.dropout(F.relu(self.hidden(steps.mean(dim=1)))))


class FeatureMLP(nn.Module):
    def __init__(self, n_channels: int, n_times: int, n_classes: int) -> None:
        super().__init__()
        self.rows, self.columns = torch.triu_indices(n_channels, n_channels, 1)
        n_features = 7 * n_channels + len(self.rows)
        self.register_buffer("mean", torch.randn(n_features))
        self.register_buffer("axes", torch.randn(n_features, 256) / n_features**0.5)
        self.dense = nn.ModuleList([nn.Linear(256, 128), nn.Linear(128, 64)])
        self.output = nn.Linear(64, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        deviation, mean = torch.std_mean(x, dim=2, correction=0)
        low, high = x.amin(dim=2), x.amax(dim=2)
        spread, amplitude = torch.std_mean(torch.fft.rfft(x).abs(), dim=2, correction=0)
        scores = (x - mean[:, :, None]) / deviation[:, :, None]
        correlations = (scores @ scores.mT)[:, self.rows, self.columns] / x.shape[2]
        features = torch.cat(
            [mean, deviation, high, low, high - low, amplitude, spread, correlations], 1
        )
        hidden = (features - self.mean) @ self.axes
        for layer in self.dense:
            hidden = F.relu(layer(hidden))
        return self.output(hidden)
