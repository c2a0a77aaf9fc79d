"""What `fit` promises, whatever the model and however its trials are fed."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from helpers import QUICK, assert_same_trees, everything
from megjax import MegjaxWarning, devices
from megjax.store.views import View
from megjax.training import descent
from megjax.training.config import Config, load_config
from megjax.training.data import Placement
from megjax.training.examples import PADDING, Examples
from megjax.training.feed import BatchShape, TrialOrder
from megjax.training.fitting import fit
from megjax.training.spec import specify

AUGMENT = {"average": 2, "mixup": 0.4, "shift": 0.05, "sensor_dropout": 0.1, "noise": 0.2}


def spec_for(source, config="wavenet", split=None, **overrides):
    overrides = QUICK | {key.replace("__", "."): value for key, value in overrides.items()}
    return specify(source, load_config(config, overrides), split)


def fitted(*arguments, **overrides):
    return fit(spec_for(*arguments, **overrides))


def test_the_seed_alone_changes_the_result(store, compilations):
    first = fitted(store)
    with compilations("train_steps", 0):
        again, other = fitted(store), fitted(store, train__seed=1)
    assert_same_trees(again.variables, first.variables)
    assert again.log.history == first.log.history != other.log.history


@pytest.mark.parametrize("augment", [{}, pytest.param(AUGMENT, marks=pytest.mark.slow)])
def test_where_a_call_ends_and_how_trials_are_fed_change_nothing(monkeypatch, store, augment):
    options = {"augment": augment, "train__epochs": 6, "train__schedule": "cosine"}
    monkeypatch.setattr(descent, "_CALL_SECONDS", 1e6)
    whole = fitted(store, **options)
    monkeypatch.setattr(descent, "_CALL_SECONDS", 0)
    stepwise, streamed = fitted(store, **options), fitted(store, **options, train__data="streamed")
    assert_same_trees(stepwise.variables, whole.variables)
    assert stepwise.log.history == whole.log.history
    assert_same_trees(streamed.variables, whole.variables)
    assert_same_trees(streamed.log.history, whole.log.history, 1e-6)


@pytest.mark.parametrize(
    ("monitor", "data"),
    [("auc", "resident"), pytest.param("balanced_accuracy", "streamed", marks=pytest.mark.slow)],
)
def test_a_score_of_the_whole_set_chooses_the_epoch(store, monitor, data):
    y = np.random.default_rng(0).choice(3, len(store), p=[0.5, 0.3, 0.2])
    source = View(store.layout, store.trials.assign(label=y), store.read)
    spec = spec_for(source, "linear", train__monitor=monitor, train__data=data, train__epochs=8)
    result, rows = fit(spec), spec.split["validation"]
    probabilities = softmax(result.outputs(source, "error")[rows].astype(float), axis=1)
    expected = {
        "auc": roc_auc_score(y[rows], probabilities, multi_class="ovr"),
        "balanced_accuracy": balanced_accuracy_score(y[rows], probabilities.argmax(axis=1)),
    }
    scores = [row[f"validation_{monitor}"] for row in result.log.history]
    assert max(scores) == pytest.approx(expected[monitor], abs=1e-5)


def test_bfloat16_trials_take_half_the_room_and_the_feeding_still_changes_nothing(store):
    def fit_fed(data):
        return fitted(store, "linear", train__precision="bfloat16", train__data=data)

    half, whole = (
        Placement.of(spec_for(store, "linear", train__precision=name), devices.make_mesh())
        for name in ("bfloat16", "float32")
    )
    assert 2 * half.bytes_on_each == whole.bytes_on_each == 4 * half.size * 6 * 32
    assert_same_trees(fit_fed("resident").variables, fit_fed("streamed").variables)


def test_a_budget_in_steps_may_end_within_an_epoch(store):
    """144 training trials are 5 steps of 32."""
    rate = {"train__learning_rate": 0.5, "train__schedule": "cosine"}
    history = fitted(store, "linear", train__steps=12, **rate).log.history
    assert [row["epoch"] for row in history] == [1, 2, 3]
    assert history[-1]["learning_rate"] == pytest.approx(0.25 * (1 + np.cos(np.pi * 10 / 11)), 1e-4)


@settings(max_examples=4)
@given(
    st.sampled_from(["trial", "subject"]),
    st.sampled_from(["standard", "minmax", "robust"]),
    st.sampled_from([{}, {"whiten": True}, {"align": 0.1, "damp": 1.0}]),
    st.integers(0, 9),
)
@pytest.mark.filterwarnings("ignore:Held-out subjects")
def test_held_out_trials_change_no_scaler_or_weight(store, by, method, scale, seed):
    split = {"by": by, "test": 0.2, "seed": seed}
    config = {"extends": "linear", "split": split, "scale": scale | {"method": method}}

    def spoiled(name, **options):
        spec, x = spec_for(store, config), everything(store)
        x[spec.split.get(name, [])] *= -7
        result = fitted(View.of(store.layout, store.trials, x), config, **options)
        return result.scaler, result.variables

    assert_same_trees(spoiled("test"), spoiled(None))
    unmonitored = {"train__monitor": "none"}
    assert_same_trees(spoiled("validation", **unmonitored), spoiled(None, **unmonitored))


@given(st.integers(1, 200), st.integers(1, 70), st.integers(1, 4), st.sampled_from([None, 50]))
def test_each_epoch_holds_every_trial_once(n_trials, batch_size, accumulate, cpu_slice):
    config = Config.parse({"train": {"batch_size": batch_size, "accumulate": accumulate}})
    model, zeros = SimpleNamespace(cpu_slice=cpu_slice), np.zeros(n_trials, int)
    shape = BatchShape.of(n_trials, config, model, (2, 5), devices.make_mesh())
    order = TrialOrder(Examples(None, None, *[zeros] * 5), shape, config)
    steps = order.positions(order.steps_per_epoch, order.steps_per_epoch)
    assert sorted(steps[steps != PADDING]) == list(range(n_trials))
    assert (steps[0] != PADDING).sum() == min(n_trials, batch_size * accumulate)


def test_balanced_class_weights_even_out_the_classes(store):
    is_left = (store.trials["label"] == "left").to_numpy()
    rows = np.r_[np.flatnonzero(is_left), np.flatnonzero(~is_left)[::9]]
    noise = View.of(store.layout, store.trials, everything(store)[:, :, :1].repeat(32, axis=2))

    def share_left(**options):
        config = {"model": {"name": "lda"}, "train": options}
        predictor = fit(specify(noise, Config.parse(config), {"train": rows}))
        return jax.nn.softmax(predictor.outputs(noise, "error"))[:, 0].mean()

    assert share_left() == pytest.approx(0.9, abs=0.03)
    assert share_left(class_weights="balanced") == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_bfloat16_keeps_float32_weights_and_learns(store):
    result = fitted(store, train__precision="bfloat16", train__epochs=25)
    assert {leaf.dtype for leaf in jax.tree.leaves(result.variables)} == {np.dtype("float32")}
    assert result.log.history[-1]["validation_accuracy"] > 0.9


def test_an_ensemble_is_the_mean_of_its_seeds_logits(store):
    ensemble = fitted(store, "linear", train__ensemble=2)
    each = [fitted(store, "linear", train__seed=seed) for seed in (0, 1_000_003)]
    expected = np.mean([one.outputs(store, "error") for one in each], axis=0)
    np.testing.assert_allclose(ensemble.outputs(store, "error"), expected, atol=1e-5)
    assert {row["member"] for row in ensemble.log.history} == {"linear 1", "linear 2"}


def test_a_refit_is_a_fit_to_both_sets_for_the_chosen_number_of_epochs(store):
    options = {"train__epochs": 30, "train__learning_rate": 0.1, "train__patience": 3}
    spec = spec_for(store, "linear", **options, train__refit=True)
    refitted, first = fit(spec), fitted(store, "linear", **options)
    assert_same_trees(refitted.for_set("validation").variables, first.variables)
    assert first.log.best_epoch < 30
    options["train__epochs"] = first.log.best_epoch
    both = fitted(store, "linear", {"train": np.arange(len(store))}, **options)
    assert_same_trees((refitted.scaler, refitted.variables), (both.scaler, both.variables))


@pytest.mark.parametrize(
    ("config", "key", "value"),
    [
        ("lda", "train.learning_rate", 0.1),
        ("lda", "augment.noise", 0.1),
        ("lda", "model.embedding", 3),
        ("linear", "train.plateau_factor", 0.5),
        ("linear", "train.subject_l2", 0.5),
        ("linear", "split.test_by", "subject"),
        ("two-path", "train.patience", 3),
    ],
)
def test_a_setting_with_no_effect_is_pointed_out(store, config, key, value):
    assert not specify(store, load_config(config)).warnings
    with pytest.warns(MegjaxWarning, match=f"{key} has no effect"):
        specify(store, load_config(config, {key: value}))
