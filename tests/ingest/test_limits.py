"""Settings and tables that cannot fit are refused at once, and those that can take little."""

import sys
import tracemalloc

import mne
import numpy as np
import psutil
import pytest

import megjax
from lab_files import (
    CODES,
    LABELS,
    SFREQ,
    annotated,
    cut,
    labels_of,
    make_raw,
    noise,
    prepare,
    refusal,
)
from megjax import MegjaxError
from megjax.ingest import tables
from megjax.memory import host_free_bytes


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"resample": 1e12}, "resample"),
        ({"tmax": 1e12}, "tmax"),
        ({"tmin": -1e12}, "tmin"),
        ({"tmax": 1e308}, "tmax"),
        ({"window": 1e12}, "window"),
        ({"l_freq": 1e-12}, "l_freq"),
        ({"h_freq": 50 - 1e-11}, "h_freq"),
        ({"notch": 49.99}, "notch"),
        ({"n_times": 10**12}, "n_times"),
        ({"trigger_mask": 2**70}, "trigger_mask"),
        ({"baseline": (5, 6)}, "baseline"),
    ],
)
def test_a_setting_of_prepare_that_cannot_fit_is_named(monkeypatch, tmp_path, options, name):
    monkeypatch.setattr(mne.io.BaseRaw, "load_data", lambda _: pytest.fail("data was read"))
    assert name in refusal(annotated(make_raw(noise(8))), tmp_path, **options)


def test_more_windows_than_fit_are_refused(tmp_path):
    (table := tmp_path / "a.csv").write_text("onset,duration,label\n0,1e13,rest\n")
    assert "durations" in refusal(make_raw(noise(8)), tmp_path, table=table, window=1)


@pytest.mark.parametrize(
    "options",
    [
        {"n_subjects": 10**9},
        {"n_trials": 10**11},
        {"n_times": 10**11},
        {"n_classes": 10**9},
        {"n_trials": 20.5},
        {"strength": np.nan},
        {"sfreq": np.inf},
        {"seed": -1},
    ],
)
def test_a_setting_of_simulate_that_cannot_fit_is_named(tmp_path, options):
    with pytest.raises(MegjaxError, match=next(iter(options))):
        megjax.simulate(tmp_path / "store", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_cap_on_the_process_counts_as_a_limit(monkeypatch):
    cap = psutil.Process().memory_info().vms + 2**26
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (cap, cap))
    assert host_free_bytes() <= 2**26


def test_a_large_table_takes_a_few_times_its_size(monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "_CHARACTERS_AT_ONCE", 20_000)
    rows = "".join(f"{i // 18:02d},{i % 18},{LABELS[i % 18]},0.{i % 97}\n" for i in range(90_000))
    (path := tmp_path / "a.csv").write_text("subject,trial,label,rt\n" + rows)
    tracemalloc.start()
    tables.read_compact(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * path.stat().st_size
    store = prepare({"4999": (cut(noise(8)), CODES)}, tmp_path, sfreq=SFREQ, table=path)
    assert (labels_of(store), store.trials["rt"][17]) == (LABELS, float(f"0.{89_999 % 97}"))


def test_too_many_rows_for_one_recording_are_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "LIMIT_ROWS_PER_RECORDING", 10)
    (path := tmp_path / "a.csv").write_text("onset,label\n" + "1,a\n" * 11)
    assert "11 rows for one recording" in refusal(make_raw(noise(8)), tmp_path, table=path)
