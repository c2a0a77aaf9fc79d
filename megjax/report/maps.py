"""The analyses that were kept with a run or a study."""

from typing import Any

import numpy as np

from megjax.interpret import Attribution, Embeddings, Importance, KernelSpectra, Patterns
from megjax.report.document import Document
from megjax.studies import DomainShift, ModelCorrelation, PairwiseScores, SlidingScores

_TITLES: dict[type, str] = {
    Attribution: "Attribution",
    Embeddings: "Subject embeddings",
    KernelSpectra: "Kernel spectra",
    Patterns: "Activation patterns",
    SlidingScores: "Linear baseline",
    PairwiseScores: "Pairwise decoding",
    ModelCorrelation: "Representational similarity",
    DomainShift: "Domain shift",
}
_MAIN = ("time", "sensors", "frequency")


def without_repeats(results: list[Any]) -> list[Any]:
    """A generalisation matrix is drawn beside its diagonal, which so needs no figure of its own."""
    sliding = [one for one in results if isinstance(one, SlidingScores)]
    kept: list[SlidingScores] = []
    for one in sorted(sliding, key=lambda one: -one.scores.ndim):
        if not any(_shows(other, one) for other in kept):
            kept.append(one)
    return [one for one in results if one not in sliding or one in kept]


def _shows(shown: SlidingScores, other: SlidingScores) -> bool:
    scores = shown.diagonal if other.scores.ndim == 2 else shown.scores
    is_alike = (shown.score, scores.shape) == (other.score, other.scores.shape)
    # A trial on the boundary between classes may fall either way in the two computations.
    return is_alike and bool(np.abs(scores - other.scores).mean() < 1e-4)


def main_maps(results: list[Any]) -> list[Any]:
    """Each model's latest map over time, sensors and frequency, or else the first analysis."""
    latest = {
        (_MAIN.index(one.over), one.settings.get("model", ""), one.settings.get("subset", "")): one
        for one in results
        if isinstance(one, Importance) and one.over in _MAIN and "kernel" not in one.axes
    }
    return [latest[key] for key in sorted(latest)] or results[:1]


def warnings_of(result: Any) -> list[str]:
    """Those of a study's map say which model they are about."""
    whose = _whose(result)
    return [f"{whose}: " * bool(whose) + text for text in getattr(result, "warnings", ())]


def _whose(result: Any) -> str:
    settings = result.settings if isinstance(result, Importance) else {}
    return ", ".join(filter(None, map(settings.get, ("model", "subset"))))


def add_result(page: Document, section: str, result: Any) -> None:
    page.figure(section, _title(result), result.plot, result.caption())


def _title(result: Any) -> str:
    if not isinstance(result, Importance):
        return _TITLES[type(result)]
    over = result.over.replace("_", " and ")
    whose = _whose(result)
    return f"{'Kernels over' if 'kernel' in result.axes else 'Over'} {over}" + f" ({whose})" * bool(
        whose
    )
