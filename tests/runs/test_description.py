"""The description of a run says what every setting did."""

import pytest

import megjax
from megjax.runs.description import SENTENCES, describe_data, describe_model, describe_split
from megjax.settings import override
from megjax.training.config import Config

TABLES = ("split", "scale", "augment", "train")
WITHOUT_EFFECT = ("train.data", "train.checkpoint_seconds")
# Any other setting is tried with 0.25, or with 7 where it must be a whole number.
OTHER_VALUES = {
    "split.by": "subject",
    "split.test_by": "recording",
    "split.column": "set",
    "split.only": {"block": ["b"]},
    "split.shuffle": False,
    "scale.method": "robust",
    "scale.per_subject": False,
    "scale.per_recording": True,
    "scale.unseen": "adapt",
    "scale.whiten": True,
    "scale.damp": 2,
    "train.task": "regression",
    "train.target": "rt",
    "train.optimizer": "sgd",
    "train.schedule": "cosine",
    "train.class_weights": "balanced",
    "train.monitor": "loss",
    "train.refit": True,
    "train.precision": "bfloat16",
}
KEYS = [f"{name}.{key}" for name in TABLES for key in type(getattr(Config(), name)).model_fields]


def described(changes):
    base = {"model": {"name": "linear", "subject_layer": 2}, "train": {"plateau_patience": 1}}
    header = {"config": Config.parse(override(base, changes)).tables()}
    log, split = {"history": [{}], "candidates": []}, {"train": [0], "validation": [1]}
    return f"{describe_split(header, split)} {describe_model(header, log, split)}"


def test_every_setting_has_a_sentence():
    assert sorted(f"{name}.{key}" for name in TABLES for key in SENTENCES[name]) == sorted(KEYS)


@pytest.mark.parametrize("key", [key for key in KEYS if key not in WITHOUT_EFFECT])
def test_changing_a_setting_changes_the_description(key):
    try:
        changed = described({key: OTHER_VALUES.get(key, 0.25)})
    except megjax.MegjaxError:
        changed = described({key: 7})
    assert changed != described({})


def test_it_gives_the_samples_that_the_model_saw_and_the_filter_in_the_info():
    info = {"sfreq": 100.0, "highpass": 1.0, "lowpass": 40.0, "ch_names": ["a", "b"]}
    layout = {"info": info, "tmin": -0.2, "n_times": 192, "preprocessing": {}}
    config = Config.parse({"scale": {"tmin": 0.1, "n_times": 52}}).tables()
    text = describe_data({"layout": layout, "config": config, "classes": [1, 2]})
    assert "52 samples at 100 Hz, from 0.100 to 0.610 s" in text
    assert "1 to 40 Hz" in text
