"""What `train` and a saved run promise."""

import json
import shutil

import flax.linen as nn
import jax
import numpy as np
import optax
import pandas as pd
import pytest

import megjax
from helpers import QUICK, assert_same_trees, everything, make_epochs, make_raw, planted
from megjax import MegjaxError, MegjaxWarning, files, prepare, train


def test_a_run_learns_and_keeps_its_best_epoch(run, store):
    assert run.metrics["test"]["accuracy"] > 0.9
    assert run.metrics == json.loads((run.path / "metrics.json").read_text())
    assert run.metrics["validation"]["loss"] == pytest.approx(
        run.history["validation_loss"].min(), abs=1e-6
    )
    # 36 trials are one batch of 32 and a short one.
    assert run.metrics["test"]["n_trials"] == np.sum(run.metrics["test"]["confusion"]) == 36
    table = pd.read_csv(run.path / "predictions.csv", dtype={"subject": str})
    pd.testing.assert_frame_equal(
        table[["trial", "subject", "predicted"]], run.predictions[["trial", "subject", "predicted"]]
    )
    assert (table["label"] == store.trials["label"][table["trial"]].to_numpy()).all()


@pytest.mark.slow
def test_shuffled_labels_score_at_chance(tmp_path):
    x, y = planted(n_trials=600)
    store = prepare((x, np.random.default_rng(1).permutation(y)), tmp_path / "store", sfreq=100)
    run = train(store, "wavenet", tmp_path / "run", {"split.test": 0.5, "train.epochs": 30})
    assert abs(run.metrics["test"]["accuracy"] - 0.5) < 0.08
    with pytest.warns(MegjaxWarning, match="at chance"):
        megjax.importance(run, n_permutations=1)


@pytest.mark.parametrize(
    ("config", "overrides", "message"),
    [
        ("wavenet", {"train.epoch": 3}, "Did you mean 'train.epochs'"),
        ("wavenet", {"model.layer": 3}, "Did you mean 'model.layers'"),
        ("wavenet", {"trian.epochs": 3}, "Did you mean 'train'"),
        ("wavenet", {"train.epochs": 0}, "train.epochs = 0"),
        ("wavenet", {"model.dropout": 1.5}, "model.dropout = 1.5"),
        ("wavenet", {"model.layers": 6}, "at least 64 samples"),
        ("wavenet", {"split.test.subject": "09"}, "Unknown subject '09'"),
        ("wavenet", {"scale.components": 7}, "more than the 6 channels"),
        ("wavenet", {"model.encoder": "frozen"}, "go together"),
        ("wavenet", {"model.width": 200_000}, "Lower model.width"),
        ("wavnet", {}, "Did you mean 'wavenet'"),
        ("papers/asrcnet", {}, "megjax study"),
    ],
)
def test_a_bad_config_is_named_and_leaves_nothing(tmp_path, store, config, overrides, message):
    with pytest.raises(MegjaxError, match=message):
        train(store, config, tmp_path / "run", overrides)
    assert not list(tmp_path.iterdir())


def test_a_run_is_never_overwritten_or_resumed_as_another(tmp_path, run, store):
    same = {"train.epochs": 25, "split.test": 0.2}
    with pytest.raises(MegjaxError, match="already exists"):
        train(store, "wavenet", run.path, same)
    with pytest.raises(MegjaxError, match=r"train.seed was 0 and is now 1"):
        train(store, "wavenet", run.path, same | {"train.seed": 1}, resume=True)
    with pytest.raises(MegjaxError, match="holds other data"):
        train(prepare(make_epochs(), tmp_path / "other"), "wavenet", run.path, same, resume=True)
    assert (
        train(store, "wavenet", run.path, same | {"train.data": "streamed"}, resume=True).metrics
        == run.metrics
    )


def test_a_moved_run_predicts_without_its_store_and_applies_its_preprocessing(tmp_path):
    settings = {
        "l_freq": 2,
        "h_freq": 20,
        "resample": 50,
        "tmin": -0.2,
        "tmax": 0.435,
        "events": [1, 2],
    }
    store = prepare(make_raw((1, 2) * 10), tmp_path / "store", **settings)
    run = train(store, "wavenet", tmp_path / "run", QUICK)
    new = make_raw((1, 9, 2, 2), seed=5)
    prepared = everything(prepare(new, tmp_path / "new", **settings))
    expected = run.predict_proba(prepared)
    shutil.rmtree(store.path)
    moved = megjax.load_run(run.path.rename(tmp_path / "moved"))
    np.testing.assert_array_equal(moved.predict_proba(new), expected)
    assert moved.predict_table(new)["onset"].tolist() == [1, 3, 4]
    with pytest.warns(MegjaxWarning, match="saved with the run"):
        assert megjax.evaluate(moved) == run.metrics


def test_evaluating_on_another_store(tmp_path, run, store):
    assert megjax.evaluate(run.path) == run.metrics
    scores = megjax.evaluate(
        run, prepare({"02": make_epochs(9, {"right": 1, "left": 2})}, tmp_path / "a")
    )
    assert (
        scores["test"]["accuracy"] < 0.1
    )  # The effect goes with the code, and here the names are swapped.
    with pytest.raises(MegjaxError, match="h_freq was None and is now 20"):
        megjax.evaluate(run, prepare(make_epochs(9), tmp_path / "b", h_freq=20))
    with pytest.raises(MegjaxError, match="but not 'up'"):
        megjax.evaluate(run, prepare(make_epochs(9, {"up": 1, "left": 2}), tmp_path / "c"))
    with pytest.warns(MegjaxWarning, match="scores are inflated"):
        megjax.evaluate(run, prepare(make_epochs(1), tmp_path / "d"))


class Mine(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        hidden = nn.BatchNorm(use_running_average=not train, momentum=0.5)(
            nn.Dense(8)(x.reshape(len(x), -1))
        )
        return nn.Dense(2)(nn.Dropout(0.1, deterministic=not train)(hidden))


def test_a_users_own_module_trains_and_is_analysed(tmp_path, store):
    run = train(
        store, {"train": {"epochs": 30, "learning_rate": 0.01}}, tmp_path / "run", model=Mine()
    )
    with pytest.raises(MegjaxError, match="Pass it again"):
        megjax.load_run(run.path)
    assert megjax.importance(megjax.load_run(run.path, Mine()), "sensors").peak == {"channel": "Oz"}


@pytest.mark.slow
def test_an_encoder_goes_in_front_frozen_or_not(tmp_path, store):
    pretrained = train(store, "time-autoencoder", tmp_path / "ae", {"train.epochs": 5})
    assert (
        pretrained.history["validation_loss"].iloc[-1]
        < 0.8 * pretrained.history["validation_loss"].iloc[0]
    )
    with pytest.raises(MegjaxError, match="is an autoencoder"):
        pretrained.predict(store)
    for mode in ("frozen", "unfrozen"):
        overrides = {"train.epochs": 2, "model.encoder": mode, "model.encoder_run": pretrained.path}
        run = train(
            store, "feature-mlp" if mode == "frozen" else "lfcnn", tmp_path / mode, overrides
        )
        before, after = (
            [one.variables[name]["encoder"] for name in ("params", "batch_stats")]
            for one in (pretrained, run)
        )
        change = optax.tree.norm(optax.tree.sub(after[0], before[0])) / optax.tree.norm(before[0])
        assert_same_trees(after, before) if mode == "frozen" else np.testing.assert_array_less(
            [0, change], [change, 0.2]
        )


@pytest.mark.parametrize("weights", ["embedding", "all"])
def test_finetuning_on_a_new_subject(tmp_path, run, weights):
    epochs = make_epochs(9, size=-2.0)
    overrides = {"train.epochs": 40, "train.learning_rate": 0.01}
    tuned = megjax.finetune(
        run, epochs, tmp_path / "tuned", subject="09", weights=weights, overrides=overrides
    )
    before, after = (dict(one.variables["params"]) for one in (run, tuned))
    assert tuned.subjects == ["09"]
    assert np.abs(after.pop("embedding") - before.pop("embedding").mean(axis=0)).max() > 1e-3
    if weights == "embedding":
        assert_same_trees(after, before)
    else:
        assert tuned.metrics["validation"]["accuracy"] > 0.8  # The effect has the other sign here.


def test_finetuning_a_known_subject_keeps_its_held_out_trials(tmp_path, run, store):
    tuned = megjax.finetune(
        run,
        store,
        tmp_path / "tuned",
        subject="02",
        overrides={"train.epochs": 1, "train.learning_rate": 1e-9},
    )
    assert list(tuned.split["test"]) == [row for row in run.split["test"] if 60 <= row < 120]
    assert tuned.metrics["test"]["loss"] == pytest.approx(
        run.metrics["test"]["per_subject"]["02"]["loss"], abs=1e-5
    )


def test_the_export_needs_no_megjax(tmp_path, run, store):
    program = jax.export.deserialize(bytearray(megjax.export(run, tmp_path / "model").read_bytes()))
    described = files.read_json(tmp_path / "model.json")
    assert (described["classes"], described["subjects"]) == (["left", "right"], ["01", "02", "03"])
    found = program.call(store.read([0, 70, 170, 3]), np.int32([0, 1, 2, 3]))
    np.testing.assert_allclose(found[:3], run.predict_proba(store)[[0, 70, 170]], atol=1e-5)
    assert np.isnan(found[3]).all()
    state = np.load(megjax.export(run, tmp_path / "state.npz", to="torch"))
    for model in (run.model, run.model.clone(dense=list(run.model.dense))):
        assert_same_trees(megjax.models.from_torch(model, state), run.variables)
