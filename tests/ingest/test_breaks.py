"""Recordings that are not continuous: gaps, cuts and pauses."""

import json

import edfio
import eeglabio.epochs
import eeglabio.raw
import mne
import numpy as np
import pandas as pd
import pybv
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
    annotated,
    cut,
    dropped,
    in_bids,
    labels_of,
    make_raw,
    mismatch,
    needs_newer_mne,
    noise,
    prepare,
    pulses,
    refusal,
    with_trigger,
    write_edf_with_gap,
)

# A break lies just before this sample, within the fifth trial.
BREAK = SAMPLES[4] + 25


def assert_only_the_fifth_trial_is_lost(store, values, labels=LABELS):
    assert labels_of(store) == labels[:4] + labels[5:]
    assert dropped(store) == {"spans a break": 1}
    assert mismatch(everything(store), cut(values, np.delete(SAMPLES, 4))) < 1e-3


@needs_newer_mne
@pytest.mark.parametrize("way_in", ["path", "raw", "table"])
def test_events_after_a_gap_in_edf_are_cut_in_place(tmp_path, way_in):
    path = write_edf_with_gap(tmp_path / "a.edf", noise(8))
    if way_in == "table":
        onsets = SAMPLES / SFREQ + 3 * (SAMPLES > 1000)
        table = pd.DataFrame({"onset": [*onsets, 11.5], "trial_type": [*LABELS, "left"]})
        table.to_csv(tmp_path / "a_events.tsv", sep="\t", index=False)
    store = prepare(mne.io.read_raw(path, verbose="error") if way_in == "raw" else path, tmp_path)
    assert labels_of(store) == LABELS
    assert mismatch(everything(store), cut(noise(8))) < 1e-3
    assert dropped(store) == ({"in a gap of the recording": 1} if way_in == "table" else {})
    assert dropped(prepare(path, tmp_path, tmin=-0.4))["spans a break"] == 1


def test_a_changed_raw_from_edf_with_gaps_is_refused(tmp_path):
    raw = mne.io.read_raw(write_edf_with_gap(tmp_path / "a.edf", noise(8)), verbose="error")
    assert "EDF+D file with gaps" in refusal(raw.crop(2), tmp_path)


@pytest.mark.parametrize("name", ["boundary", "-99"])
def test_an_eeglab_boundary_costs_only_the_trial_across_it(tmp_path, name):
    """Its duration is that of the data that was cut out, and is already gone."""
    onsets = np.append(SAMPLES, BREAK - 0.5) / SFREQ
    events = [[*LABELS, name], onsets, np.append(np.zeros(len(SAMPLES)), 2.0)]
    eeglabio.raw.export_set(
        str(tmp_path / "a.set"), noise(8), SFREQ, ELECTRODES, annotations=events
    )
    assert_only_the_fifth_trial_is_lost(prepare(tmp_path / "a.set", tmp_path), noise(8))


def test_a_new_segment_in_brainvision_is_a_break(tmp_path):
    path, about = tmp_path / "a.vhdr", {"sfreq": SFREQ, "ch_names": ELECTRODES, "fname_base": "a"}
    pybv.write_brainvision(
        data=noise(8), folder_out=tmp_path, events=np.c_[SAMPLES, CODES], **about
    )
    with path.with_suffix(".vmrk").open("a") as file:
        file.write(f"Mk90=New Segment,,{BREAK + 1},1,0\nMk91=SyncStatus,Sync On,1500,1,0\n")
    store = prepare(path.with_suffix(".eeg"), tmp_path)
    assert_only_the_fifth_trial_is_lost(store, noise(8), [f"Stimulus/S  {code}" for code in CODES])


@pytest.mark.parametrize("row", ["boundary\tn/a", "n/a\tboundary", "New Segment/\tn/a"])
@pytest.mark.parametrize("source", ["file", "trigger"])
def test_a_break_in_an_events_table_counts_wherever_the_events_are(tmp_path, row, source):
    rows = [
        f"{sample / SFREQ}\t0\t{code}\tn/a" for sample, code in zip(SAMPLES, CODES, strict=True)
    ]
    text = "\n".join(["onset\tduration\ttrial_type\tvalue", *rows, f"{BREAK / SFREQ}\t2\t{row}"])
    root = in_bids(tmp_path / "bids", with_trigger(pulses()), events=text)
    assert_only_the_fifth_trial_is_lost(
        prepare(root, tmp_path, events_from=source), noise(8), CODES
    )


def test_a_pause_in_biosemi_is_a_break_and_no_event(tmp_path):
    status = pulses() + 0x10FF00
    status[:40] += 1 << 16
    status[BREAK : BREAK + 40] += 1 << 16
    whole = {"physical_range": (-(2**23), 2**23 - 1)}
    signals = [edfio.BdfSignal(status, SFREQ, label="Status", **whole)] + [
        edfio.BdfSignal(1e6 * row, SFREQ, label=name, physical_dimension="uV")
        for row, name in zip(noise(8), ELECTRODES, strict=True)
    ]
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    assert_only_the_fifth_trial_is_lost(prepare(tmp_path / "a.bdf", tmp_path), noise(8), CODES)


def test_filters_stop_at_a_break(tmp_path):
    values = noise(8) + 1e-2 * (np.arange(N_SAMPLES) >= BREAK)
    raw = annotated(make_raw(values))
    raw.annotations.append(BREAK / SFREQ, 0, "boundary")
    parts = [mne.filter.filter_data(part, SFREQ, 2, None) for part in np.split(values, [BREAK], 1)]
    store = prepare(raw, tmp_path, l_freq=2)
    assert_only_the_fifth_trial_is_lost(store, np.hstack(parts))
    assert store.describe()["recordings"][0]["breaks"] == 1
    assert megjax.preview(raw)["dropped_trials"] == store.describe()["dropped_trials"]
    assert prepare(raw, tmp_path, events=["left", "boundary"]).classes == ["boundary", "left"]


@pytest.mark.parametrize(("offset", "lost"), [(-20, 0), (-19, 1), (50, 1), (51, 0)])
def test_a_trial_may_end_at_a_break_or_start_at_one(tmp_path, offset, lost):
    sample = SAMPLES[4] + offset
    first, second = (make_raw(part) for part in np.split(noise(8), [sample], axis=1))
    raw = mne.concatenate_raws([first, second])
    raw.annotations.append(SAMPLES / SFREQ, 0, LABELS)
    assert len(prepare(raw, tmp_path, h_freq=30)) == len(SAMPLES) - lost


def test_a_break_between_an_event_and_its_trial_drops_the_trial(tmp_path):
    raw = annotated(make_raw(noise(8)))
    raw.annotations.append(BREAK / SFREQ, 0, "boundary")
    assert dropped(prepare(raw, tmp_path, tmin=0.3, tmax=0.6)) == {"spans a break": 1}


def test_epochs_that_bids_stores_end_to_end_are_kept_apart(tmp_path):
    root = in_bids(tmp_path / "bids", annotated(make_raw(noise(8))))
    description = {"RecordingType": "epoched", "EpochLength": 2.5}
    (root / "sub-01/eeg/sub-01_task-a_eeg.json").write_text(json.dumps(description))
    assert dropped(prepare(root, tmp_path)) == {"spans a break": 4}


def test_an_eeglab_epoch_with_a_boundary_is_dropped(tmp_path):
    events, inside = np.c_[SAMPLES, 0 * SAMPLES, CODES], [["boundary"], [4 * 0.71 + 0.4], [0]]
    eeglabio.epochs.export_set(
        str(tmp_path / "a.set"),
        cut(noise(8)),
        SFREQ,
        events,
        -0.2,
        0.5,
        ELECTRODES,
        annotations=inside,
    )
    assert labels_of(prepare(tmp_path / "a.set", tmp_path)) == CODES[:4] + CODES[5:]
