"""Checking the arrays that users give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from megjax.errors import MegjaxError, wrong_object


def as_array(expected: str, given: Any) -> np.ndarray:
    """As `np.asarray`, without its attempts to unpack Epochs and other objects."""
    if isinstance(given, Sequence | int | float) or hasattr(given, "__array__"):
        try:
            return np.asarray(given)
        except ValueError:  # Its items differ in shape.
            pass
    raise wrong_object(expected, given)


def check_finite(
    trials: np.ndarray,
    names: Sequence[str],
    picks: Sequence[int] | None = None,
    numbers: np.ndarray | None = None,
) -> None:
    """Name the first trial and channel, among `picks`, that holds NaN or infinity."""
    if np.isfinite(trials).all():  # This is several times faster than a search by channel.
        return
    is_broken = ~np.isfinite(trials).all(axis=2)
    if picks is not None:
        is_broken &= np.isin(np.arange(len(names)), picks)
    if is_broken.any():
        trial, channel = np.argwhere(is_broken)[0]
        raise MegjaxError(
            f"Trial {trial if numbers is None else numbers[trial]} holds NaN or infinity in "
            f"channel {names[channel]!r}. Drop that trial, or mark the channel bad."
        )
