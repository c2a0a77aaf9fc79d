"""Pairs of classes beside scikit-learn and rsatoolbox, and on planted effects."""

import tracemalloc
from itertools import combinations

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.covariance import OAS, ShrunkCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import StratifiedKFold

import megjax
from megjax import MegjaxError
from megjax.stats import class_pairs
from megjax.studies import ModelCorrelation, PairwiseScores, pairwise, pairwise_decoder

FOLDS = StratifiedKFold(3, shuffle=True, random_state=0)
POINTS = np.array([[0, 0], [0, 1], [2, 0], [3, 3], [1, 4]])
MODEL = cdist(POINTS, POINTS)


def trials(labels, n_channels=8, n_times=6, seed=0, size=0.6):
    """Correlated noise. From sample 3 the classes lie at `POINTS`."""
    rng = np.random.default_rng(seed)
    sources = rng.normal(size=(len(labels), n_channels, n_times))
    sources[:, :2, 3:] += size * POINTS[labels, :, None]
    mixing = np.eye(n_channels) + rng.normal(size=(n_channels, n_channels)) / n_channels**0.5
    return (mixing @ sources + 50) * rng.uniform(0.01, 100, (n_channels, 1))


def plain_precision(x, y, shrinkage):
    residuals = x - np.array([x[y == label].mean(axis=0) for label in y])
    samples = residuals.swapaxes(1, 2).reshape(-1, x.shape[1])
    deviations = samples.std(axis=0)
    estimator = OAS() if shrinkage is None else ShrunkCovariance(shrinkage=shrinkage)
    precision = estimator.fit(samples / deviations).precision_ / np.outer(deviations, deviations)
    return precision * (len(y) - len(set(y))) / len(y)


@pytest.mark.parametrize(("n_times", "shrinkage"), [(4, 0.2), (1, None)])
def test_accuracies_agree_with_a_loop_over_scikit_learn(store_of, n_times, shrinkage):
    y = np.minimum(np.arange(80) % 5, 3)
    x = trials(y)[..., -n_times:]
    result = pairwise_decoder(store_of([1e-7 * x], y), n_folds=3, shrinkage=shrinkage)
    expected = np.zeros((n_times, 4, 4))
    for train, test in FOLDS.split(x, y):
        white = np.linalg.cholesky(plain_precision(x[train], y[train], shrinkage)).T @ x
        for pair in combinations(range(4), 2):
            fit, scored = (rows[np.isin(y[rows], pair)] for rows in (train, test))
            for t in range(n_times):
                lda = LinearDiscriminantAnalysis("lsqr", shrinkage=1.0, priors=[0.5, 0.5])
                guesses = lda.fit(white[fit, :, t], y[fit]).predict(white[scored, :, t])
                expected[t, *pair] += balanced_accuracy_score(y[scored], guesses) / 3
    expected = expected + expected.swapaxes(1, 2) + np.diag([np.nan] * 4)
    np.testing.assert_allclose(result.scores[0], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # Within rsatoolbox.
def test_distances_agree_with_rsatoolbox(store_of):
    rsatoolbox = pytest.importorskip("rsatoolbox")
    y = np.minimum(np.arange(80) % 5, 3)
    x = trials(y)
    result = pairwise_decoder(store_of([x], y), n_folds=3, shrinkage=0.2, score="mahalanobis")
    expected = np.zeros((6, 4, 4))
    for train, test in FOLDS.split(x, y):
        noise = plain_precision(x[train], y[train], 0.2)
        columns = {"label": y, "side": np.isin(np.arange(len(y)), test).astype(int)}
        for t in range(6):
            data = rsatoolbox.data.Dataset(x[..., t], obs_descriptors=columns)
            rdm = rsatoolbox.rdm.calc_rdm(data, "crossnobis", "label", noise, cv_descriptor="side")
            expected[t] += rdm.get_matrices()[0] / 3
    np.testing.assert_allclose(result.scores[0], expected, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"pseudo_trials": 3}, {"score": "mahalanobis"}], ids=str)
def test_noise_scores_at_chance_even_with_unequal_classes(store_of, options):
    y = np.repeat([0, 1, 2], [9, 18, 36])
    result = pairwise_decoder(store_of([trials(y, 60, 200, size=0)], y), n_folds=3, **options)
    pairs = result.scores[0].mean(axis=0)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(pairs, result.chance, atol=0.035)


def test_pseudo_trials_raise_the_accuracy_and_permutations_find_the_effect(store_of):
    y = np.arange(200) % 5
    store = store_of([trials(y, size=0.4)], y)
    single, averaged = (pairwise_decoder(store, pseudo_trials=n, n_permutations=24) for n in (1, 8))
    assert np.nanmean(averaged.scores[0, 3:]) > np.nanmean(single.scores[0, 3:]) + 0.1
    np.testing.assert_array_equal(single.p_values("max") < 0.05, np.arange(6) >= 3)


def test_flat_and_dependent_channels_do_no_harm(store_of):
    y = np.arange(60) % 5
    x = trials(y, size=5)
    x[:, 2], x[:, 3], x[..., 0] = 3.3, x[:, 0] - x[:, 1], 1.0
    scores = pairwise_decoder(store_of([1e-9 * x], y)).summary()["mean"]
    assert scores[0] == 0.5
    assert scores[3:].min() > 0.9


@pytest.mark.slow
def test_streamed_trials_give_the_same_in_memory_that_does_not_grow(monkeypatch, store_of):
    y = np.arange(1200) % 3
    store = store_of([trials(y, 32, 64)], y)
    expected = pairwise_decoder(store, pseudo_trials=2)
    monkeypatch.setattr(pairwise, "_MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(class_pairs, "_CHUNK_VALUES", 2**15)
    tracemalloc.start()
    streamed = pairwise_decoder(store, pseudo_trials=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_allclose(streamed.scores, expected.scores, atol=0.003)
    assert peak < 4 * 1200 * 32 * 64 / 5


@pytest.mark.slow
def test_real_meg_tells_tones_from_checkerboards_only_after_the_stimulus(tmp_path, shared):
    raw = mne.io.read_raw_fif(shared / "data" / "audvis-meg" / "sample_raw.fif")
    event_id = {"tone/left": 1, "tone/right": 2, "visual/left": 3, "visual/right": 4}
    epochs = mne.Epochs(raw, mne.find_events(raw), event_id, -0.1, 0.2, picks="meg", preload=True)
    result = pairwise_decoder(megjax.prepare(epochs, tmp_path / "store"), n_permutations=39)
    significant = result.times[result.p_values("max") < 0.05]
    assert 0.04 < significant.min() < 0.12
    matrix = result.scores[0, result.times > 0.07].mean(axis=0)
    assert matrix[:2, 2:].min() > matrix[0, 1]


@pytest.fixture
def rdms(store_of):
    y = np.arange(60) % 5
    return pairwise_decoder(store_of([trials(y, seed=seed, size=1) for seed in range(7)], y))


@pytest.mark.parametrize(("method", "theirs"), [("spearman", "spearman"), ("pearson", "corr")])
def test_correlations_and_the_noise_ceiling_agree_with_rsatoolbox(rdms, method, theirs):
    rsatoolbox = pytest.importorskip("rsatoolbox")
    result, pairs = rdms.correlate(MODEL, method), np.triu_indices(5, 1)
    for t in range(6):
        measured = rsatoolbox.rdm.RDMs(rdms.scores[:, t, *pairs].astype(float))
        expected = rsatoolbox.rdm.compare(measured, rsatoolbox.rdm.RDMs(MODEL[None]), theirs)
        np.testing.assert_allclose(result.scores[:, t], expected[:, 0], atol=1e-9)
        ceiling = rsatoolbox.inference.boot_noise_ceiling(measured, theirs)
        np.testing.assert_allclose(result.noise_ceiling[:, t], ceiling, atol=1e-9)


def test_the_planted_geometry_is_found_when_it_is_there(rdms):
    result = rdms.correlate(MODEL)
    np.testing.assert_array_equal(result.p_values("max") < 0.05, np.arange(6) >= 3)
    assert result.peak_latency().low >= 0.03
    table = pd.DataFrame(MODEL, rdms.classes, rdms.classes).iloc[::-1, [1, 0, 4, 2, 3]]
    np.testing.assert_array_equal(rdms.correlate(table).scores, result.scores)


def test_one_subjects_correlation_is_tested_by_shuffling_the_models_classes():
    points = np.random.default_rng(0).normal(size=(6, 12, 3))
    matrices = np.array([cdist(one, one) for one in points[[0, 1, 2, 5, 5, 5]]])
    rdms = PairwiseScores(["01"], np.arange(6), list(range(12)), matrices[None], "mahalanobis")
    result = rdms.correlate(matrices[-1])
    assert result.noise_ceiling is None
    for method in ("max", "cluster"):
        np.testing.assert_array_equal(result.p_values(method) < 0.01, np.arange(6) >= 3)


def test_tables_figures_and_files_hold_the_scores(tmp_path, rdms):
    rdms.save(tmp_path / "pairs.npz")
    loaded = PairwiseScores.load(tmp_path / "pairs.npz")
    table = loaded.to_frame().set_index(["subject", "time", "first", "second"])
    assert table.loc[("s2", 0.04, "c1", "c3"), "accuracy"] == rdms.scores[2, 4, 1, 3]
    curve, matrix = loaded.plot().axes[:2]
    mean = np.nanmean(rdms.scores, axis=(0, 2, 3))
    np.testing.assert_allclose(curve.lines[0].get_ydata(), mean, atol=1e-6)
    shown = matrix.images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(shown, rdms.scores[:, mean.argmax()].mean(axis=0))

    rdms.correlate(MODEL).save(tmp_path / "model.npz")
    result, ax = ModelCorrelation.load(tmp_path / "model.npz"), plt.subplots()[1]
    result.plot(axes=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.scores.mean(axis=0))
    (band,) = (area for area in ax.collections if area.get_label() == "Noise ceiling")
    assert set(band.get_paths()[0].vertices[:, 1]) == set(result.noise_ceiling.ravel())
    row = result.to_frame().set_index(["subject", "time"]).loc["s2", 0.04]
    assert row.tolist() == [result.scores[2, 4], *result.noise_ceiling[:, 4]]


def test_bad_input_is_refused(store_of, rdms):
    y = np.arange(30) % 3
    store = store_of([trials(y), trials(y, seed=1)], y)
    attempts = {
        "Did you mean 'mahalanobis'": lambda: pairwise_decoder(store, score="mahalanobi"),
        "shrinkage must be above 0": lambda: pairwise_decoder(store, shrinkage=0),
        "cannot change": lambda: pairwise_decoder(store, score="mahalanobis", pseudo_trials=2),
        "fewer than the 11 folds": lambda: pairwise_decoder(store, n_folds=11),
        "'s1' has no trials of class 'c2'": lambda: pairwise_decoder(
            store, trials=np.r_[y > -1, y < 2]
        ),
        "noise cannot be estimated": lambda: pairwise_decoder(store, trials=range(6), n_folds=2),
        "each of the 5 classes": lambda: rdms.correlate(MODEL[:4, :4]),
        "symmetric": lambda: rdms.correlate(np.triu(MODEL)),
        "the same value": lambda: rdms.correlate(1 - np.eye(5)),
        "for class 'c0'": lambda: rdms.correlate(pd.DataFrame(MODEL)),
        "give n_permutations": lambda: rdms.p_values(subject="s0"),
        "this is a curve": lambda: rdms.p_values(diagonal=True),
        "No time lies from 3": lambda: rdms.peak_latency(3),
    }
    for message, attempt in attempts.items():
        with pytest.raises(MegjaxError, match=message):
            attempt()
