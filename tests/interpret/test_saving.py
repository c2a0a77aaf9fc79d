"""These files were written once, and every later release must read them unchanged."""

import numpy as np
import pytest

from helpers import ROOT
from megjax.interpret import Importance, KernelSpectra


@pytest.mark.parametrize("version", [1, 2])
def test_saved_results_keep_their_values_and_their_banner(version):
    folder = ROOT / "tests" / "fixtures" / f"result-{version}"
    result = Importance.load(folder / "at-chance.npz")
    np.testing.assert_allclose(result.values, [0, 0.06617702, 0.06617702], atol=1e-8)
    assert result.at_chance
    assert "at chance" in result.plot().get_suptitle()

    kernels = Importance.load(folder / "kernels.npz")
    np.testing.assert_allclose(kernels.values[:, 0], [0.54859681, 0.70577973, 0.26221253])
    assert not kernels.at_chance
    assert kernels.layers == KernelSpectra.load(folder / "spectra.npz").layers == [1, 1, 2]
