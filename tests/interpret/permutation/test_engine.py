"""Every path of the engine beside a plain loop of one forward pass a part."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import log_softmax
from sklearn.metrics import balanced_accuracy_score

import megjax
from helpers import planted
from megjax import MegjaxError
from megjax.interpret import engine, permutation_importance, shuffles
from megjax.interpret.permutation.parts import Parts
from megjax.interpret.permutation.program import Program
from megjax.models import MODELS, WaveNet
from megjax.models.calling import initialize

pytestmark = pytest.mark.filterwarnings("ignore:The model scores at chance", "ignore:A WaveNet of")

GROUPS = [[0, 3], [1], [1, 2, 4]]
SUBJECT = np.array([0, 1, 1, 0, 1, 0, 1])
LABELS = np.array([0, 1, 2, 2, 1, 1, 0])


def shuffled_copy(x, subject, shuffle, over, permutation=0):
    if shuffle == "trials":
        return x[shuffles.other_trials(subject, np.random.default_rng([0, permutation]))]
    axis = 2 if over == "sensors" else 1
    orders = shuffles.orders([0, permutation], np.arange(len(x)), x.shape[axis])
    return np.stack([trial.take(order, axis - 1) for trial, order in zip(x, orders, strict=True)])


def plain_loop(cost, x, other, over, spans, groups, inverse=False):
    """The change in `cost`, as (groups, spans, ...)."""
    base, other = (other, x) if inverse else (x, other)
    forward, back = (
        (np.fft.rfft, lambda z: np.fft.irfft(z, x.shape[2]))
        if "frequency" in over
        else (np.copy, np.copy)
    )

    def one(group, span):
        changed = forward(base)
        changed[:, group, slice(*span)] = forward(other)[:, group, slice(*span)]
        return cost(back(changed).astype("f4")) - cost(base)

    changes = [[one(g, s) for s in spans or [(0, None)]] for g in groups or [slice(None)]]
    return np.array(changes) * (-1 if inverse else 1)


def losses(forward, labels):
    return lambda x: (
        -log_softmax(np.asarray(forward(x), float), axis=1)[np.arange(len(labels)), labels]
    )


def setting(name, n_times, depth=2):
    fields = (
        {"layers": depth, "dense": (6,)}
        if name == "wavenet"
        else {"layers": 1}
        if name in ("seres", "setra")
        else {}
    )
    model = MODELS[name](3, 2, 2, **fields)
    x = 3 * np.random.default_rng(n_times).standard_normal((7, 5, n_times), np.float32)
    return model, initialize(model, jax.random.key(0), x.shape[1:]), x


spans_in_8 = st.lists(
    st.tuples(st.integers(0, 5), st.integers(1, 3)).map(lambda s: (s[0], sum(s))),
    min_size=1,
    max_size=5,
)


@settings(max_examples=8)
@given(
    st.sampled_from(["wavenet", "wavenet", "lfcnn", "linear"]),
    st.integers(16, 37),
    st.integers(1, 4),
    st.sampled_from(["time", "sensors", "frequency", "sensors_time", "sensors_frequency"]),
    spans_in_8,
    st.sampled_from(["trials", "within"]),
    st.booleans(),
)
@example("wavenet", 37, 2, "time", [(0, 37), (3, 20), (4, 21), (36, 37)], "trials", False)
@example("wavenet", 16, 3, "frequency", [(0, 9), (8, 9), (0, 1)], "within", True)
@example("wavenet", 20, 2, "sensors_time", [(0, 9), (5, 14)], "within", True)
@example("linear", 17, 1, "sensors_frequency", [(7, 9), (0, 2)], "trials", False)
@example("linear", 17, 1, "time", [(7, 9), (0, 12)], "trials", False)
@example("varcnn", 16, 1, "sensors_time", [(0, 5)], "trials", False)
@example("seres", 16, 1, "sensors", [], "within", False)
@example("setra", 16, 1, "frequency", [(2, 4)], "trials", False)
@example("eegnet", 32, 1, "time", [(2, 9), (9, 30)], "trials", False)
def test_all_paths_equal_a_plain_loop(name, n_times, depth, over, spans, shuffle, inverse):
    model, variables, x = setting(name, n_times, depth)
    spans, groups = None if over == "sensors" else spans, GROUPS if "sensors" in over else None
    forward = jax.jit(lambda x: model.apply(variables, x, SUBJECT))
    expected = plain_loop(
        losses(forward, LABELS),
        x,
        shuffled_copy(x, SUBJECT, shuffle, over),
        over,
        spans,
        groups,
        inverse,
    )
    options = {
        "over": over,
        "windows": spans,
        "groups": groups,
        "shuffle": shuffle,
        "inverse": inverse,
        "n_permutations": 1,
    }
    for fast in (True, False):
        result = permutation_importance(
            model, variables, x, LABELS, subject=SUBJECT, fast=fast, **options
        )
        rows = [slice(None), SUBJECT == 0, SUBJECT == 1, *(np.equal(LABELS, k) for k in range(3))]
        means = np.array([expected[:, :, own].mean(axis=2) for own in rows])
        np.testing.assert_allclose(result.means, means.reshape(result.means.shape), atol=1e-5)
        assert result.settings["accuracy"] == np.mean(np.array(forward(x)).argmax(axis=1) == LABELS)


def test_chunks_and_the_memory_budget_change_nothing(monkeypatch):
    model, variables, x = setting("wavenet", 32)
    chosen, fit_budget = [], engine._fit_budget
    monkeypatch.setattr(
        engine, "_fit_budget", lambda *a: chosen.append(fit_budget(*a)) or chosen[-1]
    )

    def measure(**options):
        return permutation_importance(
            model, variables, x, LABELS, subject=SUBJECT, window=5, n_permutations=3, **options
        )

    whole, small = measure(), measure(memory=1.5e-4)
    assert chosen[1][1] < chosen[0][1] == 7
    np.testing.assert_allclose(
        [small.means, small.deviations], [whole.means, whole.deviations], atol=1e-6
    )
    np.testing.assert_allclose(measure(precision="bfloat16").values, whole.values, atol=0.01)
    with pytest.raises(MegjaxError, match="Raise memory"):
        measure(memory=1e-7)


def test_scores_and_intervals_of_a_plain_function():
    x, y = planted(40, size=1.0, n_classes=3)
    y[:8] = 0

    def model(x):
        return x[:, 3, 16:24].mean(axis=1)[:, None] * jnp.array([[-1, 0, 1]]) + jnp.array(
            [[0, 0.5, 0]]
        )

    scorers = {
        "accuracy": lambda p: np.mean(p == y),
        "balanced_accuracy": lambda p: balanced_accuracy_score(y, p),
    }
    for score, scorer in scorers.items():
        result = permutation_importance(
            model, None, x, y, windows=[(0, 16), (14, 22)], score=score, n_permutations=5
        )
        copies = [shuffled_copy(x, 0 * y, "trials", "time", i) for i in range(5)]
        drops = [
            -plain_loop(
                lambda x, f=scorer: f(np.array(model(x)).argmax(1)),
                x,
                other,
                "time",
                [(14, 22)],
                None,
            ).item()
            for other in copies
        ]
        np.testing.assert_allclose(result.values, [0, np.mean(drops)], atol=1e-6)
        np.testing.assert_allclose(
            result.to_frame().loc[1, ["low", "high"]].tolist(),
            megjax.stats.t_interval(drops),
            atol=1e-6,
        )


@pytest.mark.parametrize("over", ["time", "sensors", "frequency"])
def test_whitening_comes_after_the_shuffle(tmp_path, store, over):
    run = megjax.train(
        store,
        "wavenet",
        tmp_path / "run",
        {"train.epochs": 3, "scale.whiten": True, "scale.components": 5},
    )
    examples = run.examples(store, run.split["validation"])
    x = np.asarray(run.scaler.standardize(store.read(examples.rows), examples.subject))
    forward = jax.jit(
        lambda x: run.model.apply(
            run.variables, run.scaler.project(x, examples.subject), examples.subject
        )
    )
    request = {
        "time": {"windows": [(0.08, 0.15)]},
        "sensors": {"groups": [["Oz", "Cz"]]},
        "frequency": {"bands": [(0, 7)]},
    }[over]
    parts = {
        "time": ([(16, 24)], None),
        "sensors": (None, [[1, 3]]),
        "frequency": ([(0, 3)], None),
    }[over]
    expected = plain_loop(
        losses(forward, examples.label),
        x,
        shuffled_copy(x, examples.subject, "within", over),
        over,
        *parts,
    )
    result = megjax.importance(run, over, shuffle="within", n_permutations=1, **request)
    assert result.values.item() == pytest.approx(expected.mean(), abs=1e-6)


@pytest.mark.parametrize("shuffle", ["trials", "within"])
@pytest.mark.parametrize("fast", [True, False])
def test_the_embedding_is_shuffled_within_a_window(shuffle, fast):
    model, variables, x = setting("wavenet", 16)
    joined = np.asarray(model.apply(variables, x, SUBJECT, method="embed"))
    other = np.array(model.apply(variables, x, 1 - SUBJECT, method="embed"))
    if shuffle == "within":
        other[:, 5:] = shuffled_copy(joined[:, 5:], SUBJECT, "within", "time")
    cost = losses(lambda z: model.apply(variables, z, method="decode"), LABELS)
    expected = plain_loop(cost, joined, other, "time", [(3, 9)], None).mean()
    options = {
        "over": "embedding",
        "windows": [(3, 9)],
        "shuffle": shuffle,
        "fast": fast,
        "n_permutations": 1,
    }
    assert permutation_importance(
        model, variables, x, LABELS, subject=SUBJECT, **options
    ).values.item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("over", ["time", "sensors_frequency"])
def test_all_kernels_come_from_one_pass(over):
    model, variables, x = setting("wavenet", 20, depth=3)
    kernels, spans, groups = (
        [[(0, 1), (5, 2)], [(3, 3)], [(7, 0)]],
        [(0, 4), (3, 9)],
        GROUPS if "sensors" in over else None,
    )
    result = permutation_importance(
        model,
        variables,
        x,
        LABELS,
        subject=SUBJECT,
        over=over,
        windows=spans,
        groups=groups,
        kernels=kernels,
        n_permutations=1,
    )
    assert result.axes["kernel"][1] == "layer 1: 5 to 2"

    @jax.jit
    def last_kernel(x):
        joined = model.apply(variables, x, SUBJECT, method="embed")
        return model.kernel_outputs(variables, joined, [np.array([[7, 0]])] * 3)[2][:, :, 0]

    changes = plain_loop(
        last_kernel, x, shuffled_copy(x, SUBJECT, "trials", over), over, spans, groups
    )
    expected = np.linalg.norm(changes, axis=3).mean(axis=2)
    np.testing.assert_allclose(
        result.kernel("layer 3: 7 to 0").values, expected.squeeze(), atol=1e-6
    )
    assert result.plot().axes


class Reversed(WaveNet):
    def __call__(self, x, subject=None, train=False):
        return super().__call__(x[:, :, ::-1], subject, train)


def test_fast_paths_are_chosen_only_where_they_are_exact():
    def path(model, **parts):
        return Program(model, Parts(**parts), "trials", "log_loss", False, "float32", True).path(32)

    assert path(WaveNet(2), spans=((0, 1),)) == "share_nodes"
    assert path(MODELS["lfcnn"](2), groups=((0,),)) == "update_first_level"
    assert (
        path(MODELS["cnn"](2), groups=((0,),)) == path(Reversed(2), spans=((0, 1),)) == "recompute"
    )


class Contrast(nn.Module):
    def __call__(self, x):
        return x[:, 0] @ np.float32(np.outer(np.repeat([1, -1], 6), [1, -1]))


def test_the_false_positive_rate_holds_on_null_data():
    """The data are smooth, so a shuffle changes the model's confidence in every subject alike."""
    rng, subject, smallest = np.random.default_rng(0), np.repeat(np.arange(7), 20), []
    for seed in range(100):
        x = rng.normal(size=(140, 1, 1)) + 0.3 * rng.normal(size=(140, 1, 12))
        options = {"subject": subject, "window": 3, "n_permutations": 1, "seed": seed}
        result = permutation_importance(Contrast(), {}, x, rng.integers(2, size=140), **options)
        naive = megjax.stats.sign_flip_test(result.per_subject)
        smallest.append([p.min() for p in (*map(result.p_values, ("max", "cluster")), naive)])
    by_maximum, by_cluster, by_naive = np.sum(np.array(smallest) <= 0.05, axis=0)
    assert max(by_maximum, by_cluster) <= 10  # The 99th percentile for a rate of 5%.
    assert by_naive > 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": LABELS - 1}, "y runs from -1"),
        ({"y": LABELS + 1}, "Expected from 0 to 2"),
        ({"subject": SUBJECT + 1}, "subject runs from 1 to 2"),
        ({"subject": None}, "one subject index"),
        ({"subject": np.eye(7, dtype=int)[0]}, "only one trial"),
        ({"window": 0}, "window must hold"),
        ({"window": 17}, "window must hold"),
        ({"windows": [(4, 4)]}, "is empty"),
        ({"over": "sensors", "groups": [[5]]}, "Unknown channel 5"),
        ({"n_permutation": 3}, "Did you mean 'n_permutations'"),
        ({"x": np.full((7, 5, 16), np.nan)}, "Trial 0 holds NaN"),
    ],
)
def test_bad_arguments_are_named(change, message):
    model, variables, x = setting("wavenet", 16)
    with pytest.raises(MegjaxError, match=message):
        permutation_importance(
            model, variables, **{"x": x, "y": LABELS, "subject": SUBJECT} | change
        )
