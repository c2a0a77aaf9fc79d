"""braindecode's own models, where that package can be imported."""

from functools import cache
from types import ModuleType
from typing import Any

PEERS = {
    "eegnet": "EEGNet",
    "shallow": "ShallowFBCSPNet",
    "deep4": "Deep4Net",
    "conformer": "EEGConformer",
}


@cache
def braindecode_models() -> ModuleType | None:
    try:
        from braindecode import models
    except (ImportError, OSError):  # Its torchaudio fails to load if built for another PyTorch.
        return None
    return models


def braindecode_model(name: str, n_channels: int, n_times: int, n_classes: int) -> Any:
    """braindecode's form of a model, with its defaults, or None if there is none to be had."""
    if name not in PEERS or braindecode_models() is None:
        return None
    build = getattr(braindecode_models(), PEERS[name])
    return build(n_chans=n_channels, n_times=n_times, n_outputs=n_classes)
