"""Inputs that other tools have misread, in `prepare` and in `predict`."""

import mne
import numpy as np
import pytest

import megjax
from helpers import CHANNELS, QUICK, everything, make_epochs, make_raw, planted
from megjax import MegjaxError, MegjaxWarning, prepare, train

LINEAR = {"train.epochs": 15, "train.learning_rate": 0.01}


def meg_epochs(factor=1.0):
    """The effect is in channel 3, the only magnetometer, which is a hundred times smaller."""
    x, y = planted(n_trials=150)
    types = ["grad", "grad", "grad", "mag", "grad", "grad"]
    x *= factor * np.where(np.array(types) == "mag", 1e-13, 1e-11)[:, None]
    return mne.EpochsArray(
        x, mne.create_info(6, 100.0, types), np.column_stack([range(150), 0 * y, y + 1]), -0.12
    )


@pytest.mark.parametrize(
    "scale", [{}, {"method": "minmax"}, {"method": "baseline"}, {"whiten": True}, {"components": 2}]
)
def test_small_magnetometers_decode_alike_in_any_unit(tmp_path, scale):
    probabilities = []
    for factor in (1.0, 1e15):
        epochs = meg_epochs(factor)
        # The largest components are those that channels share.
        epochs.get_data(copy=False)[:, 4] += 200 * epochs.get_data()[:, 3] * ("components" in scale)
        store = prepare(epochs, tmp_path / f"{factor}.zarr")
        overrides = (
            LINEAR | {"train.l2": 0.001} | {f"scale.{key}": value for key, value in scale.items()}
        )
        run = train(store, "linear", tmp_path / f"{factor}", overrides)
        assert run.metrics["validation"]["accuracy"] > 0.85
        probabilities.append(run.predict_proba(epochs))
    np.testing.assert_allclose(*probabilities, atol=2e-3)
    with pytest.raises(MegjaxError, match="times as large"):
        run.predict(meg_epochs())


@pytest.mark.parametrize("labels", [[5, 32, 65281], ["5", "a b", "=1+1"], [-1.5, 0.0, 2.0]])
def test_labels_come_back_as_given(tmp_path, labels):
    x, y = planted(n_trials=90, size=8, n_classes=3)
    store = prepare((x, np.array(labels)[y]), tmp_path / "store", sfreq=100)
    run = train(store, "linear", tmp_path / "run", LINEAR)
    assert set(megjax.load_run(run.path).predict(x).tolist()) == set(labels)


def test_classes_are_matched_by_name(tmp_path):
    ids = [{"left": 1, "right": 2}, {"right": 1}, {"left": 7}]
    store = prepare(
        {"01": [make_epochs(i, one, n_trials=4) for i, one in enumerate(ids)]}, tmp_path / "s"
    )
    assert store.classes == ["left", "right"]
    assert store.trials["label"].tolist()[4:] == ["right"] * 4 + ["left"] * 4


def test_bad_channels_follow_the_policy(tmp_path):
    first, second = make_epochs(1), make_epochs(2)
    first.info["bads"], second.info["bads"] = ["Cz"], ["Pz"]
    expected = second.copy().interpolate_bads().get_data()
    second.get_data(copy=False)[:, 2] = np.nan
    store = prepare([first, second], tmp_path / "a")
    np.testing.assert_allclose(everything(store)[60:], expected, rtol=1e-5, atol=1e-12)
    assert [row["interpolated"] for row in store.describe()["recordings"]] == [["Cz"], ["Pz"]]
    dropped = prepare([first, second], tmp_path / "b", bads="drop")
    assert dropped.info["ch_names"] == ["Fz", "Oz", "C3", "C4"]
    assert dropped.describe()["dropped_channels"] == {"Cz": "marked bad", "Pz": "marked bad"}
    with pytest.raises(MegjaxError, match="cannot be interpolated"):
        prepare(first.set_montage(None), tmp_path / "c")


def test_predict_repairs_and_refuses_as_prepare_does(run):
    epochs = make_epochs(9)
    epochs.info["bads"] = ["Cz"]
    expected = run.predict_proba(epochs.copy().interpolate_bads(), "01")
    epochs.get_data(copy=False)[4, 1] = np.inf
    np.testing.assert_allclose(run.predict_proba(epochs, "01"), expected, atol=1e-5)
    epochs.info["bads"] = []
    with pytest.raises(MegjaxError, match="Trial 4 holds NaN or infinity in channel 'Cz'"):
        run.predict(epochs, "01")
    with pytest.raises(MegjaxError, match="lacks 'Cz'"):
        run.predict(epochs.drop_channels("Cz"), "01")


def test_channels_in_another_order_are_aligned(tmp_path, run):
    epochs = make_epochs(9)
    shuffled = epochs.copy().reorder_channels(CHANNELS[::-1])
    store = prepare([make_epochs(), shuffled], tmp_path / "a")
    np.testing.assert_allclose(everything(store)[60:], epochs.get_data(), rtol=1e-6)
    expected = run.predict_proba(epochs, "01")
    np.testing.assert_array_equal(run.predict_proba(shuffled, "01"), expected)
    np.testing.assert_array_equal(run.predict_proba(prepare(shuffled, tmp_path / "b")), expected)


def test_ctf_site_suffixes_are_ignored_and_other_suffixes_are_not(tmp_path):
    def named(seed, site):
        names = [f"MZO01-{site}", f"MLC11-{site}", "A-1", "A-2", "B", "C"]
        return make_epochs(seed).rename_channels(dict(zip(CHANNELS, names, strict=True)))

    store = prepare([named(0, 1706), named(1, 1609)], tmp_path / "s")
    assert store.info["ch_names"][:4] == ["MZO01-1706", "MLC11-1706", "A-1", "A-2"]
    run = train(store, "linear", tmp_path / "run", QUICK)
    np.testing.assert_array_equal(
        *(run.predict_proba(named(2, site), "01") for site in (1706, 4304))
    )


def test_a_label_in_other_channels_is_never_decoded(tmp_path):
    x, y = planted(n_trials=400, size=0)
    x[:, 2:] += 10 * y[:, None, None]
    info = mne.create_info(6, 100.0, ["mag", "mag", "ref_meg", "stim", "eog", "ecg"])
    epochs = mne.EpochsArray(x, info, np.column_stack([range(400), 0 * y, y + 1]))
    store = prepare(epochs, tmp_path / "store", picks="data")
    assert store.info.get_channel_types() == ["mag", "mag"]
    run = train(store, "linear", tmp_path / "run", LINEAR | {"split.test": 0.4})
    assert abs(run.metrics["test"]["accuracy"] - 0.5) < 0.12


@pytest.mark.filterwarnings("ignore:All trials are of the one class")
def test_compensation_grades_are_unified_or_refused(tmp_path, shared):
    raw = mne.io.read_raw(next((shared / "data/formats/CTF").iterdir()), preload=True)
    first, second = raw.copy().crop(0, 0.9), raw.copy().crop(1.05, 1.95)
    third = second.copy().apply_gradient_compensation(3)
    mixed, plain = (
        prepare([first, one], tmp_path / str(i), window=0.9)
        for i, one in enumerate((third, second))
    )
    np.testing.assert_allclose(everything(mixed), everything(plain), rtol=1e-5, atol=1e-18)
    with pytest.raises(MegjaxError, match="compensation grade 3"):
        prepare([first, third.pick("mag", exclude=[])], tmp_path / "c", window=0.9)


def test_lost_events_are_counted_and_an_emptied_class_is_an_error(tmp_path):
    raw = make_raw().set_annotations(mne.Annotations([1.0], [0.1], ["BAD_blink"]))
    raw[1, 900] = 1.0
    summary = prepare(raw, tmp_path / "a", tmin=0.05, tmax=0.9, reject={"eeg": 0.1}).describe()
    late = prepare(make_raw(), tmp_path / "b", tmax=2.5).describe()
    assert {
        (row["label"], row["reason"], row["count"])
        for row in summary["dropped_trials"] + late["dropped_trials"]
    } == {
        (1, "in a segment marked BAD_blink", 1),
        (2, "amplitude over reject", 1),
        (2, "outside the recording", 1),
    }
    with pytest.raises(MegjaxError, match="Every trial of a class was dropped.*3: outside"):
        prepare(make_raw(codes=(1, 2, 1, 2, 3)), tmp_path / "c", tmax=2.5)


@pytest.mark.parametrize(
    ("rows", "settings", "labels", "skipped"),
    [
        ("1 n/a 7 a\n2 n/a 8 b\nn/a n/a 8 b\n", {}, [7, 8], 1),
        ("1 word 7 a\n2 word 8 b\n", {}, [7, 8], 0),
        ("1 go 7 a\n2 stop 8 b\n3 n/a n/a b\n", {}, ["go", "stop"], 1),
        ("1 word 7 a\n2 word 8 b\n", {"label": "side"}, ["a", "b"], 0),
        ("1 go 7 a\n2 go 8 b\n3 stop 9 b\n", {"events": ["go", "stop"]}, ["go", "go", "stop"], 0),
    ],
)
def test_untidy_events_tables(tmp_path, rows, settings, labels, skipped):
    make_raw().save(tmp_path / "a_raw.fif")
    (tmp_path / "a_events.tsv").write_text(
        f"onset trial_type value side\n{rows}".replace(" ", "\t")
    )
    store = prepare(tmp_path / "a_raw.fif", tmp_path / "store", **settings)
    assert store.trials["label"].tolist() == labels
    assert sum(row["count"] for row in store.describe()["dropped_trials"]) == skipped


@pytest.mark.parametrize("kind", ["raw", "bids", "epo"])
def test_a_split_fif_gives_each_trial_once(tmp_path, kind):
    (folder := tmp_path / "in").mkdir()
    if kind == "epo":
        make_epochs(n_trials=300, n_times=400).save(folder / "a-epo.fif", split_size="2MB")
    else:
        naming = {"raw": ("a_raw.fif", "neuromag"), "bids": ("a_meg.fif", "bids")}[kind]
        make_raw(codes=(1, 2) * 150).save(
            folder / naming[0], split_size="1.5MB", split_naming=naming[1]
        )
    parts = sorted(folder.iterdir(), key=lambda path: (len(path.name), path.name))
    assert len(parts) > 2
    assert len(prepare(str(folder / "*.fif"), tmp_path / "a")) == 300
    for missing in (parts[1], parts[0]):
        missing.rename(aside := tmp_path / "aside")
        with pytest.raises(MegjaxError, match=missing.name):
            prepare(str(folder / "*.fif"), tmp_path / "b")
        aside.rename(missing)


def test_a_recording_given_twice_is_refused(tmp_path):
    with pytest.raises(MegjaxError, match="are the same recording"):
        prepare({"01": make_epochs(), "02": make_epochs()}, tmp_path / "store")


def test_odd_file_names_are_not_patterns(tmp_path, run):
    (folder := tmp_path / "a [1], b").mkdir()
    make_epochs(9).save(path := folder / "rec-[2012.07], x-epo.fif")
    assert len(prepare(str(path), folder / "s [1].zarr")) == 60
    assert len(prepare(str(folder / "*.fif"), tmp_path / "store")) == 60
    assert len(run.predict(str(path), "01")) == 60


@pytest.mark.parametrize("scale", [{}, {"scale.method": "minmax"}, {"scale.whiten": True}])
def test_a_flat_channel_is_named_and_gives_no_nan(tmp_path, scale):
    epochs = make_epochs()
    epochs.get_data(copy=False)[:, 1] = 3e-5
    with pytest.warns(MegjaxWarning, match="'Cz'.* is flat"):
        store = prepare(epochs, tmp_path / "store")
    assert np.isfinite(
        train(store, "linear", tmp_path / "run", QUICK | scale).history.to_numpy()
    ).all()


def test_nan_in_a_raw_recording_is_named_unless_it_is_marked(tmp_path):
    raw = make_raw()
    raw[2, 610:620] = np.nan
    with pytest.raises(MegjaxError, match=r"'Pz' holds NaN or infinity at 3.050 s, in trial 2"):
        prepare(raw, tmp_path / "a", h_freq=30)
    raw.set_annotations(mne.preprocessing.annotate_nan(raw))
    store = prepare(raw, tmp_path / "a", h_freq=30)
    assert len(store) == 9
    assert np.isfinite(everything(store)).all()


def test_an_unseen_subject_is_offered_the_choices(run):
    epochs = make_epochs(9)
    with pytest.raises(MegjaxError, match=r"Unknown subject '09'.*adapt.*mean.*fine-tune"):
        run.predict(epochs, "09")
    with pytest.raises(MegjaxError, match="Say whose trials"):
        run.predict(epochs)
    assert (
        np.mean(
            run.predict(epochs, "09", unseen="mean")
            == np.where(epochs.events[:, 2] == 1, "left", "right")
        )
        > 0.8
    )


def test_a_label_that_never_varies_within_a_subject_is_warned_of(tmp_path):
    subjects = {str(i): make_epochs(i, {name: 1}) for i, name in enumerate(["patient", "control"])}
    with pytest.warns(MegjaxWarning, match="decode the subject in its place"):
        run = train(prepare(subjects, tmp_path / "store"), "linear", tmp_path / "run", QUICK)
    assert "decode the subject" in run.describe()["warnings"][0]


def test_ica_removes_a_blink(tmp_path):
    raw = make_raw(codes=(1, 2) * 15)
    rng = np.random.default_rng(0)
    blinks = np.convolve(rng.random(raw.n_times) < 0.004, np.hanning(40), "same")
    raw[:6, :] = (
        1e-6 * rng.laplace(size=(6, raw.n_times)) + 1e-4 * rng.uniform(0.5, 1, (6, 1)) * blinks
    )
    eog = mne.io.RawArray(1e-4 * blinks[None], mne.create_info(["EOG"], 200.0, "eog"))
    raw.add_channels([eog], force_update_info=True)
    dirty, clean = (everything(prepare(raw, tmp_path / str(ica), ica=ica)) for ica in (False, True))
    assert clean.std() < 0.2 * dirty.std()


@pytest.mark.filterwarnings("ignore:All trials are of the one class")
def test_maxwell_filtering_is_mnes(tmp_path, shared):
    raw = mne.io.read_raw(shared / "data/audvis-meg/sample_raw.fif").crop(0, 1).load_data()
    store = prepare(raw, tmp_path / "store", maxwell=True, window=1)
    expected = mne.preprocessing.maxwell_filter(raw).get_data("meg")[:, :601]
    np.testing.assert_allclose(store.read([0])[0], expected, rtol=1e-5, atol=1e-18)
