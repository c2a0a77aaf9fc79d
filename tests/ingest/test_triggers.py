"""Trigger lines that hold more than the experiment's codes."""

import eeglabio.epochs
import eeglabio.raw
import mne
import numpy as np
import pytest

import megjax
from helpers import everything
from lab_files import (
    CODES,
    ELECTRODES,
    LABELS,
    N_SAMPLES,
    SAMPLES,
    SFREQ,
    cut,
    labels_of,
    make_raw,
    mismatch,
    noise,
    prepare,
    pulses,
    refusal,
    with_trigger,
    write_egi,
)
from megjax import MegjaxWarning

pytestmark = pytest.mark.filterwarnings("error::megjax.MegjaxWarning")
TIMES = np.arange(N_SAMPLES) / SFREQ


def assert_events(store, labels):
    assert labels_of(store) == labels
    assert mismatch(everything(store), cut(noise(8))) < 1e-6


def with_lines(lines):
    types = ["eeg"] * 8 + ["stim"] * len(lines)
    return make_raw(np.vstack([noise(8), *lines.values()]), [*ELECTRODES, *lines], types)


@pytest.mark.parametrize(
    "disturb",
    [
        lambda line: line + 0.03 * np.sin(2 * np.pi * 0.8 * TIMES + 0.4),
        lambda line: line + 5e3 * noise(1, seed=5)[0],
        lambda line: line + 0.4 + 0.01 * TIMES,
        lambda line: 7.3 - line + 2e3 * noise(1, seed=5)[0],
        lambda line: mne.filter.filter_data(line, SFREQ, None, 30),
    ],
    ids=["drift", "noise", "offset", "inverted", "filtered"],
)
def test_analogue_pulses_give_one_event_each(tmp_path, disturb):
    with pytest.warns(MegjaxWarning, match="analogue .* 18 pulses"):
        store = prepare(with_trigger(disturb(pulses([3, 5] * 9, width=20))), tmp_path)
    assert_events(store, [3, 5] * 9)


def test_a_line_of_noise_gives_no_events(tmp_path):
    lines = {"UPPT001": pulses(), "UADC001": 1e5 * noise(1, seed=5)[0]}
    assert_events(prepare(with_lines(lines), tmp_path), CODES)
    with pytest.warns(MegjaxWarning, match="only noise"):
        assert "Found no events" in refusal(with_lines(lines), tmp_path, stim_channel="UADC001")


def test_bits_that_are_always_on_are_no_part_of_a_code(tmp_path):
    raw = with_trigger(pulses() + 0xFF00)
    store = prepare(raw, tmp_path)
    assert_events(store, CODES)
    assert "without the bits 0xff00" in store.describe()["recordings"][0]["events_from"]
    assert_events(prepare(raw, tmp_path, events=[65281, 65282]), [65281, 65282] * 9)
    assert_events(prepare(with_trigger(pulses([5, 65281] * 9)), tmp_path), [5, 65281] * 9)


@pytest.mark.parametrize(
    ("line", "doubt"),
    [
        (pulses() + 4096 * (TIMES > 7), "bits 0x1000 of STI 014"),
        (pulses() + 128, "bits 0x80 of STI 014"),
        (np.where(pulses(), pulses(), 255), "rests at 255"),
    ],
    ids=["status", "offset", "pulled-up"],
)
def test_a_status_that_outlasts_the_codes_is_removed_and_named(tmp_path, line, doubt):
    with pytest.warns(MegjaxWarning, match=f"{doubt}.*trigger_mask"):
        assert_events(prepare(with_trigger(line), tmp_path), CODES)


@pytest.mark.parametrize("mask", [255, "0xff"])
def test_a_mask_parts_a_button_from_the_stimulus(tmp_path, mask):
    raw = with_trigger(pulses() + pulses([256] * 3, SAMPLES[:3] - 5, width=15))
    with pytest.warns(MegjaxWarning, match="257, 258 .* sums of two signals.*trigger_mask"):
        megjax.preview(raw)
    assert_events(prepare(raw, tmp_path, trigger_mask=mask), CODES)


def test_a_whole_pulse_on_the_first_sample_is_kept_and_a_part_of_one_is_named(tmp_path):
    line = pulses([2, *CODES], [0, *SAMPLES])
    assert labels_of(prepare(with_trigger(line), tmp_path, tmin=0, tmax=0.5)) == [2, *CODES]
    line[4:10] = 0
    with pytest.warns(MegjaxWarning, match="code 2 is already on at the first sample"):
        assert labels_of(prepare(with_trigger(line), tmp_path, tmin=0, tmax=0.5)) == CODES


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("way_in", ["path", "folder", "raw"])
def test_egi_lines_give_one_class_each(tmp_path, way_in, width):
    lines = {"face": pulses([1, 0] * 9, width=width), "tree": pulses([0, 1] * 9, width=width)}
    lines["sync"] = pulses([1] * 18, SAMPLES + 60, 1)
    path = write_egi(tmp_path / "a.raw", noise(8), lines)
    given = {"path": path, "folder": tmp_path, "raw": mne.io.read_raw_egi(path)}[way_in]
    assert_events(prepare(given, tmp_path), ["face", "tree"] * 9)


def test_lines_that_are_on_or_off_are_classes_or_bits(tmp_path):
    lines = {"go": pulses([5, 0] * 9), "stop": pulses([0, 5] * 9)}
    assert_events(prepare(with_lines(lines), tmp_path), ["go", "stop"] * 9)
    bits = {"STI001": pulses([5, 5] * 9), "STI002": 0 * TIMES, "STI003": pulses([0, 5] * 9)}
    assert_events(prepare(with_lines(bits), tmp_path), [1, 5] * 9)
    codes = {"UPPT001": pulses(), "UPPT002": pulses([8] * 18, SAMPLES + 30)}
    assert "Choose one with stim_channel" in refusal(with_lines(codes), tmp_path)


def test_an_eeglab_epoch_takes_the_label_of_its_event_at_time_zero(tmp_path):
    path, trials = tmp_path / "a.set", cut(noise(8))
    starts = np.arange(len(trials)) * trials.shape[2] / SFREQ
    onsets = np.concatenate([starts[::3] + 0.1, starts + 0.6])
    others = [["cue"] * 6 + ["press"] * 18, onsets, np.zeros(len(onsets))]
    events, names = np.c_[SAMPLES, 0 * SAMPLES, CODES], {"left": 1, "right": 2}
    eeglabio.epochs.export_set(
        str(path), trials, SFREQ, events, -0.2, 0.5, ELECTRODES, names, annotations=others
    )
    assert_events(prepare(path, tmp_path), LABELS)
