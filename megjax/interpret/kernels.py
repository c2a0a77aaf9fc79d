"""Choosing the kernels of a model's layers to look at."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from megjax.errors import MegjaxError
from megjax.interpret.checks import check_layers

KernelChoice = int | Sequence[Sequence[Sequence[int]]]
Kernels = tuple[tuple[tuple[int, int], ...], ...]
"""The chosen (input, output) channel pairs of each layer."""


def choose_kernels(
    model: Any, variables: Any, shape: tuple[int, int], choice: KernelChoice, seed: int
) -> Kernels:
    """Draw a number of (input, output) pairs from each layer, or check the pairs given.

    `shape` is the channels and times of the model's input.
    """
    if not hasattr(model, "kernel_outputs"):
        raise MegjaxError(f"Kernel analysis needs a WaveNet, not {type(model).__name__}.")
    check_layers(model, variables, shape, "an analysis of its kernels")
    shapes = model.kernel_shapes(variables)
    if isinstance(choice, int | np.integer):
        if not 1 <= choice <= np.prod(shapes[0]):
            raise MegjaxError(f"kernels must be from 1 to {np.prod(shapes[0])}, not {choice}.")
        rng = np.random.default_rng(seed)
        drawn = [np.sort(rng.choice(np.prod(size), choice, replace=False)) for size in shapes]
        choice = [
            np.transpose(np.unravel_index(*pair)).tolist()
            for pair in zip(drawn, shapes, strict=True)
        ]
    if not 1 <= len(choice) <= len(shapes):
        raise MegjaxError(
            f"kernels must list pairs for 1 to {len(shapes)} layers, not {len(choice)}."
        )
    for pairs, size in zip(map(np.asarray, choice), shapes, strict=False):
        is_table = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
        if not (is_table and ((pairs >= 0) & (pairs < size)).all()):
            raise MegjaxError(f"Expected (input, output) pairs below {size}, not {pairs.tolist()}.")
    return tuple(tuple((int(i), int(o)) for i, o in layer) for layer in choice)


def describe_kernels(kernels: Kernels) -> tuple[list[str], list[int]]:
    """Each kernel's name, and the number of its layer, counted from 1."""
    listed = [(depth, *pair) for depth, layer in enumerate(kernels, 1) for pair in layer]
    return ["layer {}: {} to {}".format(*kernel) for kernel in listed], [row[0] for row in listed]


def rows_by_layer(layers: Sequence[int]) -> dict[int, list[int]]:
    return {layer: [i for i, own in enumerate(layers) if own == layer] for layer in layers}
