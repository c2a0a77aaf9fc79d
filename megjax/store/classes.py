"""Class labels, which stay the numbers or the text that the user gave."""

from collections.abc import Iterable, Sequence

import numpy as np

Label = str | int | float | bool


def sorted_labels(labels: Iterable[Label]) -> list[Label]:
    """The distinct labels: numbers in order, then text."""
    return sorted(set(labels), key=lambda label: (isinstance(label, str), label))


def label_array(labels: Sequence[Label]) -> np.ndarray:
    """An array that keeps numbers as numbers, even beside text."""
    is_text = {isinstance(label, str) for label in labels}
    return np.array(labels, dtype=object if len(is_text) > 1 else None)
