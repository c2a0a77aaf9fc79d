"""Scores, intervals and tests: arrays in, arrays out."""

from megjax.stats.chance import chance_test
from megjax.stats.intervals import paired_bootstrap, t_interval, wilson_interval
from megjax.stats.significance import holm, paired_tests, sign_flip_test

__all__ = [
    "chance_test",
    "holm",
    "paired_bootstrap",
    "paired_tests",
    "sign_flip_test",
    "t_interval",
    "wilson_interval",
]
