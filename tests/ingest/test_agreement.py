"""Recordings that disagree, and reports and checks that must hold for every way in."""

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest

import megjax
from helpers import everything
from lab_files import (
    CODES,
    ELECTRODES,
    LABELS,
    SAMPLES,
    SFREQ,
    TEN_TWENTY,
    annotated,
    cut,
    dropped,
    in_bids,
    labels_of,
    make_raw,
    mismatch,
    noise,
    prepare,
    refusal,
    write_shielded_fif,
)
from megjax import MegjaxError, MegjaxWarning


def epochs_at(tmin, n_times=71, seed=0, sfreq=SFREQ):
    values = noise(18 * 8, seed, n_times).reshape(18, 8, n_times)
    epochs = mne.EpochsArray(
        values, mne.create_info(ELECTRODES, sfreq, "eeg"), np.c_[SAMPLES, 0 * SAMPLES, CODES]
    )
    return epochs.shift_time(tmin, relative=False)


def test_rates_that_differ_by_rounding_are_one(tmp_path):
    events = mne.Annotations([0.4, 0.7, 1.0, 1.3], 0, LABELS[:4])
    runs = [
        make_raw(noise(8, seed), sfreq=rate).set_annotations(events)
        for seed, rate in enumerate([1017.25, 1017.2526, 1017, 1018.5])
    ]
    store = prepare(runs[:3], tmp_path)
    assert (labels_of(store), store.info["sfreq"]) == (LABELS[:4] * 3, 1017.25)
    np.testing.assert_array_equal(store.read([4])[0], noise(8, 1)[:, 204:917].astype("f4"))
    assert "1018.5 Hz, but 1017.25 Hz" in refusal(runs, tmp_path)


@pytest.mark.parametrize(
    ("tmin", "n_times", "first", "count"),
    [(-0.196, 71, 0, 71), (-0.205, 71, 0, 71), (-0.207, 71, 1, 70), (-0.195, 70, 0, 70)],
)
def test_times_that_differ_by_part_of_a_sample_are_aligned(tmp_path, tmin, n_times, first, count):
    other = epochs_at(tmin, n_times, seed=1)
    store = prepare([epochs_at(-0.2), other], tmp_path)
    # At a tie, either sample is as near.
    firsts = [0, 1] if tmin == -0.205 else [first]
    found = everything(store)[18:]
    assert len(store.times) in ([70, 71] if tmin == -0.205 else [count])
    expected = [other.get_data()[:, :, i : i + len(store.times)].astype("f4") for i in firsts]
    assert any(np.array_equal(found, values) for values in expected)


def test_trials_at_two_rates_that_end_a_sample_apart_are_resampled(tmp_path):
    store = prepare(
        [epochs_at(-0.2, 700, sfreq=1000), epochs_at(-0.2, 70, 1)], tmp_path, resample=100
    )
    np.testing.assert_array_equal(
        everything(store)[18:], epochs_at(-0.2, 70, 1).get_data().astype("f4")
    )


@pytest.mark.parametrize("gain", [1e6, 1e3, 1e-3])
def test_a_recording_in_other_units_is_refused_by_name(tmp_path, gain):
    runs = [annotated(make_raw(noise(8, i) * factor)) for i, factor in enumerate([1, 3, gain])]
    assert "recording 3: Its eeg channels are about" in refusal({"01": runs}, tmp_path)
    store = prepare({"01": runs[:2]}, tmp_path)
    with pytest.raises(MegjaxError, match="'02'.* other units"):
        megjax.prepare({"02": runs[2]}, store.path, append=True)


def test_a_bad_channel_that_cannot_be_interpolated_is_never_said_to_be(tmp_path):
    raw = annotated(make_raw(noise(8), [f"LA{i}" for i in range(1, 9)], "dbs"))
    for index, channel in enumerate(raw.info["chs"]):
        channel["loc"][:3] = 0.02 + 0.002 * index, 0.01, 0.03
    raw.info["bads"] = ["LA3"]
    assert "'LA3' cannot be interpolated" in refusal(raw, tmp_path)
    (report,) = prepare(raw, tmp_path, bads="keep").describe()["recordings"]
    assert (report["interpolated"], report["kept_bad"]) == ([], ["LA3"])


@pytest.mark.parametrize("way_in", ["path", "bids", "raw", "epochs"])
def test_active_shielding_is_refused_by_every_way_in(tmp_path, way_in):
    path = write_shielded_fif(tmp_path / "a_raw.fif")
    raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
    if way_in == "bids":
        located = mne_bids.BIDSPath("01", task="move", datatype="meg", root=tmp_path / "bids")
        mne_bids.write_raw_bids(raw, located, event_id={"left": 1, "right": 2}, verbose="error")
    epochs = mne.Epochs(raw, *mne.events_from_annotations(raw))
    given = {"path": path, "bids": tmp_path / "bids", "raw": raw, "epochs": epochs}[way_in]
    assert "active shielding" in refusal(given, tmp_path)


@pytest.mark.parametrize("is_bids", [True, False])
def test_sidecars_and_a_files_own_marks_count_in_bids_and_outside(tmp_path, is_bids):
    raw = make_raw(noise(8)).set_annotations(mne.Annotations([1.3], [0.1], ["BAD_jump"]))
    events = pd.DataFrame({"onset": [*SAMPLES / SFREQ, 99], "trial_type": [*LABELS, "left"]})
    channels = "Name;Type;Status\r\nFz;eog;good\r\ncz ;EEG;Bad\r\n\r\n".encode("utf-16")
    root = in_bids(tmp_path / "bids", raw, events=events.to_csv(index=False), channels=channels)
    if not is_bids:
        (root / "dataset_description.json").unlink()
    store = prepare(root, tmp_path, bads="drop")
    assert store.describe()["dropped_channels"] == {"Fz": "eog not picked", "Cz": "marked bad"}
    assert dropped(store) == {"in a segment marked BAD_jump": 1, "outside the recording": 1}
    assert megjax.preview(root, bads="drop")["trials"] == len(store) == 17


def test_bids_positions_are_those_that_mne_bids_reads(tmp_path):
    raw = annotated(make_raw(noise(8))).set_montage(TEN_TWENTY)
    raw.info["bads"] = ["Cz"]
    located = mne_bids.BIDSPath("01", task="a", datatype="eeg", root=tmp_path / "bids")
    mne_bids.write_raw_bids(raw, located, format="BrainVision", allow_preload=True, verbose="error")
    expected = mne_bids.read_raw_bids(located, verbose="error").load_data().interpolate_bads()
    store = prepare(located.root, tmp_path)
    assert mismatch(everything(store), cut(expected.get_data())) < 1e-6
    for found, own in zip(store.info["chs"], expected.info["chs"], strict=True):
        np.testing.assert_allclose(found["loc"][:3], own["loc"][:3], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proj": True}, "no recording has projectors"),
        ({"sfreq": 250}, "keeps its rate"),
        ({"min_duration": 0.01}, "min_duration is for continuous recordings"),
    ],
)
def test_a_setting_without_effect_is_warned_of(tmp_path, options, message):
    with pytest.warns(MegjaxWarning, match=message):
        prepare(epochs_at(-0.2), tmp_path, **options)


def test_a_channel_that_mne_passes_over_is_never_said_to_be_interpolated(monkeypatch, tmp_path):
    raw = annotated(make_raw(noise(8))).set_montage(TEN_TWENTY)
    raw.info["bads"] = ["Cz"]
    monkeypatch.setattr(mne.io.BaseRaw, "interpolate_bads", lambda self, **_: self)
    assert "could not interpolate the bad channels 'Cz'" in refusal(raw, tmp_path)


@pytest.mark.filterwarnings("error::megjax.MegjaxWarning")
def test_a_continuous_target_gets_no_message_about_classes(tmp_path):
    seconds = np.random.default_rng(0).uniform(0.3, 0.9, 18)
    epochs = mne.EpochsArray(cut(noise(8)), mne.create_info(ELECTRODES, SFREQ, "eeg"))
    with pytest.warns(MegjaxWarning, match="of the one class"):
        megjax.preview(epochs)
    epochs.metadata = pd.DataFrame({"rt": seconds})
    assert megjax.preview(epochs)["classes"] == prepare(epochs, tmp_path).classes == [1]
    epochs.get_data(copy=False)[0, 0, 0] = 1
    store = prepare(epochs, tmp_path, label="rt", reject={"eeg": 0.1})
    assert labels_of(store) == seconds[1:].tolist()
