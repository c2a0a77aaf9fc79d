"""What every reader returns, and how its failures are reported."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, listing
from megjax.ingest.cells import plain_value


@dataclass(frozen=True)
class Epoched:
    """Trials that are already cut. Their values are read on demand, a block at a time.

    `codes` are second names for the `labels`, `states_tmin` is False where the file holds no times,
    and `rejected` are the rows that the file marks as bad.
    """

    info: mne.Info
    tmin: float
    n_times: int
    n_trials: int
    read: Callable[[np.ndarray], np.ndarray]
    labels: list[Any] | None = None
    codes: list[Any] | None = None
    metadata: pd.DataFrame | None = None
    states_tmin: bool = True
    rejected: tuple[int, ...] = ()


Opened = mne.io.BaseRaw | Epoched


def from_epochs(epochs: mne.BaseEpochs) -> Epoched:
    if not epochs.preload:
        # Until MNE has dropped bad epochs, their number is unknown.
        epochs = epochs.copy()
        epochs.drop_bad()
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


@contextmanager
def naming(recording: str, action: str = "read") -> Iterator[None]:
    """Put the recording's name on any failure. MNE's readers raise errors of all kinds."""
    try:
        yield
    except MegjaxError as error:
        raise MegjaxError(f"{recording}: {error}") from error
    except Exception as error:
        raise MegjaxError(f"Could not {action} {recording}: {explain(error)}") from error


def explain(error: Exception) -> str:
    """A library's error as a sentence, which calls the file damaged only where that is known."""
    cause = str(error).strip().rstrip(".") or type(error).__name__
    if isinstance(error, FileNotFoundError):
        return f"A file that belongs to it is missing. {cause}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Try jobs=1, or split the recording."
    if isinstance(error, EOFError | RuntimeWarning):
        return f"{cause}. It seems to be truncated or damaged."
    return f"{cause}."
