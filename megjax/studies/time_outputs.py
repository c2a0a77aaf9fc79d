"""The folder that a time-resolved command writes."""

from functools import partial
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from megjax import files
from megjax.plots.saving import in_every_format, write_figure
from megjax.studies.pairwise_scores import PairwiseScores
from megjax.studies.similarity import ModelCorrelation
from megjax.studies.sliding_scores import SlidingScores

# 118 classes give 26 million rows for 15 subjects, which no spreadsheet opens.
_MOST_SCORES_AS_TEXT = 2_000_000


def write_time_course(
    result: SlidingScores | PairwiseScores | ModelCorrelation, folder: Path, correction: Any
) -> pd.DataFrame:
    """Write a new folder with the result, its tables and its figure, and return its summary."""
    summary = result.summary(correction)
    with files.atomic(folder) as scratch:
        result.save(scratch / "result.npz")
        files.write_csv(scratch / "summary.csv", summary)
        if result.scores.size <= _MOST_SCORES_AS_TEXT:
            files.write_csv(scratch / "scores.csv", result.to_frame())
        write_figure(partial(result.plot, test=correction), *in_every_format(scratch, "figure"))
        if isinstance(result, SlidingScores) and result.patterns is not None:
            evokeds = [result.to_evoked(label) for label in result.classes] or [result.to_evoked()]
            mne.write_evokeds(scratch / "patterns-ave.fif", evokeds, verbose="error")
    return summary
