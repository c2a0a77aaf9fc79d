import os
import pickle

import mne
import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib.externals import loky
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import megjax
from helpers import CHANNELS, make_epochs, planted
from megjax import Classifier, MegjaxError, Regressor

QUICK = {"train.epochs": 12, "train.learning_rate": 0.02}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [Classifier("linear", QUICK), Regressor("lda")], ids=repr)
def test_scikit_learns_checks(estimator):
    # In scikit-learn 1.6 this import fails where array-api-compat is installed, as for pyRiemann.
    from sklearn.utils.estimator_checks import check_estimator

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


def test_a_search_reaches_single_settings():
    x, y = planted(90, n_channels=7, size=5)
    classifier = Classifier("linear", QUICK)
    grid = {"classifier__train__learning_rate": np.array([1e-9, 0.02])}
    search = GridSearchCV(make_pipeline(classifier), grid, cv=3).fit(x, y)
    assert search.best_index_ == 1
    assert search.cv_results_["mean_test_score"][0] < 0.8
    assert classifier.overrides == {"train.epochs": 12, "train.learning_rate": 0.02}
    changed = clone(clone(classifier).set_params(train__l2=0.1, split__test__subject=["01"]))
    assert changed.overrides == QUICK | {"train.l2": 0.1, "split.test.subject": ["01"]}
    assert Classifier(**changed.get_params()).get_params()["train__l2"] == 0.1
    own = Classifier(megjax.models.LFCNN(n_classes=2)).set_params(model__n_classes=3)
    assert own.model.n_classes == 3
    with pytest.raises(MegjaxError, match="Did you mean 'train__l2'"):
        classifier.set_params(train__l22=1)


def test_a_fitted_classifier_gives_maps_and_a_run(tmp_path):
    epochs = make_epochs(n_trials=120)
    epochs.metadata = pd.DataFrame({"subject": ["b", "a"] * 60})
    classifier = Classifier("lda", split__test=0.2).fit(epochs)
    kept = megjax.importance(classifier, "sensors", n_permutations=2)
    assert kept.peak == {"channel": "Oz"}
    run = classifier.to_run().save(tmp_path / "run")
    tested = run.predictions.query("set == 'test'")
    rows = run.find_store().trials["row"][tested["trial"]]
    expected = classifier.predict_proba(epochs)[rows]
    np.testing.assert_allclose(tested[["p_left", "p_right"]], expected, atol=1e-5)
    restored = pickle.loads(pickle.dumps(classifier))
    given = restored.importance(epochs[rows.to_numpy()], over="sensors", n_permutations=2)
    np.testing.assert_allclose(given.values, kept.values, atol=1e-5)
    with pytest.raises(MegjaxError, match="has not kept its trials"):
        restored.importance("sensors")
    with pytest.warns(megjax.MegjaxWarning, match="was trained on"):
        classifier.importance(epochs[:24], over="sensors", n_permutations=2)


@pytest.mark.slow
def test_maps_of_arrays_without_a_rate_are_in_samples():
    x = planted(200, n_channels=4, n_times=24)[0].astype(np.float32)
    regressor = Regressor("lda", scale__decimate=2).fit(x, 5 * x[:, 1, 10])
    x[:] = 0
    result = megjax.importance(regressor, window=2, n_permutations=2)
    assert (result.peak, result.unit) == ({"time": 10.0}, "samples")
    with pytest.raises(MegjaxError, match="needs the sampling rate"):
        regressor.to_run()


@pytest.mark.slow
def test_workers_leave_gpu_memory_to_each_other(monkeypatch):
    """JAX reads the variable when it first looks for devices, so that must come later."""
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.delenv(name, raising=False)

    def seen_by_jax(x, y):
        from jax._src import xla_bridge

        seen, discover = [], xla_bridge.discover_pjrt_plugins
        xla_bridge.discover_pjrt_plugins = lambda: (seen.append(os.environ.get(name)), discover())
        megjax.Classifier("lda").fit(x, y)
        return seen

    with loky.ProcessPoolExecutor(1) as pool:
        assert pool.submit(seen_by_jax, *planted()).result() == ["false"]
    Classifier("lda").fit(*planted())
    assert name not in os.environ
