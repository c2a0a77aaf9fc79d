"""Choosing the kernels of a model's layers to look at."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from megjax.errors import MegjaxError
from megjax.interpret.permutation.program import Kernels

KernelChoice = int | Sequence[Sequence[Sequence[int]]]


def choose_kernels(model: Any, variables: Any, choice: KernelChoice, seed: int) -> Kernels:
    """Draw a number of (input, output) pairs from each layer, or check the pairs given."""
    if not hasattr(model, "kernel_outputs"):
        raise MegjaxError(f"Kernel analysis needs a WaveNet, not {type(model).__name__}.")
    shapes = model.kernel_shapes(variables)
    if isinstance(choice, int | np.integer):
        if not 1 <= choice <= np.prod(shapes[0]):
            raise MegjaxError(f"kernels must be from 1 to {np.prod(shapes[0])}, not {choice}.")
        rng = np.random.default_rng(seed)
        drawn = [np.sort(rng.choice(np.prod(shape), choice, replace=False)) for shape in shapes]
        choice = [
            np.transpose(np.unravel_index(*pair)).tolist()
            for pair in zip(drawn, shapes, strict=True)
        ]
    if not 1 <= len(choice) <= len(shapes):
        raise MegjaxError(
            f"kernels must list pairs for 1 to {len(shapes)} layers, not {len(choice)}."
        )
    for pairs, shape in zip(map(np.asarray, choice), shapes, strict=False):
        is_table = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
        if not (is_table and ((pairs >= 0) & (pairs < shape)).all()):
            raise MegjaxError(
                f"Expected (input, output) pairs below {shape}, not {pairs.tolist()}."
            )
    return tuple(tuple((int(i), int(o)) for i, o in layer) for layer in choice)
