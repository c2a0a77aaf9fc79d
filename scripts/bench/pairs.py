"""A model and its twin with the same weights and input, at the size of its paper."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import torch

from bench.peers import braindecode_model
from bench.timing import DEVICE, check_same
from bench.twins import TWINS
from megjax import models
from megjax.models.calling import infer

# Batch, channels, times and classes. `timeconv`, the autoencoder, `asrcnet` and `cnn2d` have
# smaller batches than in their papers, to save time.
SIZES = {
    "wavenet": (64, 306, 256, 118),
    **dict.fromkeys(("lfcnn", "varcnn", "seres", "setra"), (128, 204, 64, 2)),
    **dict.fromkeys(("resnet18", "googlenet", "eegnet", "linear"), (128, 204, 64, 2)),
    **dict.fromkeys(("shallow", "deep4", "conformer"), (64, 22, 1000, 4)),
    "timeconv": (32, 204, 64, 2),
    "time-autoencoder": (8, 204, 64, 2),
    "asrcnet": (32, 272, 800, 14),
    "cnn2d": (8, 272, 800, 14),
    **dict.fromkeys(
        ("lstm", "bilstm", "cnn", "cnn-attention", "cnn-multihead", "feature-mlp"),
        (4, 248, 7124, 4),
    ),
}
GROUP = {"n_subjects": 15, "embedding": 10}


@dataclass
class Pair:
    name: str
    model: Any
    variables: Any
    twin: Any
    x: np.ndarray
    y: np.ndarray
    subject: np.ndarray

    @classmethod
    def make(cls, name: str, n_trials: int | None = None) -> "Pair":
        batch, *shape, n_classes = SIZES[name]
        n_trials = n_trials or batch
        fields: dict[str, Any] = GROUP if name == "wavenet" else {}
        torch.manual_seed(0)
        twin = TWINS[name](*shape, n_classes, **fields).to(DEVICE).eval()
        model = (
            models.MODELS[name](n_classes, **fields)
            if name in models.MODELS
            else models.TimeAutoencoder()
        )
        rng = np.random.default_rng(0)
        x = rng.standard_normal((n_trials, *shape), np.float32)
        y = rng.integers(n_classes, size=n_trials, dtype=np.int32)
        # Two trials or more for each subject, so that one can take parts from another.
        subject = np.arange(n_trials, dtype=np.int32) // 2 % fields.get("n_subjects", 1)
        return cls(name, model, models.from_torch(model, twin.state_dict()), twin, x, y, subject)

    def inputs(self, count: int | None = None) -> list[torch.Tensor]:
        """The twin's arguments."""
        arrays = (self.x, self.subject) if self.name == "wavenet" else (self.x,)
        return [torch.as_tensor(array[:count], device=DEVICE) for array in arrays]

    def labels(self) -> torch.Tensor:
        return torch.as_tensor(self.y, device=DEVICE).long()

    def strided_twin(self) -> Any:
        twin = TWINS["wavenet"](*SIZES["wavenet"][1:], **GROUP, strided=True).to(DEVICE).eval()
        twin.load_state_dict(self.twin.state_dict())
        with torch.inference_mode():
            check_same(twin(*self.inputs(2)).cpu(), self.twin(*self.inputs(2)))
        return twin

    def braindecode(self) -> Any:
        """braindecode's own model, or None if it has none or cannot be imported."""
        peer = braindecode_model(self.name, *SIZES[self.name][1:])
        if peer is None:
            return None
        peer.to(DEVICE).eval()
        # Its EEGNet has the same layers, but pads them otherwise, and so gives other outputs.
        if self.name != "eegnet":
            peer.load_state_dict(self.twin.state_dict())
            with torch.inference_mode():
                check_same(peer(*self.inputs(2)).cpu(), self.twin(*self.inputs(2)))
        return peer

    def check(self) -> float:
        ours = jax.jit(infer, static_argnums=0)(
            self.model, self.variables, self.x[:2], self.subject[:2]
        )
        with torch.inference_mode():
            return check_same(ours, self.twin(*self.inputs(2)))

    def size(self) -> str:
        return " x ".join(map(str, self.x.shape))
