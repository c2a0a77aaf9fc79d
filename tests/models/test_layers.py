"""Each fast form beside a plain one."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from helpers import assert_same_trees
from megjax import MegjaxError, MegjaxWarning
from megjax.models import MODELS, TimeAutoencoder, WaveNet, eegnet, layers, randomness
from megjax.models.calling import abstract_init, initialize


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def dilated_wavenet(model, params, x, subject):
    """The published form, in NumPy."""
    params = jax.tree.map(np.asarray, params)
    x = x.swapaxes(1, 2)
    if model.embedding:
        x = np.concatenate(
            [x, np.repeat(params["embedding"][subject][:, None], x.shape[1], 1)], axis=2
        )
    hidden = x @ params["input"]["kernel"] + params["input"]["bias"]
    later = np.arcsinh if model.activation == "asinh" else np.positive
    inputs = []
    for i in range(model.layers):
        inputs.append(hidden)
        (early, late), bias = params[f"conv_{i}"]["kernel"], params[f"conv_{i}"]["bias"]
        activation = np.arcsinh if (i, model.activation) == (0, "asinh_first") else later
        hidden = activation(hidden[:, : -(2**i)] @ early + hidden[:, 2**i :] @ late + bias)
    hidden = hidden[:, :: 2**model.layers].reshape(len(x), -1)
    for i in range(len(model.dense) + 1):
        layer = params[f"dense_{i}"]
        hidden = (later(hidden) if i else hidden) @ layer["kernel"].reshape(
            hidden.shape[1], -1
        ) + layer["bias"]
    return hidden, inputs


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A WaveNet of")
@settings(max_examples=6)
@given(
    st.integers(1, 4),
    st.integers(16, 40),
    st.sampled_from([0, 3]),
    st.sampled_from(["asinh", "identity", "asinh_first"]),
)
def test_the_tree_is_the_dilated_wavenet(depth, n_times, embedding, activation):
    model = WaveNet(3, 2, embedding, depth, dense=(7,), activation=activation)
    x, subject = normal(4, 5, n_times), np.array([0, 1, 1, 0])
    variables = initialize(model, jax.random.key(0), x.shape[1:])
    expected, inputs = dilated_wavenet(model, variables["params"], x, subject)
    np.testing.assert_allclose(jax.jit(model.apply)(variables, x, subject), expected, atol=1e-5)

    joined = model.apply(variables, x, subject, method="embed")
    outputs = jax.jit(
        lambda v: model.kernel_outputs(v, joined, [np.array([[1, 4], [7, 0]])] * depth)
    )(variables)
    for i, (output, read) in enumerate(zip(outputs, inputs, strict=True)):
        early, late = variables["params"][f"conv_{i}"]["kernel"][:, 7, 0]
        np.testing.assert_allclose(
            output[:, :, 1], early * read[:, : -(2**i), 7] + late * read[:, 2**i :, 7], atol=1e-5
        )


def test_unseen_samples_and_wrong_subjects_are_not_silent():
    model, x = WaveNet(2, 2, 3, layers=3, dense=()), normal(3, 2, 19)
    with pytest.warns(MegjaxWarning, match="never sees the last 3"):
        variables = model.init(jax.random.key(0), x, np.zeros(3, int))
    logits = model.apply(variables, x[:, :, :16], np.array([1, 2, -2]))
    assert np.isnan(logits).any(axis=1).tolist() == [False, True, True]
    with pytest.raises(MegjaxError, match="one subject index a trial"):
        model.apply(variables, x[:, :, :16])


@pytest.mark.parametrize(
    ("model", "shape", "count"),
    [
        (WaveNet(118, 15, 10), (306, 256), 7_974_092),
        (WaveNet(118, layers=3), (306, 256), 22_469_702),
        (MODELS["lfcnn"](2), (204, 64), 8_866),
        (MODELS["varcnn"](2), (204, 64), 15_810),
        (MODELS["timeconv"](2), (204, 64), 856_738),
        (MODELS["seres"](2), (204, 64), 40_899),
        (MODELS["setra"](2), (204, 64), 19_474),
        (MODELS["resnet18"](2), (204, 64), 11_177_544),
        (MODELS["googlenet"](2), (204, 64), 5_601_960),
        (TimeAutoencoder(), (204, 64), 50_562),
    ],
    ids=lambda value: type(value).__name__,
)
def test_published_parameter_counts(model, shape, count):
    params = abstract_init(model, shape)[1]["params"]
    assert sum(leaf.size for leaf in jax.tree.leaves(params)) == count


def test_slices_change_no_value_and_no_gradient():
    def whole(x, offsets, weights):
        return jnp.sin(x @ weights) + offsets

    def sliced(x, offsets, weights):
        return layers.in_slices(partial(whole, weights=weights), x, offsets, n_bytes=100)

    inputs = normal(11, 3, 2), normal(11, 1), normal(2)
    found, expected = (
        jax.jit(jax.value_and_grad(lambda *a, f=f: jnp.sin(f(*a)).sum(), (0, 1, 2)))(*inputs)
        for f in (sliced, whole)
    )
    assert "scan" in str(jax.make_jaxpr(sliced)(*inputs))
    assert_same_trees(found, expected, 1e-5)


@pytest.mark.parametrize(("taps", "n_times"), [(1, 5), (8, 40), (64, 32), (9, 300)])
def test_eegnets_moments_are_those_of_the_filtered_trials(taps, n_times):
    x, filters = normal(4, 3, n_times).cumsum(axis=2) + 1, normal(taps, 2, seed=1)
    is_real = np.array([True, False, True, True])
    padded = np.pad(x[is_real], [(0, 0), (0, 0), ((taps - 1) // 2, taps // 2)])
    filtered = (sliding_window_view(padded, taps, axis=2) @ np.float64(filters)).reshape(-1, 2)
    mean, variance = jax.jit(eegnet._filtered_moments)(x, filters, is_real[:, None, None])
    np.testing.assert_allclose(mean, filtered.mean(axis=0), rtol=1e-4)
    np.testing.assert_allclose(variance, filtered.var(axis=0), rtol=1e-4)


class Dropping(nn.Module):
    @nn.compact
    def __call__(self, x):
        return [layers.dropout(self, x, 0.3, True) > 0 for _ in range(2)]


def test_dropout_draws_are_fair_independent_and_ignore_padding():
    def draw(seed, rows):
        return np.array(
            Dropping().apply({}, jnp.ones((rows, 512)), rngs={"dropout": jax.random.key(seed)})
        )

    (kept, next_layer), (next_step, _) = draw(0, 400), draw(1, 400)
    assert kept.mean() == pytest.approx(0.7, abs=0.004)
    for other in (next_layer, next_step, np.roll(kept, 1, 0), np.roll(kept, 1, 1)):
        assert abs(np.corrcoef(kept.ravel(), other.ravel())[0, 1]) < 0.01
    assert kept.mean(axis=0).std() == pytest.approx((0.21 / 400) ** 0.5, rel=0.15)
    np.testing.assert_array_equal(draw(0, 403)[0, :400], kept)


def test_asinh_and_its_slope_are_numpys():
    x = np.float32(np.geomspace(1e-9, 1e9, 500) * np.resize([1, -1], 500))
    values, slopes = jax.vmap(jax.value_and_grad(layers.asinh))(x)
    np.testing.assert_allclose(values, np.arcsinh(x), rtol=2e-7, atol=2e-7)
    np.testing.assert_allclose(slopes, 1 / np.hypot(x, 1), rtol=1e-6)


def test_initial_weights_have_their_distributions():
    key, shape = jax.random.key(0), (3, 3, 50, 100)
    expected = [
        (randomness.uniform(25), scipy.stats.uniform(-0.2, 0.4)),
        (randomness.normal(None), scipy.stats.norm(0, (2 / 900) ** 0.5)),
    ]
    for init, distribution in expected:
        assert scipy.stats.kstest(np.ravel(init(key, shape)), distribution.cdf).pvalue > 0.01
