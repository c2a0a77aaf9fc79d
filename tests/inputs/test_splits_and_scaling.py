import mne
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import PCA
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from helpers import eeg_info
from megjax import MegjaxError
from megjax.inputs.features import BANDS, relative_band_power, summary_features
from megjax.inputs.scaler_fitting import fit_scaler
from megjax.inputs.scaling import ScaleSettings
from megjax.inputs.splits import SplitSettings, check_split, make_split
from megjax.store import reader as stores
from megjax.store.layout import Layout
from megjax.store.views import View


def table(n_subjects=5, n_sessions=3, n_each=10):
    index = pd.MultiIndex.from_product(
        [[f"0{i}" for i in range(n_subjects)], list("abcd")[:n_sessions], range(n_each), [1, 2]]
    )
    return index.to_frame(False, ["subject", "session", "number", "label"])


def split_of(trials, **settings):
    return make_split(trials, SplitSettings.parse(settings))


@given(
    st.sampled_from(["trial", "recording", "subject"]),
    st.floats(0.05, 0.3),
    st.floats(0, 0.3),
    st.integers(0, 99),
)
def test_sets_partition_the_trials_and_never_share_a_unit(by, validation, test, seed):
    trials = table(n_sessions=4)
    split = split_of(trials, by=by, validation=validation, test=test, seed=seed)
    assert sorted(np.concatenate(list(split.values()))) == list(trials.index)
    names = pd.concat([pd.Series(name, rows) for name, rows in split.items()])
    keys = {"trial": list(trials), "recording": ["subject", "session"], "subject": ["subject"]}[by]
    assert (trials.assign(set=names).groupby(keys)["set"].nunique() == 1).all()


def test_the_papers_splits():
    trials = table(n_subjects=10)
    first = trials.loc[split_of(trials, shuffle=False)["validation"]]
    assert (first["session"] == "a").all() and first["number"].max() == 5
    split = split_of(trials, by="subject", test=0.2, development=0.5)
    assert {name: len(rows) for name, rows in split.items()} == {
        "train": 360,
        "validation": 60,
        "test": 120,
        "development": 60,
    }
    last = split_of(trials, test=0.01, test_by="recording", shuffle=False)["test"]
    assert set(trials.loc[last, "session"]) == {"c"}


def test_sets_that_the_user_names():
    trials = table().assign(
        part=lambda t: t["session"].map({"a": "train", "b": "test1", "c": "test2"})
    )
    assert list(split_of(trials, column="part")) == ["train", "validation", "test1", "test2"]
    split = split_of(trials, test={"subject": "01"}, only={"session": ["a", "b"]})
    assert set(trials.loc[split["test"], "subject"]) == {"01"}
    assert sum(map(len, split.values())) == 200


@given(st.integers(1, 9), st.integers(0, 99))
def test_overlapping_windows_never_straddle_a_split(hop, seed):
    starts = hop * np.arange(200)
    trials = pd.DataFrame(
        {
            "subject": "01",
            "session": "a",
            "label": np.arange(200) // 100,
            "window_start": starts,
            "window_stop": starts + 10,
        }
    )
    order = np.random.default_rng(seed).permutation(200)
    for split in (
        split_of(trials, test=0.2, seed=seed),
        check_split(trials, {"train": order[4:], "test": order[:4]}),
    ):
        covered = [set((starts[rows, None] + np.arange(10)).ravel()) for rows in split.values()]
        assert sum(map(len, covered)) == len(set().union(*covered))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: split_of(table(1), by="subject"), "too few subjects"),
        (lambda: split_of(table(n_sessions=1), by="recording"), "only one recording"),
        (lambda: split_of(table(), test={"subject": "1"}), "Unknown subject '1'"),
        (lambda: split_of(table(), test={"label": 2}), "no training trials of class 2"),
        (lambda: split_of(table(), only={"label": 2}), "two classes or more"),
        (lambda: split_of(table(), test=20), "fraction from 0 to under 1"),
        (lambda: check_split(table(), {"train": [0, 1, 2], "test": [2]}), "more than once"),
        (lambda: check_split(table(), {"train": [0, 1, -2]}), "trial numbers from 0"),
    ],
)
def test_bad_splits_are_refused(attempt, message):
    with pytest.raises(MegjaxError, match=message):
        attempt()


@pytest.fixture
def trials(monkeypatch):
    monkeypatch.setattr(stores, "_CHUNK_BYTES", 3000)
    rng = np.random.default_rng(0)
    return (
        1e-13 * (rng.normal(size=(6, 6)) @ rng.normal(size=(40, 6, 20)) + rng.normal(0, 9, (6, 1)))
    ).astype("f4")


def fit(x, subject=None, **settings):
    subject = np.zeros(len(x), int) if subject is None else subject
    source = View.of(Layout.unprocessed(eeg_info(), -0.08, 20), pd.DataFrame(), x)
    subjects = [np.flatnonzero(subject == index) for index in np.unique(subject)]
    scaler = fit_scaler(ScaleSettings(per_subject=True, **settings), source, subjects)
    return np.asarray(scaler(x, subject))


def flat(x):
    return x.swapaxes(1, 2).reshape(-1, x.shape[1]).astype(float)


@pytest.mark.parametrize(
    ("method", "reference"), [("standard", StandardScaler), ("minmax", MinMaxScaler)]
)
def test_scalers_agree_with_scikit_learn_for_each_subject(trials, method, reference):
    subject = np.arange(40) % 2
    scaled = fit(trials, subject, method=method)
    for own in (subject == 0, subject == 1):
        np.testing.assert_allclose(
            flat(scaled[own]), reference().fit_transform(1e13 * flat(trials[own])), atol=1e-5
        )


def test_pca_agrees_with_scikit_learn_and_whitening_ignores_lost_rank(trials):
    expected = PCA(3).fit_transform(StandardScaler().fit_transform(1e13 * flat(trials)))
    np.testing.assert_allclose(flat(fit(trials, components=3)), expected, atol=1e-4)
    trials[:, 5] = trials[:, 0] - trials[:, 1]
    np.testing.assert_allclose(
        np.cov(flat(fit(trials, whiten=True)).T, ddof=0), np.diag([1.0] * 5 + [0]), atol=1e-4
    )


def test_baseline_scaling_then_cropping_and_clipping(trials):
    baseline = trials[:, :, :8].astype(float)
    expected = (trials - baseline.mean((1, 2), keepdims=True)) / baseline.std((1, 2), keepdims=True)
    scaled = fit(trials, method="baseline", tmin=0, decimate=2, n_times=5, clip=1.2)
    np.testing.assert_allclose(scaled, np.clip(expected[:, :, 8:18:2], -1.2, 1.2), atol=1e-5)


@pytest.mark.parametrize(("sfreq", "n_times"), [(800.0, 800), (100.0, 1001)])
def test_band_power_agrees_with_scipy_and_mne(sfreq, n_times):
    x = 1e-13 * np.random.default_rng(0).standard_normal((2, 3, n_times)).cumsum(axis=2)
    segment = min(n_times, int(4 * sfreq))
    by_mne = mne.time_frequency.psd_array_welch(
        x, sfreq, n_fft=segment, n_overlap=segment // 2, window="hann"
    )
    for frequencies, spectrum in (scipy.signal.welch(x, sfreq, nperseg=segment), by_mne[::-1]):
        powers = [
            scipy.integrate.simpson(spectrum[..., (a <= frequencies) & (frequencies <= b)])
            for a, b in BANDS
        ]
        expected = np.stack(powers, axis=2) / scipy.integrate.simpson(spectrum)[..., None]
        np.testing.assert_allclose(relative_band_power(x, sfreq), expected, rtol=1e-3)


def test_summary_features_agree_with_numpy():
    x = np.random.default_rng(0).normal(1, 2, (4, 30))
    spectrum = np.abs(np.fft.rfft(x))
    parts = [
        x.mean(1),
        x.std(1),
        x.max(1),
        x.min(1),
        np.ptp(x, 1),
        spectrum.mean(1),
        spectrum.std(1),
    ]
    expected = np.concatenate([*parts, np.corrcoef(x)[np.triu_indices(4, 1)]])
    np.testing.assert_allclose(summary_features(x[None])[0], expected, atol=1e-5)
