"""A model's built-in config may change how it is trained, and nothing that was published."""

import tomllib

import pytest

from megjax.settings import CONFIGS, builtin_configs, read_config
from megjax.studies.config import load_study_config
from megjax.training.config import load_config

RELEASED = tomllib.loads((CONFIGS / "format-1.toml").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [name for name in builtin_configs() if name.startswith("papers/")])
def test_no_paper_changes_with_the_models_configs(name):
    load = load_study_config if "study" in read_config(name) else load_config
    assert load(name, None).tables() == load(name, None, version=1).tables()


def test_a_study_that_named_a_changed_config_would_be_noticed():
    study = {"study": {"models": {"one": {"config": "lstm"}}}}
    assert load_study_config(study, None).tables() != load_study_config(study, None, 1).tables()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_architecture(name):
    no_dropout = {"dropout": 0}
    assert read_config(name)["model"] | no_dropout == RELEASED[name]["model"] | no_dropout


def test_the_wavenet_config_is_as_released():
    assert read_config("wavenet") == RELEASED["wavenet"]
