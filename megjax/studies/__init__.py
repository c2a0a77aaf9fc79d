"""Protocols made of many runs, and the analyses that go with them."""

from megjax.studies.comparison import Comparison
from megjax.studies.results import Study, load_study
from megjax.studies.shift import DomainShift, domain_shift
from megjax.studies.sliding import SlidingScores, sliding_decoder

__all__ = [
    "Comparison",
    "DomainShift",
    "SlidingScores",
    "Study",
    "domain_shift",
    "load_study",
    "sliding_decoder",
]
