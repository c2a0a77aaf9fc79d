"""Chunks, budgets, scores, shuffles and the options of a map."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score

import megjax
from helpers import planted
from megjax import MegjaxError, MegjaxWarning
from megjax.interpret import permutation_importance
from megjax.interpret.permutation import arrays, engine
from plain_maps import GROUPS, LABELS, SUBJECT, losses, plain_loop, setting, shuffled_copy

pytestmark = pytest.mark.filterwarnings("ignore:The model scores at chance", "ignore:A WaveNet of")


@pytest.mark.slow
def test_chunks_and_the_memory_budget_change_nothing(monkeypatch):
    model, variables, x = setting("wavenet", 32)
    chosen, fit = [], engine.compile_within_budget
    monkeypatch.setattr(
        engine, "compile_within_budget", lambda *a: chosen.append(fit(*a)) or chosen[-1]
    )

    def measure(**options):
        return permutation_importance(
            model, variables, x, LABELS, subject=SUBJECT, window=5, n_permutations=11, **options
        )

    whole, small = measure(), measure(memory=1.5e-4)
    assert (chosen[0][1].permutations, chosen[-1][1].permutations) == (6, 1)
    np.testing.assert_allclose(
        [small.means, small.deviations], [whole.means, whole.deviations], atol=1e-5
    )
    coarse = measure(precision="bfloat16")
    np.testing.assert_allclose(coarse.values, whole.values, atol=0.05 * np.abs(whole.values).max())
    assert coarse.warnings == whole.warnings
    with pytest.raises(MegjaxError, match="Raise memory"):
        measure(memory=1e-7)


def first_samples(x):
    return x[:, :2, 0]


def test_each_trial_is_read_once_where_its_subject_fits_in_memory(monkeypatch):
    x = np.random.default_rng(0).standard_normal((96, 4, 64), np.float32)
    y, subject = first_samples(x).argmax(axis=1), np.arange(96) % 6
    reads = []
    monkeypatch.setattr(arrays, "check_finite", lambda *_, numbers: reads.append(numbers))

    def measure(n_held):
        reads.clear()
        memory = n_held * x[0].nbytes / engine._LOAD_SHARE / 2**30
        options = {"subject": subject, "over": "sensors", "n_permutations": 3, "memory": memory}
        return permutation_importance(first_samples, None, x, y, **options).means

    whole = measure(1000)
    assert [len(rows) for rows in reads] == [96]
    np.testing.assert_allclose(measure(37.5), whole, atol=1e-6)
    assert len(reads) > 2
    assert sorted(np.concatenate(reads)) == list(range(96))
    np.testing.assert_allclose(measure(8.5), whole, atol=1e-6)
    assert max(map(len, reads)) <= 8


def test_another_seed_or_a_slightly_larger_fold_compiles_nothing(compilations):
    x = np.random.default_rng(0).standard_normal((40, 1, 12), np.float32)
    with compilations("score_chunk", 1):
        for seed, count in enumerate([37, 40]):
            permutation_importance(Contrast(), {}, x[:count], np.arange(count) % 2, seed=seed)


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


@pytest.mark.slow
@pytest.mark.parametrize("over", ["time", "sensors", "frequency"])
def test_whitening_and_the_subject_layer_come_after_the_shuffle(tmp_path, store, over):
    model = megjax.models.LFCNN(2, 3, 2, components=4, subject_layer=4)
    config = {"train": {"epochs": 3}, "scale": {"whiten": True, "components": 5}}
    run = megjax.train(store, config, tmp_path / "run", model=model)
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
        losses(forward, examples.target),
        x,
        shuffled_copy(x, examples.subject, "within", over),
        over,
        *parts,
    )
    result = megjax.importance(run, over, shuffle="within", n_permutations=1, **request)
    assert result.values.item() == pytest.approx(expected.mean(), abs=1e-6)
    assert len(result.warnings) == result.at_chance


@pytest.mark.slow
@pytest.mark.parametrize(("shuffle", "fast"), [("trials", True), ("within", False)])
def test_the_embedding_is_shuffled_within_a_window(shuffle, fast):
    """The subject layer gives 3 components, and stays that of the trial's own subject."""
    model, variables, x = setting("wavenet", 16, subject_layer=3)
    joined = np.asarray(model.apply(variables, x, SUBJECT, method="embed"))
    other = joined.copy()
    other[:, 3:] = variables["params"]["embedding"][1 - SUBJECT][:, :, None]
    if shuffle == "within":
        other[:, 3:] = shuffled_copy(joined[:, 3:], SUBJECT, "within", "time")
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
    ).values.item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("over", ["time", "sensors_frequency"])
def test_all_kernels_come_from_one_pass(over):
    model, variables, x = setting("wavenet", 20, layers=3, subject_layer=3)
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
        result.kernel("layer 3: 7 to 0").values, expected.squeeze(), rtol=1e-4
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


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"over": "sensors", "window": 4}, "window"),
        ({"over": "sensors", "step": 4}, "step"),
        ({"over": "sensors", "windows": [(0, 4)]}, "windows"),
        ({"over": "sensors", "sfreq": 100}, "sfreq"),
        ({"over": "frequency", "tmin": -0.1}, "tmin"),
        ({"windows": [(0, 4)], "window": 4}, "window"),
    ],
)
def test_an_option_that_does_not_apply_is_pointed_out(options, name):
    x, y = planted(8)
    with pytest.warns(MegjaxWarning, match=f"^{name} has no meaning"):
        permutation_importance(first_samples, None, x, y, n_permutations=1, **options)


def test_options_that_kernels_have_no_use_for_are_pointed_out():
    model, variables, x = setting("wavenet", 8)
    options = {"subject": SUBJECT, "kernels": 1, "n_permutations": 1}
    plain = permutation_importance(model, variables, x, LABELS, **options)
    with pytest.warns(MegjaxWarning, match="score has no effect"):
        scored = permutation_importance(
            model, variables, x, LABELS, score="balanced_accuracy", **options
        )
    np.testing.assert_array_equal(scored.means, plain.means)
    with pytest.warns(MegjaxWarning, match="by is ignored"):
        plain.plot("subject")
    with pytest.warns(MegjaxWarning, match="correction is ignored"):
        plain.to_frame(correction="cluster")
