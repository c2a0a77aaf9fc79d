"""The description of a run says what every setting did."""

import inspect
import re

import pytest

import megjax
from helpers import ROOT, make_epochs
from megjax.ingest.options import PrepareSettings
from megjax.models.registry import AUTOENCODER
from megjax.references import cited_in, references
from megjax.runs.description import describe_data, describe_model, describe_split
from megjax.runs.sentences import MODELS, SENTENCES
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
    base |= {"split": {"test": 0.1}}
    header = {"config": Config.parse(override(base, changes)).tables()}
    log, split = {"history": [{}], "candidates": []}, {"train": [0], "validation": [1]}
    return f"{describe_split(header, split)} {describe_model(header, log, split)}"


def test_every_setting_has_a_sentence():
    assert sorted(f"{name}.{key}" for name in TABLES for key in SENTENCES[name]) == sorted(KEYS)
    assert set(SENTENCES["prepare"]) == set(PrepareSettings.model_fields)
    assert set(SENTENCES["select"]) == set(inspect.signature(megjax.Store.select).parameters) - {
        "self"
    }
    assert set(MODELS) == {*megjax.models.MODELS, AUTOENCODER}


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


def test_a_setting_without_effect_is_not_claimed():
    assert "recordings" not in described({"split.test": 0, "split.test_by": "recording"})
    assert "statistics" not in described({"scale.method": "baseline", "scale.per_subject": True})
    named = described({"split.test": {"block": ["b"]}, "split.validation": {"block": ["a"]}})
    assert "block b were held out as the test set" in named
    assert not re.search("random|stratified", named)


@pytest.mark.filterwarnings("ignore")
def test_a_run_on_a_view_in_memory_names_its_selection_and_its_held_out_subjects(tmp_path):
    epochs = {name: make_epochs(i).filter(None, 30) for i, name in enumerate("abcd")}
    view = megjax.prepare(epochs, tmp_path / "store", reference="average").select(
        subjects=["a", "b", "c"], picks=["Oz", "Pz"], tmax=0.2
    )
    settings = {"split.test": 0.3, "split.test_by": "subject", "train.class_weights": "balanced"}
    run = megjax.train(view, "lda", overrides=settings)
    summary, (held_out,) = run.describe(), run.metrics["test"]["per_subject"]
    text = " ".join(summary["methods"].values())
    for fact in (
        "3 subjects and 2 classes (left and right)",
        "0 to 30 Hz",
        "re-referenced to their average",
        "subjects a, b and c were used",
        "channels Oz and Pz",
        "29 samples at 100 Hz, from -0.080 to 0.200 s",
        f"Subject {held_out} of the test set was held out whole",
        "inverse of their size",
    ):
        assert fact in text
    assert "Adam" not in text
    assert [entry.split(",")[0] for entry in summary["references"]] == [
        "Bradbury",
        "Gramfort",
        "He",
    ]


def test_every_reference_is_cited_somewhere_and_found_by_its_citation_alone():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "megjax").rglob("*.py"))
    cited = {
        key for call in re.findall(r"cite\((.*?)\)", code) for key in re.findall(r"[\w-]+", call)
    }
    assert set(references()) <= cited
    for work in references().values():
        assert cited_in(f"A method ({work.citation}).") == [str(work)]
