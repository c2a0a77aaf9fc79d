"""One device, four devices and two processes give the same model."""

import signal
import socket
import time

import numpy as np
import pytest

import megjax
from helpers import ROOT, assert_same_trees, assignments, finish, make_epochs, start
from megjax.interpret.runs import kept_results
from megjax.training.descent import Descent

pytestmark = pytest.mark.slow
SCRIPT = ROOT / "tests" / "devices" / "on_devices.py"


def free_address():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{listener.getsockname()[1]}"


def test_devices_and_processes_change_no_result(monkeypatch, tmp_path):
    """Four devices do not divide the batch of 590, and SERes has batch norm and dropout."""
    store = megjax.prepare(
        [make_epochs(i, n_trials=405, n_times=24) for i in (0, 1)], tmp_path / "store"
    )
    finish(start(SCRIPT, store.path, tmp_path / "one"))
    expected = megjax.load_run(tmp_path / "one" / "seres")

    # The four devices go on from a checkpoint that one device left.
    def interrupted(descent, *result, accept=Descent.accept):
        if descent.step == 1:
            raise KeyboardInterrupt
        accept(descent, *result)

    monkeypatch.setattr(Descent, "accept", interrupted)
    with pytest.raises(KeyboardInterrupt):
        megjax.train(
            store,
            expected.config.tables(),
            tmp_path / "four" / "seres",
            {"train.checkpoint_seconds": 0},
        )
    assert (tmp_path / "four/seres/checkpoints/1").is_dir()
    finish(start(SCRIPT, store.path, tmp_path / "four", devices=4))
    address = free_address()
    for process in [
        start(SCRIPT, store.path, tmp_path / "two", address, rank, devices=2) for rank in (0, 1)
    ]:
        finish(process)

    for layout in ("four", "two"):
        for name in ("wavenet", "seres", "linear", "lda"):
            found, expected = (
                megjax.load_run(tmp_path / folder / name) for folder in (layout, "one")
            )
            assert_same_trees(found.variables, expected.variables, 2e-5)
            assert_same_trees(found.scaler, expected.scaler)
            np.testing.assert_allclose(found.history, expected.history, atol=1e-5)
        maps = (
            [result.means for result in kept_results(tmp_path / folder / "wavenet")]
            for folder in (layout, "one")
        )
        assert_same_trees(*maps, 1e-5)
    four, one = (megjax.load_study(tmp_path / folder / "study") for folder in ("four", "one"))
    assert four.outcomes.equals(one.outcomes)


def test_when_one_process_dies_the_other_stops(tmp_path, store):
    address, endless = (
        free_address(),
        {"train.epochs": 10**5, "train.patience": 0, "train.checkpoint_seconds": 1},
    )
    first, second = (
        start(
            "-m",
            "megjax",
            "--coordinator",
            address,
            "--processes",
            2,
            "--rank",
            rank,
            "train",
            store.path,
            "--out",
            tmp_path / "run",
            *assignments(endless),
        )
        for rank in (0, 1)
    )
    try:
        while not list((tmp_path / "run").glob("checkpoints/*[0-9]")):
            assert first.poll() is None, first.communicate()[1]
            time.sleep(0.05)
    finally:
        second.kill()
        second.communicate()
    try:
        first.communicate(timeout=120)
    finally:
        first.kill()
    assert first.returncode not in (0, -9)


LEAVING = """
import os, signal, sys, time
import jax
from megjax.devices import cluster
cluster._TIMEOUT_SECONDS = 3
address, rank, ending = sys.argv[1:]
cluster.join_cluster(address, 2, int(rank))
jax.devices()
if ending == "signal":
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(20)
elif rank == "0":
    time.sleep(7 if ending == "slow" else 300)
    print("written")
elif ending == "error":
    raise RuntimeError("Only this one fails.")
"""


def leave(ending):
    address = free_address()
    return [start("-c", LEAVING, address, rank, ending) for rank in (0, 1)]


def test_all_wait_for_the_process_that_is_still_writing():
    assert [finish(process) for process in leave("slow")] == ["written\n", ""]


def test_a_process_that_fails_alone_does_not_wait_for_ever():
    first, second = leave("error")
    try:
        assert "Only this one fails" in finish(second, 1)
        assert first.wait(100) != 0
    finally:
        first.kill()


def test_sigterm_before_any_step_is_not_lost():
    codes = [process.wait(100) for process in leave("signal")]
    assert -signal.SIGTERM in codes
    assert 0 not in codes
