"""Protocols, shared compilations and comparisons."""

import shutil
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold, RepeatedStratifiedKFold

import megjax
from helpers import assert_same_trees, make_epochs
from megjax import MegjaxError
from megjax.devices import n_cpu_workers
from megjax.inputs.splits import SplitSettings
from megjax.models.compiling import sharing_cores
from megjax.studies.config import StudySettings, load_study_config
from megjax.studies.folds import make_folds
from megjax.studies.search import choices

pytestmark = pytest.mark.filterwarnings("ignore:Held-out subjects")

SMALL = {
    "train.epochs": 12,
    "train.patience": 2,
    "train.learning_rate": 0.02,
    "study.folds": 3,
    "study.seeds": 2,
}
TRIALS = pd.MultiIndex.from_product([list("abcde"), list("wxyz"), range(4), [1, 2]]).to_frame(
    False, ["subject", "session", "n", "label"]
)


@given(
    st.sampled_from(["kfold", "loso", "new-subject", GroupKFold(3)]),
    st.sampled_from(["trial", "recording", "subject"]),
    st.integers(2, 4),
    st.integers(0, 99),
)
def test_no_trial_or_held_out_unit_is_on_both_sides(protocol, by, n_folds, seed):
    splitter = None if isinstance(protocol, str) else protocol
    study = StudySettings(protocol="kfold" if splitter else protocol, by=by, folds=n_folds)
    folds = make_folds(TRIALS, study, SplitSettings(seed=seed), splitter)
    keys = {"trial": list(TRIALS), "recording": ["subject", "session"]}.get(
        by if protocol == "kfold" else "", ["subject"]
    )
    for fold in folds:
        train, validation, test = (
            {tuple(row) for row in TRIALS.loc[rows, keys].to_numpy()}
            for rows in fold.split.values()
        )
        assert not test & (train | validation)
        assert not set(fold.split["train"]) & set(fold.split["validation"])
        shares = list((fold.shares or {}).values())
        for smaller, larger in pairwise(shares):
            assert set(smaller) <= set(larger)
            assert not set(larger) & set(fold.split["test"])
    if protocol != "new-subject":
        assert sorted(np.concatenate([fold.split["test"] for fold in folds])) == list(TRIALS.index)


@pytest.fixture(scope="module")
def study(store, tmp_path_factory):
    return megjax.study(
        store, ["lfcnn", "linear"], tmp_path_factory.mktemp("study") / "study", SMALL
    )


def test_a_study_scores_every_trial_once_and_writes_its_tables(study):
    summary = pd.read_csv(study.path / "summary.csv")
    assert summary[["on", "model", "n_trials"]].to_numpy().tolist() == [
        ["test", "lfcnn", 180],
        ["test", "linear", 180],
    ]
    assert (summary["accuracy"] > 0.9).all()
    assert (summary["p_chance"] == 1e-4).all()
    runs = [megjax.load_run(path) for path in study.runs.query("model == 'linear'")["path"]]
    assert summary["accuracy"][1] == pytest.approx(
        np.mean([run.metrics["test"]["accuracy"] for run in runs])
    )
    assert {"summary.md", "pairs.csv", "subjects.csv", "accuracy.png"} <= {
        path.name for path in study.path.rglob("*")
    }
    pooled = study.importance("sensors", model="linear", n_permutations=1)
    assert (pooled.peak, pooled.subjects) == ({"channel": "Oz"}, ["01", "02", "03"])


@pytest.mark.slow
def test_vmapped_mapped_and_separate_runs_agree(tmp_path, store, study, compilations):
    with compilations("train_steps_together", 1), compilations("train_steps", 0):
        vmapped = megjax.study(store, "lfcnn", tmp_path / "study", SMALL | {"study.vectorize": 6})
    pairs = [
        [megjax.load_run(path) for path in pair]
        for pair in zip(vmapped.runs["path"], study.runs["path"], strict=False)
    ]
    assert len({len(run.history) for run, _ in pairs}) > 1, "each run should stop in its own time"
    for found, expected in pairs:
        assert_same_trees(found.variables, expected.variables, 1e-3)
        assert len(found.history) == len(expected.history)
    config = expected.config.tables()
    # A run that has all cores to itself gets other compiler settings, and so its own program.
    with compilations("train_steps", 0), sharing_cores(n_cpu_workers()):
        shared = megjax.train(store, config, tmp_path / "shared", split=expected.split)
    alone = megjax.train(store, config, tmp_path / "alone", split=expected.split)
    assert_same_trees(shared.variables, expected.variables)
    assert_same_trees(alone.variables, expected.variables)


def test_a_stopped_study_repeats_no_finished_run(tmp_path, store, study):
    copy = shutil.copytree(study.path, tmp_path / "copy")
    shutil.rmtree(copy / "runs/linear/fold2")
    stamps = {path: path.stat().st_mtime_ns for path in copy.glob("runs/*/*/*/metrics.json")}
    with pytest.raises(MegjaxError, match="2 runs left"):
        megjax.load_study(copy)
    with pytest.raises(MegjaxError, match=r"study.folds was 3 and is now 4"):
        megjax.study(store, ["lfcnn", "linear"], copy, SMALL | {"study.folds": 4}, resume=True)
    assert megjax.study(store, ["lfcnn", "linear"], copy, SMALL, resume=True).summary.equals(
        study.summary
    )
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}


def test_the_best_seed_is_chosen_on_validation_trials(tmp_path, store):
    overrides = {
        "study.protocol": "split",
        "study.select": "best",
        "study.seeds": 3,
        "split.test": 0.2,
        "train.epochs": 1,
    }
    study = megjax.study(store, "linear", tmp_path / "study", overrides)
    metrics = [megjax.load_run(path).metrics for path in study.runs["path"]]
    best = max(metrics, key=lambda row: (row["validation"]["accuracy"], -row["validation"]["loss"]))
    assert study.summary["accuracy"].tolist() == [best["test"]["accuracy"]]


def test_repeated_folds_add_no_trials(tmp_path, store):
    splitter = RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0)
    study = megjax.study(
        store, "linear", tmp_path / "study", {"train.epochs": 1}, splitter=splitter
    )
    assert (len(study.runs), study.summary["n_trials"].item()) == (4, 180)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"study.folds": 31}, "30 trials of class .* fewer than the 31 folds"),
        ({"study.by": "recording"}, "1 recordings, which is fewer"),
        ({"study.protocol": "loso", "study.level": "subject"}, "held out whole"),
        ({"study.models": ["linear", "asrcnet"]}, "asrcnet, fold1: .* at least 262"),
        ({"study.fold": 3}, "Did you mean 'study.folds'"),
        ({"split.test": 0.2}, "makes its own test sets"),
        ({"study.models": {"../up": {}}}, "names a folder"),
        ({"study.seeds": 10**8}, "study.seeds = 100000000"),
        ({"study.search.split.test": [0.1]}, "cannot vary split.test"),
        ({"study.search.train.l2": 0.1}, "needs a list"),
        ({"study.search.model.width": [4]}, "Unknown setting 'model.width'"),
        ({"train.seed": 3}, r"study.seeds = \[3\]"),
        ({"study.protocol": "split", "study.by": "subject"}, "has no folds"),
        ({"study.protocol": "split", "split.validation": 0}, "no trials out"),
        ({"study.protocol": "loso", "study.folds": 31, "study.analyses": ["sliding"]}, "sliding"),
    ],
)
def test_faults_show_before_any_training(tmp_path, store, overrides, message):
    with pytest.raises(MegjaxError, match=message):
        megjax.study(store, ["linear"], tmp_path / "study", overrides)
    assert not list(tmp_path.iterdir())


def test_compare_pairs_subjects_and_refuses_other_trials(tmp_path, store, run):
    weak = megjax.train(store, "linear", tmp_path / "weak", {"train.epochs": 1, "split.test": 0.2})
    (pair,) = megjax.compare({"a": run, "b": weak.path}).pairs.to_dict("records")
    a, b = (
        [row["accuracy"] for row in one.metrics["test"]["per_subject"].values()]
        for one in (run, weak)
    )
    assert pair["difference"] == pytest.approx(np.mean(a) - np.mean(b))
    assert pair["p_t"] == pytest.approx(scipy.stats.ttest_rel(a, b).pvalue)
    other = megjax.train(
        store, "linear", tmp_path / "other", {"train.epochs": 1, "split.test": 0.2, "split.seed": 1}
    )
    with pytest.raises(MegjaxError, match="scored on different trials"):
        megjax.compare([run, other])


def test_models_configs_bring_their_split_and_their_names(tmp_path):
    paths = [tmp_path / f"{name}.toml" for name in "abc"]
    for path, unit in zip(paths, ["subject", "subject", "recording"], strict=True):
        path.write_text(f'extends = "linear"\n[split]\nby = "{unit}"')
    config = load_study_config(paths[:2], {"study.models.b.train.epochs": 7})
    assert (config.split.by, config.study.by) == ("subject", "subject")
    assert [(name, one.config.train.epochs == 7) for name, one in config.variants.items()] == [
        ("a", False),
        ("b", True),
    ]
    with pytest.raises(MegjaxError, match="different `split` tables"):
        load_study_config(paths, None)


def test_a_diverged_model_is_marked_and_a_hopeless_one_can_be_mended(tmp_path, store):
    def study(rate, names=("calm", "wild")):
        train = {"optimizer": "sgd", "l2": 1.0, "learning_rate": rate}
        models = {"calm": {"config": "linear"}, "wild": {"config": "linear", "train": train}}
        config = {"study": {"protocol": "split", "models": {name: models[name] for name in names}}}
        overrides = {"study.models.calm.train.epochs": 1}
        return megjax.study(store, config, tmp_path / "study", overrides, resume=True)

    study(None, ["calm"])
    with pytest.raises(MegjaxError, match=r"wild.*NaN or infinite in training epoch 1\."):
        study(1e30)
    with pytest.warns(megjax.MegjaxWarning, match="NaN in 1 of wild's 1 runs"):
        assert study(30.0).summary["diverged_runs"].tolist() == [0, 1]
    with pytest.raises(MegjaxError, match="learning_rate was 30.0"):
        study(0.1)


def test_a_subject_who_lacks_a_class_is_tuned_on_the_groups_classes(tmp_path):
    epochs = make_epochs(event_id={"a": 1, "b": 2, "c": 3})
    store = megjax.prepare(
        {"01": epochs, "02": make_epochs(1, epochs.event_id)["a", "c"]}, tmp_path / "store"
    )
    models = {"group": {"config": "linear"}, "tuned": {"finetune": "group"}}
    config = {"study": {"protocol": "split", "models": models}, "train": {"epochs": 1}}
    study = megjax.study(store, config, tmp_path / "study")
    assert megjax.load_run(study.runs["path"].iloc[-1]).classes == ["a", "b", "c"]


def test_each_fold_chooses_its_settings_on_its_validation_trials(tmp_path, store, compilations):
    grid = {"train": {"l2": [0, 1e4]}, "train.learning_rate": [1e-7, 0.01]}
    overrides = {"study.search": grid, "study.folds": 2, "train.epochs": 8, "train.batch_size": 23}
    with compilations("train_steps", 1):
        study = megjax.study(store, "linear", tmp_path / "study", overrides)
    assert len(study.runs) == 8
    chosen = pd.read_csv(study.path / "choices.csv")[["fold", "train.l2", "train.learning_rate"]]
    assert chosen.to_numpy().tolist() == [["fold1", 0, 0.01], ["fold2", 0, 0.01]]
    runs = [megjax.load_run(path) for path in study.runs.query("selected")["path"]]
    expected = np.mean([run.metrics["test"]["accuracy"] for run in runs])
    assert study.summary["accuracy"].item() == pytest.approx(expected)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 70))
def test_a_sample_of_a_grid_holds_each_combination_once(sizes, count):
    grid = {f"key{i}": list(range(size)) for i, size in enumerate(sizes)}
    whole = list(product(*grid.values()))
    assert [tuple(choice.values()) for choice in choices(grid, None)] == whole
    drawn = {tuple(choice.values()) for choice in choices(grid, count)}
    assert (len(drawn), drawn <= set(whole)) == (min(count, len(whole)), True)
