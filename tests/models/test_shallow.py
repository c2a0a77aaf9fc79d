"""The folded filters of `shallow`, `deep4` and `conformer`, and their lengths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from megjax.models import DeepConvNet, ShallowConvNet
from megjax.models.calling import abstract_init, output_shape
from megjax.models.pooling import sliding_mean
from megjax.models.shallow import fold_filters


def test_folded_filters_are_temporal_and_then_spatial_filters():
    normal = np.random.default_rng(0).standard_normal
    filters = {"kernel": normal((5, 1, 3)), "bias": normal(3)}
    spatial = {"kernel": normal((4, 3, 2)), "bias": normal(2)}
    windows = sliding_window_view(normal((4, 20)), 5, axis=1)
    filtered = windows @ filters["kernel"][:, 0] + filters["bias"]
    expected = np.einsum("ctf,cfo->to", filtered, spatial["kernel"]) + spatial["bias"]
    kernel, bias = map(np.asarray, fold_filters(filters, spatial))
    np.testing.assert_allclose(
        np.einsum("ctk,kco->to", windows, kernel) + bias, expected, atol=1e-4
    )


@pytest.mark.parametrize(("size", "stride"), [(7, 3), (2, 5), (20, 4)])
def test_a_sliding_mean_is_the_mean_of_each_window(size, stride):
    x = np.random.default_rng(0).standard_normal((2, 20, 3), np.float32)
    expected = sliding_window_view(x, size, axis=1)[:, ::stride].mean(axis=3)
    np.testing.assert_allclose(sliding_mean(x, size, stride), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "n_times", "taps", "n_steps"),
    [
        (ShallowConvNet(2), 1000, 25, 61),
        (ShallowConvNet(2, sfreq=500), 2000, 50, 61),
        (ShallowConvNet(2, sfreq=64), 64, 6, 11),
        (ShallowConvNet(2, sfreq=1000), 64, 32, 1),
        (DeepConvNet(2), 1000, 10, 7),
        (DeepConvNet(2), 441, 10, 1),
        (DeepConvNet(2), 440, 10, 19),
        (DeepConvNet(2), 64, 4, 1),
    ],
)
def test_lengths_follow_the_sampling_rate_and_the_trial(model, n_times, taps, n_steps):
    params = abstract_init(model, (3, n_times))[1]["params"]
    assert (len(params["filters"]["kernel"]), len(params["output"]["kernel"])) == (taps, n_steps)


@settings(max_examples=12)
@given(
    st.sampled_from([ShallowConvNet, DeepConvNet]),
    st.none() | st.integers(1, 30),
    st.none() | st.integers(1, 4),
    st.integers(0, 500),
)
def test_any_lengths_work_from_the_least_trial_up(build, kernel, pool, spare):
    model = build(2, kernel=kernel, pool=pool)
    assert output_shape(model, (3, model.min_times + spare)) == (2,)
