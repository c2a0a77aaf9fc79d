"""What the figures and the Methods of a study read from it."""

from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from megjax.studies.comparison import Comparison


class FinishedStudy(Protocol):
    """A `Study`, which imports its figures and so cannot be imported by them."""

    @property
    def path(self) -> Path: ...

    @property
    def header(self) -> dict[str, Any]: ...

    @property
    def score(self) -> str: ...

    @property
    def runs(self) -> pd.DataFrame: ...

    @property
    def outcomes(self) -> pd.DataFrame: ...

    @property
    def comparisons(self) -> dict[str, Comparison]: ...
