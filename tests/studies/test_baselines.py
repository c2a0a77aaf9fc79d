"""The sliding decoder beside MNE's, and the domain shift."""

import mne
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import megjax
from helpers import everything, make_epochs
from megjax.studies import domain_shift, sliding_decoder


@pytest.mark.parametrize(
    ("n_classes", "score", "generalize"),
    [(2, "roc_auc", False), (2, "accuracy", True), (3, "accuracy", False)],
)
def test_the_sliding_decoder_agrees_with_mne(tmp_path, n_classes, score, generalize):
    epochs = make_epochs(event_id={str(i): i for i in range(1, n_classes + 1)}).crop(0.05, 0.12)
    store = megjax.prepare(epochs, tmp_path / "store")
    result = sliding_decoder(store, score=score, generalize=generalize, n_folds=3, C=0.5)
    kind = mne.decoding.GeneralizingEstimator if generalize else mne.decoding.SlidingEstimator
    decoder = kind(
        make_pipeline(StandardScaler(), LogisticRegression(C=0.5, tol=1e-8)), scoring=score
    )
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    expected = mne.decoding.cross_val_multiscore(
        decoder, everything(store).astype(float), epochs.events[:, 2], cv=folds
    )
    np.testing.assert_allclose(result.scores[0], expected.mean(axis=0), atol=0.005)
    assert result.plot().axes


def test_a_shifted_test_set_lies_further_away(tmp_path):
    subjects = {name: make_epochs(seed) for seed, name in enumerate(["home", "near", "far"])}
    subjects["far"].get_data(copy=False)[:] *= 3
    store = megjax.prepare(subjects, tmp_path / "store")
    split = {name: np.arange(60) + 60 * i for i, name in enumerate(["train", "near", "far"])}
    result = domain_shift(
        megjax.train(store, "linear", tmp_path / "run", {"train.epochs": 1}, split=split)
    )
    distances = result.distances().set_index("set")
    assert distances.loc["far", "pca_centroid"] > 5 * distances.loc["near", "pca_centroid"]
    assert distances.loc["far", "tsne_centroid"] > distances.loc["near", "tsne_centroid"]
    assert result.plot().axes


def test_folds_by_recording_do_not_decode_the_recording(tmp_path):
    rng = np.random.default_rng(0)
    offsets = 1e-5 * rng.standard_normal((24, 1, 6, 1))
    recordings = [make_epochs(i, n_trials=8, size=0)[["left", "right"][i % 2]] for i in range(24)]
    for epochs, offset in zip(recordings, offsets, strict=True):
        epochs.crop(0, 0.03).get_data(copy=False)[:] += offset
    store = megjax.prepare({"01": recordings}, tmp_path / "store")
    with pytest.warns(megjax.MegjaxWarning, match="never varies within a recording"):
        leaky = sliding_decoder(store, n_folds=4)
    honest = sliding_decoder(store, n_folds=4, by="recording")
    assert honest.scores.mean() < leaky.scores.mean() - 0.1
