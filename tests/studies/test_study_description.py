"""A study's Methods, figures and report, and comparisons of runs on views."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.model_selection import LeaveOneGroupOut

import megjax
from helpers import ROOT, make_epochs
from megjax import MegjaxError
from megjax.studies.config import StudySettings, load_study_config
from megjax.studies.description import describe_protocol

# Each change, with the settings under which it has an effect.
CHANGES = {
    "protocol": ("loso", {}),
    "folds": (7, {}),
    "by": ("subject", {}),
    "groups": ("session", {"splitter": "GroupKFold()"}),
    "seeds": (3, {}),
    "select": ("best", {"study.seeds": 2}),
    "fractions": ([0.5], {"study.protocol": "new-subject"}),
    "subsets": ({"early": {"block": ["1"]}}, {}),
    "search": ({"train.l2": [0, 1]}, {}),
    "search_samples": (1, {"study.search": {"train.l2": [0, 1]}}),
}
# These have paragraphs of their own, but for `vectorize`, which changes no result.
ELSEWHERE = ("level", "models", "score", "analyses", "vectorize")


def protocol(splitter=None, **overrides):
    config = load_study_config(["linear"], overrides).tables()
    header = {"config": config, "splitter": splitter, "runs": [{"fold": "fold1"}]}
    return describe_protocol(header, {"config": {"train": {}}, "layout": {"preprocessing": {}}})


def test_every_setting_of_a_study_is_described():
    assert {*CHANGES, *ELSEWHERE} == set(StudySettings.model_fields)
    for key, (value, base) in CHANGES.items():
        assert protocol(**base, **{f"study.{key}": value}) != protocol(**base), key
    text = protocol(**{"study.protocol": "split", "split.test": {"block": ["b"]}})
    assert "block b were held out as the test set" in text
    assert "fold" not in text
    assert "Only the trials with session 2" in protocol(**{"split.only": {"session": ["2"]}})


@pytest.fixture(scope="module")
def study(store):
    models = {"each": {"config": "lda", "level": "subject", "scale": {"tmin": 0.1, "n_times": 5}}}
    config = {"study": {"folds": 2, "models": models | {"all": {"config": "lda"}}}}
    return megjax.study(store.select(subjects=["01", "03"]), config)


def test_the_methods_describe_each_model_of_a_study_on_a_view(study):
    methods = study.describe()["methods"]
    assert "of 2 subjects" in methods["data"]
    assert "subjects 01 and 03 were used" in methods["data"]
    assert "2-fold cross-validation" in methods["protocol"]
    assert "separately for each subject" in methods["model each"]
    assert "5 samples at 100 Hz, from 0.100 to 0.140 s" in methods["model each"]
    assert "all training subjects together" in methods["model all"]
    assert "32 samples" in methods["model all"]
    assert "compared over subjects" in methods["statistics"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_methods_say_that_a_splitter_held_subjects_out(store):
    study = megjax.study(store, "lda", splitter=LeaveOneGroupOut())
    text = study.describe()["methods"]["protocol"]
    assert "3 folds of the splitter LeaveOneGroupOut()" in text
    assert "In the first fold, subject 01 of the test set was held out whole" in text


def test_a_study_draws_its_figures_and_keeps_them_as_vectors(study):
    ax = plt.gca()
    assert study.plot("subjects", axes=ax) is ax.figure
    expected = study.by_subject["accuracy"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], expected)
    for kind, message in {"training": "closed form", "predictions": 'Use "confusion"'}.items():
        with pytest.raises(MegjaxError, match=message):
            study.plot(kind)
    kept = {path.name for path in (study.path / "figures").iterdir()}
    assert kept == {f"{a}.{b}" for a in ("accuracy", "confusion") for b in ("png", "pdf", "svg")}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-1/run", "format-2/study"])
def test_files_of_earlier_formats_get_a_report(tmp_path, name):
    page = megjax.write_report(ROOT / "tests/fixtures" / name, tmp_path / "report.html")
    assert "where chance is" in page.read_text("utf-8")


@pytest.mark.filterwarnings("ignore")
def test_runs_on_views_of_one_store_are_compared_on_its_trials(store):
    views = [store.select(subjects="02", picks=picks) for picks in (["Oz", "Pz"], ["Fz", "Cz"])]
    back, front = (megjax.train(view, "lda") for view in views)
    comparison = megjax.compare([back, front])
    assert comparison.summary["model"].tolist() == ["lda-1", "lda-2"]
    assert set(comparison.outcomes["trial"]) == set(60 + back.split["validation"])
    assert comparison.pairs["difference"].item() > 0.2
    other = megjax.train(store.select(subjects="01", picks=["Oz", "Pz"]), "lda", split=back.split)
    with pytest.raises(MegjaxError, match="different trials"):
        megjax.compare([back, other])


def test_compare_names_a_wrong_object(study):
    for runs, message in [
        (study, "compares its own models"),
        ("runs/a", "a list or a dict of runs"),
        ([make_epochs(), make_epochs()], "a run or its folder"),
    ]:
        with pytest.raises(MegjaxError, match=message):
            megjax.compare(runs)
