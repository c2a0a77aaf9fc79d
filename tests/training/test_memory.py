"""What is known of a fit's memory beforehand, and what happens when it runs out."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import megjax
from helpers import QUICK, assert_same_trees
from megjax import devices, memory
from megjax.interpret.permutation import engine
from megjax.progress import _said
from megjax.runs.dry_run import dry_run, dry_run_text
from megjax.training import descent
from megjax.training.config import load_config
from megjax.training.data import Placement
from megjax.training.fitting import fit
from megjax.training.memory import bytes_on_each_device, members, runs_that_fit
from megjax.training.spec import specify

GIB = 2**30


def spec_for(store, name="linear", overrides=()):
    return specify(store, load_config(name, QUICK | dict(overrides)))


def exhausted(*_):
    """XLA's own error, from asking for more memory than any machine has."""
    jax.numpy.zeros((2**20,) * 2 + (2**10,)).block_until_ready()


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": 3 * GIB, "slurm/job/step/memory.max": "max"},
        ),
        ("4:memory:/slurm/job\n3:cpu:/", {"memory/slurm/job/memory.limit_in_bytes": 3 * GIB}),
        ("4:memory:/not/mounted/here", {"memory/memory.limit_in_bytes": 3 * GIB}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_a_control_groups_limit_counts_and_its_cached_files_do_not(tmp_path, listing, files):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(listing)
    for name, limit in files.items():
        path = tmp_path / "sys/fs/cgroup" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
        for use in ("memory.current", "memory.usage_in_bytes"):
            path.with_name(use).write_text(str(3 * GIB - 1000))
        path.with_name("memory.stat").write_text("anon 7\ninactive_file 24\ntotal_active_file 24\n")
    assert memory.host_free_bytes(tmp_path) == 1024


@pytest.mark.parametrize("job", [{"MEM_PER_NODE": 40}, {"MEM_PER_CPU": 10, "CPUS_ON_NODE": 4}])
def test_a_slurm_jobs_limit_counts(monkeypatch, job):
    used = SimpleNamespace(rss=2**20, vms=0)
    monkeypatch.setattr(memory.psutil.Process, "memory_info", lambda _: used)
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert memory.host_free_bytes() == 39 * 2**20


@pytest.mark.parametrize(
    ("copies", "feeding"), [(3, "resident"), (1, "sharded"), (0.5, "streamed")]
)
def test_auto_shards_where_that_fits_and_copies_do_not(monkeypatch, store, copies, feeding):
    spec, cpu = spec_for(store), np.array([SimpleNamespace(platform="cpu")])
    four = SimpleNamespace(size=4, devices=cpu, is_multi_process=False)
    one_copy = Placement.of(spec, devices.make_mesh()).bytes_on_each
    monkeypatch.setattr(devices, "free_bytes", lambda _: copies * one_copy)
    assert Placement.of(spec, four).feeding == feeding


def test_a_fall_back_to_streaming_is_said_once_and_recorded(monkeypatch, capsys, store):
    monkeypatch.setattr(devices, "free_bytes", lambda _: 1000)
    _said.clear()
    assert [fit(spec_for(store)).log.feeding for _ in range(2)] == ["streamed"] * 2
    assert capsys.readouterr().err.count("are streamed") == 1


@pytest.mark.parametrize("data", ["resident", "streamed"])
@pytest.mark.parametrize("augment", [{}, {"augment.mixup": 0.4, "train.precision": "bfloat16"}])
def test_what_is_compiled_beforehand_is_what_training_calls(monkeypatch, store, data, augment):
    spec, calls = spec_for(store, "wavenet", {"train.data": data} | augment), []

    def note(rule, mesh, loop, work):
        calls.append((rule, loop, work))
        raise KeyboardInterrupt

    def shapes(tree):
        return jax.tree.map(
            lambda leaf: (leaf.shape, leaf.dtype), jax.eval_shape(lambda x: x, tree)
        )

    monkeypatch.setattr(descent, "train_steps", note)
    with pytest.raises(KeyboardInterrupt):
        fit(spec)
    rule, *arguments = members(spec, devices.make_mesh())[0].arguments()
    assert (rule, shapes(arguments)) == (calls[0][0], shapes(list(calls[0][1:])))


def test_a_dry_run_counts_and_says_whether_it_fits(monkeypatch, store):
    report = dry_run(spec := spec_for(store, overrides={"train.batch_size": 50}))
    assert (report["parameters"], report["steps"]) == (2 * (6 * 32 + 1), 4 * 3)
    # The weights, Adam's two moments and the best weights so far.
    inputs = report["bytes_by_use"]["weights"] - 4 * 4 * report["parameters"]
    assert 0 < inputs < report["bytes_by_use"]["trials"]
    assert report["bytes_by_use"]["trials"] >= 4 * len(store) * 6 * 32
    assert (report["feeding"], report["fits"]) == ("resident", True)
    monkeypatch.setattr(devices, "free_bytes", lambda _: 1000)
    assert "no. Lower train.batch_size" in dry_run_text(dry_run(spec))


def test_a_dry_run_of_a_closed_form_has_no_steps(store):
    report = dry_run(specify(store, load_config("lda")))
    assert (report["steps"], report["fits"]) == (0, True)


@pytest.mark.slow
def test_no_more_runs_are_vmapped_than_fit(monkeypatch, store):
    spec, mesh = spec_for(store, overrides={"train.data": "resident"}), devices.make_mesh()
    assert runs_that_fit(spec, mesh, 8) == 8
    three = sum(bytes_on_each_device(members(spec, mesh), 3).values())
    monkeypatch.setattr(devices, "free_bytes", lambda _: 1.2 * three)
    assert runs_that_fit(spec, mesh, 8) == 3


@pytest.mark.slow
def test_programs_are_dropped_before_mappings_run_out(monkeypatch, tmp_path, store, compilations):
    if not devices.memory._MAPPINGS.exists():
        pytest.skip("only Linux limits a process's mappings")
    spec = spec_for(store)
    devices.make_room_for_programs(0.35)
    expected = fit(spec).variables
    with compilations("train_steps", 0):
        fit(spec)
    (tmp_path / "limit").write_text("100\n")
    monkeypatch.setattr(devices.memory, "_MOST_MAPPINGS", tmp_path / "limit")
    with compilations("train_steps", 1):
        assert_same_trees(fit(spec).variables, expected)


def test_running_out_of_memory_names_the_settings(monkeypatch, store):
    monkeypatch.setattr(descent, "train_steps", exhausted)
    with pytest.raises(megjax.MegjaxError, match="not enough memory.*train.batch_size"):
        fit(spec_for(store))


def test_a_map_that_runs_out_of_memory_starts_again_with_less(monkeypatch):
    x, budgets, plain = np.random.default_rng(0).standard_normal((20, 2, 6)), [], engine._measure

    def importance():
        y = np.arange(20) % 2
        return megjax.interpret.permutation_importance(first_sample, None, x, y, window=3).values

    def only_in_little(scorer, *arguments):
        budgets.append(scorer.settings.memory)
        return (plain if budgets[-1] < 0.2 else exhausted)(scorer, *arguments)

    expected = importance()
    monkeypatch.setattr(engine, "_measure", only_in_little)
    np.testing.assert_allclose(importance(), expected, atol=1e-6)
    assert budgets == [2, 0.5, 0.125]
    monkeypatch.setattr(engine, "_measure", exhausted)
    with pytest.raises(megjax.MegjaxError, match="Lower memory="):
        importance()


def first_sample(x):
    return x[:, :, 0]
