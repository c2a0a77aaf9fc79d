"""Importance maps of a WaveNet that was trained with the authors' PyTorch code.

    python scripts/importance_from_torch.py WEIGHTS.npz TRIALS.npz OUT --sfreq 250 --tmin -0.1

A .pt file is a pickle, which can run code, so export the weights where the model was trained:

    np.savez("weights.npz", **{k: v.cpu().numpy() for k, v in model.state_dict().items()})

TRIALS.npz holds the validation trials `X` as (trials, channels, times), scaled as in training,
their class indices `y`, and for a group model their `subject` indices.
"""

import argparse
from pathlib import Path
from typing import Any

import mne
import numpy as np

import megjax
from megjax.interpret import permutation_importance
from megjax.models import WaveNet, from_torch


def wavenet_for(state: dict[str, np.ndarray], activation: Any) -> WaveNet:
    """The shapes of the weights give all but the activation."""
    n_layers = sum(name.startswith("wavenet.cnn_layers") for name in state) // 2
    n_dense = sum(name.startswith("classifier.layers") for name in state) // 2
    *dense, n_classes = (len(state[f"classifier.layers.{i}.bias"]) for i in range(n_dense))
    n_subjects, embedding = state["wavenet.subject_emb.weight"].shape
    width = len(state["wavenet.first_conv.bias"])
    sizes: dict[str, Any] = {"layers": n_layers, "width": width, "dense": tuple(dense)}
    return WaveNet(n_classes, max(n_subjects, 1), embedding, activation=activation, **sizes)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("weights", type=Path)
    parser.add_argument("trials", type=Path)
    parser.add_argument("out", type=Path, help="a new folder")
    parser.add_argument("--sfreq", type=float, default=250.0)
    parser.add_argument("--tmin", type=float, default=-0.1)
    parser.add_argument("--info", type=Path, help="a FIF file with X's MEG channels, for a topomap")
    parser.add_argument("--activation", default="asinh", help="or identity, for a linear model")
    parser.add_argument("--permutations", type=int, default=10)
    options = parser.parse_args()
    if options.out.exists():
        parser.error(f"{options.out} already exists")

    state, trials = dict(np.load(options.weights)), dict(np.load(options.trials))
    model = wavenet_for(state, options.activation)
    info = options.info and mne.io.read_info(options.info)
    info = info and mne.pick_info(info, mne.pick_types(info, meg=True, ref_meg=False, exclude=()))
    axes: dict[str, dict[str, Any]] = {
        "time": {"sfreq": options.sfreq, "tmin": options.tmin},
        "sensors": {},
        "frequency": {"sfreq": options.sfreq},
    }
    for over, axis in axes.items():
        result = permutation_importance(
            model,
            from_torch(model, state),
            trials["X"],
            trials["y"],
            subject=trials.get("subject"),
            over=over,
            info=info,
            n_permutations=options.permutations,
            **axis,
        )
        result.save(options.out / f"{over}.npz")
        result.plot().savefig(options.out / f"{over}.png", dpi=200)
        print(result)


if __name__ == "__main__":
    try:
        main()
    except megjax.MegjaxError as error:
        raise SystemExit(f"Error: {error}") from None
