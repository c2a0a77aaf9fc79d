"""Results in files and in notebooks."""

import made_up_results as made_up
import numpy as np
import pandas as pd
import pytest

from helpers import ROOT
from megjax import MegjaxError
from megjax.interpret import Importance, KernelSpectra


@pytest.mark.parametrize("version", [1, 2])
def test_saved_results_keep_their_values_and_their_banner(version):
    """These files were written once, and every later release must read them unchanged."""
    folder = ROOT / "tests" / "fixtures" / f"result-{version}"
    result = Importance.load(folder / "at-chance.npz")
    np.testing.assert_allclose(result.values, [0, 0.06617702, 0.06617702], atol=1e-8)
    assert result.at_chance
    assert "at chance" in result.plot().get_suptitle()

    kernels = Importance.load(folder / "kernels.npz")
    np.testing.assert_allclose(kernels.values[:, 0], [0.54859681, 0.70577973, 0.26221253])
    assert not kernels.at_chance
    assert kernels.layers == KernelSpectra.load(folder / "spectra.npz").layers == [1, 1, 2]


@pytest.mark.parametrize("name", made_up.RESULTS)
def test_the_ending_says_what_is_saved(tmp_path, name):
    result = made_up.RESULTS[name](4, 4)
    result.save(tmp_path / "x.csv")
    table, expected = pd.read_csv(tmp_path / "x.csv"), result.to_frame()
    numbers = expected.select_dtypes("number")
    assert list(table)[: expected.shape[1]] == list(expected)
    np.testing.assert_allclose(table[list(numbers)], numbers)
    with pytest.raises(MegjaxError, match="no tables"):
        type(result).load(tmp_path / "x.csv")
    for ending in ("png", "TSV", "fif", "mat"):
        with pytest.raises(MegjaxError, match=f"not .{ending.lower()}"):
            result.save(tmp_path / f"x.{ending}")
    assert [path.name for path in tmp_path.iterdir()] == ["x.csv"]

    html = result._repr_html_()
    assert 1 < html.count("<tr") < 16
    assert result.methods().endswith(".")


@pytest.mark.parametrize("name", ["x.npz", "x.csv", "x"])
def test_overwrite_replaces_only_a_result(tmp_path, name):
    first, second, path = made_up.sliding(2), made_up.sliding(3), tmp_path / name
    first.save(path)
    size = path.stat().st_size
    with pytest.raises(MegjaxError, match="overwrite=True"):
        second.save(path)
    second.save(path, overwrite=True)
    assert path.stat().st_size > size
    path.write_text("my,notes")
    with pytest.raises(MegjaxError, match="not a megjax"):
        first.save(path, overwrite=True)
    assert path.read_text() == "my,notes"
