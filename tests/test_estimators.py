import mne
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from helpers import CHANNELS, make_epochs, planted
from megjax import Classifier, MegjaxError, Regressor

QUICK = {"train.epochs": 12, "train.learning_rate": 0.02}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [Classifier("linear", QUICK), Regressor("lda")], ids=repr)
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert {
        row["check_name"]: row["exception"] for row in results if row["status"] == "failed"
    } == {}
    assert sum(row["status"] == "passed" for row in results) > 40


def test_a_search_over_a_pipeline_compiles_once(compilations):
    x, y = planted(90, n_channels=7, size=5)
    pipeline = make_pipeline(mne.decoding.Scaler(scalings="mean"), Classifier("linear"))
    grid = {"classifier__overrides": [QUICK | {"train.learning_rate": 1e-9}, QUICK]}
    with compilations("train_steps", 1):
        search = GridSearchCV(pipeline, grid, cv=3).fit(x, y)
    assert search.best_index_ == 1
    assert search.best_score_ > 0.9


@pytest.mark.slow
def test_subjects_reach_joblibs_workers_as_metadata():
    """The effect has another sign in each subject, so it takes the embedding to decode it."""
    (x, y), subject = planted(240, size=4), np.arange(240) % 2
    classifier = Classifier("lfcnn", QUICK | {"model.embedding": 2, "train.epochs": 60})
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            classifier, x, y ^ subject, cv=2, params={"subject": subject}, n_jobs=2
        )
    assert scores.min() > 0.8


def test_epochs_bring_labels_subjects_and_channel_names():
    epochs = make_epochs(size=9)
    epochs.metadata = pd.DataFrame({"subject": ["a", "b"] * 30})
    classifier = Classifier("linear", QUICK).fit(epochs)
    assert classifier.classes_.tolist() == ["left", "right"]
    expected = classifier.predict_proba(epochs)
    np.testing.assert_array_equal(
        classifier.predict_proba(epochs.copy().reorder_channels(CHANNELS[::-1])), expected
    )
    with pytest.raises(MegjaxError, match="Say whose trials"):
        classifier.predict(epochs.get_data())
    assert cross_val_score(classifier, epochs, epochs.events[:, 2], cv=2).min() > 0.8
