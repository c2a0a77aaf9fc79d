"""Users run optimised programs, which the other tests skip to save time."""

import pytest

from helpers import ROOT, finish, start


@pytest.mark.slow
def test_the_fast_paths_hold_with_xlas_optimiser_on(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    tests = ["training/test_step.py", "interpret/permutation/test_shortcuts.py"]
    chosen = "adamw_with_warm_up or each_member_of_an_ensemble"
    paths = [ROOT / "tests" / name for name in tests]
    assert " passed" in finish(start("-m", "pytest", "-q", "--all", "-k", chosen, *paths))
