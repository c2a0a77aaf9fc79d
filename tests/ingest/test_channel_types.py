"""Which channels are features, and the settings that name, type and place them."""

import mne
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import megjax
from helpers import everything
from lab_files import (
    CODES,
    ELECTRODES,
    LABELS,
    SFREQ,
    TEN_TWENTY,
    annotated,
    cut,
    labels_of,
    make_raw,
    mismatch,
    noise,
    prepare,
    pulses,
    refusal,
    write_edf,
)
from megjax import MegjaxWarning
from megjax.cli.data import app
from megjax.ingest.channel_types import type_by_name
from megjax.ingest.channels import head_origin

pytestmark = pytest.mark.filterwarnings("error::megjax.MegjaxWarning")

NAMES = {
    "stim": "Marker|MarkerValueInt|EVENT|Event marker|TRIG1|Trigger|STI 014|Status|TTL|MKR+|DC01|"
    "POL DC03|Photodiode|stim_channel|EEG Trigger|DIN4",
    "eog": "HEOG|vEOG|EOG left|lEOGu|ROC-A1",
    "ecg": "ECG|EEG ECG1|ekg|ecg_lead|BIPECG|leadECG",
    "emg": "EMG submental|emg2|Chin1|LEMG",
    "bio": "Resp oro-nasal|Temp rectal|SpO2|GSR1|EXG3|Pleth",
    "syst": "ACC_X|Right AUX|GyroX|Battery|Time",
    "eeg": "PreCG_L|PRECG.R|precg|PoCG_L|MidTemG|Stirn|Temporal_Sup_L|Temp_Pole_L|ACC_L|Trigone|"
    "SupraMarginal|Cz|EEG Fpz-Cz|E128|Auditory_L|Thalamus|EXG Channel 0|A1|Fc5.|lh.precentral",
}


@pytest.mark.parametrize("kind", NAMES)
def test_a_name_shows_a_type(kind):
    names = NAMES[kind].split("|")
    assert {name: type_by_name(name, "eeg") for name in names} == dict.fromkeys(names, kind)


def test_the_named_stim_channel_is_no_feature(tmp_path):
    raw = make_raw(np.vstack([noise(8), pulses()]), [*ELECTRODES, "X1"])
    store = prepare(raw, tmp_path, stim_channel="X1")
    assert (store.info["ch_names"], labels_of(store)) == (ELECTRODES, CODES)
    assert raw.get_channel_types() == ["eeg"] * 9


def test_markers_eyes_and_heart_in_edf_are_left_out_and_named(tmp_path):
    values = np.vstack([noise(10), 1e-6 * pulses(), 1e-6 * pulses(width=2)])
    path = write_edf(
        tmp_path / "a.edf", values, [*ELECTRODES, "EOG left", "ECG", "Marker", "Event"]
    )
    store = prepare(path, tmp_path)
    assert (store.info["ch_names"], labels_of(store)) == (ELECTRODES, LABELS)
    assert store.describe()["dropped_channels"] == {
        "EOG left": "eog not picked",
        "ECG": "ecg not picked",
        "Marker": "named like a trigger",
        "Event": "named like a trigger",
    }


@pytest.mark.parametrize("name", ["Marker", "Trigger"])
def test_a_marker_channel_gives_the_events_where_nothing_else_does(tmp_path, name):
    values = np.vstack([noise(8), 1e-6 * pulses([1, 7] * 9)])
    path = write_edf(tmp_path / "a.edf", values, [*ELECTRODES, name], with_events=False)
    assert labels_of(prepare(path, tmp_path)) == [1, 7] * 9


@pytest.mark.parametrize("form", ["raw", "edf", "array"])
def test_a_channel_with_few_levels_is_left_out_whatever_its_name(tmp_path, form):
    values, names = np.vstack([noise(8), 1e-6 * pulses()]), [*ELECTRODES, "X1"]
    given, options = {
        "raw": lambda: (annotated(make_raw(values, names)), {}),
        "edf": lambda: (write_edf(tmp_path / "a.edf", values, names), {}),
        "array": lambda: ((cut(values), LABELS), {"sfreq": SFREQ, "ch_names": names}),
    }[form]()
    with pytest.warns(MegjaxWarning, match="'X1' of .* step between a few levels"):
        assert prepare(given, tmp_path, **options).info["ch_names"] == ELECTRODES
    kind = "misc" if form == "array" else "eeg"
    assert prepare(given, tmp_path, channel_types={"X1": kind}, **options).info["ch_names"] == names


def test_parcels_are_features_even_beside_a_trigger(tmp_path):
    names = ["PreCG_L", "PreCG_R", "PoCG_L", "PoCG_R", "SMA_L", "SMA_R"]
    raw = make_raw(np.vstack([noise(6), pulses()]), [*names, "STI"], ["misc"] * 6 + ["stim"])
    assert prepare(raw, tmp_path).info["ch_names"] == names


def test_a_file_without_brain_channels_says_what_it_has(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(1), ["ECG"])
    assert "only 'ECG'" in refusal(path, tmp_path)
    assert prepare(path, tmp_path, channel_types={"ECG": "eeg"}).info["ch_names"] == ["ECG"]


def test_an_average_projector_does_not_copy_a_marker_into_the_brain_channels(tmp_path):
    raw = annotated(make_raw(np.vstack([noise(8), 1e-4 * pulses()]), [*ELECTRODES, "Marker"]))
    store = prepare(raw.set_eeg_reference(projection=True), tmp_path, proj=True)
    assert mismatch(everything(store), cut(noise(8) - noise(8).mean(axis=0))) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel_types": {"Czz": "eog"}}, "Did you mean 'Cz'"),
        ({"channel_types": {"Cz": "eye"}}, "channel_types"),
        ({"channel_types": ["eeg"]}, "lists 1 types, but it has 8"),
        ({"ch_names": ["a", "b"]}, "ch_names is for bare arrays"),
        ({"montage": "standard_1021"}, "Unknown montage"),
        ({"montage": "EGI_256"}, "has none of the picked channels"),
        ({"reference": "M1"}, "needs the channels 'M1'"),
        ({"reader_options": {"encoding": "latin1"}}, "none reads this input"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(tmp_path, options, message):
    assert message in refusal(annotated(make_raw(noise(8))), tmp_path, **options)


@pytest.mark.parametrize("form", ["name", "object", "metres", "millimetres", "fif", "sfp"])
def test_a_montage_places_channels_however_they_are_spelt(tmp_path, form):
    placed = make_raw(noise(8)).set_montage(TEN_TWENTY)
    points = np.array([channel["loc"][:3] for channel in placed.info["chs"]])
    table = pd.DataFrame(points, pd.Index(ELECTRODES, name="Name"), list("XYZ"))
    table.to_csv(tmp_path / "metres.tsv", sep="\t")
    (1000 * table).to_csv(tmp_path / "millimetres.csv", sep=";", decimal=",", encoding="utf-16")
    table.to_csv(tmp_path / "sfp.sfp", sep="\t", header=False, encoding="utf-8-sig")
    placed.get_montage().save(tmp_path / "fif.fif")
    given = {"name": "standard_1020", "object": placed.get_montage()}.get(form)
    names = ["FZ", "Cz.", "EEG Pz", "Oz-REF", *ELECTRODES[4:]]
    montage = given or next(tmp_path.glob(f"{form}.*"))
    store = prepare(annotated(make_raw(noise(8), names)), tmp_path, montage=montage)
    if form == "sfp":  # MNE scales this format to its usual head.
        points *= 0.095 / np.median(np.linalg.norm(points, axis=1))
    np.testing.assert_allclose([c["loc"][:3] for c in store.info["chs"]], points, atol=1e-6)


def test_the_centre_of_electrodes_without_digitised_points_is_the_origin():
    assert head_origin(mne.create_info(3, SFREQ, "eeg")) == (0, 0, 0)
    assert head_origin(mne.create_info(3, SFREQ, ["eeg", "eeg", "mag"])) == (0, 0, 0.04)


def test_an_implanted_electrode_may_have_any_name(tmp_path):
    names = [*(f"ECG{i}" for i in range(1, 8)), "EKG"]
    assert (
        prepare(annotated(make_raw(noise(8), names, "seeg")), tmp_path).info["ch_names"]
        == names[:7]
    )


def test_the_command_has_a_flag_for_each_new_setting(tmp_path):
    np.save(tmp_path / "a.npy", np.vstack([noise(8), pulses() + 256 * (pulses() > 0)]))
    words = ["prepare", tmp_path / "a.npy", "--out", tmp_path / "store", "--sfreq", "100"]
    words += ["--ch-names", ",".join([*ELECTRODES, "X"]), "--channel-types", "X=stim"]
    words += ["--trigger-mask", "0xff", "--montage", "standard_1020", "--reference", "Fz,Cz"]
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    store = megjax.open_store(tmp_path / "store")
    assert (result.exit_code, labels_of(store)) == (0, CODES)
    assert store.info.get_channel_types() == ["eeg"] * 8
    assert mismatch(everything(store), cut(noise(8) - noise(8)[:2].mean(axis=0))) < 1e-6


def test_sparse_counts_are_no_triggers(tmp_path):
    counts = np.random.default_rng(0).poisson([[0.01], [0.1], [1], [9], [30]], (18, 5, 50))
    assert prepare((counts, LABELS), tmp_path, sfreq=SFREQ).info["nchan"] == 5
