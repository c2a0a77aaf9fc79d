"""Training that is killed, interrupted, or let down by its disk."""

import os
import shutil
import signal
import time

import numpy as np
import pandas as pd
import pytest

import megjax
from helpers import ROOT, assert_same_trees, assignments, finish, start
from megjax import MegjaxError, MegjaxWarning, files, train
from megjax.training import starting
from megjax.training.descent import Descent

SAVING = {"train.epochs": 6, "train.patience": 0, "train.checkpoint_seconds": 0}


@pytest.fixture(scope="module")
def unbroken(store, tmp_path_factory):
    return train(
        store,
        "wavenet",
        tmp_path_factory.mktemp("unbroken") / "run",
        SAVING | {"train.checkpoint_seconds": 60},
    )


def assert_same_run(found, expected):
    assert_same_trees(found.variables, expected.variables)
    assert found.history.equals(expected.history)


def resume(store, path):
    return train(store, "wavenet", path, SAVING | {"train.checkpoint_seconds": 60}, resume=True)


def saved_steps(path):
    return [int(child.name) for child in (path / "checkpoints").glob("*") if child.name.isdigit()]


@pytest.mark.slow
def test_kills_and_signals_all_resume_to_the_same_weights(tmp_path, store, unbroken):
    """With a checkpoint after every step, a kill mostly lands in the middle of one."""
    path, rng = tmp_path / "run", np.random.default_rng(0)
    for number, code in [
        (signal.SIGKILL, -9),
        (signal.SIGTERM, 143),
        (signal.SIGKILL, -9),
        (signal.SIGINT, 130),
    ]:
        reached = max(saved_steps(path), default=0)
        process = start(
            "-m", "megjax", "train", store.path, "--out", path, "--resume", *assignments(SAVING)
        )
        while max(saved_steps(path), default=0) <= reached:
            assert process.poll() is None, process.communicate()[1]
            time.sleep(0.01)
        if number == signal.SIGTERM:
            with pytest.raises(MegjaxError, match="Another process is writing"):
                resume(store, path)
        time.sleep(rng.uniform(0, 0.1))
        process.send_signal(number)
        # Only a signal that can be caught leaves time to say how to go on.
        assert ("--resume" in finish(process, code)) == (number != signal.SIGKILL)
    with pytest.raises(MegjaxError, match="has not finished"):
        megjax.load_run(path)
    assert_same_run(resume(store, path), unbroken)


def test_a_signal_before_the_first_step_stops_the_run(monkeypatch, tmp_path, store):
    def signalled(*arguments, fit_scaler=starting.fit_scaler):
        signal.raise_signal(signal.SIGINT)
        return fit_scaler(*arguments)

    monkeypatch.setattr(starting, "fit_scaler", signalled)
    with pytest.raises(KeyboardInterrupt):
        train(store, "wavenet", tmp_path / "run", SAVING)
    assert not saved_steps(tmp_path / "run")


def stop_at(monkeypatch, step, store, path):
    accept = Descent.accept

    def interrupted(descent, *result):
        accept(descent, *result)
        if descent.step == step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Descent, "accept", interrupted)
        train(store, "wavenet", path, SAVING)


@pytest.mark.parametrize("part", ["arrays", "notes"])
def test_a_damaged_last_checkpoint_falls_back_on_the_one_before(
    monkeypatch, tmp_path, store, unbroken, part
):
    stop_at(monkeypatch, 8, store, tmp_path / "run")
    largest = max(
        (tmp_path / "run/checkpoints/7" / part).rglob("*"),
        key=lambda path: path.is_file() * path.stat().st_size,
    )
    content = largest.read_bytes()
    largest.write_bytes(
        content.replace(b"0.001", b"0.002") if part == "notes" else content[: len(content) // 2]
    )
    with pytest.warns(MegjaxWarning, match="checkpoint .*7 is damaged.*kept as"):
        assert_same_run(resume(store, tmp_path / "run"), unbroken)


@pytest.mark.slow
def test_a_full_disk_is_named_and_keeps_earlier_checkpoints(monkeypatch, tmp_path, store, unbroken):
    resource = pytest.importorskip("resource")
    stop_at(monkeypatch, 4, store, tmp_path / "run")
    limit = (
        f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (20000, 20000)); import "
        "megjax.__main__"
    )
    process = start(
        "-B",
        "-c",
        limit,
        "--no-cache",
        "train",
        store.path,
        "--out",
        tmp_path / "run",
        "--resume",
        *assignments(SAVING),
    )
    message = finish(process, 1)
    assert "Check the disk's free space" in message
    assert "Traceback" not in message
    assert max(saved_steps(tmp_path / "run")) == 3
    assert_same_run(resume(store, tmp_path / "run"), unbroken)


def test_a_loss_that_turns_nan_keeps_the_best_epoch(tmp_path, store):
    exploding = {"train.optimizer": "sgd", "train.l2": 1.0, "train.learning_rate": 30.0}
    with pytest.raises(
        MegjaxError,
        match=r"NaN or infinite in training epoch.*best training epoch before it is saved",
    ):
        train(store, "linear", tmp_path / "run", exploding)
    with pytest.warns(MegjaxWarning, match="became NaN"):
        assert np.isfinite(megjax.load_run(tmp_path / "run").predict_proba(store)).all()


@pytest.mark.parametrize("kind", ["store", "run"])
def test_a_newer_format_is_refused_by_name(tmp_path, store, run, kind):
    copy = shutil.copytree({"store": store, "run": run}[kind].path, tmp_path / kind)
    header = copy / {"store": "zarr.json", "run": "run.json"}[kind]
    content = files.read_json(header)
    content.get("attributes", content)["version"] = 99
    files.write_json(header, content)
    with pytest.raises(MegjaxError, match=f"{kind} format version 99"):
        {"store": megjax.open_store, "run": megjax.load_run}[kind](copy)


def test_format_1_opens_whole():
    """These files were written once, and every later release must read them unchanged."""
    folder = ROOT / "tests" / "fixtures" / "format-1"
    store, run = megjax.open_store(folder / "store.zarr"), megjax.load_run(folder / "run")
    store.verify()
    assert (len(store), store.subjects, store.classes) == (20, ["01", "02"], ["left", "right"])
    assert store.trials["number"].tolist() == [*range(10)] * 2
    assert run.find_store().path == store.path
    saved = run.predictions[["p_left", "p_right"]]
    np.testing.assert_allclose(run.predict_proba(store)[run.predictions["trial"]], saved, atol=1e-5)
    assert len(run.history) == 3
    (path,) = (run.path / "importance").iterdir()
    kept = megjax.interpret.Importance.load(path)
    np.testing.assert_allclose(
        megjax.importance(run, "sensors", save=False).values, kept.values, atol=1e-5
    )


@pytest.fixture
def format_1(tmp_path):
    return shutil.copytree(ROOT / "tests" / "fixtures" / "format-1", tmp_path / "copy")


def test_a_run_that_was_started_in_format_1_ends_as_it_would_have(format_1):
    """It was stopped within its second epoch, and its built-in config has changed since."""
    overrides = {"train.epochs": 4, "train.batch_size": 8, "model.units": 3, "model.dense": 3}
    for _ in range(2):
        run = train(format_1 / "store.zarr", "lstm", format_1 / "stopped", overrides, resume=True)
    expected = pd.DataFrame(files.read_json(format_1 / "stopped-history.json"))
    pd.testing.assert_frame_equal(run.history, expected, atol=1e-5)


def test_a_study_of_format_1_opens_and_resumes(format_1):
    saved = pd.read_csv(format_1 / "study" / "summary.csv")["accuracy"].tolist()
    assert megjax.load_study(format_1 / "study").summary["accuracy"].tolist() == saved
    shutil.rmtree(format_1 / "study/runs/linear/fold2")
    overrides = {"train.epochs": 2, "study.folds": 2}
    study = megjax.study(
        format_1 / "store.zarr", "linear", format_1 / "study", overrides, resume=True
    )
    assert study.summary["accuracy"].tolist() == saved


def test_format_2_opens_whole():
    folder = ROOT / "tests" / "fixtures" / "format-2"
    study = megjax.load_study(folder / "study")
    saved = pd.read_csv(study.path / "summary.csv")["accuracy"]
    np.testing.assert_allclose(study.summary["accuracy"], saved)
    run = megjax.load_run(study.runs["path"].iloc[0])
    assert run.model.names == ("samples", "xdawn", "evoked-network")
    for name, scores in megjax.evaluate(run).items():
        assert scores["loss"] == pytest.approx(run.metrics[name]["loss"], abs=1e-4)
    kept = study.path / "importance"
    sliding = megjax.studies.SlidingScores.load(kept / "sliding.npz").to_frame()
    saved = pd.read_csv(study.path / "sliding.csv")
    np.testing.assert_allclose(sliding.select_dtypes(float), saved.select_dtypes(float), atol=1e-6)
    pairs = megjax.studies.PairwiseScores.load(kept / "pairwise.npz").summary()
    saved = pd.read_csv(study.path / "pairwise.csv")
    np.testing.assert_allclose(pairs.select_dtypes(float), saved.select_dtypes(float), atol=1e-6)
    importance = megjax.interpret.Importance.load(next(kept.glob("time-*.npz")))
    assert 0.1 <= importance.peak["time"] < 0.2  # The effect is in samples 5 to 9, at 50 Hz.


def test_a_file_is_on_the_disk_before_it_takes_its_name(monkeypatch, tmp_path):
    path, flushed = tmp_path / "metrics.json", []
    monkeypatch.setattr(
        "os.fsync", lambda file: flushed.append((os.fstat(file).st_size, path.exists()))
    )
    files.write_text(path, "{}")
    assert flushed == [(2, False)]
