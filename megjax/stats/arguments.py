"""Checking what users give to the public statistics."""

from numbers import Integral
from typing import Any

import numpy as np

from megjax.errors import MegjaxError, wrong_object


def as_numbers(name: str, given: Any) -> np.ndarray:
    """An array of floats. NumPy alone would take None for NaN, and "1" for 1."""
    try:
        if given is not None and not isinstance(given, str):
            return np.asarray(given, float)
    except (TypeError, ValueError):
        pass
    advice = "Give its array, such as its .scores." * hasattr(given, "scores")
    raise wrong_object(f"{name} to be numbers, in rows of one length", given, advice)


def as_labels(name: str, given: Any) -> np.ndarray:
    """An array of numbers or texts."""
    try:
        array = np.asarray(given)
        if array.ndim and (array.dtype != object or all(map(np.isscalar, array.flat))):
            return np.array(array.tolist()) if array.dtype == object else array
    except (TypeError, ValueError):
        pass
    raise wrong_object(f"{name} to be a list of labels or numbers, one for each trial", given)


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise MegjaxError(f"{name} must be a whole number of {least} or more, not {value!r}.")


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise wrong_object("seed to be a whole number of 0 or more", seed) from None
