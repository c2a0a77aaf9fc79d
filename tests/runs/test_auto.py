"""`auto` and its parts give ordinary runs, whose scores are honest."""

import jax
import numpy as np
import pytest

import megjax
from helpers import assert_same_trees, make_epochs, planted
from megjax import MegjaxError, MegjaxWarning
from megjax.settings import read_config
from megjax.training.descent import Descent

pytestmark = pytest.mark.filterwarnings("ignore:The model scores at chance")

KEPT = ("samples", "covariance", "evoked-network")
SMALL = {"train.steps": 60} | {
    f"model.candidates.{name}": False
    for name in read_config("auto")["model"]["candidates"]
    if name not in KEPT
}


@pytest.fixture(scope="module")
def auto(store, tmp_path_factory):
    return megjax.train(
        store, "auto", tmp_path_factory.mktemp("auto") / "run", SMALL | {"split.test": 0.2}
    )


def test_auto_says_what_it_tried_and_marks_the_scores_that_chose(auto):
    assert auto.candidates["name"].tolist() == list(KEPT)
    assert set(auto.model.names) == set(auto.candidates.query("weight > 0")["name"])
    assert auto.metrics["test"]["accuracy"] > 0.9
    assert auto.metrics["validation"]["optimistic"]
    assert "optimistic" not in auto.metrics["test"]
    assert megjax.evaluate(auto.path) == auto.metrics
    methods = auto.describe()["methods"]["model"]
    assert all(f"The candidate {name}," in methods for name in KEPT)


def test_its_map_finds_the_planted_effect(auto):
    assert megjax.importance(auto, "sensors", n_permutations=2).peak == {"channel": "Oz"}


@pytest.mark.slow
def test_it_exports_fine_tunes_and_reports(tmp_path, auto, store):
    program = jax.export.deserialize(bytearray(megjax.export(auto, tmp_path / "out").read_bytes()))
    found = program.call(store.read([0, 70, 170]), np.int32([0, 1, 2]))
    np.testing.assert_allclose(found, auto.predict_proba(store)[[0, 70, 170]], atol=1e-4)
    flipped = make_epochs(9, n_trials=100, size=-2.0)
    tuned = megjax.finetune(auto, flipped, tmp_path / "tuned", subject="new")
    assert tuned.metrics["validation"]["accuracy"] > 0.8
    assert "The candidate samples" in megjax.write_report(auto, tmp_path / "a.html").read_text(
        "utf-8"
    )


@pytest.mark.slow
def test_it_resumes_within_its_refit_to_the_same_weights(monkeypatch, tmp_path, store):
    overrides = SMALL | {"train.steps": 6, "train.ensemble": 2, "model.candidates.samples": False}
    expected = megjax.train(store, "auto", tmp_path / "whole", overrides)

    def interrupted(descent, *result, accept=Descent.accept):
        accept(descent, *result)
        if "validation_loss" not in (descent.history or [{"validation_loss": 0}])[0]:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Descent, "accept", interrupted)
        megjax.train(store, "auto", tmp_path / "run", overrides | {"train.checkpoint_seconds": 0})
    assert max(int(path.name) for path in tmp_path.glob("run/checkpoints/*[0-9]")) > 12
    found = megjax.train(store, "auto", tmp_path / "run", overrides, resume=True)
    assert_same_trees(found.variables, expected.variables)
    assert found.history.equals(expected.history)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["evoked", "power"])
def test_the_whole_config_finds_either_kind_of_effect_with_no_validation_set(tmp_path, kind):
    x, y = planted(200, n_times=64, size=1.5 * (kind == "evoked"))
    phases = np.random.default_rng(1).uniform(0, 7, (200, 1))
    x[:, 3] += (
        (kind == "power") * y[:, None] * 1.2 * np.sin(2 * np.pi * 0.2 * np.arange(64) + phases)
    )
    store = megjax.prepare((x, y), tmp_path / "store", sfreq=100)
    split = {"train": np.arange(120), "test": np.arange(120, 200)}
    run = megjax.train(store, "auto", tmp_path / "run", {"train.steps": 100}, split=split)
    assert list(run.metrics) == ["test"]
    assert run.metrics["test"]["accuracy"] > 0.9
    over, expected = {"evoked": ("time", 0.195), "power": ("frequency", 20)}[kind]
    assert megjax.importance(run, over, n_permutations=2).peak[over] == pytest.approx(
        expected, rel=0.2
    )


@pytest.mark.slow
def test_noise_scores_at_chance_through_selection_refitting_and_adaptation(tmp_path):
    subjects = {f"0{i}": make_epochs(i, n_trials=150, size=0) for i in range(4)}
    store = megjax.prepare(subjects, tmp_path / "store")
    for protocol in ("loso", "kfold"):
        overrides = SMALL | {"study.protocol": protocol}
        (row,) = megjax.study(store, "auto", tmp_path / protocol, overrides).summary.itertuples()
        assert row.low < 0.5 < row.high


def test_after_a_refit_no_score_or_map_uses_weights_that_saw_its_trials(tmp_path):
    """With so small a penalty the refit is right on every trial that it has seen."""
    store = megjax.prepare(make_epochs(n_trials=150, size=0), tmp_path / "store")
    overrides = {"model.penalty": 0.01, "model.smoothing": 0, "split.validation": 0.4}
    run = megjax.train(store, "lda", tmp_path / "run", overrides)
    assert (run.predict(store) == store.trials["label"]).all()
    assert not run.metrics["validation"]["optimistic"]
    options = {"subject": "01", "overrides": {"train.refit": False}}
    tuned = megjax.finetune(run, store, tmp_path / "tuned", **options)
    accuracies = [
        run.metrics["validation"]["accuracy"],
        megjax.evaluate(run.path)["validation"]["accuracy"],
        megjax.importance(run.path, n_permutations=1).settings["accuracy"],
        tuned.metrics["validation"]["accuracy"],
    ]
    assert max(accuracies) < 0.7


def distorted(seed, n_trials=60):
    """A subject whose channels have gains and offsets of their own."""
    epochs = make_epochs(seed, n_trials=n_trials)
    data = epochs.get_data(copy=False)
    data[:] = data * np.geomspace(30, 0.1, 6)[:, None] + 2e-5
    return epochs


def test_adapting_to_a_new_subject_needs_no_labels_and_undoes_its_gains(tmp_path, store):
    run = megjax.train(store, "lda", tmp_path / "run")
    epochs = distorted(9)
    labels = np.where(epochs.events[:, 2] == 1, "left", "right")
    adapted = run.predict_proba(epochs.get_data(), subject="new", unseen="adapt")
    np.testing.assert_allclose(
        adapted, run.predict_proba(make_epochs(9), "new", unseen="adapt"), atol=1e-3
    )
    assert np.mean(run.predict(epochs, "new", unseen="adapt") == labels) > 0.9
    assert np.mean(run.predict(epochs, "new", unseen="mean") == labels) < 0.7
    halves = run.predict_proba({"new": [epochs[:30], epochs[30:]]}, unseen="adapt")
    np.testing.assert_allclose(halves, adapted, atol=1e-5)
    with pytest.warns(MegjaxWarning, match="3 trials is scaled by the training"):
        run.predict(epochs[:3], "new", unseen="adapt")
    with pytest.raises(MegjaxError, match='unseen="adapt"'):
        run.predict(epochs, "new")


def test_each_recording_is_aligned_by_itself(tmp_path):
    store = megjax.prepare({"01": [make_epochs(0), distorted(1), distorted(2)]}, tmp_path / "store")
    overrides = {"scale.per_recording": True, "split.test.session": "3"}
    run = megjax.train(store, "lda", tmp_path / "run", overrides)
    assert min(scores["accuracy"] for scores in run.metrics.values()) > 0.9
    saved = run.predictions.query("set == 'test'")[["p_left", "p_right"]]
    np.testing.assert_allclose(run.predict_proba(store)[120:], saved, atol=1e-5)
    # In memory every recording is called "1", which must not pick the first one's statistics.
    np.testing.assert_allclose(run.predict_proba(distorted(2)), saved, atol=1e-5)
    assert megjax.importance(run, "sensors", n_permutations=1).peak == {"channel": "Oz"}


@pytest.mark.slow
def test_a_subject_layer_learns_patterns_that_conflict(tmp_path):
    subjects = {"a": make_epochs(0, n_trials=120), "b": make_epochs(1, n_trials=120, size=-2.0)}
    store = megjax.prepare(subjects, tmp_path / "store")
    overrides = {"split.test": 0.3, "train.refit": False}
    run = megjax.train(store, "two-path", tmp_path / "run", overrides)
    assert run.metrics["test"]["accuracy"] > 0.9
    params, x = dict(run.variables["params"]), np.ones((1, 6, 32), "f4")
    shared = run.model.apply(
        {"params": params | {"subject_mixing": 0 * params["subject_mixing"]}}, x, np.int32([0])
    )
    np.testing.assert_allclose(run.model.apply(run.variables, x, np.int32([-1])), shared, atol=1e-6)
