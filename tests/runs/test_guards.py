"""Splits, modules and resumptions that would give a wrong answer without a word."""

import warnings
from collections.abc import Sequence

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
import pytest

import megjax
from helpers import assert_same_trees, make_epochs
from megjax import MegjaxError, MegjaxWarning
from megjax.errors import recorded_warnings
from megjax.inputs.confounds import warn_of_confounds
from megjax.inputs.splits import SplitSettings, make_split
from megjax.models.static import as_static, describe_fields

ONE_EPOCH = {"train.epochs": 1}
TRIALS = pd.MultiIndex.from_product([range(6), range(6), range(6)]).to_frame(
    False, ["subject", "session", "n"]
)


class Layers(nn.Module):
    widths: Sequence[int]
    slope: float = 0.1

    @nn.compact
    def __call__(self, x):
        for width in self.widths:
            x = nn.Dense(width)(nn.leaky_relu(x.reshape(len(x), -1), self.slope))
        return x


@pytest.mark.parametrize(
    ("follows", "split", "expected"),
    [
        ("n", {}, None),
        ("subject", {}, "within a subject"),
        ("subject", {"by": "subject"}, None),
        ("subject", {"by": "subject", "test": 0.2, "test_by": "trial"}, "within a subject"),
        ("subject", {"test": 0.2, "test_by": "subject"}, None),
        ("session", {}, "within a recording"),
        ("session", {"by": "recording"}, None),
    ],
)
def test_a_label_that_the_unit_gives_away_is_warned_of(follows, split, expected):
    trials = TRIALS.assign(label=TRIALS[follows] % 2)
    with warnings.catch_warnings(action="ignore"), recorded_warnings() as warned:
        warn_of_confounds(trials, make_split(trials, SplitSettings(**split)))
    assert [expected in text for text in warned] == ([True] if expected else [])


@pytest.mark.parametrize(
    ("split", "message"),
    [({"test": 0.5, "validation": 0.5}, "nothing to train on"), ({"column": "n"}, "as 'train'")],
)
def test_a_split_with_no_training_set_is_refused(split, message):
    with pytest.raises(MegjaxError, match=message):
        make_split(TRIALS.assign(label=TRIALS["n"] % 2), SplitSettings(**split))


def test_a_test_set_of_one_class_is_warned_of(tmp_path):
    epochs = make_epochs()
    store = megjax.prepare({"01": epochs, "02": make_epochs(1)["left"]}, tmp_path / "store")
    with pytest.warns(MegjaxWarning, match="test set holds only class 'left'"):
        megjax.train(store, "linear", tmp_path / "run", ONE_EPOCH | {"split.test.subject": "02"})


@pytest.mark.slow
def test_an_own_module_may_hold_lists_and_must_stay_the_same(tmp_path, store):
    run = megjax.train(store, {}, tmp_path / "run", ONE_EPOCH, model=Layers([4, 2]))
    assert run.predict_proba(store).shape == (180, 2)
    with pytest.raises(MegjaxError, match="slope was '0.1' and is now '0.5'"):
        megjax.train(store, {}, run.path, ONE_EPOCH, resume=True, model=Layers([4, 2], 0.5))
    with pytest.warns(MegjaxWarning, match="not the module .* slope"):
        megjax.load_run(run.path, Layers([4, 2], 0.5))
    with pytest.raises(MegjaxError, match="cannot be hashed"):
        megjax.train(store, {}, tmp_path / "other", model=Layers(np.array([4, 2])))


@pytest.mark.slow
def test_a_tuned_run_remembers_how_it_began(tmp_path, store, run):
    options = {"subject": "new", "overrides": ONE_EPOCH}
    tuned = megjax.finetune(run, make_epochs(9), tmp_path / "tuned", **options)
    with pytest.raises(MegjaxError, match="weights was 'all' and is now 'embedding'"):
        megjax.finetune(
            run, make_epochs(9), tuned.path, weights="embedding", resume=True, **options
        )
    with pytest.warns(MegjaxWarning, match="holds trials that the run was trained on"):
        megjax.evaluate(tuned, store, unseen="mean")


def test_a_submodule_that_is_used_twice_stays_tied():
    block = Layers([3])
    model, x, key = nn.Sequential([block, block]), np.ones((1, 3)), jax.random.key(0)
    assert_same_trees(as_static(model).init(key, x), model.init(key, x))
    assert describe_fields(Layers({"a": [1]})) == describe_fields(as_static(Layers({"a": [1]})))
    assert describe_fields(Layers({"a": [1]})) != describe_fields(Layers({"a": [2]}))
