"""One suite for every classifier, with only its name changed."""

from functools import partial

import jax
import numpy as np
import pytest

import megjax
from helpers import assert_same_trees
from megjax import MegjaxError, devices
from megjax.models import MODELS
from megjax.models.calling import output_shape
from megjax.models.registry import build_model
from megjax.settings import read_config
from megjax.training.config import load_config
from megjax.training.examples import Batch
from megjax.training.feed import Streamed
from megjax.training.fitting import fit
from megjax.training.spec import specify
from megjax.training.step import StepConstants, UpdateRule, take_step

pytestmark = pytest.mark.filterwarnings("ignore:A WaveNet of", "ignore:The channel .1. alone")

NETWORKS = [name for name, model in MODELS.items() if not hasattr(model, "solve")]
QUICK = ("lfcnn",)
# The largest networks learn this effect within a few steps, which is all that there is time for.
EPOCHS = {"resnet18": 4, "googlenet": 8, "asrcnet": 12, "seres": 10}
RATES = {"resnet18": 1e-4, "googlenet": 1e-4, "asrcnet": 3e-4}


def rhythm(n_times):
    """One class has a wave in channel 1, which changes its values, its power and its spectrum."""
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((50, 3, n_times)), np.arange(50) % 2
    x[:, 1] += 5 * y[:, None] * (1 + np.sin(np.arange(n_times)))
    return x, y


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in NETWORKS],
)
def test_a_model_learns_saves_explains_and_lowers(tmp_path, compilations, name):
    x, y = rhythm(264 if name == "asrcnet" else 32)
    store = megjax.prepare(
        {"01": (x[:26], y[:26]), "02": (x[26:], y[26:])}, tmp_path / "store", sfreq=100
    )
    overrides = {"train.epochs": EPOCHS.get(name, 20), "train.batch_size": 16, "model.embedding": 2}
    overrides |= {"train.learning_rate": RATES[name]} if name in RATES else {}
    overrides["train.refit"] = False
    with compilations("train_steps", 1):
        run = megjax.train(store, name, tmp_path / "run", overrides)
    assert run.metrics["validation"]["accuracy"] >= 0.9

    loaded = megjax.load_run(run.path)
    never_saved = fit(specify(store, load_config(name, overrides)))
    assert_same_trees(loaded.variables, never_saved.variables)
    saved = run.predictions[["p_0", "p_1"]]
    np.testing.assert_allclose(
        loaded.predict_proba(store)[run.split["validation"]], saved, atol=1e-5
    )
    assert megjax.importance(loaded, "sensors", n_permutations=4).peak == {"channel": "1"}

    rule = UpdateRule.of(run.model, run.variables, run.config)
    columns = *np.zeros((2, 1, 1, 1, 4), np.int32), np.ones((1, 1, 1, 4), np.float32)
    steps = Streamed(Batch(np.float32(x[None, None, None, :4]), *columns))
    step = jax.jit(partial(take_step, rule, devices.make_mesh()))
    arguments = (
        rule.start(run.variables, 0, 0.1),
        StepConstants.of(run.config.train, 4, 1),
        steps,
        0,
    )
    exported = jax.export.export(step, platforms=["cuda", "tpu"])(*arguments)
    assert exported.platforms == ("cuda", "tpu")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_takes_any_shape_from_its_least_length(name):
    model = build_model(read_config(name)["model"], 3, 2, 100.0)
    assert output_shape(model, (1, model.min_times)) == (3,)
    assert output_shape(model, (7, model.min_times + 37)) == (3,)
    with pytest.raises(MegjaxError, match=f"at least {model.min_times} samples"):
        output_shape(model, (7, model.min_times - 1))
