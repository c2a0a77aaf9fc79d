"""Comparisons under each score, from runs whose outputs are written by hand."""

import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.special import softmax
from sklearn import metrics

import megjax
from helpers import finish, start
from megjax import MegjaxError, files
from megjax.stats.scores import SCORES
from megjax.studies import Comparison
from megjax.studies.figures import (
    plot_confusions,
    plot_histories,
    plot_learning_curve,
    plot_predicted_values,
)

SUBJECTS = np.repeat(list("abcdef"), 40)
LABELS = np.minimum(np.arange(240) % 5, 2)


@pytest.fixture
def write_run(tmp_path):
    def write(name, targets, outputs, subjects=SUBJECTS):
        header = {"format": "megjax-run", "version": 1, "store": {"fingerprint": ""}}
        files.write_json(
            tmp_path / name / "run.json", header | {"classes": list("xyz")[: outputs.shape[1]]}
        )
        files.write_json(tmp_path / name / "metrics.json", {})
        arrays = {"set": ["test"] * 240, "trial": np.arange(240), "subject": subjects}
        files.write_arrays(
            tmp_path / name / "outputs.npz", arrays | {"label": targets, "logits": outputs}
        )
        return tmp_path / name

    return write


def noisy(truth, size, seed):
    return size * truth + np.random.default_rng(seed).normal(size=truth.shape)


REFERENCES = {
    "accuracy": lambda y, z: metrics.accuracy_score(y, z.argmax(axis=1)),
    "balanced_accuracy": lambda y, z: metrics.balanced_accuracy_score(y, z.argmax(axis=1)),
    "auc": lambda y, z: metrics.roc_auc_score(y, softmax(z, axis=1), multi_class="ovr"),
    "r2": metrics.r2_score,
    "correlation": lambda y, z: np.corrcoef(y, z[:, 0])[0, 1],
    "mae": metrics.mean_absolute_error,
}


@pytest.mark.parametrize("score", REFERENCES)
def test_tables_and_figures_hold_the_chosen_score(write_run, score):
    is_regression = SCORES[score].task == "regression"
    y = 3.0 * LABELS if is_regression else LABELS
    truth = y[:, None] if is_regression else np.eye(3)[y]
    outputs = [noisy(truth, 1.0, 0), noisy(truth, 0.7, 1)]
    runs = [write_run(name, y, z) for name, z in zip("ab", outputs, strict=True)]
    comparison, reference = megjax.compare(runs, score=score), REFERENCES[score]
    summary, (pair,) = comparison.summary, comparison.pairs.to_dict("records")
    by_subject = np.array(
        [[reference(y[s == SUBJECTS], z[s == SUBJECTS]) for s in "abcdef"] for z in outputs]
    )
    np.testing.assert_allclose(summary[score], [reference(y, z) for z in outputs])
    np.testing.assert_allclose(comparison.by_subject, by_subject)
    assert ((summary["low"] < summary[score]) & (summary[score] < summary["high"])).all()
    assert (summary["p_chance"] < 0.001).all()
    assert pair["p_t"] == pytest.approx(scipy.stats.ttest_rel(*by_subject).pvalue)

    scores, differences = comparison.plot().axes[:2]
    (points,) = (line for line in scores.lines if line.get_label() == "Subjects")
    np.testing.assert_allclose(points.get_ydata(), by_subject.ravel())
    assert scores.get_ylabel() == SCORES[score].title
    assert differences.images[0].get_array()[0, 1] == pytest.approx(pair["difference"])
    if is_regression:
        drawn = plot_predicted_values(comparison.outcomes, "test").axes[1].lines[0].get_xydata()
        np.testing.assert_allclose(drawn, np.c_[y, outputs[1]])
    else:
        drawn = plot_confusions(comparison.outcomes, "test").axes[1].images[0].get_array()
        expected = metrics.confusion_matrix(y, outputs[1].argmax(axis=1), normalize="true")
        np.testing.assert_allclose(drawn, expected)


def outcomes(model, labels, evidence, subject="a"):
    names = np.array(["x", "y"])
    columns = {"model": model, "trial": np.arange(len(labels)), "subject": subject}
    columns |= {"label": names[labels], "predicted": names[1 * (evidence > 0)]}
    return pd.DataFrame(columns | {"logit_x": 0.0, "logit_y": evidence})


def test_p_chance_uses_every_seed():
    y = np.arange(60) % 2
    right, wrong = outcomes("m", y, y - 0.5), outcomes("m", y, 0.5 - y)
    for seeds, p in (([wrong, right, right], 1e-4), ([right, wrong, wrong], 1)):
        summary = Comparison("test", pd.concat(seeds)).summary
        assert summary.loc[0, ["n_trials", "p_chance"]].tolist() == [60, p]


def test_patients_and_controls_get_an_auc_though_no_subject_has_one():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(40), 3)
    y = subjects % 2
    evidence = [size * y + rng.normal(size=40)[subjects] for size in (4, 0)]
    tables = [outcomes(str(i), y, z, subjects.astype(str)) for i, z in enumerate(evidence)]
    comparison = Comparison("test", pd.concat(tables), "auc")
    expected = [metrics.roc_auc_score(y, z) for z in evidence]
    np.testing.assert_allclose(comparison.summary["subject_mean"], expected)
    assert comparison.by_subject.isna().all(axis=None)
    assert (
        comparison.summary.loc[1, "subject_low"] < 0.5 < comparison.summary.loc[1, "subject_high"]
    )
    assert comparison.pairs["p_t"].item() < 0.05
    np.testing.assert_allclose(comparison.plot().axes[0].lines[0].get_ydata(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("score", ["balanced_accuracy", "auc"])
def test_one_subjects_interval_and_paired_test_keep_their_level(monkeypatch, score):
    monkeypatch.setattr("megjax.studies.outcomes._CHANCE_PERMUTATIONS", 1)
    rng, y = np.random.default_rng(0), 1 * (np.arange(150) % 3 == 0)
    truth = scipy.stats.norm.cdf(0.5**0.5 if score == "auc" else 0.5)
    covers, rejects = [], []
    for _ in range(200):
        tables = [outcomes(model, y, y - 0.5 + rng.normal(size=150)) for model in "ab"]
        comparison = Comparison("test", pd.concat(tables), score)
        covers += [row.low <= truth <= row.high for row in comparison.summary.itertuples()]
        rejects.append(comparison.pairs.loc[0, ["p_t", "p_wilcoxon"]].to_numpy(float) < 0.05)
    print(f"Coverage {np.mean(covers)}, false positives {np.mean(rejects, axis=0)}")
    assert np.mean(covers) == pytest.approx(0.95, abs=0.03)
    np.testing.assert_allclose(np.mean(rejects, axis=0), 0.05, atol=0.04)


def test_a_learning_curve_starts_from_the_group_model():
    y, subjects = np.arange(20) % 2, np.repeat(["a", "b"], 10)
    parts = {("group", 0.0): 0 * y, ("tuned", 0.5): y * (subjects == "a"), ("tuned", 1.0): y}
    table = pd.concat(
        outcomes(model, y, z, subjects).assign(fraction=share)
        for (model, share), z in parts.items()
    )
    figure = plot_learning_curve(table, {"group": None, "tuned": "group"}, SCORES["auc"])
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[0, 0.5], [50, 0.75], [100, 1]]


def test_each_member_of_an_ensemble_has_its_own_training_curve():
    history = pd.DataFrame(
        {"member": list("aabb"), "epoch": [1, 2, 1, 2], "train_loss": [4, 3, 2, 1]}
    )
    figure = plot_histories({"model": [history, history[:2].drop(columns="member")]})
    assert [list(line.get_ydata()) for line in figure.axes[0].lines] == [[4, 3], [2, 1], [4, 3]]


def test_other_targets_and_scores_of_another_task_are_refused(write_run):
    logits = noisy(np.eye(3)[LABELS], 1, 0)
    first, second = write_run("a", LABELS, logits), write_run("b", LABELS, -logits)
    with pytest.raises(MegjaxError, match="'r2' is for regression"):
        megjax.compare([first, second], score="r2")
    with pytest.raises(MegjaxError, match="predict different targets"):
        megjax.compare([first, write_run("c", LABELS[::-1], logits)])


@pytest.mark.slow
def test_the_command_imports_neither_jax_nor_flax(write_run):
    runs = [write_run(str(i), LABELS, noisy(np.eye(3)[LABELS], 1, i)) for i in range(2)]
    code = (
        "import atexit, sys; from megjax.cli import main; "
        "atexit.register(lambda: print({'jax', 'flax', 'matplotlib'} & set(sys.modules))); main()"
    )
    printed = finish(start("-c", code, "compare", *runs, "--score", "auc"))
    assert printed.startswith("AUC on test")
    assert printed.endswith("set()\n")


@pytest.mark.slow
def test_a_studys_score_can_change_on_resuming(tmp_path, store):
    overrides = {"study.protocol": "split", "split.test": 0.3, "study.seeds": 3}
    overrides |= {"study.select": "best", "train.epochs": 1, "study.analyses": ["sliding"]}
    first = megjax.study(store, "linear", tmp_path / "first", overrides)
    copy = shutil.copytree(first.path, tmp_path / "copy")
    overrides |= {"study.score": "auc", "study.analyses": ["sliding", "pairwise"]}
    study = megjax.study(store, "linear", copy, overrides, resume=True)
    scores = [megjax.load_run(path).metrics for path in study.runs["path"]]
    best = max(scores, key=lambda row: (row["validation"]["auc"], -row["validation"]["loss"]))
    assert pd.read_csv(copy / "summary.csv")["auc"].item() == pytest.approx(best["test"]["auc"])
    expected = [row["auc"] for row in best["test"]["per_subject"].values()]
    np.testing.assert_allclose(pd.read_csv(copy / "subjects.csv")["auc"], expected)
    figures = {path.stem for path in (copy / "figures").iterdir()}
    assert {"auc", "sliding-auc", "pairwise"} <= figures
    with pytest.raises(MegjaxError, match="'mae' is for regression"):
        megjax.study(store, "linear", tmp_path / "no", {"study.score": "mae"})
    assert not (tmp_path / "no").exists()
