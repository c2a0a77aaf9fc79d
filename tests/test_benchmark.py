"""The benchmark's choice of cases, its measure of memory and its tables. Nothing here is timed."""

import platform
import time

import pytest

pytest.importorskip("torch", reason="the benchmark needs the bench extra")

from bench import tables
from bench.cases import all_cases, choose_cases, count_processes
from bench.timing import Contender, median_of, race
from bench.twins import TWINS


def result(speedup, commit="abc"):
    machine = {"cpu": "2 cores", "jax": "1", "torch": "2"}
    contenders = {"megjax": {"seconds": 1.0}, "PyTorch": {"seconds": speedup}}
    return {"size": "1", "contenders": contenders, "commit": commit, "machine": machine}


def cells(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


def test_every_twin_has_a_row():
    assert {f"steps/{name}" for name in TWINS if name != "wavenet"} <= set(all_cases(False))


def test_long_cases_run_only_when_asked_for():
    long = "wavenet/forward pass, published batch"
    assert long not in choose_cases(["*"], quick=False, with_long=False)
    assert choose_cases([long], quick=False, with_long=False) == [long]
    assert choose_cases(["*"], quick=False, with_long=True) == list(all_cases(False))
    assert len(choose_cases([], quick=True, with_long=False)) == 8
    with pytest.raises(SystemExit, match="No case matches 'step/"):
        choose_cases(["steps/*", "step/*"], quick=False, with_long=False)


def test_whole_studies_take_the_median_of_three_processes():
    repeated = [name for name in all_cases(False) if count_processes(name, quick=False) == 3]
    assert [name.split()[0] for name in repeated] == ["jobs/lfcnn", "jobs/wavenet"]
    assert tables.speedups(median_of([result(9.0), result(1.0), result(2.0)])) == {"PyTorch": 2.0}


def test_tables_give_averages_and_the_commit_of_each_row():
    results = {"steps/a": result(1.0), "steps/b": result(4.0), "steps/eegnet": result(54.0, "old")}
    assert [(row[0], row[-1]) for row in cells(tables.table("steps", results))[3:]] == [
        ("geometric mean", "**6.0x**"),
        ("the same without eegnet", "**2.0x**"),
        ("median", "**4.0x**"),
    ]
    assert [(row[0], row[-1]) for row in cells(tables.table("provenance", results))] == [
        ("abc", "steps (2 of 3)"),
        ("old", "steps (1 of 3)"),
    ]


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="memory is measured with glibc")
def test_memory_that_the_last_contender_freed_still_counts():
    pins = []

    def use_memory():
        # A block that outlives the rest keeps the heap from shrinking by itself.
        blocks = [bytes([i % 200 + 1]) * 2**16 for i in range(1600)]
        pins.append(blocks[-1])
        time.sleep(0.2)

    measured = race({"first": Contender(use_memory), "second": Contender(use_memory)})
    assert measured["second"]["memory_mib"] == pytest.approx(100, abs=15)
