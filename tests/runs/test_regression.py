"""Continuous targets, and classes from another column, beside scikit-learn's scores."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.metrics import mean_absolute_error, r2_score

import megjax
from helpers import make_epochs
from megjax import MegjaxError, MegjaxWarning
from megjax.summaries import run_text

pytestmark = pytest.mark.filterwarnings("ignore:.* trials have no value")
RT = {"train.task": "regression", "train.target": "rt"}


@pytest.fixture(scope="module")
def timed(tmp_path_factory):
    """Pz carries the reaction time, Fz the size, and Oz the label. Two trials lack a time."""
    subjects = {}
    for i in range(4):
        epochs, (rt, size) = make_epochs(i), np.random.default_rng(100 + i).standard_normal((2, 60))
        epochs.get_data(copy=False)[:, 2, 8:16] += 2e-6 * rt[:, None]
        epochs.get_data(copy=False)[:, 0, 8:16] += 2e-6 * size[:, None]
        columns = {"rt": 500 + 80 * rt, "size": size, "age": 20 + 7 * i, "slow": 1.0 * (rt > 0)}
        epochs.metadata = pd.DataFrame(columns)
        if i == 0:
            epochs.metadata.loc[:1, ["rt", "slow"]] = np.nan
        subjects[f"0{i}"] = epochs
    return megjax.prepare(subjects, tmp_path_factory.mktemp("timed") / "store")


@pytest.fixture(scope="module")
def regression(timed):
    with pytest.warns(MegjaxWarning, match="2 trials have no value"):
        return megjax.train(timed, "lda", timed.path.with_name("run"), RT | {"split.test": 0.3})


def test_the_scores_are_scikit_learns_in_the_targets_units(timed, regression):
    rows, scores = regression.split["test"], regression.metrics["test"]
    true, predicted = timed.trials["rt"][rows], regression.predict(timed)[rows]
    assert sum(map(len, regression.split.values())) == 238
    assert scores["r2"] == pytest.approx(r2_score(true, predicted), abs=1e-5)
    assert scores["r2"] > 0.8
    assert scores["mae"] == pytest.approx(mean_absolute_error(true, predicted), rel=1e-4)
    assert scores["correlation"] == pytest.approx(scipy.stats.pearsonr(true, predicted)[0], 1e-5)
    mean = timed.trials["rt"][regression.split["train"]].mean()
    assert scores["chance"]["mae"] == pytest.approx((true - mean).abs().mean(), rel=1e-4)
    saved = regression.predictions.query("set == 'test'")
    np.testing.assert_allclose(saved[["label", "predicted"]].T, [true, predicted], rtol=1e-5)
    assert megjax.evaluate(regression.path) == regression.metrics
    assert "chance (the training mean)" in run_text(regression.describe())
    with pytest.raises(MegjaxError, match="no probabilities"):
        regression.predict_proba(timed)


@pytest.mark.slow
def test_it_is_exported_fine_tuned_and_reported(tmp_path, timed, regression):
    program = jax.export.deserialize(
        bytearray(megjax.export(regression, tmp_path / "f").read_bytes())
    )
    found = program.call(timed.read([0, 70]), np.int32([0, 1]))[:, 0]
    np.testing.assert_allclose(found, regression.predict(timed)[[0, 70]], rtol=1e-5)
    assert (
        megjax.finetune(regression, timed, tmp_path / "a", subject="00").metrics["test"]["r2"] > 0.7
    )
    assert "the training mean" in megjax.write_report(regression, tmp_path / "a.html").read_text(
        "utf-8"
    )


@pytest.mark.slow
@pytest.mark.parametrize("config", ["lfcnn", "auto"])
def test_networks_and_auto_predict_several_targets(tmp_path, timed, config):
    overrides = RT | {"train.target": ["rt", "size"], "train.steps": 300, "split.test": 0.3}
    run = megjax.train(timed, config, tmp_path / "run", overrides | {"train.learning_rate": 0.01})
    assert min(one["r2"] for one in run.metrics["test"]["per_target"].values()) > 0.7
    assert run.predict(timed).shape == (240, 2)
    assert list(run.predictions)[-4:] == [
        "label_rt",
        "label_size",
        "predicted_rt",
        "predicted_size",
    ]


def test_a_study_scores_every_trial_that_has_a_target(tmp_path, timed):
    (row,) = megjax.study(
        timed, "lda", tmp_path / "study", RT | {"study.folds": 2}
    ).summary.itertuples()
    assert (row.n_trials, row.r2 > 0.8, row.p_chance) == (238, True, 1e-4)


def test_a_target_of_the_subject_calls_for_held_out_subjects(tmp_path, timed):
    age = RT | {"train.target": "age"}
    with pytest.warns(MegjaxWarning, match="target never varies within a subject"):
        megjax.train(timed, "lda", tmp_path / "leaky", age)
    assert (
        megjax.train(timed, "lda", tmp_path / "run", age | {"split.by": "subject"}).describe()[
            "warnings"
        ]
        == []
    )


def test_another_column_gives_the_classes(tmp_path, timed):
    run = megjax.train(timed, "lda", tmp_path / "run", {"train.target": "slow"})
    assert run.classes == [0, 1]
    assert run.metrics["validation"]["accuracy"] > 0.8
    assert (
        run.predictions["label"].tolist() == timed.trials["slow"][run.split["validation"]].tolist()
    )
    assert megjax.importance(run, "sensors", n_permutations=1).peak == {"channel": "Pz"}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (RT | {"train.target": "tr"}, "column in train.target 'tr'"),
        (RT | {"train.target": "label"}, "needs numbers, but the column 'label' holds"),
        (RT | {"train.class_weights": "balanced"}, "has no classes"),
        (RT | {"train.monitor": "auc"}, "is for classes"),
        (RT | {"augment.average": 2}, "regression has none"),
        ({"train.target": ["rt", "size"]}, "Several columns"),
    ],
)
def test_a_bad_target_is_named(tmp_path, timed, overrides, message):
    with pytest.raises(MegjaxError, match=message):
        megjax.train(timed, "linear", tmp_path / "run", overrides)
