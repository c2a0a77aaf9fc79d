"""Several processes on one study, and runs that do not fit side by side."""

import json
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
import tomli_w

import megjax
from helpers import ROOT, assert_same_trees, finish, start
from megjax import MegjaxError, devices
from megjax.studies import scheduling
from megjax.studies.sharing import SharedFolder

# Each subject's fine-tuning has to wait for its fold's group run.
STAGED = {
    "study": {"folds": 2, "models": {"group": {"config": "linear"}, "own": {"finetune": "group"}}},
    "train": {"epochs": 3, "patience": 0},
}


@pytest.fixture(scope="module")
def alone(store, tmp_path_factory):
    return megjax.study(store, STAGED, tmp_path_factory.mktemp("alone") / "study")


@pytest.fixture
def copy(tmp_path, alone):
    return shutil.copytree(alone.path, tmp_path / "study")


def assert_same_study(path, expected):
    for name in ("summary.csv", "pairs.csv", "subjects.csv"):
        assert (path / name).read_text() == (expected.path / name).read_text()
    for pair in zip(megjax.load_study(path).runs["path"], expected.runs["path"], strict=True):
        assert_same_trees(*(megjax.load_run(run).variables for run in pair))


def start_workers(monkeypatch, folder, store, options_by_name, *words):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # One run at a time in each process.
    (folder / "logs").mkdir()
    (folder / "config.toml").write_text(tomli_w.dumps(STAGED))
    command = ["study", store.path, "--config", folder / "config.toml", "--out", folder / "study"]
    command += ["--set", "train.checkpoint_seconds=0", "--json", *words]
    return [
        start(ROOT / "tests/studies/worker.py", folder / "logs", name, *options, *command)
        for name, options in options_by_name.items()
    ]


def assert_done_once(folder, expected):
    events = [event for log in (folder / "logs").iterdir() for event in log.read_text().split()]
    assert sorted(event for event in events if event.startswith("trained")) == sorted(
        run["path"].replace("runs/", "trained:") for run in expected.header["runs"]
    )
    assert events.count("tables") == 1
    assert_same_study(folder / "study", expected)


@pytest.mark.slow
def test_a_killed_workers_run_goes_on_from_its_checkpoint(monkeypatch, tmp_path, store, alone):
    names = {"victim": [], "survivor": []}
    victim, survivor = start_workers(monkeypatch, tmp_path, store, names, "--resume")
    printed = finish(survivor)
    finish(victim, -signal.SIGKILL)
    assert json.loads(printed)["runs"] == 8
    assert (tmp_path / "logs/survivor").read_text().split().count("restored") == 1
    assert_done_once(tmp_path, alone)


@pytest.mark.slow
def test_the_processes_of_a_cluster_share_the_runs(monkeypatch, tmp_path, store, alone):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{listener.getsockname()[1]}", "--processes", 2]
    ranks = {f"rank{rank}": [*cluster, "--rank", rank] for rank in (0, 1)}
    first, second = map(finish, start_workers(monkeypatch, tmp_path, store, ranks))
    assert ('"comparisons"' in first, '"comparisons"' in second) == (True, False)
    for name in ranks:
        events = (tmp_path / "logs" / name).read_text()
        assert "saved" in events
        assert "trained:group" in events
    assert_done_once(tmp_path, alone)


def test_a_run_that_another_holds_is_waited_for_and_then_taken(monkeypatch, store, alone, copy):
    monkeypatch.setattr(scheduling, "_WAIT_SECONDS", 0.01)
    held, free = (copy / "runs/group" / fold / "seed0" for fold in ("fold1", "fold2"))
    for folder in (held, free, copy / "runs/own/fold1-subject1"):
        shutil.rmtree(folder)
    with ThreadPoolExecutor(1) as pool, SharedFolder(copy).claiming([held]) as claimed:
        future = pool.submit(megjax.study, store, STAGED, copy, resume=True)
        while is_running(future) and not (free / "metrics.json").exists():
            pass
        assert is_running(future)
        assert (claimed, held.exists()) == ([held], False)
        assert not (copy / "runs/own/fold1-subject1").exists()
    future.result()
    assert_same_study(copy, alone)


def is_running(future):
    return not wait([future], timeout=0.1).done


def test_the_runs_of_a_saved_study_name_each_other_in_their_new_place(tmp_path, alone):
    saved = alone.save(tmp_path / "saved")
    origin = saved.load_run(saved.runs["path"].iloc[-1]).header["finetuned"]["from"]
    assert origin == str(saved.path / "runs/group/fold2/seed0")


def test_a_late_worker_writes_the_tables_only_if_they_are_missing(store, copy):
    written = (copy / "summary.csv").stat().st_ino
    megjax.study(store, STAGED, copy, resume=True)
    assert (copy / "summary.csv").stat().st_ino == written
    (copy / "pairs.csv").unlink()
    megjax.study(store, STAGED, copy, resume=True)
    assert (copy / "pairs.csv").exists()


def test_a_study_in_progress_takes_no_other_settings_and_is_not_replaced(store, copy):
    with SharedFolder(copy).present():
        with pytest.raises(MegjaxError, match="with other settings: study.score"):
            megjax.study(store, STAGED, copy, {"study.score": "auc"}, resume=True)
        with pytest.raises(MegjaxError, match="Stop it before overwriting"):
            megjax.study(store, "lda", copy, overwrite=True)
        megjax.study(store, STAGED, copy, {"study.vectorize": 2}, resume=True)


@pytest.mark.slow
def test_memory_sets_the_runs_at_once_and_too_many_are_retried(monkeypatch, store):
    attempts, train_runs = [], scheduling.train_runs

    def with_room_for(count):
        def train(runs, *arguments, **options):
            attempts.append(len(runs))
            if len(runs) > count:
                raise devices.OutOfMemory("No room.")
            train_runs(runs, *arguments, **options)

        monkeypatch.setattr(scheduling, "train_runs", train)
        return megjax.study(store, "lda", overrides={"study.folds": 2, "study.seeds": 4})

    monkeypatch.setattr(scheduling, "_is_on_cpu", lambda: False)
    monkeypatch.setattr(scheduling, "runs_that_fit", lambda spec, mesh, most: min(most, 5))
    assert len(with_room_for(2).runs) == 8
    assert (attempts[0], max(attempts[1:]), sum(attempts[1:])) == (5, 2, 8)
    with pytest.raises(devices.OutOfMemory):
        with_room_for(0)
