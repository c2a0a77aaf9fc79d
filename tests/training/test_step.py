"""The compiled step and the decisions between epochs, beside plain versions of them."""

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest

from helpers import assert_same_trees, planted
from megjax import devices
from megjax.models import MODELS
from megjax.models.calling import initialize
from megjax.training.config import Config, TrainSettings
from megjax.training.examples import Batch
from megjax.training.feed import Streamed
from megjax.training.step import StepConstants, UpdateRule, take_step
from megjax.training.stopping import EpochTracker, StoppingRule


def take_steps(model, train, variables, x, y, weight, n_slices=1, n_steps=1):
    """The same batch several times, with its trials in two alternating subjects."""
    config = Config.parse({"train": train | {"steps": n_steps}})
    rule, constants = (
        UpdateRule.of(model, variables, config),
        StepConstants.of(config.train, len(y), 1),
    )
    columns = x.astype("f4"), np.arange(len(y), dtype="i4") % 2, y.astype("i4"), np.float32(weight)
    steps = Streamed(Batch(*(c.reshape(1, n_slices, 1, -1, *c.shape[1:]) for c in columns)))
    state, step = rule.start(variables, 0, 0.05), jax.jit(take_step, static_argnums=(0, 1))
    for _ in range(n_steps):
        state = step(rule, devices.make_mesh(), state, constants, steps, 0)
    return state.variables


@pytest.mark.parametrize(
    ("name", "plain"), [("adam", optax.adam(0.05)), ("sgd", optax.sgd(0.05, 0.9))]
)
@pytest.mark.parametrize("n_slices", [pytest.param(1, marks=pytest.mark.slow), 3])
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
    train = {"optimizer": name, "l1": 0.01, "l2": 0.1, "clip_norm": 0.5}
    assert_same_trees(
        take_steps(model, train, variables, x, y, weight, n_slices, 3), {"params": params}, 1e-4
    )


@pytest.mark.parametrize(
    "model",
    [MODELS["seres"](2, blocks=1, layers=1), MODELS["eegnet"](2, kernel=9)],
    ids=["seres", "eegnet"],
)
@pytest.mark.slow
def test_padding_reaches_no_statistic_or_gradient(model):
    (x, y), train = planted(16), {"optimizer": "sgd"}
    variables = initialize(model, jax.random.key(0), x.shape[1:])
    expected = take_steps(model, train, variables, x[:5], y[:5], np.ones(5))
    x[5:] += 50
    assert_same_trees(
        take_steps(model, train, variables, x, y, np.arange(16) < 5, n_slices=2), expected, 1e-5
    )
    if hasattr(model, "constrain"):
        assert np.linalg.norm(
            expected["params"]["output"]["kernel"], axis=0
        ).max() == pytest.approx(0.25)


def test_adamw_with_warm_up_and_the_subject_penalty_is_plain_optax():
    model, (x, y) = MODELS["linear"](2, 2, subject_layer=3), planted(12)
    variables, subject = initialize(model, jax.random.key(0), x.shape[1:]), np.arange(12) % 2

    def loss(params):
        logits = model.apply({"params": params}, x, subject)
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, y)
        return (losses.sum() + 5 / 2 * (params["subject_mixing"] ** 2).sum()) / len(y)

    # The first step already moves, and the rate reaches 0 one step after the last.
    rates = optax.warmup_cosine_decay_schedule(0, 0.05, warmup_steps=2, decay_steps=21)
    params = variables["params"]
    is_matrix = jax.tree.map(lambda leaf: leaf.ndim > 1, params)
    plain = optax.adamw(lambda step: rates(step + 1), weight_decay=0.3, mask=is_matrix)
    state, gradient = plain.init(params), jax.jit(jax.grad(loss))
    for _ in range(20):
        updates, state = plain.update(gradient(params), state, params)
        params = optax.apply_updates(params, updates)
    train = {"schedule": "cosine", "weight_decay": 0.3, "subject_l2": 5}
    found = take_steps(model, train, variables, x, y, np.ones(12), n_steps=20)
    assert_same_trees(found, {"params": params}, 1e-3)


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, train=False):
        return nn.Dense(2)(nn.BatchNorm(not train, momentum=0.9)(x.mean(axis=2)))


@pytest.mark.parametrize(("earlier", "kept"), [(0.0, 0.0), (1.0, 0.81)], ids=["fresh", "trained"])
def test_fresh_running_statistics_are_a_plain_mean_and_trained_ones_move_slowly(earlier, kept):
    x, y = planted(12)
    variables = initialize(Normed(), jax.random.key(0), x.shape[1:])
    variables["batch_stats"]["BatchNorm_0"]["mean"] += earlier
    found = take_steps(Normed(), {}, variables, x, y, np.ones(12), n_slices=2)
    means = x.reshape(2, 6, *x.shape[1:]).mean(axis=(1, 3))
    expected = kept * earlier + (np.array([0.09, 0.1] if kept else [0.5, 0.5]) @ means)
    np.testing.assert_allclose(found["batch_stats"]["BatchNorm_0"]["mean"], expected, atol=1e-5)


def test_plateaus_follow_pytorch_and_patience_stops():
    torch = pytest.importorskip("torch")
    optimizer = torch.optim.SGD([torch.zeros(1)], 1.0)
    theirs = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=1, threshold=1e-3)
    rule = StoppingRule.of(TrainSettings(plateau_patience=1, patience=4, monitor="loss"), True)
    ours = EpochTracker(1.0)
    for loss in (3, 2, 1.9999, 2.1, 1, 1.2, 1.1, 1.3, 1.05):
        assert not ours.has_stopped(rule)
        ours = ours.after_epoch(rule, loss, 0.5)
        theirs.step(loss)
        assert ours.rate == pytest.approx(optimizer.param_groups[0]["lr"])
    assert (ours.has_stopped(rule), ours.best_epoch) == (True, 5)


def test_the_best_accuracy_wins_and_the_loss_breaks_ties():
    rule, tracker = StoppingRule.of(TrainSettings(), True), EpochTracker(1.0)
    for loss, accuracy in [(0.1, 0.5), (0.9, 0.7), (0.8, 0.7), (0.85, 0.7), (0.0, 0.6)]:
        tracker = tracker.after_epoch(rule, loss, accuracy)
    assert tracker.best_epoch == 3
