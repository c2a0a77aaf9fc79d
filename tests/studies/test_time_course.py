"""Tests over time beside MNE's and SciPy's, and their false positives in null studies."""

from dataclasses import replace

import mne
import numpy as np
import pytest
import scipy.ndimage
import scipy.stats

from megjax.studies import SlidingScores, pairwise_decoder, sliding_decoder

N_STUDIES = 400
N_TIMES = 8


def scores_of(values, score="accuracy", **fields):
    subjects = [str(i) for i in range(len(values))]
    return SlidingScores(subjects, np.arange(values.shape[1]) / 100, values, score, 0.5, **fields)


@pytest.mark.parametrize("shape", [(30,), (9, 9)], ids=["curve", "matrix"])
def test_clusters_agree_with_mne_at_each_subjects_own_chance(shape):
    rng = np.random.default_rng(0)
    effects, chances = rng.normal(0.02, 0.05, (8, *shape)), rng.uniform(0.3, 0.7, 8)
    _, clusters, cluster_p, _ = mne.stats.permutation_cluster_1samp_test(effects, tail=1)
    expected = np.ones(shape)
    for cluster, p in zip(clusters, cluster_p, strict=True):
        expected[cluster] = p
    assert expected.min() < 0.5
    higher = scores_of((chances + effects.T).T, chances=chances)
    np.testing.assert_allclose(higher.p_values("cluster"), expected)
    lower = scores_of((chances - effects.T).T, "mae", chances=chances)
    np.testing.assert_allclose(lower.p_values("cluster"), expected)


def test_the_peaks_interval_agrees_with_scipy_and_covers_the_truth():
    rng, times = np.random.default_rng(0), np.arange(60) / 100

    def study():
        latencies = rng.normal(0.3, 0.06, (16, 1))
        return scores_of(np.exp(-(((times - latencies) / 0.12) ** 2)))

    result = study()
    expected = scipy.stats.bootstrap(
        (np.arange(16),),
        lambda subjects: times[result.scores[subjects].mean(axis=0).argmax()],
        method="percentile",
        random_state=0,
    )
    np.testing.assert_allclose(result.peak_latency()[1:], expected.confidence_interval)
    assert result.peak_latency(0.4, 0.5) == (0.4, 0.4, 0.4)
    peaks = [study().peak_latency(n_resamples=500) for _ in range(300)]
    assert np.mean([low <= 0.3 <= high for _, low, high in peaks]) == pytest.approx(0.95, abs=0.04)


def null_store(store_of, n_subjects, n_classes, n_studies=N_STUDIES, seed=0):
    """Noise that is smooth in time. Each block of `N_TIMES` samples is an independent study."""
    rng, y = np.random.default_rng(seed), np.arange(36) % n_classes
    noise = rng.normal(size=(n_subjects, len(y), 4, n_studies, N_TIMES))
    smooth = scipy.ndimage.gaussian_filter1d(noise, 1.0, mode="wrap")
    return store_of(smooth.reshape(*noise.shape[:3], -1), y, rt=rng.normal(size=len(y)))


def studies_in(result):
    for block in np.arange(len(result.times)).reshape(-1, N_TIMES):
        null = None if result.null is None else result.null[:, :, block]
        yield replace(result, times=result.times[block], scores=result.scores[:, block], null=null)


def assert_level(studies, **options):
    """Each test must reject within the 99.9% binomial range of its level."""
    p = np.array(
        [[one.p_values(m, **options).min() for m in ("cluster", "max")] for one in studies]
    )
    low, high = scipy.stats.binom.interval(0.999, len(p), 0.05)
    counts = (p <= 0.05 + 1e-9).sum(axis=0)
    print(f"False positives of cluster and max: {counts / len(p)}")
    assert ((low <= counts) & (counts <= high)).all(), counts / len(p)


@pytest.mark.slow
@pytest.mark.parametrize("n_subjects", [1, 10])
@pytest.mark.parametrize(
    "options",
    [{"score": "auc", "model": "lda"}, {"target": "rt", "score": "correlation", "alpha": 10}],
    ids=["lda", "ridge"],
)
def test_sliding_decoders_reject_null_studies_at_their_level(store_of, n_subjects, options):
    store, is_alone = null_store(store_of, n_subjects, 2), n_subjects == 1
    result = sliding_decoder(store, n_folds=3, n_permutations=19 * is_alone, **options)
    assert_level(studies_in(result), n_permutations=None if is_alone else 100)


@pytest.mark.slow
@pytest.mark.parametrize("n_subjects", [1, 10])
def test_pairs_and_their_correlation_reject_null_studies_at_their_level(store_of, n_subjects):
    store, is_alone = null_store(store_of, n_subjects, 6), n_subjects == 1
    flips = {"n_permutations": None if is_alone else 100}
    for score in ("accuracy", "mahalanobis"):
        rdms = pairwise_decoder(store, score=score, n_folds=3, n_permutations=39 * is_alone)
        assert_level(studies_in(rdms), **flips)
    places = np.random.default_rng(0).normal(size=6)
    model = np.abs(places[:, None] - places)
    assert_level(studies_in(rdms.correlate(model, n_permutations=99 * is_alone)), **flips)


@pytest.mark.slow
@pytest.mark.parametrize("n_subjects", [1, 10])
def test_generalisation_rejects_null_studies_at_its_level(store_of, n_subjects):
    studies, is_alone = [], n_subjects == 1
    for seed in range(10):
        part = null_store(store_of, n_subjects, 2, 20, seed)
        times = part.times
        result = sliding_decoder(part, generalize=True, n_folds=3, n_permutations=19 * is_alone)
        for block in np.arange(len(times)).reshape(-1, N_TIMES):
            square = (..., block[:, None], block)
            null = result.null[square] if is_alone else None
            studies.append(
                replace(result, times=times[block], scores=result.scores[square], null=null)
            )
    assert_level(studies, n_permutations=None if is_alone else 100)


@pytest.mark.slow
def test_r2_over_subjects_is_conservative(store_of):
    result = sliding_decoder(null_store(store_of, 10, 2, 200), target="rt", n_folds=3)
    p = [one.p_values("max").min() for one in studies_in(result)]
    assert np.mean(np.array(p) <= 0.05) < 0.05
