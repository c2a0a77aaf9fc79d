"""What every reader returns, and how its failures are reported."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd
import psutil

from megjax.errors import MegjaxError, listing
from megjax.ingest.tables import plain_value

LIMIT_GIB = 256


@dataclass(frozen=True)
class Epoched:
    """Trials that are already cut. Their values are read on demand, a block at a time."""

    info: mne.Info
    tmin: float
    n_times: int
    n_trials: int
    read: Callable[[np.ndarray], np.ndarray]
    labels: list[Any] | None = None
    codes: list[Any] | None = None
    metadata: pd.DataFrame | None = None
    states_tmin: bool = True


Opened = mne.io.BaseRaw | Epoched


def from_epochs(epochs: mne.BaseEpochs) -> Epoched:
    if not epochs.preload:
        # Until MNE has dropped bad epochs, their number is unknown.
        epochs = epochs.copy().drop_bad()
    names: dict[int, list[str]] = {}
    for name, code in epochs.event_id.items():
        names.setdefault(code, []).append(name)
    codes = epochs.events[:, 2].tolist()
    if shared := [names[code] for code in set(codes) if len(names[code]) > 1]:
        raise MegjaxError(f"The event names {listing(shared[0])} share one code. Keep one of them.")
    return Epoched(
        info=epochs.info,
        tmin=float(epochs.tmin),
        n_times=len(epochs.times),
        n_trials=len(codes),
        read=lambda rows: epochs.get_data(item=rows),
        labels=[plain_value(names[code][0]) for code in codes],
        codes=codes,
        metadata=epochs.metadata,
    )


def check_size(shape: tuple[int, ...], bytes_per_value: int) -> None:
    """Refuse an array, from its header alone, that could not be held."""
    needed = math.prod(int(size) for size in shape) * bytes_per_value
    available = psutil.virtual_memory().available
    if needed > min(available, LIMIT_GIB * 2**30):
        raise MegjaxError(
            f"Its header gives the shape {tuple(map(int, shape))}, which needs "
            f"{needed / 2**30:.1f} GiB. This machine has {available / 2**30:.1f} GiB free, and "
            f"the limit for one recording is {LIMIT_GIB} GiB. Unless it is damaged, split it."
        )


@contextmanager
def naming(recording: str, action: str = "read") -> Iterator[None]:
    """Put the recording's name on any failure. Readers of damaged files raise all kinds."""
    try:
        yield
    except MegjaxError as error:
        raise MegjaxError(f"{recording}: {error}") from error
    except Exception as error:
        hint = " It may be truncated, damaged or of another format." if action == "read" else ""
        cause = str(error).rstrip(".") or type(error).__name__
        raise MegjaxError(f"Could not {action} {recording}: {cause}.{hint}") from error
