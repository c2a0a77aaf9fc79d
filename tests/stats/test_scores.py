"""Each score beside scikit-learn's, and its permutation test beside recomputing the score."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn import metrics

from megjax import MegjaxError
from megjax.stats import chance_test
from megjax.stats.metrics import score_logits
from megjax.stats.scores import SCORES


def reference(name, targets, outputs):
    if name == "auc":
        if outputs.shape[1] == 2:
            return metrics.roc_auc_score(targets, outputs[:, 1] - outputs[:, 0])
        return metrics.roc_auc_score(targets, softmax(outputs, axis=1), multi_class="ovr")
    if name == "correlation":
        return np.mean([np.corrcoef(a, b)[0, 1] for a, b in zip(targets.T, outputs.T, strict=True)])
    if name in ("r2", "mae"):
        return (metrics.r2_score if name == "r2" else metrics.mean_absolute_error)(targets, outputs)
    return getattr(metrics, f"{name}_score")(targets, outputs.argmax(axis=1))


def example(name, width, seed, size=1.0):
    """Targets, and the outputs of three seeds. Those for two classes have ties."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(3, 40, width))
    if SCORES[name].task == "regression":
        targets = rng.normal(5, 2, (40, width))
        return targets, 5 + size * (targets - 5) / 2 + noise
    targets = np.minimum(np.arange(40) % (width + 2), width - 1)
    outputs = size * np.eye(width)[targets] + noise
    return targets, outputs.round() if width == 2 else outputs


@given(st.sampled_from(list(SCORES)), st.integers(2, 4), st.integers(0, 99))
def test_a_score_agrees_with_scikit_learn_alone_and_in_a_stack(name, width, seed):
    targets, outputs = example(name, width, seed)
    expected = [reference(name, targets, one) for one in outputs]
    np.testing.assert_allclose(SCORES[name].of_outputs(targets, outputs), expected)
    np.testing.assert_allclose(SCORES[name].of_outputs(targets, outputs[0]), expected[0])


@pytest.mark.parametrize("name", SCORES)
def test_chance_is_the_score_of_a_model_that_ignores_its_input(name):
    score, (targets, _) = SCORES[name], example(name, 3, 0)
    training = targets[:25]
    constant = training.mean(axis=0) if score.task == "regression" else np.bincount(training)
    outputs = np.tile(constant, (40, 1)).astype(float)
    assert score.chance(targets, training) == pytest.approx(score.of_outputs(targets, outputs))


@pytest.mark.parametrize(("name", "width"), [*((name, 3) for name in SCORES), ("auc", 2)])
def test_the_permutation_test_equals_rescoring_every_shuffle_of_all_seeds(name, width):
    score = SCORES[name]
    targets, outputs = example(name, 1 if score.task == "regression" else width, 4, size=0.1)
    rng, groups = np.random.default_rng(7), np.arange(40) // 20
    orders = np.hstack(
        [rng.permuted(np.tile(own, (199, 1)), axis=1) for own in np.arange(40).reshape(2, 20)]
    )
    observed, *null = (
        score.sign * score.of_outputs(targets[order], outputs).mean()
        for order in [np.arange(40), *orders]
    )
    expected = (1 + np.sum(np.array(null) >= observed - 1e-12)) / 200
    assert 0.005 < expected < 1
    predicted = {"classes": outputs.argmax(axis=2), "logits": outputs, "values": outputs[..., 0]}
    found = chance_test(targets.ravel(), predicted[score.reads], groups, 199, 7, score=name)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("predicted", "score", "message"),
    [
        ([0, 1, 1, 0], "auc", r"shape \(4, 2\)"),
        ([0, 1, 1], "accuracy", r"shape \(4,\)"),
        ([0, 1, 1, np.nan], "mae", "finite numbers"),
        ([0, 1, 1, 0], "acuracy", "Did you mean 'accuracy'"),
    ],
)
def test_bad_predictions_are_refused(predicted, score, message):
    with pytest.raises(MegjaxError, match=message):
        chance_test([0, 1, 0, 1], predicted, score=score)


@given(st.integers(2, 4), st.integers(0, 99))
def test_a_runs_confusion_matrix_agrees_with_scikit_learn(width, seed):
    targets, outputs = example("accuracy", width, seed)
    expected = metrics.confusion_matrix(targets, outputs[0].argmax(axis=1))
    assert score_logits(outputs[0], targets)["confusion"] == expected.tolist()
