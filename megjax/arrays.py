"""Arguments as arrays, without NumPy's attempts to unpack Epochs and other objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from megjax.errors import wrong_object


def as_array(expected: str, given: Any) -> np.ndarray:
    if isinstance(given, Sequence | int | float) or hasattr(given, "__array__"):
        try:
            return np.asarray(given)
        except ValueError:  # Its items differ in shape.
            pass
    raise wrong_object(expected, given)
