"""Every shortcut, and recomputing, beside a plain loop."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from megjax.interpret.permutation import engine, shortcuts
from megjax.interpret.permutation.parts import Parts, recompute
from megjax.models import MODELS, Factors, Level
from megjax.models.ensemble import Ensemble
from megjax.models.factors import Convolution, MeanPool, identity
from plain_maps import assert_equals_plain_loop, random_variables, setting

pytestmark = pytest.mark.filterwarnings(
    "ignore:The model scores at chance", "ignore:A WaveNet of", "error:.*recomputed in full"
)

WINDOWS = [(0, 37), (3, 20), (4, 21), (5, 7), (0, 1), (36, 37)]
BANDS = [(0, 9), (18, 19), (0, 1)]
SPANS = {"time": WINDOWS, "sensors": None, "frequency": BANDS}
SPANS |= {"sensors_time": WINDOWS[1:4], "sensors_frequency": BANDS[:2]}
WITH_SHORTCUTS = [name for name, model in MODELS.items() if hasattr(model, "factorize")]


@pytest.fixture
def taken(monkeypatch):
    """Gets an entry for each shortcut that is traced."""
    calls, shortcut = [], shortcuts.shortcut
    monkeypatch.setattr(shortcuts, "shortcut", lambda *a, **k: calls.append(1) or shortcut(*a, **k))
    engine._compile.cache_clear()
    return calls


def cases():
    """Each model along each axis, with the other options in rotation."""
    quick = [("lfcnn", "time"), ("lfcnn", "sensors"), ("linear", "sensors_frequency")]
    for i, name in enumerate(WITH_SHORTCUTS):
        for j, over in enumerate(SPANS):
            if (
                name in ("seres", "setra", "conformer", "deep4", "varcnn", "riemann", "two-path")
                and (i + j) % 3
            ):
                continue  # Other models have the same kinds of layers.
            subject_layer = 0 if hasattr(MODELS[name], "solve") else 3 * ((i + j) % 2)
            options = subject_layer, ("trials", "within")[(i + j) % 3 == 0], (i + j) % 4 == 1
            yield pytest.param(
                name, over, *options, marks=[] if (name, over) in quick else pytest.mark.slow
            )


@pytest.mark.parametrize(("name", "over", "subject_layer", "shuffle", "inverse"), list(cases()))
def test_a_models_shortcut_equals_a_plain_loop(taken, name, over, subject_layer, shuffle, inverse):
    model, variables, x = setting(name, 37, subject_layer=subject_layer)
    assert_equals_plain_loop(model, variables, x, over, SPANS[over], shuffle, inverse)
    assert taken


@pytest.mark.parametrize("over", SPANS)
def test_recomputing_equals_a_plain_loop(taken, over):
    model, variables, x = setting("linear", 37, subject_layer=3)
    shuffle = "within" if "_" in over else "trials"
    assert_equals_plain_loop(model, variables, x, over, SPANS[over], shuffle, "time" in over, False)
    assert not taken


layers = st.tuples(
    st.sampled_from([Level, Convolution, MeanPool]),
    st.sampled_from([1, 2, 3, 10]),
    st.integers(1, 3),
    st.tuples(st.integers(0, 3), st.integers(0, 3)),
    st.sampled_from([identity, jnp.tanh]),
)
spans = st.tuples(st.integers(0, 12), st.integers(1, 8)).map(lambda s: (s[0], sum(s)))


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.lists(layers, min_size=1, max_size=4),
    st.lists(spans, min_size=1, max_size=6),
    st.sampled_from([None, ((0, 2), (1,)), ((0, 1, 2, 3),)]),
    st.sampled_from(["time", "time", "frequency"]),
    st.booleans(),
)
def test_any_stack_of_local_layers_has_exact_shortcuts(stack, spans, groups, domain, is_per_trial):
    rng = np.random.default_rng(0)
    base, other = rng.standard_normal((2, 3, 4, 40), np.float32)
    levels, shape = [], (3, 40, 4)
    for kind, taps, stride, padding, activation in stack:
        taps, each = min(taps, shape[1]), (3,) * (is_per_trial and not levels)
        weights = (jnp.float32(rng.normal(0, 0.4, s)) for s in [(*each, taps, shape[2], 3), 3])
        if kind is MeanPool and levels:
            levels.append(MeanPool(taps, stride, activation))
        elif kind is Level:
            levels.append(Level(*weights, activation))
        else:
            levels.append(Convolution(*weights, activation, stride, padding))
        shape = jax.eval_shape(levels[-1].merge, jnp.zeros(shape)).shape
    factors, parts = (
        Factors(levels, lambda x: x.reshape(len(x), -1)),
        Parts(groups, tuple(spans), domain),
    )

    @jax.jit
    def both(base, other):
        fast = shortcuts.shortcut(factors, base, jnp.zeros((3, 0)), parts, 2)
        plain = recompute(lambda x: factors.logits(x.swapaxes(1, 2)), base, parts, 1)
        return fast(other), plain(other)

    np.testing.assert_allclose(*both(base, other), atol=1e-4)


class Power(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(3)(jnp.mean(x**2, axis=2))


@pytest.mark.slow
@pytest.mark.parametrize("over", ["time", "sensors", "frequency"])
def test_each_member_of_an_ensemble_takes_its_own_shortcut(taken, over):
    members = (
        MODELS["lda"](3, 2, individual=0.0 if over == "frequency" else 0.5),
        MODELS["riemann"](3, 2, kind="xdawn", filters=1),
        MODELS["riemann"](3, 2, kind="filter-bank", components=3, sfreq=100.0, shrinkage=0.3),
        MODELS["two-path"](3, 2, components=4, subject_layer=3, paths="evoked", sfreq=50.0),
        Power(),
    )
    model = Ensemble(members, tuple("abcde"))
    x = np.random.default_rng(0).standard_normal((7, 5, 37), np.float32)
    assert_equals_plain_loop(model, random_variables(model, (5, 37)), x, over, SPANS[over])
    assert len(taken) == 4
