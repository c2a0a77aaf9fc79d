"""Scores of whole sets, for classes and for regression, beside scikit-learn's."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn import metrics

import megjax
from helpers import make_epochs, planted
from megjax import MegjaxError, importance, interpret
from megjax.interpret.permutation.pooling import pool
from plain_maps import plain_loop, shuffled_copy


def three_classes(x):
    return x[:, 3, 16:24].mean(axis=1)[:, None] * np.float32([[-1, 0, 1]]) + x[:, :3, 0]


@pytest.mark.parametrize("inverse", [False, True])
def test_the_fall_in_auc_is_scikit_learns(inverse):
    x, y = planted(60, size=1.0, n_classes=3)
    subject, spans = np.arange(60) % 2, [(0, 16), (14, 22)]

    def aucs(x):
        p = softmax(three_classes(x), axis=1)
        subsets = [slice(None), subject == 0, subject == 1]
        overall = [metrics.roc_auc_score(y[own], p[own], multi_class="ovr") for own in subsets]
        return np.array(overall + [metrics.roc_auc_score(y == k, p[:, k]) for k in range(3)])

    copies = [shuffled_copy(x, subject, "trials", "time", i) for i in range(2)]
    falls = [-plain_loop(aucs, x, other, "time", spans, None, inverse)[0].T for other in copies]
    options = {"windows": spans, "score": "auc", "n_permutations": 2, "inverse": inverse}
    result = interpret.permutation_importance(three_classes, None, x, y, subject=subject, **options)
    np.testing.assert_allclose(result.means, np.mean(falls, axis=0), atol=1e-6)
    np.testing.assert_allclose(result.deviations, np.std(falls, axis=0, ddof=1), atol=1e-6)
    np.testing.assert_allclose(result.effects, result.per_subject)
    assert result.plot().axes[0].get_ylabel() == ("Rise in AUC" if inverse else "Fall in AUC")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "r2"}, "Unknown score for classification 'r2'"),
        ({"score": "auc", "memory": 1e-5}, "keeps every trial's outputs"),
        ({"score": "auc", "y": np.zeros(60, int), "shuffle": "within"}, "undefined"),
    ],
)
def test_a_score_that_cannot_be_computed_is_refused(options, message):
    x, y = planted(60, n_classes=3)
    with pytest.raises(MegjaxError, match=message):
        interpret.permutation_importance(three_classes, None, x, **{"y": y} | options)


@pytest.fixture(scope="module")
def regression(tmp_path_factory):
    """A reaction time in ms that follows Oz from 0.08 to 0.15 s, and an age for each subject."""
    folder, subjects = tmp_path_factory.mktemp("regression"), {}
    for i in range(3):
        epochs = make_epochs(seed=i)
        rt = 500 + 1e8 * epochs.get_data("Oz")[:, 0, 16:24].mean(axis=1)
        epochs.metadata = pd.DataFrame({"rt": rt, "age": 20.0 + 10 * i})
        subjects[f"0{i}"] = epochs
    store = megjax.prepare(subjects, folder / "store")
    config = {"model": {"name": "lda"}, "train": {"task": "regression", "target": "rt"}}
    return store, megjax.train(store, config | {"split": {"test": 0.3}}, folder / "run")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("score", "loss"),
    [
        (None, lambda *given: -metrics.r2_score(*given)),
        ("correlation", lambda *given: -np.corrcoef(*given)[0, 1]),
        ("mae", metrics.mean_absolute_error),
    ],
)
def test_a_map_of_regression_is_in_the_targets_units(regression, score, loss):
    store, run = regression
    examples = run.examples(store, run.split["test"])
    rt, subject = store.trials["rt"].to_numpy()[examples.rows], examples.subject
    x = np.asarray(examples.scaler.standardize(store.read(examples.rows), examples.scaler_row))

    def losses(x):
        predicted = run.objective.in_units(np.asarray(run.model.apply(run.variables, x, subject)))
        subsets = [slice(None), *(subject == i for i in range(3))]
        return np.array([loss(rt[own], predicted[own, 0]) for own in subsets])

    other = shuffled_copy(x, subject, "trials", "sensors")
    expected = plain_loop(losses, x, other, "sensors", None, [[i] for i in range(6)])[:, 0].T
    result = importance(run, "sensors", score=score, n_permutations=1)
    np.testing.assert_allclose(result.means, expected, atol=1e-4 * expected.max())
    assert (result.peak, result.at_chance, result.warnings) == ({"channel": "Oz"}, False, [])
    assert result.to_frame()["p"][3] == 1 / 8
    np.testing.assert_allclose(pool([result, result]).values, result.values)


@pytest.mark.slow
def test_patterns_and_attribution_of_regression_find_the_planted_effect(tmp_path, regression):
    _, run = regression
    patterns, gradients = interpret.activation_patterns(run), interpret.attribution(run)
    assert (patterns.names, gradients.classes) == (["target rt"], ["rt"])
    assert patterns.to_evoked().get_peak()[0] == gradients.peak["channel"] == "Oz"
    assert patterns.relevance[0] > 0.8
    with pytest.raises(MegjaxError, match="Unknown score for regression 'auc'"):
        importance(run, score="auc")
    megjax.write_report(run, tmp_path / "report.html")
    assert "mean integrated gradients" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_target_that_is_constant_in_each_subject_gets_no_test(tmp_path, regression):
    config = {"model": {"name": "lda"}, "train": {"task": "regression", "target": "age"}}
    run = megjax.train(regression[0], config, tmp_path / "run")
    result = importance(run, window=0.1, step=0.1, shuffle="within", n_permutations=2)
    assert np.isfinite(result.values).all()
    assert np.isnan(result.per_subject).all()
    assert "p" not in result.to_frame()
    assert "one target value" in result.warnings[0]
    np.testing.assert_allclose(result.plot().axes[0].lines[-1].get_ydata(), result.values)
