"""Weights of PyTorch models as Flax variables, and a WaveNet's the other way."""

import re
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from megjax.errors import MegjaxError, listing
from megjax.models.autoencoder import TimeAutoencoder
from megjax.models.calling import abstract_init
from megjax.models.cnn import CNNMultihead
from megjax.models.conformer import Conformer
from megjax.models.lfcnn import LFCNN, VARCNN
from megjax.models.linear import Linear
from megjax.models.lstm import LSTM
from megjax.models.setra import SETra
from megjax.models.shallow import DeepConvNet, ShallowConvNet
from megjax.models.static import as_static
from megjax.models.temporal import SERes, TimeConv
from megjax.models.wavenet import WaveNet

_LEAVES = {"kernel": "weight", "scale": "weight", "mean": "running_mean", "var": "running_var"}

_CONVNET_NAMES: dict[str, Any] = {
    "filters": "conv_time_spat_conv_time",
    "spatial": "conv_time_spat_conv_spat",
    "output": "final_layer_conv_classifier",
}
# For each model, regular expressions that turn our names into PyTorch's, whose dots are written as
# underscores. The first one that matches is used.
_RENAMES: dict[type[nn.Module], dict[str, Any]] = {
    WaveNet: {
        "input": "wavenet_first_conv",
        "conv": "wavenet_cnn_layers",
        "dense": "classifier_layers",
        "embedding": "wavenet_subject_emb",
    },
    LFCNN: {"spatial": "conv_0", "filters": "conv_1", "output": "head_3"},
    VARCNN: {"spatial": "conv_0", "filters": "conv_2", "output": "head_3"},
    TimeConv: {r"conv_(\d+)": r"conv_\1_1", "hidden": "head_1", "output": "head_3"},
    SERes: {
        "spatial": "encoder_conv",
        r"conv_(\d+)": lambda match: f"b{int(match[1]) + 1}_1",
        r"residual_(\d+)_(\d+)": lambda match: f"b{int(match[1]) + 1}_{int(match[2]) + 2}",
        "merge": "head_0",
        "hidden": "head_2",
        "output": "head_4",
    },
    SETra: {
        "spatial": "encoder_conv",
        "positions": "pos_weight",
        r"layer_(\d+)_(in|out)_proj": r"transformer_layers_\1_self_attn_\2_proj",
        "layer": "transformer_layers",
        "output": "head_1",
    },
    ShallowConvNet: _CONVNET_NAMES | {"bn": "bnorm"},
    DeepConvNet: _CONVNET_NAMES
    | {
        "bn_0": "bnorm",
        r"bn_(\d+)": lambda match: f"bnorm_{int(match[1]) + 1}",
        r"conv_(\d+)": lambda match: f"conv_{int(match[1]) + 1}",
    },
    Conformer: {
        "filters": "patch_embedding_shallownet_0",
        "spatial": "patch_embedding_shallownet_1",
        "bn": "patch_embedding_shallownet_2",
        "tokens": "patch_embedding_projection_0",
        r"layer_(\d+)_norm1": r"transformer_\1_0_fn_0",
        r"layer_(\d+)_norm2": r"transformer_\1_1_fn_0",
        r"layer_(\d+)_linear1": r"transformer_\1_1_fn_1_0",
        r"layer_(\d+)_linear2": r"transformer_\1_1_fn_1_3",
        r"layer_(\d+)": r"transformer_\1_0_fn_1",
        "dense_0": "fc_fc_0",
        "dense_1": "fc_fc_3",
        "output": "final_layer",
    },
    TimeAutoencoder: {"decoder_conv": "decoder_deconv"},
    CNNMultihead: {"(in|out)_proj": r"attention_\1_proj"},
    LSTM: {
        r"(for|back)ward_(i|h)\w+_(weight|bias)": lambda match: (
            f"lstm_{match[3]}_{match[2]}h_l0{'_reverse' * (match[1] == 'back')}"
        )
    },
}
# Weights that the authors' models never use, or also hold under another name.
_SPARE = {WaveNet: r"wavenet\.last_conv\.", SERes: r"conv\."}


def from_torch(model: nn.Module, state_dict: Mapping[str, Any]) -> dict[str, Any]:
    """Convert a PyTorch ``state_dict`` to the variables of a built-in model.

    Parameters
    ----------
    model : flax.linen.Module
        A model from `megjax.models`, built with the sizes of the PyTorch model. Settings that have
        no weights, such as a pooling length, cannot be checked against it.
    state_dict : mapping of str to array
        NumPy arrays or tensors, under the names that the authors' code gives them.
        `ShallowConvNet`, `DeepConvNet` and `Conformer` take those of braindecode 1.8. Models with
        no published code take those of the PyTorch models in ``scripts/bench/twins``.

    Returns
    -------
    dict
        The variables in float32, for ``model.apply`` and `megjax.interpret.permutation_importance`.

    Raises
    ------
    MegjaxError
        If a weight is missing, is left over, or has a shape that the model's settings rule out.

    Examples
    --------
    >>> import jax
    >>> model = megjax.models.WaveNet(n_classes=2, layers=2, dense=())
    >>> x = np.ones((1, 3, 8), np.float32)
    >>> state_dict = megjax.models.to_torch(model, model.init(jax.random.key(0), x))
    >>> model.apply(megjax.models.from_torch(model, state_dict), x).shape
    (1, 2)
    """
    arrays = {
        name: np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        for name, value in state_dict.items()
        if not re.match(_SPARE.get(type(model), "$^"), name) and "num_batches_tracked" not in name
    }
    unread = {name.replace(".", "_"): name for name, array in arrays.items() if array.size}
    variables: dict[tuple[str, ...], np.ndarray] = {}
    for path, shape in _fixed_sizes(as_static(model)).items():
        key = _torch_key(model, path)
        if key not in unread:
            raise MegjaxError(
                f"The model needs weights named like {key!r}, which the state_dict lacks."
            )
        name = unread.pop(key)
        variables[path] = _to_our_layout(model, path, arrays[name], shape)
        if isinstance(model, WaveNet) and path[1:] == ("dense_0", "kernel"):
            # PyTorch flattens (channels, positions), and our first dense layer keeps them apart.
            width = len(arrays.get("wavenet.first_conv.bias", [0]))
            variables[path] = arrays[name].reshape(len(arrays[name]), width, -1).T
        sizes = zip(shape, variables[path].shape, strict=True)
        if any(size not in (None, found) for size, found in sizes):
            raise MegjaxError(
                f"{name} has shape {arrays[name].shape}, which does not fit {'/'.join(path[1:])} "
                f"of {shape}. Build the model with the sizes of the PyTorch model."
            )
    if unread:
        raise MegjaxError(
            f"This {type(model).__name__} has no place for the weights {listing(unread.values())}. "
            "Build it with the sizes of the PyTorch model."
        )
    return unflatten_dict({path: jnp.float32(leaf) for path, leaf in variables.items()})


def _fixed_sizes(model: nn.Module) -> dict[tuple[str, ...], tuple[int | None, ...]]:
    """Each variable's shape, with None for the sizes that depend on the input's."""
    n_times = getattr(model, "min_times", 2)
    shapes = (8, n_times), (16, n_times * max(64, 2**14 // n_times))
    small, large = (flatten_dict(abstract_init(model, shape)[1]) for shape in shapes)
    return {
        path: tuple(
            a if a == b else None for a, b in zip(leaf.shape, large[path].shape, strict=True)
        )
        for path, leaf in small.items()
    }


def _torch_key(model: nn.Module, path: tuple[str, ...]) -> str:
    collection, *modules, leaf = path
    leaf = leaf if collection == "constants" else _LEAVES.get(leaf, leaf)
    key = "embedding_weight" if leaf == "embedding" else "_".join([*modules, leaf])
    renames = next((_RENAMES[cls] for cls in type(model).__mro__ if cls in _RENAMES), {})
    pattern = next((pattern for pattern in renames if re.match(pattern, key)), None)
    return key if pattern is None else re.sub(pattern, renames[pattern], key, count=1)


def _to_our_layout(
    model: nn.Module, path: tuple[str, ...], array: np.ndarray, shape: tuple[int | None, ...]
) -> np.ndarray:
    if path[-1] == "positions":
        return array.T
    if path[-1] != "kernel":
        return array
    if isinstance(model, Linear):
        return np.moveaxis(array[:, 0], 0, -1)
    if path[1:3] == ("decoder", "conv_in"):  # A transposed convolution, at stride 1.
        array = array.swapaxes(0, 1)[..., ::-1]
    elif path[1:3] == ("decoder", "conv_out"):
        array = array.swapaxes(0, 1)
    # From (outputs, inputs, ...) to (..., inputs, outputs), without the axes of one that we lack.
    kernel = np.moveaxis(array, (0, 1), (-1, -2))
    if kernel.ndim < len(shape):
        return kernel[None]
    return kernel.reshape(-1, *kernel.shape[1 - len(shape) :])


def to_torch(model: WaveNet, variables: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Convert a WaveNet's variables to a ``state_dict`` for the authors' PyTorch model.

    Parameters
    ----------
    model : WaveNet
        The model, without a subject layer, which the authors' model lacks.
    variables : mapping
        Its weights, such as ``run.variables``.

    Returns
    -------
    dict of str to numpy.ndarray
        The weights in float32, under the authors' names. Their unused ``last_conv`` is filled with
        zeros, so that a strict load succeeds.
    """
    if not isinstance(model, WaveNet):
        raise MegjaxError(f"Only a WaveNet converts to PyTorch, not {type(model).__name__}.")
    if model.subject_layer:
        raise MegjaxError(
            "The authors' WaveNet has no subject layer, so it would give other outputs than this "
            "model. Train with model.subject_layer = 0."
        )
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
