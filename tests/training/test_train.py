"""What `train` promises, beside plain versions of it."""

import json
import shutil

import flax.linen as nn
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import megjax
from helpers import QUICK, assert_same_trees, everything, make_epochs, make_raw, planted
from megjax import MegjaxError, MegjaxWarning, devices, files, prepare, train
from megjax.models import MODELS
from megjax.models.calling import initialize
from megjax.runs.plan import make_plan, outline
from megjax.store.views import View
from megjax.training.config import TrainSettings, load_config
from megjax.training.feed import PADDING, Shuffled
from megjax.training.loop import Fit, run_fits
from megjax.training.schedule import Schedule
from megjax.training.step import Batch, Recipe, train_step


def fit_in_memory(source, config="wavenet", split=None, **overrides):
    overrides = QUICK | {key.replace("__", "."): value for key, value in overrides.items()}
    fit = Fit(
        make_plan(outline(source, load_config(config, overrides), split)), devices.make_mesh()
    )
    run_fits([fit])
    return fit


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


def test_shuffled_labels_score_at_chance(tmp_path):
    x, y = planted(n_trials=600)
    store = prepare((x, np.random.default_rng(1).permutation(y)), tmp_path / "store", sfreq=100)
    run = train(store, "wavenet", tmp_path / "run", {"split.test": 0.5, "train.epochs": 30})
    assert abs(run.metrics["test"]["accuracy"] - 0.5) < 0.08
    with pytest.warns(MegjaxWarning, match="at chance"):
        megjax.importance(run, n_permutations=1)


def test_the_seed_decides_the_result_and_the_feeding_does_not(store, compilations):
    first = fit_in_memory(store)
    with compilations("train_step", 0):
        streamed = fit_in_memory(store, train__data="streamed")
        other = fit_in_memory(store, train__seed=1, train__learning_rate=0.002)
    assert_same_trees(streamed.result().variables, first.result().variables)
    assert streamed.schedule.history == first.schedule.history != other.schedule.history


@settings(max_examples=4)
@given(
    st.sampled_from(["trial", "subject"]),
    st.sampled_from(["standard", "minmax"]),
    st.booleans(),
    st.integers(0, 9),
)
@pytest.mark.filterwarnings("ignore:Held-out subjects")
def test_held_out_trials_change_no_scaler_or_weight(store, by, method, whiten, seed):
    options = {
        "split__by": by,
        "split__test": 0.2,
        "split__seed": seed,
        "scale__method": method,
        "scale__whiten": whiten,
    }
    first = fit_in_memory(store, **options)

    def spoiled(name):
        x = everything(store)
        x[first.plan.split[name]] *= -7
        return fit_in_memory(View.of(store.layout, store.trials, x), **options)

    assert_same_trees(spoiled("test").result().variables, first.result().variables)
    other = spoiled("validation")
    assert_same_trees(
        (other.plan.start.scaler, other.state), (first.plan.start.scaler, first.state)
    )


@given(st.integers(1, 200), st.integers(1, 70), st.integers(1, 4), st.sampled_from([None, 50]))
def test_each_epoch_holds_every_trial_once(n_trials, batch_size, accumulate, cpu_slice):
    model = type("Model", (), {"cpu_slice": cpu_slice})
    order = Shuffled.plan(
        n_trials,
        TrainSettings(batch_size=batch_size, accumulate=accumulate),
        model,
        (2, 5),
        devices.make_mesh(),
    )
    steps = np.array([order(order.steps_per_epoch + step) for step in range(order.steps_per_epoch)])
    assert sorted(steps[steps != PADDING]) == list(range(n_trials))
    assert (steps[0] != PADDING).sum() == min(n_trials, batch_size * accumulate)


def step_once(recipe, variables, x, y, weight, n_slices=1, n_steps=1):
    mesh = devices.make_mesh()
    columns = x.astype("f4"), np.zeros(len(y), "i4"), y.astype("i4"), np.float32(weight)
    batch = Batch(*(column.reshape(n_slices, -1, *column.shape[1:]) for column in columns))
    state = devices.replicate(recipe.start(variables, 0, 0.05), mesh)
    for _ in range(n_steps):
        state = train_step(recipe, mesh, state, batch)
    return state.variables


@pytest.mark.parametrize(
    ("name", "plain"), [("adam", optax.adam(0.05)), ("sgd", optax.sgd(0.05, 0.9))]
)
@pytest.mark.parametrize("n_slices", [1, 3])
def test_the_step_is_plain_optax(name, plain, n_slices):
    model, (x, y) = MODELS["varcnn"](2, components=4), planted(12)
    weight, variables = np.where(y, 3.0, 1.0), initialize(model, jax.random.key(0), x.shape[1:])

    def loss(params):
        losses = optax.softmax_cross_entropy_with_integer_labels(
            model.apply({"params": params}, x), y
        )
        kernels = [layer["kernel"] for layer in params.values()]
        return (losses * weight).sum() / weight.sum() + sum(
            0.01 * abs(k).sum() + 0.05 * (k**2).sum() for k in kernels
        )

    params, plain = variables["params"], optax.chain(optax.clip_by_global_norm(0.5), plain)
    state = plain.init(params)
    for _ in range(3):
        updates, state = plain.update(jax.jit(jax.grad(loss))(params), state)
        params = optax.apply_updates(params, updates)
    recipe = Recipe(model, name, l1=0.01, l2=0.1, clip_norm=0.5)
    assert_same_trees(
        step_once(recipe, variables, x, y, weight, n_slices, 3), {"params": params}, 1e-4
    )


@pytest.mark.parametrize(
    "model",
    [MODELS["seres"](2, blocks=1, layers=1), MODELS["eegnet"](2, kernel=9)],
    ids=["seres", "eegnet"],
)
def test_padding_reaches_no_statistic_or_gradient(model):
    (x, y), recipe = planted(16), Recipe(model, "sgd")
    variables = initialize(model, jax.random.key(0), x.shape[1:])
    expected = step_once(recipe, variables, x[:5], y[:5], np.ones(5))
    x[5:] += 50
    assert_same_trees(
        step_once(recipe, variables, x, y, np.arange(16) < 5, n_slices=2), expected, 1e-5
    )
    if hasattr(model, "constrain"):
        assert np.linalg.norm(
            expected["params"]["output"]["kernel"], axis=0
        ).max() == pytest.approx(0.25)


def test_plateaus_follow_pytorch_and_patience_stops():
    torch = pytest.importorskip("torch")
    optimizer = torch.optim.SGD([torch.zeros(1)], 1.0)
    theirs = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=1, threshold=1e-3)
    ours, options = Schedule(1.0), TrainSettings(plateau_patience=1, patience=4, monitor="loss")
    for loss in (3, 2, 1.9999, 2.1, 1, 1.2, 1.1, 1.3, 1.05):
        assert not ours.is_done(options)
        ours.record({"train_loss": 0.0, "validation_loss": loss}, options)
        theirs.step(loss)
        assert ours.rate == pytest.approx(optimizer.param_groups[0]["lr"])
    assert (ours.is_done(options), ours.best_epoch) == (True, 5)


def test_balanced_class_weights_even_out_the_classes(store):
    rows = np.r_[
        np.flatnonzero(store.trials["label"] == "left"),
        np.flatnonzero(store.trials["label"] == "right")[::9],
    ]
    plan = make_plan(
        outline(store, load_config("linear", {"train.class_weights": "balanced"}), {"train": rows})
    )
    examples = plan.training_examples()
    np.testing.assert_allclose(np.bincount(examples.label, examples.weight), [50, 50], rtol=1e-5)


def test_bfloat16_keeps_float32_weights_and_learns(store):
    fit = fit_in_memory(store, train__precision="bfloat16", train__epochs=25)
    assert {leaf.dtype for leaf in jax.tree.leaves(fit.state.variables)} == {np.dtype("float32")}
    assert fit.schedule.history[-1]["validation_accuracy"] > 0.9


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
    assert_same_trees(megjax.models.from_torch(run.model, state), run.variables)
