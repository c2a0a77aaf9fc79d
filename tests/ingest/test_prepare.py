"""`prepare` beside MNE, and the store that it writes."""

import importlib
import json
import shutil

import mne
import numpy as np
import pandas as pd
import pytest
import zarr

import megjax
from helpers import everything, make_epochs, make_raw, planted
from megjax import MegjaxError, files, prepare


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out" / "store.zarr"


def test_raw_is_processed_as_mne_would(out):
    raw = make_raw(first_samp=1234)
    before = raw.get_data()
    settings = {"l_freq": 2, "h_freq": 30, "notch": 50, "baseline": (None, 0), "resample": 80}
    store = prepare(raw, out, tmin=-0.1, tmax=0.4, **settings)
    filtered = raw.copy().notch_filter(50).filter(2, 30)
    expected = mne.Epochs(
        filtered, mne.find_events(raw), None, -0.1, 0.4, picks="eeg", preload=True
    ).resample(80)
    np.testing.assert_allclose(everything(store), expected.get_data(), rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(store.times, expected.times)
    np.testing.assert_array_equal(raw.get_data(), before)
    assert store.trials["label"].tolist() == [1, 2] * 5
    assert (store.info["highpass"], store.info["lowpass"]) == (2, 30)


def test_epochs_are_processed_as_mne_would(out):
    epochs = make_epochs(n_times=200)
    epochs.metadata = pd.DataFrame({"speed": np.arange(60) / 7, "subject": "clash"})
    store = prepare(
        {"007": epochs}, out, h_freq=20, baseline=(None, 0), tmin=0, tmax=1, resample=50
    )
    expected = epochs.copy().filter(None, 20).apply_baseline().crop(0, 1).resample(50)
    np.testing.assert_allclose(everything(store), expected.get_data(), rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(store.trials["speed"], epochs.metadata["speed"])
    assert store.trials.loc[0, ["subject", "metadata_subject"]].tolist() == ["007", "clash"]


@pytest.mark.parametrize("where", ["annotations", "dated annotations", "eve", "tsv"])
@pytest.mark.parametrize("resample", [None, 50])
def test_events_are_found_wherever_they_are_kept(tmp_path, out, where, resample):
    raw = make_raw(first_samp=25800, stim=False)
    onsets, codes = np.arange(1.0, 11), [5, 65281] * 5
    if where == "dated annotations":
        raw.set_meas_date(1_500_000_000)
    if "annotations" in where:
        raw.set_annotations(mne.Annotations(onsets, 0, list(map(str, codes))))
    elif where == "eve":
        mne.write_events(
            tmp_path / "a-eve.fif",
            np.column_stack([25800 + 200 * onsets, 0 * onsets, codes]).astype(int),
        )
    else:
        pd.DataFrame({"onset": onsets, "value": codes}).to_csv(
            tmp_path / "a_events.tsv", sep="\t", index=False
        )
    raw.save(tmp_path / "a_raw.fif")
    store = prepare(tmp_path / "a_raw.fif", out, resample=resample)
    assert store.trials["label"].tolist() == codes
    np.testing.assert_allclose(store.times[everything(store)[:, 0].argmax(axis=1)], 0, atol=1e-9)


def test_triggers_and_annotations_that_differ_need_a_choice(out):
    raw = make_raw().set_annotations(mne.Annotations([1.5, 2.5], 0, ["go", "stop"]))
    with pytest.raises(MegjaxError, match="both triggers"):
        prepare(raw, out)
    assert prepare(raw, out, events=["go", "stop"]).trials["onset"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("events", "classes", "count"),
    [
        ({"auditory": [1, 2], "visual": "visual/left"}, ["auditory", "visual"], 60),
        (["auditory", "visual"], ["auditory", "visual"], 60),
        ([1, 3], ["auditory/left", "visual/left"], 40),
    ],
)
def test_classes_are_chosen_and_merged(out, events, classes, count):
    epochs = make_epochs(event_id={"auditory/left": 1, "auditory/right": 2, "visual/left": 3})
    store = prepare(epochs, out, events=events)
    assert (store.classes, len(store)) == (classes, count)


def test_labels_from_metadata_and_from_a_table(tmp_path, out):
    epochs = make_epochs(n_trials=4)
    epochs.metadata = pd.DataFrame({"Word Class": ["noun", None, "verb", "noun"]})
    store = prepare(epochs, out, label="word class")
    assert store.trials["label"].tolist() == ["noun", "verb", "noun"]
    assert store.describe()["dropped_trials"][0]["reason"] == "no label"

    table = tmp_path / "labels.csv"
    table.write_text("subject,trial,label\n01,2,b\n01,1,a\n01,3,a\n01,4,a\n1,1,c\n")
    assert prepare({"01": epochs}, tmp_path / "b", table=table).trials["label"].tolist() == list(
        "abaa"
    )
    with pytest.raises(MegjaxError, match="no row for subject '001'"):
        prepare({"001": epochs}, tmp_path / "c", table=table)


def test_windows_take_the_label_of_their_span(out):
    raw = make_raw(stim=False).set_annotations(mne.Annotations([0, 6], [5, 4], ["rest", "task"]))
    store = prepare(raw, out, window=2, overlap=1)
    assert store.trials["label"].tolist() == ["rest"] * 4 + ["task"] * 3
    np.testing.assert_allclose(store.read([5])[0], raw.get_data()[:, 1400:1800], rtol=1e-6)


@pytest.mark.parametrize(
    ("names", "pattern", "subjects"),
    [
        (["sub-01_a", "sub-10_a"], None, ["01", "10"]),
        (["s10/a", "s2/a"], None, ["s2", "s10"]),
        (["left/a", "right/a"], None, ["left", "right"]),
        (["train", "test"], None, ["01"]),
        (["x_07_a", "x_08_a"], "x_{subject}_a", ["07", "08"]),
    ],
)
def test_subjects_are_inferred(tmp_path, out, names, pattern, subjects):
    for seed, name in enumerate(names):
        (path := tmp_path / "in" / f"{name}-epo.fif").parent.mkdir(parents=True, exist_ok=True)
        make_epochs(seed, n_trials=4).save(path)
    assert prepare(tmp_path / "in", out, pattern=pattern).subjects == subjects


def test_zarr_python_reads_the_store(store):
    group = zarr.open_group(store.path, mode="r")
    array = group["recordings"][group.attrs["recordings"][1]]
    np.testing.assert_array_equal(array[:], store.read(np.arange(60, 120)))
    assert array.chunks == (1, 6, 32)


def with_nan():
    epochs = make_epochs(seed=1)
    epochs.get_data(copy=False)[7, 2, 5] = np.nan
    return {"01": make_epochs(), "02": epochs}


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda: "nowhere.fif", {}, "nowhere.fif does not exist"),
        (with_nan, {}, "'02'.*Trial 7 holds NaN or infinity in channel 'Pz'"),
        (lambda: [make_epochs(), make_epochs(1).drop_channels("Cz")], {}, "lacks 'Cz'"),
        (lambda: [make_epochs(), make_epochs(1).resample(50)], {}, "sampled at 50 Hz"),
        (
            lambda: [make_epochs(), make_epochs(1).shift_time(0.02)],
            {},
            "Choose times that all have",
        ),
        (make_epochs, {"lfreq": 1}, "Did you mean 'l_freq'"),
        (make_epochs, {"h_freq": 60}, "Nyquist"),
        (make_epochs, {"l_freq": 30, "h_freq": 10}, "must be less than"),
        (make_epochs, {"tmax": 3}, "3 s is needed"),
        (make_epochs, {"events": ["left", "up"]}, "No recording has the events 'up'"),
        (make_raw, {"picks": "stim"}, "only brain channels"),
        (lambda: make_raw(stim=False), {}, "Found no events"),
        (planted, {}, "no sampling rate"),
        (lambda: (planted()[0], [0, 1]), {"sfreq": 1}, "2 labels for 60 trials"),
        (lambda: planted()[0], {"sfreq": 1}, "no labels"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(out, make, settings, message):
    with pytest.raises(MegjaxError, match=message):
        prepare(make(), out, **settings)
    assert not list(out.parent.glob("*"))


def test_an_existing_output_is_left_alone(store):
    with pytest.raises(MegjaxError, match="already exists"):
        prepare(make_epochs(), store.path)
    assert len(megjax.open_store(store.path)) == 180


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for i in (1, 2, 3):
        make_raw(seed=i).save(tmp_path / "in" / f"sub-0{i}_raw.fif")
    return tmp_path / "in"


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_stopped_prepare_goes_on_where_it_was(monkeypatch, tmp_path, folder, out, fault):
    writer = importlib.import_module("megjax.store.writer")
    write, written = writer._write_array, []

    def fail_once(path, data, entry):
        written.append(entry["subject"])
        if written == ["01", "02", "03"]:
            raise fault
        write(path, data, entry)

    monkeypatch.setattr(writer, "_write_array", fail_once)
    with pytest.raises((KeyboardInterrupt, MegjaxError)) as caught:
        prepare(folder, out, jobs=1)
    assert not out.exists()
    assert isinstance(fault, KeyboardInterrupt) or "No space left" in str(caught.value)
    store = prepare(folder, out, jobs=1)
    assert written == ["01", "02", "03", "03"]
    assert store.fingerprint() == prepare(folder, tmp_path / "unbroken", jobs=2).fingerprint()
    assert list(out.parent.iterdir()) == [out]


def test_subjects_can_be_added(tmp_path, folder, out):
    first = prepare(folder, out, subjects=["01"], h_freq=30)
    with pytest.raises(MegjaxError, match="h_freq was 30.0 and is now 20"):
        prepare(folder, out, append=True, h_freq=20)
    with files.sole_writer(out), pytest.raises(MegjaxError, match="Another process is writing"):
        prepare(folder, out, append=True)
    grown = prepare(folder, out, append=True)
    assert grown.fingerprint(len(first)) == first.fingerprint()
    assert grown.fingerprint() == prepare(folder, tmp_path / "whole", h_freq=30).fingerprint()


def test_a_fault_in_the_last_header_shows_before_any_work(monkeypatch, folder, out):
    assert megjax.preview(folder)["trials_per_class"] == {f"0{i}": [5, 5] for i in (1, 2, 3)}
    make_raw(seed=9).drop_channels("Oz").save(folder / "sub-04_raw.fif")
    monkeypatch.setattr(mne.io.BaseRaw, "load_data", lambda _: pytest.fail("data was read"))
    for attempt in (lambda: megjax.preview(folder), lambda: prepare(folder, out)):
        with pytest.raises(MegjaxError, match="sub-04_raw.fif.*lacks 'Oz'"):
            attempt()


@pytest.mark.parametrize("damage", ["missing", "flipped", "truncated"])
def test_a_damaged_shard_is_never_read_as_zeros(store, out, damage):
    shutil.copytree(store.path, out)
    name = json.loads((out / "zarr.json").read_text())["attributes"]["recordings"][1]
    shard = out / "recordings" / name / "c" / "0" / "0" / "0"
    content = shard.read_bytes()
    shard.unlink()
    if damage != "missing":
        shard.write_bytes(
            content[:-9] if damage == "truncated" else bytes([content[0] ^ 1]) + content[1:]
        )
    broken = megjax.open_store(out)
    np.testing.assert_array_equal(broken.read([0, 179]), store.read([0, 179]))
    for attempt in (lambda: everything(broken), broken.verify):
        with pytest.raises(MegjaxError, match="subject '02'.* missing or damaged"):
            attempt()


@pytest.mark.parametrize("rows", [[-1], [180], [0.5], 3])
def test_reading_outside_the_store_is_refused(store, rows):
    with pytest.raises(MegjaxError, match=r"outside|trial numbers"):
        store.read(rows)
