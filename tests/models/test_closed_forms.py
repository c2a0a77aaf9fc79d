"""Closed-form models, beside scikit-learn and pyRiemann."""

import jax
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge

from helpers import planted
from megjax import MegjaxError
from megjax.models import closed_form, ridge
from megjax.store.layout import Layout
from megjax.store.views import View
from megjax.training.config import Config
from megjax.training.fitting import fit
from megjax.training.spec import specify


def solved(x, y, subject=None, scale=None, train=None, **model):
    """A model that is fitted to all these trials, and the trials as it sees them."""
    subject = np.zeros(len(y), int) if subject is None else subject
    trials = pd.DataFrame({"subject": subject.astype(str), "session": "1", "label": y})
    layout = Layout.unprocessed(mne.create_info(x.shape[1], 100.0), 0, x.shape[2])
    config = Config.parse({"model": model, "scale": scale or {}, "train": train or {}})
    predictor = fit(specify(View.of(layout, trials, x), config, {"train": np.arange(len(y))}))
    return predictor, np.asarray(predictor.scaler(np.float32(x), subject), float)


def regression(predictor, x, subject=None):
    """The outputs before they are calibrated."""
    subject = np.zeros(len(x), int) if subject is None else subject
    logits = jax.jit(predictor.model.apply)(predictor.variables, np.float32(x), subject)
    constants = predictor.variables["constants"]
    return (np.asarray(logits) - constants["offset"]) / constants["gain"]


def ridge_on(features, y, penalty, weight=None):
    alpha = penalty * features.var(axis=0).sum()
    return Ridge(alpha).fit(features, np.eye(y.max() + 1)[y], weight)


def features_of(predictor, x):
    apply = jax.jit(
        lambda x: predictor.model.apply(predictor.variables, x, None, method="features")
    )
    return np.asarray(apply(np.float32(x)))


@pytest.mark.parametrize("smoothing", [0, 2])
def test_lda_is_scikit_learns_ridge_on_smoothed_trials(smoothing):
    x, y = planted(n_classes=3)
    y[:8] = 0
    options = {"penalty": 0.3, "smoothing": smoothing, "train": {"class_weights": {"0": 3}}}
    predictor, scaled = solved(x, y, name="lda", **options)
    smoothed = scipy.ndimage.gaussian_filter1d(
        scaled, smoothing or 1e-3, mode="constant", truncate=8
    )
    flat = smoothed.reshape(len(x), -1)
    expected = ridge_on(flat, y, 0.3, np.where(y == 0, 3, 1)).predict(flat)
    np.testing.assert_allclose(regression(predictor, scaled), expected, atol=2e-4)


def test_for_two_classes_lda_points_where_shrinkage_lda_does():
    x, y = planted()
    predictor, scaled = solved(x, y, name="lda", penalty=0.5, smoothing=0)
    flat = scaled.reshape(len(x), -1)
    within = np.mean([flat[y == k].var(axis=0).mean() for k in (0, 1)])
    ratio = 0.5 * flat.var(axis=0).sum() / len(x) / within
    theirs = LinearDiscriminantAnalysis("lsqr", ratio / (1 + ratio)).fit(flat, y).coef_[0]
    assert (
        np.corrcoef(np.diff(predictor.variables["params"]["kernel"])[:, 0], theirs)[0, 1] > 0.9999
    )


@given(st.sampled_from([0, 0.4, 1]), st.sampled_from([0.01, 1, 30]), st.integers(0, 99))
def test_held_out_outputs_are_those_of_refitting_without_the_trials(individual, penalty, seed):
    """A shared copy of the features beside one for each subject is the same model."""
    rng = np.random.default_rng(seed)
    features, subject = rng.standard_normal((14, 5)), np.arange(14) % 3
    targets = ridge.Targets(rng.standard_normal((14, 2)), subject, rng.uniform(0.5, 2, 14))
    own = [features * (subject == index)[:, None] * individual**0.5 for index in range(3)]
    wide = np.hstack([features * (1 - individual) ** 0.5, *own])

    def without(tested):
        kept = targets.at(~tested)
        return Ridge(penalty).fit(wide[~tested], kept.values, kept.weight).predict(wide[tested])

    arguments, fold = (features @ features.T, targets, individual, [penalty]), np.arange(14) < 4
    expected = np.vstack([without(mask) for mask in np.eye(14, dtype=bool)])
    np.testing.assert_allclose(ridge.held_out_outputs(*arguments)[0], expected, atol=1e-8)
    np.testing.assert_allclose(
        ridge.held_out_outputs(*arguments, fold)[0], without(fold), atol=1e-8
    )


def test_streaming_more_trials_than_are_held_gives_the_same_model(monkeypatch):
    (x, y), subject = planted(300, n_times=24), np.arange(300) % 3
    options = {"name": "lda", "individual": 0.5, "smoothing": 0, "train": {"data": "streamed"}}
    exact, scaled = solved(x, y, subject, penalty=2.0, **options)
    monkeypatch.setattr(closed_form, "_MOST_IN_SAMPLE", 200)
    monkeypatch.setattr(ridge, "_CHUNK_BYTES", 40_000)
    monkeypatch.setattr(ridge, "_CACHE_BYTES", 50_000)
    streamed, _ = solved(x, y, subject, penalty=2.0, **options)
    found, expected = (regression(one, scaled, subject) for one in (streamed, exact))
    np.testing.assert_allclose(found, expected, atol=5e-3)


@pytest.mark.parametrize(("flips", "expected"), [(False, (0, 0.5)), (True, (0.9,))])
def test_cross_validation_finds_whether_subjects_differ(flips, expected):
    (x, y), subject = planted(120, size=1.0), np.arange(120) % 2
    predictor, _ = solved(x, y ^ subject * flips, subject, name="lda")
    assert predictor.log.candidates[0]["choices"]["individual"] in expected


def tangent_space(covariances):
    tangent = pytest.importorskip("pyriemann.tangentspace")
    return tangent.TangentSpace({"mean": "euclid", "map": "riemann"}).fit_transform(covariances)


def test_plain_covariances_are_pyriemanns():
    estimation = pytest.importorskip("pyriemann.estimation")
    x, y = planted()
    x[y == 1, 2] *= 1.5
    predictor, scaled = solved(x, y, name="riemann", shrinkage=0.2, penalty=0.1)
    plain = estimation.Covariances("scm").transform(scaled)
    expected = tangent_space(estimation.Shrinkage(0.2).fit_transform(plain))
    np.testing.assert_allclose(features_of(predictor, scaled), expected, atol=2e-5)
    outputs = ridge_on(expected, y, 0.1).predict(expected)
    np.testing.assert_allclose(regression(predictor, scaled), outputs, atol=1e-4)


def test_the_filter_bank_is_that_of_band_passed_trials():
    x, y = planted(n_times=100)
    options = {"kind": "filter-bank", "bands": [[8, 24], [60, 70]], "bandwidth": 8, "shrinkage": 0}
    predictor, scaled = solved(x, y, name="riemann", **options)
    tapered = scipy.signal.detrend(scaled, type="constant") * scipy.signal.get_window(
        ("tukey", 0.2), 100
    )
    spectra, parts = np.fft.rfft(tapered), []
    for low in (8, 16):
        passed = np.fft.irfft(spectra * np.isin(np.arange(51), range(low, low + 8)))
        parts.append(tangent_space(np.array([np.cov(trial) for trial in passed])))
    np.testing.assert_allclose(features_of(predictor, scaled), np.hstack(parts), atol=1e-4)
    with pytest.raises(MegjaxError, match="None of model.bands"):
        solved(x, y, name="riemann", **options | {"bands": [[60, 70]]})


def test_xdawn_covariances_are_pyriemanns():
    """Filters are defined up to their sign and order, which leave distances as they are."""
    estimation = pytest.importorskip("pyriemann.estimation")
    x, y = planted()
    predictor, scaled = solved(x, y, name="riemann", kind="xdawn", shrinkage=0, filters=1)
    covariance = np.cov(np.hstack(scaled))
    shrunk = 0.9 * covariance + 0.1 * np.trace(covariance) / 6 * np.eye(6)
    expected = tangent_space(
        estimation.XdawnCovariances(1, baseline_cov=shrunk).fit_transform(scaled, y)
    )
    found = features_of(predictor, scaled)
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, rtol=5e-3, atol=5e-3)


def test_xdawn_is_not_made_confident_by_its_own_labels():
    x, y = planted(120, n_channels=40, size=0)
    predictor, _ = solved(x[:60], y[:60], name="riemann", kind="xdawn")
    logits = predictor.model.apply(predictor.variables, np.float32(x[60:]))
    assert np.abs(jax.nn.softmax(logits) - 0.5).mean() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [{"name": "lda"}, *({"name": "riemann", "kind": k} for k in ("plain", "filter-bank", "xdawn"))],
)
@pytest.mark.parametrize("align", [None, 0.0])
def test_306_channels_of_rank_70_in_tesla(model, align):
    sources, y = planted(240, n_channels=70, size=3)
    sources[y == 1, :10] *= 2
    rng = np.random.default_rng(0)
    x = np.tile([1e-11, 1e-11, 1e-13], 102)[:, None] * rng.standard_normal((306, 70)) @ sources
    predictor, _ = solved(x[:160], y[:160], scale={"align": align}, **model)
    scaled = predictor.scaler(np.float32(x[160:]), np.zeros(80, int))
    assert np.mean(regression(predictor, scaled).argmax(axis=1) == y[160:]) > 0.9
