"""Studies and time-resolved decoders of trials in memory and of views, and likely mistakes."""

import gc
import json
import shutil

import numpy as np
import pytest
import scipy.sparse
from sklearn.model_selection import KFold
from typer.testing import CliRunner

import megjax
from helpers import make_epochs
from megjax import MegjaxError, cli, stats
from megjax.studies import SlidingScores, domain_shift, pairwise_decoder, sliding_decoder

FOLDS = {"study.folds": 2}
EPOCHS = make_epochs(seed=1)
ARRAYS = EPOCHS.get_data(), EPOCHS.events[:, 2]
SCORES = [[0.8, 0.7, 0.9], [0.7, 0.7, 0.6]]


def command(*words):
    arguments = ["--no-cache", *map(str, words), "--json"]
    return json.loads(CliRunner().invoke(cli.app, arguments, catch_exceptions=False).stdout)


def test_a_study_of_epochs_needs_no_folder_and_can_be_saved(tmp_path):
    study = megjax.study({"<b>01": EPOCHS}, "lda", overrides=FOLDS)
    summary, folder, html = study.summary, study.path, study._repr_html_()
    assert (study.is_temporary, "<table" in html, "<td>lda</td>" in html) == (True, True, True)
    saved = study.save(tmp_path / "kept")
    with pytest.raises(MegjaxError, match="overwrite=True"):
        study.save(tmp_path / "kept")
    del study
    gc.collect()
    assert (folder.exists(), saved.is_temporary) == (False, False)
    moved = megjax.load_study(shutil.move(saved.path, tmp_path / "moved"))
    assert moved.summary.equals(summary)
    assert len(list(moved.path.rglob("store.zarr"))) == 1
    assert moved.importance("sensors", n_permutations=1).peak == {"channel": "Oz"}


@pytest.mark.slow
def test_a_study_remembers_its_view_and_is_replaced_only_by_a_whole_one(tmp_path, store):
    out, flags = tmp_path / "study", ["--subjects", "01,02", "--picks", "Pz,Oz", "--tmin", 0.05]
    words = ["study", store.path, "--config", "lda", "--out", out, "--set", "study.folds=2"]
    printed = command(*words, *flags)
    assert printed["selected"] == [{"subjects": ["01", "02"], "picks": ["Pz", "Oz"], "tmin": 0.05}]
    old = megjax.load_study(out)
    assert old.importance("sensors", n_permutations=1).values.shape[-1] == 2
    with pytest.raises(MegjaxError, match="overwrite=True.*resume=True"):
        command(*words)
    with pytest.raises(MegjaxError, match="other trials, channels or times"):
        command(*words, "--resume")
    hopeless = FOLDS | {"train.optimizer": "sgd", "train.l2": 1.0, "train.learning_rate": 1e30}
    with pytest.raises(MegjaxError, match="NaN"):
        megjax.study(store, "linear", out, hopeless, overwrite=True)
    assert megjax.load_study(out).summary["n_trials"].item() == 120

    new = megjax.study(ARRAYS, "lda", out, FOLDS, overwrite=True, sfreq=100)
    assert (new.summary["n_trials"].item(), list(tmp_path.iterdir())) == (60, [out])
    assert new.load_run(new.runs["path"][0]).find_store().path == out / "store.zarr"
    with pytest.raises(MegjaxError, match="has been overwritten"):
        old.importance("sensors")


def test_a_dry_run_counts_the_runs_of_each_model_and_writes_nothing(tmp_path, store):
    settings = ["study.folds=3", "study.seeds=2", "study.vectorize=4", "study.level=subject"]
    words = ["study", store.path, "--config", "linear", "--config", "lda", "--dry-run"]
    words += [word for one in settings for word in ("--set", one)]
    report = command(*words, "--out", tmp_path / "study", "--picks", "Oz")
    linear, lda = report["models"]
    assert (report["runs"], report["fits"], list(tmp_path.iterdir())) == (36, True, [])
    assert (linear["name"], linear["runs"], linear["vectorize"]) == ("linear", 18, 4)
    assert (linear["parameters"], lda["steps"]) == (32 * 2 + 2, 0)
    assert "lda: 18 runs" in CliRunner().invoke(cli.app, ["--no-cache", *map(str, words)]).stdout


@pytest.mark.parametrize("decoder", [sliding_decoder, pairwise_decoder])
def test_epochs_arrays_and_views_are_decoded_alike(store, decoder):
    expected = decoder(store, trials=store.trials["subject"] == "01").scores
    np.testing.assert_array_equal(decoder(EPOCHS).scores, expected)
    np.testing.assert_array_equal(decoder(store.select(subjects="01")).scores, expected)
    # Arrays name their classes by number, in the same order.
    np.testing.assert_allclose(decoder(ARRAYS, sfreq=100).scores, expected, atol=1e-6)


def test_the_sliding_command_selects_and_overwrites(tmp_path, store):
    words = ["sliding", store.path, "--out", tmp_path / "out", "--model", "lda", "--subjects", "02"]
    command(*words, "--tmax", 0)
    command(*words, "--tmin", 0.2, "--overwrite")
    scores = SlidingScores.load(tmp_path / "out" / "result.npz")
    assert (scores.subjects, scores.times[0]) == (["02"], pytest.approx(0.2))
    with pytest.raises(MegjaxError, match="is not a megjax folder of pairwise scores"):
        command("pairwise", store.path, "--out", tmp_path / "out", "--overwrite")


def test_the_shift_of_a_run_of_a_view_is_that_views(store):
    run = megjax.train(store.select(subjects="01", picks=["Pz", "Oz"]), "lda")
    assert len(domain_shift(run).sets) == 60


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda store: megjax.study(None, "lda"), "a store.*found None"),
        (lambda store: megjax.study(ARRAYS, "lda"), "sfreq="),
        (lambda store: megjax.study("lda", store), "config.*Store"),
        (lambda store: megjax.study(store, None), "config.*found None"),
        (lambda store: megjax.study(store, [{"model": {"name": "lda"}}]), "a list of dict"),
        (lambda store: megjax.study(store, [megjax.Classifier("lda")]), "list of Classifier"),
        (lambda store: megjax.study(store, "lda", FOLDS), "overrides="),
        (lambda store: megjax.study(store, "lda", 5), "found 5"),
        (lambda store: megjax.study(store, "lda", overrides=["study.folds=2"]), "a list of str"),
        (lambda store: megjax.study(store, "lda", resume=True), "needs `out`"),
        (lambda store: megjax.study(store, "lda", splitter=5), "scikit-learn"),
        (lambda store: megjax.study(store, "lda", splitter=KFold), "scikit-learn"),
        (lambda store: megjax.study(store, "lda", model="lfcnn"), "flax.linen.Module"),
        (lambda store: megjax.study(store, "lda", sfreq=100), "bare arrays"),
        (lambda store: megjax.load_study(store), "a study or its folder.*Store"),
        (lambda store: megjax.load_study(store.path), "not a megjax study"),
        (lambda store: sliding_decoder(EPOCHS.average()), "Evoked"),
        (lambda store: sliding_decoder(store, model=megjax.Classifier("lda")), "model"),
        (lambda store: sliding_decoder(store, score=len), "score"),
        (lambda store: sliding_decoder(store, target=np.arange(180)), "target"),
        (lambda store: sliding_decoder(store, train="left"), "by column"),
        (lambda store: sliding_decoder(store, train={"label": {"left": 1}}), "by column"),
        (lambda store: sliding_decoder(store, n_folds=KFold()), "n_folds"),
        (lambda store: sliding_decoder(store, trials=3), "trial numbers"),
        (lambda store: sliding_decoder(store, trials="label == 'left'"), "trial numbers"),
        (lambda store: sliding_decoder(store, window=(0.1, 0.2)), "in seconds"),
        (lambda store: sliding_decoder(store, seed=np.random.default_rng()), "seed"),
        (lambda store: pairwise_decoder(None), "found None"),
        (lambda store: pairwise_decoder(store, score=["accuracy"]), "score"),
        (lambda store: pairwise_decoder(store, pseudo_trials=True), "pseudo_trials"),
        (lambda store: domain_shift(EPOCHS), "a run.*EpochsArray"),
        (lambda store: domain_shift(store), "a run.*Store"),
        (lambda store: stats.chance_test(EPOCHS, ARRAYS[1]), "labels"),
        (lambda store: stats.chance_test(ARRAYS[1], None), "predicted.*None"),
        (lambda store: stats.chance_test([0, 1], [[0, 1], [0]]), "predicted"),
        (lambda store: stats.chance_test([0, 1], [0, 1], "subject"), "groups"),
        (lambda store: stats.chance_test([0, 1], [0, 1], n_permutations=1e3), "whole number"),
        (lambda store: stats.chance_test([0, 1], [0, 1], seed="a"), "seed"),
        (lambda store: stats.holm({"a": 0.1}), "p_values.*dict"),
        (lambda store: stats.paired_tests([[0.8, 0.7], [0.6]]), "rows of one length"),
        (lambda store: stats.paired_tests(*SCORES), "test"),
        (lambda store: stats.paired_bootstrap(store), "scores.*Store"),
        (lambda store: stats.paired_bootstrap(SCORES, SCORES[1]), "n_resamples"),
        (lambda store: stats.sign_flip_test(None), "effects.*None"),
        (lambda store: stats.sign_flip_test(SCORES, "cluster", np.eye(3)), "sparse"),
        (lambda store: stats.sign_flip_test(SCORES, "cluster", scipy.sparse.eye(2)), "3 tests"),
        (lambda store: stats.t_interval(0.7), "nothing along"),
        (lambda store: stats.t_interval([]), "nothing along"),
        (lambda store: stats.t_interval(SCORES, "95%"), "confidence"),
        (lambda store: stats.wilson_interval("80%", 100), "correct"),
        (lambda store: stats.wilson_interval([1, 2], [3, 3, 3]), "one shape"),
    ],
)
def test_a_wrong_object_is_named(store, mistake, message):
    with pytest.raises(MegjaxError, match=message):
        mistake(store)
