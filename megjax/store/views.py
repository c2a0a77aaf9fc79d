"""Trials that stand in for a store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from megjax.store.layout import Layout
from megjax.store.reader import TrialSource


@dataclass(frozen=True)
class View:
    """Trials in memory, or a store seen through another order of channels."""

    layout: Layout
    trials: pd.DataFrame
    read: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, layout: Layout, trials: pd.DataFrame, values: np.ndarray) -> TrialSource:
        return cls(layout, trials, lambda rows: np.asarray(values[rows], np.float32))

    @classmethod
    def joined(cls, parts: Sequence[TrialSource]) -> TrialSource:
        """Several sources of one layout, one after another."""
        if len(parts) == 1:
            return parts[0]
        trials = pd.concat([part.trials for part in parts], ignore_index=True)
        values = np.concatenate([part.read(np.arange(len(part.trials))) for part in parts])
        return cls.of(parts[0].layout, trials, values)
