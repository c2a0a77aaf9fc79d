"""The CPU's forms of layers beside plain ones, and which back end gets which."""

import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from helpers import assert_same_trees
from megjax.models import MODELS, Level, TimeAutoencoder, layers
from megjax.models.calling import abstract_init
from megjax.models.convolution import convolve, convolve_each
from megjax.models.factors import Convolution
from megjax.models.pooling import max_pool, sliding_max

NETWORKS = [
    *("lfcnn", "eegnet", "shallow", "cnn"),
    *(
        pytest.param(name, marks=pytest.mark.slow)
        for name in (
            *("varcnn", "timeconv", "seres", "resnet18", "googlenet", "asrcnet", "cnn2d"),
            *("deep4", "conformer", "time-autoencoder"),
        )
    ),
]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def with_gradients(function, n_inputs):
    return jax.jit(jax.value_and_grad(lambda *a: jnp.sin(function(*a)).sum(), range(n_inputs)))


def assert_same_with_gradients(ours, plain, *inputs):
    found, expected = (with_gradients(f, len(inputs))(*inputs) for f in (ours, plain))
    assert_same_trees(found, expected, 2e-3)


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.integers(1, 2),
    st.integers(1, 4),
    st.integers(1, 3),
    st.tuples(st.integers(0, 4), st.integers(0, 4)),
    st.integers(1, 3),
    st.integers(1, 3),
)
@example(1, 3, 1, (3, 3), 3, 4)  # By products.
@example(1, 2, 1, (1, 0), 1, 2)  # The same, padded at one end.
@example(1, 4, 1, (1, 2), 2, 3)  # By convolutions.
@example(2, 3, 2, (1, 1), 1, 2)  # Strided.
@example(2, 2, 3, (0, 0), 1, 2)  # The same, with inputs that no tap reads.
def test_a_convolution_is_a_sum_over_taps(n_axes, taps, stride, padding, dilation, n_inputs):
    reach = dilation * (taps - 1)
    padding = min(padding[0], reach), min(padding[1], reach)

    def plain(x, kernel):
        padded, total = jnp.pad(x, [(0, 0), *[padding] * n_axes, (0, 0)]), 0
        for tap in np.ndindex(kernel.shape[:-2]):
            read = [slice(i * dilation, i * dilation - reach or None, stride) for i in tap]
            total += padded[:, *read] @ kernel[tap]
        return total

    assert_same_with_gradients(
        lambda x, kernel: convolve(x, kernel, stride, padding, dilation),
        plain,
        normal(3, *(11, 10)[:n_axes], n_inputs),
        normal(*(taps,) * n_axes, n_inputs, 4, seed=1),
    )


@pytest.mark.parametrize("taps", [4, 11])
def test_a_depthwise_convolution_filters_each_feature_alone(taps):
    def plain(x, kernel):
        padded = jnp.pad(x, [(0, 0), (2, 1), (0, 0)])
        return sum(padded[:, i : i + 18 - taps] * kernel[i][None] for i in range(taps))

    inputs = normal(2, 14, 3), normal(taps, 1, 3, seed=1)
    assert_same_with_gradients(lambda x, kernel: convolve_each(x, kernel, (2, 1)), plain, *inputs)


@pytest.mark.parametrize(
    ("size", "stride", "padding", "ceil", "widths"),
    [
        (3, 1, 1, False, [(1, 1), (1, 1)]),
        (3, 2, 1, False, [(1, 1), (1, 1)]),
        (3, 2, 0, True, [(0, 0), (0, 1)]),
        (2, 2, 0, True, [(0, 1), (0, 0)]),
    ],
)
def test_a_sliding_maximum_is_xlas(size, stride, padding, ceil, widths):
    assert_same_with_gradients(
        lambda x: sliding_max(x, size, stride, padding, ceil),
        lambda x: nn.max_pool(x, (size, size), (stride, stride), widths),
        normal(2, 7, 6, 3),
    )


def test_max_pooling_is_xlas():
    assert_same_with_gradients(
        lambda x: max_pool(x, 3, 2), lambda x: nn.max_pool(x, (3, 2), (3, 2)), normal(2, 7, 6, 3)
    )


def lowered(function, platform, *inputs):
    return function.trace(*inputs).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_no_trick_for_the_cpu_reaches_an_accelerator(platform):
    def network(x, spatial, each, kernel):
        steps = convolve_each(layers.mix_sensors(x, spatial), each, (1, 1))
        steps = layers.in_slices(lambda rows: convolve(rows, kernel), steps, n_bytes=100)
        pooled = sliding_max(steps[..., None], 3, 2)
        return layers.narrow_product(pooled.reshape(2, -1), spatial[:3])

    step = with_gradients(network, 4)
    inputs = normal(2, 5, 9), normal(5, 4), normal(3, 1, 4), normal(3, 4, 4)
    on_cpu, elsewhere = (lowered(step, name, *inputs) for name in ("cpu", platform))
    for trick in ("optimization_barrier", "stablehlo.while"):
        assert trick in on_cpu
        assert trick not in elsewhere
    for plain in ("feature_group_count = 4", "select_and_scatter", "[f, 0, b]x[i, 0, o]"):
        assert plain in elsewhere
        assert plain not in on_cpu


@pytest.mark.parametrize("name", NETWORKS)
def test_every_convolution_has_the_cpus_fast_layout(name):
    """XLA does not rearrange the others inside a loop of steps, where they are far slower."""
    model = MODELS[name](2) if name in MODELS else TimeAutoencoder()
    x = normal(2, 3, 264)
    variables = abstract_init(model, x.shape[1:])[1]

    def loss(variables, x):
        rngs = {"dropout": jax.random.key(0)}
        return model.apply(variables, x, train=True, rngs=rngs, mutable=["batch_stats"])[0]

    text = lowered(with_gradients(loss, 2), "cpu", variables, x)
    layouts = set(re.findall(r"convolution\(.*dim_numbers = (.*?\]->\[.*?\])", text))
    assert layouts <= {"[b, 0, f]x[0, i, o]->[b, 0, f]", "[b, 0, 1, f]x[0, 1, i, o]->[b, 0, 1, f]"}
    assert bool(layouts) == ("stablehlo.convolution" in text)
    assert set(re.findall(r"_group_count = (\d+)", text)) <= {"1"}


@pytest.mark.parametrize(("taps", "length"), [(2, 8), (3, 11)])
def test_a_tpus_strided_form_of_a_level_is_the_product_of_its_patches(monkeypatch, taps, length):
    def merge(x, kernel):
        return Level(kernel, jnp.zeros(4)).merge(x)

    inputs = normal(2, length, 3), normal(taps, 3, 4, seed=1)
    texts = [lowered(jax.jit(merge), name, *inputs) for name in ("cpu", "cuda", "tpu")]
    assert ["convolution" in text for text in texts] == [False, False, True]
    expected = with_gradients(merge, 2)(*inputs)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, tpu, default: tpu(*given))
    assert_same_trees(with_gradients(lambda *given: merge(*given), 2)(*inputs), expected, 1e-4)


@pytest.mark.parametrize("kernel_shape", [(4, 3, 5), (2, 4, 3, 5)])
@pytest.mark.parametrize(("stride", "padding"), [(1, (0, 0)), (2, (1, 2)), (5, (0, 3))])
def test_a_tpu_filters_few_inputs_without_a_gather(monkeypatch, kernel_shape, stride, padding):
    def merge(x, kernel):
        return Convolution(kernel, jnp.zeros(5), stride=stride, padding=padding).merge(x)

    inputs = normal(2, 11, 3), normal(*kernel_shape, seed=1)
    texts = [lowered(jax.jit(merge), name, *inputs) for name in ("cpu", "tpu")]
    assert ["gather" in text for text in texts] == [True, False]
    expected = merge(*inputs)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, tpu, default: tpu(*given))
    np.testing.assert_allclose(merge(*inputs), expected, atol=1e-5)
