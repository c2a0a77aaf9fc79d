import numpy as np
import pytest
import scipy.stats
import sklearn.metrics
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from megjax import MegjaxError, stats
from megjax.stats.metrics import score_logits


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_scores_agree_with_scikit_learn(rng, n_classes):
    labels = rng.binomial(n_classes - 1, 0.3, 300)
    logits = np.round(rng.normal(size=(300, n_classes)) + np.eye(n_classes)[labels])
    if n_classes > 2:  # Whether two probabilities tie would depend on their rounding.
        logits += rng.normal(0, 0.01, logits.shape)
    scores, predicted = score_logits(logits, labels), logits.argmax(axis=1)
    assert scores["balanced_accuracy"] == pytest.approx(
        sklearn.metrics.balanced_accuracy_score(labels, predicted)
    )
    assert scores["loss"] == pytest.approx(
        sklearn.metrics.log_loss(labels, softmax(logits, axis=1))
    )
    assert scores["confusion"] == sklearn.metrics.confusion_matrix(labels, predicted).tolist()
    assert scores["majority_rate"] == np.bincount(labels).max() / 300
    expected = (
        sklearn.metrics.roc_auc_score(labels, logits[:, 1] - logits[:, 0])
        if n_classes == 2
        else sklearn.metrics.roc_auc_score(labels, softmax(logits, axis=1), multi_class="ovr")
    )
    assert scores["auc"] == pytest.approx(expected)


@given(st.integers(1, 500), st.floats(0, 1), st.sampled_from([0.9, 0.95]))
def test_wilson_agrees_with_scipy(total, share, confidence):
    correct = round(share * total)
    expected = scipy.stats.binomtest(correct, total).proportion_ci(confidence, "wilson")
    np.testing.assert_allclose(
        stats.wilson_interval(correct, total, confidence), expected, atol=1e-12
    )


def test_t_interval_and_bootstrap_agree_with_scipy(rng):
    scores = rng.normal(0.6, 0.1, (3, 40)) + rng.exponential(0.2, (3, 40))
    np.testing.assert_allclose(
        stats.t_interval(scores), scipy.stats.ttest_1samp(scores, 0, axis=1).confidence_interval()
    )
    ours = stats.paired_bootstrap(scores, 60_000)
    for i, j in ((0, 1), (2, 0)):
        expected = scipy.stats.bootstrap(
            (scores[i] - scores[j],),
            np.mean,
            n_resamples=60_000,
            method="percentile",
            random_state=rng,
        )
        np.testing.assert_allclose(
            (ours.low[i, j], ours.high[i, j]), expected.confidence_interval, atol=2e-3
        )


def test_intervals_cover_the_truth(rng):
    def coverage(interval, truth):
        return np.mean((interval[0] <= truth) & (truth <= interval[1]))

    assert coverage(stats.wilson_interval(rng.binomial(74, 0.6, 4000), 74), 0.6) == pytest.approx(
        0.95, abs=0.02
    )
    assert coverage(stats.t_interval(rng.normal(size=(4000, 6))), 0) == pytest.approx(
        0.95, abs=0.015
    )
    ends = [
        np.array(stats.paired_bootstrap(rng.normal([[1], [0]], 1, (2, 60)), 1000, seed))[1:, 0, 1]
        for seed in range(500)
    ]
    assert coverage(np.transpose(ends), 1) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(
    ("test", "reference"), [("t", scipy.stats.ttest_rel), ("wilcoxon", scipy.stats.wilcoxon)]
)
def test_paired_tests_agree_with_scipy(rng, test, reference):
    scores = rng.normal([[0], [0.5], [1.5]], 1, (3, 15))
    raw = [reference(scores[i], scores[j]).pvalue for i, j in ((0, 1), (0, 2), (1, 2))]
    np.testing.assert_allclose(
        stats.paired_tests(scores, test)[np.triu_indices(3, 1)], stats.holm(raw), rtol=1e-8
    )
    assert stats.paired_tests(scores[[0, 0]], test)[0, 1] == 1


def test_holm_by_hand():
    np.testing.assert_allclose(stats.holm([0.04, 0.01, 0.03, 0.6]), [0.09, 0.04, 0.09, 0.6])


def test_chance_test_agrees_with_fisher_and_is_never_zero(rng):
    labels = rng.random(80) < 0.7
    predicted = np.where(rng.random(80) < 0.2, labels, rng.random(80) < 0.7)
    expected = scipy.stats.fisher_exact(
        sklearn.metrics.confusion_matrix(labels, predicted), "greater"
    ).pvalue
    assert stats.chance_test(labels, predicted, n_permutations=20_000) == pytest.approx(
        expected, abs=0.01
    )
    assert stats.chance_test(labels, labels, n_permutations=99) == 0.01
    assert stats.chance_test(labels, np.ones(80, bool)) == 1
    assert stats.chance_test(labels, labels, groups=labels) == 1


def test_maximum_statistic_agrees_with_scipy(rng):
    effects = rng.normal([0, 0.5, 2, 0], 1, (8, 4))
    t = scipy.stats.ttest_1samp(effects, 0).statistic
    null = scipy.stats.permutation_test(
        (np.ones(8),),
        lambda signs: scipy.stats.ttest_1samp(signs[:, None] * effects, 0).statistic.max(),
        permutation_type="samples",
    ).null_distribution
    np.testing.assert_allclose(
        stats.sign_flip_test(effects), (null[:, None] >= t - 1e-9).mean(axis=0)
    )


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: stats.wilson_interval(5, 4),
        lambda: stats.wilson_interval(0.6, 10),
        lambda: stats.t_interval([1, 2], 95),
        lambda: stats.paired_bootstrap([[1, np.nan], [1, 2]]),
        lambda: stats.paired_bootstrap([1, 2, 3]),
        lambda: stats.holm([2]),
        lambda: stats.sign_flip_test([[1, 2]]),
    ],
)
def test_bad_input_is_refused(attempt):
    with pytest.raises(MegjaxError):
        attempt()


def test_wilcoxons_test_of_few_subjects_is_exact_with_ties_and_zeros():
    """Of the 8 ways to sign three equal differences, 2 are as extreme as these."""
    assert stats.paired_tests([[2, 2, 2, 1], [1, 1, 1, 1]], "wilcoxon")[0, 1] == pytest.approx(0.25)
