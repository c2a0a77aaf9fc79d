"""Weights of the authors' PyTorch models, as Flax variables."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from megjax.errors import MegjaxError, listing
from megjax.models.wavenet import WaveNet

Tree = dict[str, Any]


def from_torch(model: nn.Module, state_dict: Mapping[str, Any]) -> Tree:
    """Convert a PyTorch ``state_dict`` to the variables of `model`.

    Parameters
    ----------
    model : flax.linen.Module
        Built with the sizes of the PyTorch model.
    state_dict : mapping of str to array
        NumPy arrays or tensors, under the names that the authors' code gives them.
    """
    state = State(state_dict)
    variables = convert(model, state)
    if state.unread:
        raise MegjaxError(
            f"This {type(model).__name__} has no place for the weights {listing(state.unread)}. "
            "Build it with the sizes of the PyTorch model."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), variables)


class State:
    """A ``state_dict`` that tracks what has been read, so that no weight is lost unnoticed."""

    def __init__(self, state_dict: Mapping[str, Any]) -> None:
        self.unread = {
            name: np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
            for name, value in state_dict.items()
        }

    def take(self, name: str, *leading: int | None) -> np.ndarray:
        """Remove one array, checking the sizes of its first axes where they are given."""
        if name not in self.unread:
            raise MegjaxError(f"The model needs the weights {name!r}, which the state_dict lacks.")
        array = self.unread.pop(name)
        if any(
            size not in (None, found) for size, found in zip(leading, array.shape, strict=False)
        ):
            raise MegjaxError(
                f"{name} has shape {array.shape}, but the model needs one that starts {leading}. "
                "Build it with the sizes of the PyTorch model."
            )
        return array

    def layer(self, name: str, n_outputs: int | None = None) -> Tree:
        """A dense layer or a convolution, from (outputs, inputs, ...) to (..., inputs, outputs)."""
        weight = self.take(f"{name}.weight", n_outputs)
        return {"kernel": np.moveaxis(weight, (0, 1), (-1, -2)), "bias": self.take(f"{name}.bias")}

    def ignore(self, *prefixes: str) -> None:
        self.unread = {k: v for k, v in self.unread.items() if not k.startswith(prefixes)}


@singledispatch
def convert(model: nn.Module, state: State) -> Tree:
    raise MegjaxError(f"There is no PyTorch layout for {type(model).__name__}.")


@convert.register
def _wavenet(model: WaveNet, state: State) -> Tree:
    params: Tree = {"input": state.layer("wavenet.first_conv", model.width)}
    params["input"]["kernel"] = params["input"]["kernel"][0]
    for i in range(model.layers):
        params[f"conv_{i}"] = state.layer(f"wavenet.cnn_layers.{i}")
    n_inputs = len(params["input"]["bias"])
    for i, size in enumerate([*model.dense, model.n_classes]):
        layer = params[f"dense_{i}"] = state.layer(f"classifier.layers.{i}", size)
        # PyTorch flattens (channels, positions).
        layer["kernel"] = layer["kernel"].reshape(n_inputs, -1, size).swapaxes(0, 1)
        n_inputs = size
    table = "wavenet.subject_emb.weight"
    if model.embedding:
        params["embedding"] = state.take(table, model.n_subjects, model.embedding)
    elif table in state.unread and not state.unread[table].size:
        state.ignore(table)
    state.ignore("wavenet.last_conv.")  # The authors' classifier carries it, and never calls it.
    return {"params": params}


def to_torch(model: WaveNet, variables: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Convert a WaveNet's variables to a ``state_dict`` of NumPy arrays, under the authors' names.

    Their unused ``last_conv`` is filled with zeros, so that a strict load succeeds.
    """
    if not isinstance(model, WaveNet):
        raise MegjaxError(f"Only a WaveNet converts to PyTorch, not {type(model).__name__}.")
    params = jax.tree.map(np.asarray, variables["params"])
    n_inputs, width = params["input"]["kernel"].shape
    n_channels = n_inputs - model.embedding
    layers = {
        "wavenet.first_conv": (params["input"]["kernel"].T[:, :, None], params["input"]["bias"]),
        "wavenet.last_conv": (np.zeros((n_channels, width, 1)), np.zeros(n_channels)),
    }
    for i in range(model.layers):
        conv = params[f"conv_{i}"]
        layers[f"wavenet.cnn_layers.{i}"] = conv["kernel"].T, conv["bias"]
    for i in range(len(model.dense) + 1):
        kernel, bias = params[f"dense_{i}"]["kernel"], params[f"dense_{i}"]["bias"]
        layers[f"classifier.layers.{i}"] = kernel.T.reshape(len(bias), -1), bias
    state = {"wavenet.subject_emb.weight": params.get("embedding", np.zeros((0, 0)))}
    for name, (weight, bias) in layers.items():
        state |= {f"{name}.weight": weight, f"{name}.bias": bias}
    return {name: np.array(value, np.float32, order="C") for name, value in state.items()}
