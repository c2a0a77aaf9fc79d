"""The order of the cleaning steps, against plain calls to MNE, when preparing and predicting."""

import json
import shutil
import tempfile
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import megjax
from helpers import ROOT, everything
from lab_files import (
    ELECTRODES,
    LABELS,
    N_SAMPLES,
    SFREQ,
    TEN_TWENTY,
    annotated,
    cut,
    labels_of,
    make_raw,
    mismatch,
    noise,
    prepare,
)
from megjax import MegjaxError, MegjaxWarning
from megjax.ingest.conform import conform
from megjax.ingest.filtering import band_pass
from megjax.ingest.resampling import resample
from megjax.ingest.stores import align_store


def placed_raw(seed=0, projector=True):
    raw = annotated(make_raw(noise(8, seed) + noise(1, seed + 9))).set_montage(TEN_TWENTY)
    return raw.set_eeg_reference(projection=True) if projector else raw


def as_predicted(data, store):
    (part,) = conform(data, store.layout, store.classes, "01", prepared=False)
    return part.read(np.arange(len(part.trials)))


def with_plain_mne(inst, options):
    inst, policy = inst.copy(), options["bads"]
    if options["proj"]:
        inst.apply_proj()
    inst.info["projs"].clear()
    if options["l_freq"] or options["h_freq"]:
        inst.filter(options["l_freq"], options["h_freq"], picks="all")
    if policy == "interpolate" and inst.info["bads"]:
        inst.interpolate_bads()
    if options["reference"]:
        inst.set_eeg_reference(options["reference"])
    if isinstance(inst, mne.io.BaseRaw):
        inst = mne.Epochs(inst, mne.events_from_annotations(inst)[0], baseline=None, preload=True)
    inst.apply_baseline(options["baseline"]).resample(options["resample"] or SFREQ)
    lost = inst.info["bads"] if policy == "drop" else []
    return inst.get_data([k for k in ELECTRODES if k in options["picks"] and k not in lost])


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:proj is set")
@settings(max_examples=20)
@given(
    options=st.fixed_dictionaries(
        {
            "l_freq": st.sampled_from([None, 1, 4]),
            "h_freq": st.sampled_from([None, 20, 35]),
            "reference": st.sampled_from([None, "average", ["F3"], ["F3", "F4"]]),
            "proj": st.booleans(),
            "picks": st.sampled_from([ELECTRODES, ["Cz", "C3", "C4"], ["Oz", "Pz", "F4"]]),
            "bads": st.sampled_from(["interpolate", "drop", "keep"]),
            "baseline": st.sampled_from([None, (None, 0), (-0.1, 0.1)]),
            "resample": st.sampled_from([None, 64, 250]),
        }
    ),
    bads=st.sets(st.sampled_from(["Cz", "Oz", "Fz"]), max_size=2),
    projector=st.sampled_from(["none", "pending", "applied"]),
    is_cut=st.booleans(),
)
def test_a_store_and_a_prediction_hold_mnes_values(options, bads, projector, is_cut):
    inst = placed_raw(projector=projector != "none")
    inst.info["bads"] = sorted(bads)
    if projector == "applied":
        inst.apply_proj()
    if is_cut:
        events, names = mne.events_from_annotations(inst)
        inst = mne.Epochs(inst, events, names, baseline=None, proj=False, preload=True)
    before = inst.get_data()
    with tempfile.TemporaryDirectory() as folder:
        store = prepare(inst, Path(folder), **options)
        assert mismatch(everything(store), with_plain_mne(inst, options)) < 1e-6
        np.testing.assert_array_equal(as_predicted(inst, store), everything(store))
    np.testing.assert_array_equal(inst.get_data(), before)
    assert (inst.info["bads"], len(inst.info["projs"])) == (sorted(bads), projector != "none")


@pytest.mark.parametrize(("n_times", "rate"), [(71, 40), (200, 33.3), (64, 800), (50, 100)])
def test_resampling_by_a_matrix_is_mnes(n_times, rate):
    values = 1e-3 + noise(600, n_samples=n_times).reshape(30, 20, n_times)
    expected = mne.EpochsArray(values, mne.create_info(20, SFREQ, "eeg")).resample(rate).get_data()
    np.testing.assert_allclose(resample(values, SFREQ, rate), expected, rtol=1e-12)


@pytest.mark.parametrize("n_times", [332, 1001, 9000])
@pytest.mark.parametrize("band", [(1, 40), (None, 20), (2.5, None)])
def test_filtering_many_channels_at_once_is_mnes(band, n_times):
    raw = make_raw(1e-3 + noise(11, n_samples=n_times), [f"E{i}" for i in range(11)])
    expected = raw.copy().filter(*band).get_data()
    band_pass(raw, *band)
    np.testing.assert_allclose(raw.get_data(), expected, rtol=0, atol=1e-15)


def test_projectors_in_a_file_of_picked_epochs_are_not_applied_again(tmp_path):
    raw = placed_raw()
    epochs = mne.Epochs(raw, *mne.events_from_annotations(raw), preload=True).pick(["Cz", "C3"])
    epochs.save(tmp_path / "a-epo.fif")
    store = prepare(tmp_path / "a-epo.fif", tmp_path, proj=True)
    assert mismatch(everything(store), epochs.get_data()) < 1e-6


@pytest.mark.filterwarnings("ignore:All trials are of the one class")
def test_real_meg_is_projected_and_interpolated_before_it_is_picked(tmp_path, shared):
    raw = mne.io.read_raw(shared / "data/audvis-meg/sample_raw.fif").crop(0, 5).load_data()
    raw.pick([*raw.ch_names[:60], "STI 014"]).info["bads"] = [raw.ch_names[2]]
    picks = raw.ch_names[2:12:3]
    store = prepare(raw, tmp_path, proj=True, picks=picks, window=1)
    expected = raw.apply_proj().interpolate_bads().get_data(picks)[:, :601]
    assert mismatch(store.read([0])[0], expected) < 1e-6


@pytest.mark.parametrize("lowering", ["reference", "projector", "interpolation"])
def test_ica_keeps_the_signal_at_any_rank_and_with_few_picks(tmp_path, lowering):
    rng = np.random.default_rng(0)
    brain = 3e-6 * rng.standard_normal((8, 5)) @ rng.laplace(size=(5, N_SAMPLES)) + noise(8) / 50
    blinks = 2e-4 * np.convolve(rng.random(N_SAMPLES) < 0.01, np.hanning(20), "same")
    raws = [
        annotated(
            make_raw(np.vstack([values, blinks]), [*ELECTRODES, "VEOG"], ["eeg"] * 8 + ["eog"])
        )
        for values in (brain + np.outer(np.linspace(1, 0.1, 8), blinks), brain)
    ]
    for raw in raws:
        if lowering == "interpolation":
            raw.set_montage(TEN_TWENTY).info["bads"] = ["Pz"]
            raw.interpolate_bads()
        else:
            raw.set_eeg_reference(projection=lowering == "projector").apply_proj()
    store = prepare(raws[0], tmp_path, ica=True)
    found, expected = everything(store), cut(raws[1].get_data("eeg"))
    assert mismatch(*(x - x.mean(axis=(0, 2), keepdims=True) for x in (found, expected))) < 0.3
    assert store.describe()["recordings"][0]["ica_removed"] == 1
    picked = prepare(raws[0], tmp_path, ica=True, picks=["Fz", "Cz"])
    assert mismatch(everything(picked), found[:, :2]) < 1e-4


def test_new_recordings_get_the_names_types_montage_and_reference(tmp_path):
    raw = placed_raw(projector=False)
    raw.get_montage().save(montage := tmp_path / "cap.fif")
    x = cut(np.vstack([raw.get_data(), noise(1, 3)]))
    options = {"ch_names": [*ELECTRODES, "X"], "channel_types": {"X": "eog"}, "montage": montage}
    store = prepare((x, LABELS), tmp_path, sfreq=SFREQ, tmin=-0.2, reference="average", **options)
    assert mismatch(everything(store), x[:, :8] - x[:, :8].mean(axis=1, keepdims=True)) < 1e-6
    montage.unlink()
    np.testing.assert_array_equal(as_predicted(x, store), everything(store))
    raw.info["bads"] = ["Cz"]
    expected = cut(raw.copy().interpolate_bads().set_eeg_reference().get_data())
    assert mismatch(as_predicted(raw.set_montage(None), store), expected) < 1e-5
    grown = megjax.prepare({"02": raw}, store.path, append=True)
    assert mismatch(everything(grown)[18:], expected) < 1e-5


def test_an_average_over_other_channels_is_refused(tmp_path):
    options = {"reference": "average", "picks": ["Cz", "Pz"]}
    store, fewer = prepare(placed_raw(), tmp_path, **options), placed_raw(1).drop_channels("F4")
    with pytest.raises(MegjaxError, match="reference needs the channels 'F4'"):
        as_predicted(fewer, store)
    with pytest.raises(MegjaxError, match="averaged channels"):
        align_store(prepare(fewer, tmp_path, **options), store.layout)


def test_projectors_that_are_applied_in_only_some_recordings_are_pointed_out(tmp_path):
    runs = [placed_raw(0).apply_proj(), placed_raw(1)]
    with pytest.warns(MegjaxWarning, match="projectors of Subject '02'.* are not applied"):
        prepare(runs, tmp_path)
    with pytest.warns(MegjaxWarning, match="are not applied, unlike"):
        as_predicted(runs[1], prepare(runs[0], tmp_path))


# MNE 1.9 puts the head's centre 2 mm from where the MNE that wrote the saved stores does, and so
# interpolates a little differently.
AS_SAVED = 1e-6 if mne.utils.check_version("mne", "1.10") else 1e-2


def test_a_store_of_format_1_keeps_its_own_steps(tmp_path):
    """The first release wrote this store from the same recording, and picked before cleaning."""
    path = shutil.copytree(ROOT / "tests/fixtures/format-1/cleaned.zarr", tmp_path / "old.zarr")
    store, raw = megjax.open_store(path), placed_raw()
    raw.info["bads"] = ["Cz"]
    raw.annotations.append(4.0, 0, "New Segment/")
    assert mismatch(as_predicted(raw, store), everything(store)) < AS_SAVED
    anew = prepare(raw, tmp_path, **store.layout.preprocessing)
    assert mismatch(everything(anew), everything(store)) > 0.1
    grown = megjax.prepare({"02": raw.apply_function(lambda x: -x, "all")}, path, append=True)
    assert mismatch(-everything(grown)[18:], everything(store)) < AS_SAVED
    assert grown.fingerprint(18) == store.fingerprint() == "a9bb6855b5088adf"
    assert json.loads((path / "zarr.json").read_text())["attributes"]["version"] == 1


def test_a_store_of_format_2_opens_whole():
    """This store was written once, and every later release must read it unchanged."""
    store, raw = megjax.open_store(ROOT / "tests/fixtures/format-2/store.zarr"), placed_raw()
    store.verify()
    assert (labels_of(store), store.info["ch_names"]) == (LABELS, ["Cz", "C3"])
    raw.info["bads"] = ["Cz"]
    assert mismatch(as_predicted(raw.set_montage(None), store), everything(store)) < AS_SAVED
