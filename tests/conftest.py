import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import mne
import pytest

matplotlib.use("Agg")
mne.set_log_level("ERROR")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings and reference outputs."""
    if "MEGJAX_SHARED" not in os.environ:
        pytest.skip("set MEGJAX_SHARED to the folder of real recordings and reference outputs")
    return Path(os.environ["MEGJAX_SHARED"])
