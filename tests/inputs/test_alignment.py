"""Robust scaling, damping and alignment, beside SciPy and their definitions."""

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from megjax.inputs.scaler_fitting import fit_scaler
from megjax.inputs.scaling import ScaleSettings
from megjax.store.layout import Layout
from megjax.store.views import View


def scaled(x, **settings):
    source = View.of(Layout.unprocessed(mne.create_info(8, 100.0), 0, 20), pd.DataFrame(), x)
    scaler = fit_scaler(ScaleSettings(per_subject=True, **settings), source, [np.arange(len(x))])
    return np.asarray(scaler(np.float32(x), np.zeros(len(x), int)), float)


def mixed(seed, rank=8):
    """Two sensor types, two orders of magnitude apart."""
    rng = np.random.default_rng(seed)
    mixing = rng.standard_normal((8, rank)) + np.eye(8, rank)
    return np.tile([1e-11, 1e-13], 4)[:, None] * mixing @ rng.standard_normal((32, rank, 20))


def covariance(x):
    return np.cov(np.hstack(x), bias=True)


def test_robust_scaling_is_scipys_and_ignores_an_artefact():
    x = mixed(0)
    x[3] *= 1e4
    values = np.hstack(x)
    deviation = scipy.stats.median_abs_deviation(values, axis=1, scale="normal")
    expected = (x - np.median(values, axis=1)[:, None]) / deviation[:, None]
    np.testing.assert_allclose(scaled(x, method="robust"), expected, rtol=1e-4, atol=1e-5)


def test_damping_shrinks_only_the_trials_that_are_too_large():
    x = mixed(0)
    x[3] *= 50
    before, after = scaled(x, method="robust"), scaled(x, method="robust", damp=2)
    sizes = np.sqrt(np.mean(before**2, axis=(1, 2)))
    before[3] *= 2 * np.median(sizes) / sizes[3]
    np.testing.assert_allclose(after, before, atol=1e-5)


@given(st.integers(0, 99), st.sampled_from([0.05, 0.5, 1.0]))
def test_alignment_is_the_inverse_root_of_the_shrunk_covariance(seed, shrinkage):
    x = mixed(seed)
    standard = scaled(x)
    shrunk = (1 - shrinkage) * covariance(standard) + shrinkage * np.eye(8)
    expected = np.linalg.inv(scipy.linalg.sqrtm(shrunk)) @ standard
    np.testing.assert_allclose(scaled(x, align=shrinkage), expected / expected.std(), atol=1e-4)


@given(st.integers(0, 99), st.integers(1, 5), st.sampled_from(["standard", "robust"]))
def test_at_any_rank_no_rounding_error_is_blown_up(seed, rank, method):
    x = mixed(seed, rank)
    x[:, 2] = 1e-12
    variances = np.linalg.eigvalsh(covariance(scaled(x, method=method, align=0)))[::-1]
    np.testing.assert_allclose(variances, [8 / rank] * rank + [0] * (8 - rank), atol=1e-2)


def test_alignment_cannot_go_with_pca():
    with pytest.raises(ValueError, match="cannot go with"):
        ScaleSettings.parse({"align": 0.1, "components": 3})
