"""The sliding decoder beside MNE's and scikit-learn's, and on planted effects."""

from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from mne.decoding import GeneralizingEstimator, SlidingEstimator, cross_val_multiscore
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.metrics import make_scorer
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import megjax
from helpers import ROOT, everything, make_epochs
from megjax import MegjaxError, MegjaxWarning
from megjax.studies import SlidingScores, sliding_decoder

FOLDS = StratifiedKFold(3, shuffle=True, random_state=0)
LOGISTIC = make_pipeline(StandardScaler(), LogisticRegression(C=0.5, tol=1e-8))
LDA = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")


def mixed(labels, n_channels=6, n_times=4, seed=0, size=0.5):
    """Correlated channels of unequal size and offset, with an effect that changes over time."""
    rng = np.random.default_rng(seed)
    means = size * rng.normal(size=(labels.max() + 1, n_channels, n_times))
    sources = means[labels] + rng.normal(size=(len(labels), n_channels, n_times))
    mixing = np.eye(n_channels) + rng.normal(size=(n_channels, n_channels)) / n_channels**0.5
    return (mixing @ sources + 5) * rng.uniform(0.1, 10, (n_channels, 1))


def unequal(n_classes, n_trials=72):
    return np.minimum(np.arange(n_trials) % (n_classes + 1), n_classes - 1)


@pytest.mark.parametrize(
    ("model", "n_classes", "n_channels", "score", "scoring", "generalize"),
    [
        ("logistic", 2, 6, "roc_auc", "roc_auc", False),
        ("logistic", 2, 6, "accuracy", "accuracy", True),
        pytest.param("logistic", 3, 6, "accuracy", "accuracy", False, marks=pytest.mark.slow),
        pytest.param("logistic", 3, 6, "auc", "roc_auc_ovr", True, marks=pytest.mark.slow),
        ("lda", 2, 6, "balanced_accuracy", "balanced_accuracy", True),
        ("lda", 3, 90, "auc", "roc_auc_ovr", False),
    ],
)
def test_classifiers_agree_with_mne(
    store_of, model, n_classes, n_channels, score, scoring, generalize
):
    y = unequal(n_classes)
    store = store_of([mixed(y, n_channels, size=1.2 / n_channels**0.5)], y)
    options = {"C": 0.5} if model == "logistic" else {"model": "lda"}
    result = sliding_decoder(store, score=score, generalize=generalize, n_folds=3, **options)
    kind = GeneralizingEstimator if generalize else SlidingEstimator
    decoder = kind(LOGISTIC if model == "logistic" else LDA, scoring=scoring)
    expected = cross_val_multiscore(decoder, 1e6 * everything(store).astype(float), y, cv=FOLDS)
    np.testing.assert_allclose(result.scores[0], expected.mean(axis=0), atol=0.005)
    largest = 2 / (n_classes + 1)
    chance = {"accuracy": largest, "balanced_accuracy": 1 / n_classes}.get(score, 0.5)
    assert result.chance == pytest.approx(chance)
    assert list(result.to_frame())[-1] == score


@pytest.mark.parametrize(
    ("n_channels", "alpha", "score"),
    [(6, 30.0, "mae"), (6, None, "correlation"), (90, None, "r2")],
)
def test_ridge_agrees_with_mne_and_leaves_out_trials_without_a_target(
    store_of, n_channels, alpha, score
):
    y = unequal(6)
    x, rt = mixed(y, n_channels), 1e6 + y + np.random.default_rng(1).normal(size=len(y))
    rt[[3, 40]] = np.nan
    store, kept = store_of([x], y, rt=rt), np.isfinite(rt)
    with pytest.warns(MegjaxWarning, match="2 of 72 trials have no 'rt'"):
        result = sliding_decoder(store, target="rt", score=score, alpha=alpha, n_folds=3)
    assert (result.settings["n_without_target"], result.settings["n_trials"]) == (2, 70)

    ridge = RidgeCV(np.logspace(0, 6, 13)) if alpha is None else Ridge(alpha)
    scoring = {
        "r2": "r2",
        "mae": "neg_mean_absolute_error",
        "correlation": make_scorer(lambda a, b: np.corrcoef(a, b)[0, 1]),
    }[score]
    x, rt, sign = x[kept], rt[kept], -1 if score == "mae" else 1
    folds = list(FOLDS.split(x, np.zeros(len(x))))
    decoder = SlidingEstimator(make_pipeline(StandardScaler(), ridge), scoring=scoring)
    expected = cross_val_multiscore(decoder, x, rt, cv=folds).mean(axis=0)
    np.testing.assert_allclose(result.scores[0], sign * expected, atol=1e-3)
    if score != "correlation":
        chance = cross_val_score(DummyRegressor(), x[..., 0], rt, cv=folds, scoring=scoring)
        assert result.chance == pytest.approx(sign * chance.mean())
    best = (sign * result.scores[0]).argmax()
    assert result.peak_latency().time == result.times[best]


def test_without_a_seed_the_folds_are_consecutive(store_of):
    y = unequal(2)
    x = mixed(y)
    result = sliding_decoder(store_of([x], y), model="lda", n_folds=3, seed=None)
    expected = cross_val_multiscore(SlidingEstimator(LDA), x, y, cv=StratifiedKFold(3))
    np.testing.assert_allclose(result.scores[0], expected.mean(axis=0))


def test_windows_are_their_samples_side_by_side(store_of):
    y = unequal(2)
    x = mixed(y, n_times=8, size=0.2)
    options = {"model": "lda", "score": "auc", "n_folds": 3, "generalize": True, "patterns": True}
    result = sliding_decoder(store_of([x], y), window=0.04, step=0.02, **options)
    windows = sliding_window_view(x, 4, axis=2)[:, :, ::2].swapaxes(2, 3).reshape(len(x), 24, 3)
    expected = cross_val_multiscore(GeneralizingEstimator(LDA, "roc_auc"), windows, y, cv=FOLDS)
    np.testing.assert_allclose(result.scores[0], expected.mean(axis=0), atol=0.005)
    np.testing.assert_allclose(result.times, [0.015, 0.035, 0.055])
    np.testing.assert_allclose(result.to_evoked().times, result.times)


@pytest.mark.slow
def test_training_on_one_condition_and_testing_on_another_agrees_with_mne(store_of):
    y, block = unequal(2), np.repeat(["seen", "imagined"], 36)
    x = mixed(y)
    store, conditions = store_of([x], y, block=block), {"train": {"block": "seen"}}
    conditions["test"] = {"block": ["imagined"]}
    result = sliding_decoder(store, C=0.5, score="auc", generalize=True, **conditions)
    decoder = GeneralizingEstimator(LOGISTIC, "roc_auc").fit(x[:36], y[:36])
    np.testing.assert_allclose(result.scores[0], decoder.score(x[36:], y[36:]), atol=0.005)
    assert "tested on the trials with block 'imagined'" in result.methods()
    with pytest.warns(MegjaxWarning, match="n_folds has no effect"):
        sliding_decoder(store, C=0.5, n_folds=3, **conditions)


@pytest.mark.parametrize(
    "options",
    [{"test": {"block": "seen"}}, {"pseudo_trials": 4}],
    ids=["conditions that share trials", "pseudo-trials"],
)
def test_noise_is_not_decoded(store_of, options):
    """With more channels than trials, any test trial that had leaked would be classified."""
    y, x = np.arange(48) % 2, np.random.default_rng(0).normal(size=(48, 80, 60))
    store = store_of([x], y, block=np.repeat(["seen", "imagined"], 24))
    scores = sliding_decoder(store, model="lda", n_folds=3, **options).scores
    assert scores.mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
def test_pseudo_trials_raise_a_weak_effect(store_of):
    y = np.arange(240) % 2
    store = store_of([mixed(y, size=0.25)], y)
    single, averaged = (sliding_decoder(store, model="lda", pseudo_trials=n) for n in (1, 8))
    assert averaged.scores.mean() > single.scores.mean() + 0.15
    with pytest.warns(MegjaxWarning, match="90 of 240 trials fill no pseudo-trial"):
        assert sliding_decoder(store, model="lda", pseudo_trials=15).settings["n_trials"] == 150


@pytest.mark.slow
def test_patterns_show_the_signal_where_weights_do_not(store_of):
    """Channel 1 holds only the noise that channel 0 also has, so it gets weight but no pattern."""
    rng, y = np.random.default_rng(0), np.arange(300) % 2
    x = rng.normal(size=(300, 3, 2)) * [[0.1], [0.1], [1]]
    x[:, :2] += rng.normal(size=(300, 1, 2))
    x[:, 0] += 2 * y[:, None] - 1
    store = store_of([x], y)
    result = sliding_decoder(store, patterns=True, C=0.5)
    evoked = result.to_evoked()
    assert (evoked.ch_names, evoked.comment) == (store.info["ch_names"], "Pattern of c1")
    signal, *others = 1e6 * evoked.data
    np.testing.assert_allclose(signal, 1, atol=0.25)
    assert (np.abs(others) < signal / 5).all()
    np.testing.assert_allclose(result.to_evoked("c0", "s0").data, -evoked.data)

    x = x[..., 0]
    linear = mne.decoding.LinearModel(LogisticRegression(C=0.5)).fit(
        StandardScaler().fit_transform(x), y
    )
    expected = linear.patterns_ * x.std(axis=0)
    np.testing.assert_allclose(
        evoked.data[:, 0] / evoked.data[0, 0], expected / expected[0], atol=0.01
    )


@pytest.mark.parametrize("options", [{}, {"model": "lda"}, {"target": "level"}], ids=str)
@pytest.mark.slow
def test_flat_and_repeated_channels_in_tesla_do_no_harm(store_of, options):
    y = np.arange(60) % 2
    x = np.random.default_rng(0).normal(size=(60, 4, 3))
    x[:, 0, 2] += 10 * y
    x[:, 1], x[:, 2], x[:, :, 0] = 3.3, x[:, 0], 0.7
    scores = sliding_decoder(store_of([1e-8 * x], y, level=y), **options)
    assert scores.scores[0, 0] == pytest.approx(scores.chance, abs=1e-5)
    assert scores.scores[0, 2] > 0.9


@pytest.mark.parametrize(
    "options", [{"model": "lda"}, {"target": "rt", "score": "mae"}, {"target": "rt"}], ids=str
)
def test_a_decoder_that_ignores_its_input_is_exactly_at_chance(store_of, options):
    """The folds are unequal, and every subject would miss a wrong level by the same amount."""
    rng, y = np.random.default_rng(0), unequal(2, 23)
    x = rng.normal(size=(6, 23, 3, 2))
    x[..., 0] = 0
    result = sliding_decoder(store_of(x, y, rt=rng.normal(size=23)), n_folds=3, **options)
    np.testing.assert_allclose(result.scores[:, 0], result.chances, atol=1e-6)
    nudged = replace(result, scores=result.chances[:, None] + [1e-9, -1e-9])
    assert nudged.p_values("max").min() == 1


@pytest.mark.slow
def test_folds_by_recording_do_not_decode_the_recording(tmp_path):
    rng = np.random.default_rng(0)
    offsets = 1e-5 * rng.standard_normal((24, 1, 6, 1))
    recordings = [make_epochs(i, n_trials=8, size=0)[["left", "right"][i % 2]] for i in range(24)]
    for epochs, offset in zip(recordings, offsets, strict=True):
        epochs.crop(0, 0.03).get_data(copy=False)[:] += offset
    store = megjax.prepare({"01": recordings}, tmp_path / "store")
    with pytest.warns(MegjaxWarning, match="never varies within a recording"):
        leaky = sliding_decoder(store, n_folds=4)
    honest = sliding_decoder(store, n_folds=4, by="recording", n_permutations=39)
    assert honest.scores.mean() < leaky.scores.mean() - 0.1
    assert honest.p_values("max").min() > 0.05
    with pytest.warns(MegjaxWarning), pytest.raises(MegjaxError, match="shuffles whole recordings"):
        sliding_decoder(store, n_folds=4, n_permutations=9)


def test_each_subject_is_tested_alone_against_its_permutations(store):
    result = sliding_decoder(store, model="lda", step=0.04, generalize=True, n_permutations=24)
    is_planted = (result.times > 0.075) & (result.times < 0.155)
    for method in ("max", "cluster"):
        p = result.p_values(method, subject="02")
        np.testing.assert_allclose(p[np.ix_(is_planted, is_planted)], 1 / 25)
        p = result.p_values(method, subject="02", diagonal=True)
        np.testing.assert_array_equal(p < 0.05, is_planted)


def test_the_figure_shows_the_scores_and_the_test(store_of):
    y, x = np.arange(30) % 2, np.random.default_rng(0).normal(size=(7, 30, 3, 12))
    x[:, :, 0, 4:8] += 3 * y[:, None]
    result = sliding_decoder(store_of(x, y), model="lda", generalize=True, n_folds=3)
    figure, axes = plt.subplots(1, 2)
    assert result.plot(axes=axes, test="max") is figure
    lines = {line.get_label(): line for line in axes[0].lines}
    curve = lines["Mean, 95% interval over subjects"]
    np.testing.assert_allclose(curve.get_xydata().T, [result.times, result.diagonal.mean(axis=0)])
    assert list(lines["Largest class"].get_ydata()) == [0.5, 0.5]
    np.testing.assert_allclose(lines["Maximum statistic, p < 0.05"].get_xdata(), result.times[4:8])
    np.testing.assert_allclose(axes[1].collections[0].get_array(), result.scores.mean(axis=0))
    with pytest.raises(MegjaxError, match="from 1 to 2 matplotlib Axes"):
        result.plot(axes=figure)


@pytest.mark.parametrize("options", [{}, {"patterns": True, "n_permutations": 2}], ids=str)
def test_a_result_is_the_same_after_saving(tmp_path, store, options):
    result = sliding_decoder(store, model="lda", step=0.04, **options)
    result.save(tmp_path / "result.npz")
    loaded = SlidingScores.load(tmp_path / "result.npz")
    assert loaded.summary().equals(result.summary())
    assert loaded.caption() == result.caption()
    if options:
        np.testing.assert_array_equal(loaded.null, result.null)
        np.testing.assert_array_equal(loaded.to_evoked().data, result.to_evoked().data)


def test_a_result_of_the_first_release_loads_and_is_reproduced():
    saved = SlidingScores.load(ROOT / "tests/fixtures/sliding-format-1.npz")
    again = sliding_decoder(ROOT / "tests/fixtures/format-1/store.zarr", score="roc_auc", n_folds=2)
    np.testing.assert_allclose(again.scores, saved.scores)
    assert (saved.score, saved.chance) == ("roc_auc", 0.5)
    np.testing.assert_allclose(saved.summary(), again.summary())
    np.testing.assert_allclose(saved.plot().axes[0].lines[0].get_ydata(), again.scores.mean(axis=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "r2"}, "is for regression"),
        ({"target": "rt", "score": "auc"}, "is for classification"),
        ({"target": "block"}, "must hold numbers"),
        ({"target": "age"}, "several values of 'age'"),
        ({"target": "rt", "pseudo_trials": 2}, "takes no target"),
        ({"target": "rt", "model": "lda"}, "continuous target"),
        ({"model": "lda", "C": 2}, "C is a setting of model='logistic'"),
        ({"C": 0}, "above 0"),
        ({"window": 5}, "window is in seconds"),
        ({"step": 0}, "step is in seconds"),
        ({"n_folds": 2.5}, "whole number"),
        ({"pseudo_trials": 9}, "a fold with only 3 of class"),
        ({"trials": [0, 0, 1]}, "none of them twice"),
        ({"trials": [999]}, "from 0 to 71"),
        ({"train": "seen"}, "names trials by column"),
        ({"train": {"block": "sen"}}, "Did you mean 'seen'"),
        ({"train": {"label": "c0"}}, "two classes or more to train on"),
        ({"train": {"label": ["c0", "c1"]}, "test": {"block": "seen"}}, "trials of class 'c2'"),
        ({"generalize": True, "n_permutations": 10**8}, "GiB"),
    ],
)
def test_bad_input_is_refused(store_of, options, message):
    y = unequal(3)
    store = store_of(
        [mixed(y)], y, block=np.tile(["seen"] * 4 + ["imagined"] * 4, 9), rt=y / 2, age=0 * y
    )
    with pytest.raises(MegjaxError, match=message):
        sliding_decoder(store, **options)
