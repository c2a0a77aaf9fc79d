"""Every format, and a miniature of each paper's data set."""

import pickle
import zipfile

import h5py
import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
import scipy.io

import megjax
from helpers import everything, make_epochs, make_raw, planted
from megjax import MegjaxError, prepare

pytestmark = pytest.mark.filterwarnings("ignore::megjax.MegjaxWarning", "ignore::RuntimeWarning")

RAW_FILES = {
    "BTi/4Dsim/c,rfDC": 248,
    "BTi/4Dsim/c,rfDC,fn50,o": 248,
    "CTF/testdata_ctf_short_discontinuous.ds": 273,
    "KIT/MQKIT_125_2sec.con": 125,
    "SSS/TRIUX/triux_bmlhus_erm_raw_sss.fif": 306,
    "misc/neuromag122_test_file-raw.fif": 122,
}


@pytest.mark.parametrize("name", RAW_FILES)
def test_real_raw_files_equal_what_mne_reads(tmp_path, shared, name):
    path = shared / "data/formats" / name
    store = prepare(path, tmp_path / "store", window=0.2)
    raw = mne.io.read_raw_bti(path) if "BTi" in name else mne.io.read_raw(path)
    length = len(store.times)
    starts = list(range(0, raw.n_times - length + 1, length))
    if "discontinuous" in name:
        starts.remove(1200)  # Its clock jumps by 99 s after that sample.
    assert (store.info["nchan"], store.trials["window_start"].tolist()) == (RAW_FILES[name], starts)
    values = raw.get_data(store.info["ch_names"]).astype("f4")
    np.testing.assert_array_equal(everything(store), [values[:, i : i + length] for i in starts])


@pytest.mark.parametrize(
    ("name", "count"), [("CTF/epoched_v7.mat", 271), ("neuromag306/epoched_v73.mat", 303)]
)
def test_fieldtrip_files_equal_what_mne_reads(tmp_path, shared, name, count):
    path = shared / "data/formats/fieldtrip/ft_test_data" / name
    store, epochs = prepare(path, tmp_path / "store"), mne.read_epochs_fieldtrip(path, None)
    assert [channel[0] for channel in store.info["ch_names"]] == ["M"] * count
    np.testing.assert_array_equal(
        everything(store), epochs.get_data(store.info["ch_names"]).astype("f4")
    )
    assert store.trials["label"].tolist() == epochs.events[:, 2].tolist()


def test_ssvep_recordings_equal_what_mne_reads(tmp_path, shared):
    store = prepare(shared / "data/ssvep-eeg", tmp_path / "store", tmin=2, tmax=4)
    assert (len(store), len(store.subjects)) == (27 * 32, 12)
    for (subject, session), own in store.trials.groupby(["subject", "session"]):
        path = shared / "data/ssvep-eeg" / subject / f"{session}.fif"
        events = mne.read_events(str(path).replace("_raw", "-eve"))
        expected = mne.Epochs(mne.io.read_raw(path), events, None, 2, 4, None).get_data()
        np.testing.assert_array_equal(store.read(own.index), expected.astype("f4"))
        assert own["label"].tolist() == events[:, 2].tolist()


def write_arrays(path, x, y):
    if path.suffix == ".npz":
        np.savez(path, X=x, y=y, sfreq=100.0)
    elif path.name == "old.mat":
        scipy.io.savemat(path, {"X": x, "y": y, "sfreq": 100.0})
    else:
        with h5py.File(path, "w") as file:
            file.update({"X": x.T if path.suffix == ".mat" else x, "y": y, "sfreq": 100.0})


@pytest.mark.parametrize("name", ["a.npz", "old.mat", "new.mat", "a.h5"])
def test_array_files_with_a_stated_axis_order(tmp_path, name):
    x, y = planted()
    write_arrays(tmp_path / name, x.transpose(2, 1, 0), y)
    with pytest.raises(MegjaxError, match="state its order with axes"):
        prepare(tmp_path / name, tmp_path / "store")
    store = prepare(tmp_path / name, tmp_path / "store", axes="times,channels,trials", tmin=-0.1)
    np.testing.assert_array_equal(everything(store), x.astype("f4"))
    assert (store.trials["label"].tolist(), store.times[0], store.info["sfreq"]) == (
        y.tolist(),
        -0.1,
        100,
    )


def test_an_array_file_can_name_each_trials_subject_and_label(tmp_path):
    x, y = planted()
    np.savez(tmp_path / "all.npz", X=x, y=y, subject=["01", "02"] * 30, sfreq=100)
    store = prepare(tmp_path / "all.npz", tmp_path / "a")
    assert store.subjects == ["01", "02"]
    np.testing.assert_array_equal(everything(store)[30:], x[1::2].astype("f4"))
    for label in (0, 1):
        np.save(tmp_path / f"class{label}.npy", x[y == label])
    assert prepare(
        str(tmp_path / "*.npy"), tmp_path / "b", pattern="class{label}", sfreq=9
    ).classes == ["0", "1"]


def test_a_rate_that_contradicts_the_file_is_refused(tmp_path):
    write_arrays(tmp_path / "a.npz", *planted())
    with pytest.raises(MegjaxError, match="says 100 Hz"):
        prepare(tmp_path / "a.npz", tmp_path / "store", sfreq=250)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize("name", ["a.npz", "a.npy", "a.pkl", "b.npy", "a.fif"])
def test_no_file_runs_code(tmp_path, name):
    path, objects = tmp_path / name, np.array([Trap()], object)
    if name in ("a.npz", "a.npy"):
        np.savez(path, X=planted()[0], y=objects) if name == "a.npz" else np.save(path, objects)
    else:
        path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(MegjaxError, match=name):
        prepare(path, tmp_path / "store", sfreq=100)


def test_a_header_that_claims_too_much_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("X.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"shape": (10**6, 306, 10**4), "descr": "<f8", "fortran_order": False}
        )
    with pytest.raises(MegjaxError, match=r"needs .* GiB"):
        prepare(tmp_path / "a.npz", tmp_path / "store", sfreq=100)


@pytest.mark.parametrize(
    "name", ["a_raw.fif", "a_raw.fif.gz", "a-epo.fif", "a-epo.fif.gz", "a.npz", "old.mat", "a.h5"]
)
@pytest.mark.parametrize("share", [0, 0.6, 0.95])
def test_truncated_files_are_named(tmp_path, name, share):
    path = tmp_path / name
    (make_raw() if "raw" in name else make_epochs()).save(path) if "fif" in name else write_arrays(
        path, *planted()
    )
    assert len(prepare(path, tmp_path / "whole")) in (10, 60)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(MegjaxError, match=name):
        prepare(path, tmp_path / "store")


def test_bids_with_filters_and_channel_status(tmp_path):
    pytest.importorskip("pybv", reason="writing BrainVision files needs the test extra")
    root = tmp_path / "bids"
    for seed, (subject, task, run) in enumerate(
        [("01", "a", 1), ("01", "a", 2), ("01", "b", 1), ("02", "a", 1)]
    ):
        raw = make_raw(seed=seed, stim=False).set_annotations(
            mne.Annotations(np.arange(1, 11), 0, ["x", "y"] * 5)
        )
        raw.info["bads"] = ["C4"]
        where = mne_bids.BIDSPath(subject, "pre", task, run=f"0{run}", root=root, datatype="eeg")
        mne_bids.write_raw_bids(
            raw, where, format="BrainVision", allow_preload=True, overwrite=True
        )
    store = prepare(root, tmp_path / "store", tasks="a", runs=[1], sessions="pre", bads="drop")
    assert (store.subjects, store.classes, len(store)) == (["01", "02"], ["x", "y"], 20)
    assert "C4" not in store.info["ch_names"]
    np.testing.assert_allclose(store.times[everything(store)[:, 0].argmax(axis=1)], 0, atol=1e-9)
    with pytest.raises(MegjaxError, match="Unknown task 'c'"):
        megjax.preview(root, tasks="c")


@pytest.mark.parametrize("authors", [False, True])
def test_cichy_miniature(tmp_path, authors):
    rng = np.random.default_rng(0)
    sizes = np.tile([1e-13, 3e-12, 3e-12], 102)[:, None]
    for subject in (2, 10):
        for condition, trial in np.ndindex(2, 2):
            name = (
                f"subj{subject}/cond{9 + condition}"
                if authors
                else f"subj{subject:02d}/sess01/cond{9 + condition:04d}"
            )
            (folder := tmp_path / "MEG_trials" / name).mkdir(parents=True, exist_ok=True)
            values = sizes * rng.standard_normal((306, 1100))
            file = folder / f"trial{9 + trial}"
            np.save(file, values.T) if authors else scipy.io.savemat(f"{file}.mat", {"F": values})
    unfiltered = {"l_freq": None, "h_freq": None, "notch": None, "resample": None}
    store = prepare(tmp_path / "MEG_trials", tmp_path / "a", config="datasets/cichy", **unfiltered)
    assert [int(name[4:]) for name in store.subjects] == [2, 10]
    assert store.trials["label"].tolist() == [9, 9, 10, 10] * 2
    assert store.info.get_channel_types()[:3] == ["grad", "grad", "mag"]
    np.testing.assert_array_equal(store.read([7])[0, :3], values[[1, 2, 0], :256].astype("f4"))
    filtered = prepare(
        tmp_path / "MEG_trials",
        tmp_path / "b",
        config="datasets/cichy",
        subjects=store.subjects[0],
        l_freq=None,
    )
    assert (filtered.read([0]).shape, filtered.info["sfreq"]) == ((1, 306, 256), 250)


def as_meg(raw, types):
    raw.set_montage(None).set_channel_types(
        dict(zip(raw.ch_names, types, strict=False)), on_unit_change="ignore"
    )
    return raw


def test_cichy_continuous_miniature(tmp_path):
    make_raw(codes=[*range(1, 119), 200], sfreq=1000.0).save(tmp_path / "subj01_raw.fif")
    store = prepare(
        tmp_path / "subj01_raw.fif", tmp_path / "store", config="datasets/cichy-continuous"
    )
    assert (store.classes, len(store.times)) == (list(range(1, 119)), 256)


def test_camcan_miniature(tmp_path):
    names = [
        "sub-CC110033/ses-passive/meg/sub-CC110033_ses-passive_task-passive_proc-sss.fif",
        "CC110037/passive/passive_raw.fif",
        "CC120208/passive/passive_raw.fif",
        "CC110037/rest/rest_raw.fif",
    ]
    for seed, name in enumerate(names):
        raw = as_meg(make_raw((6, 9, 775, 777, 8), seed, sfreq=1000.0), ["grad", "grad", "mag"] * 2)
        raw[6, 1500] = 9  # Too short to be a trigger.
        (tmp_path / "in" / name).parent.mkdir(parents=True)
        raw.rename_channels({"STI 014": "STI101"}).save(tmp_path / "in" / name)
    store = prepare(tmp_path / "in", tmp_path / "store", config="datasets/camcan")
    assert store.describe()["trials_per_class"] == {"CC110037": [3, 2], "CC110033": [3, 2]}
    assert store.info.get_channel_types() == ["grad"] * 4


@pytest.mark.parametrize(
    ("task", "labels"),
    [
        ("sentwordlist", ["sentence", "wordlist", "sentence", "wordlist"] * 2),
        ("hardeasysent", ["hard", "easy"] * 2),
        ("audiovis", ["audio"] * 4 + ["visual"] * 4),
    ],
)
def test_mous_miniature(monkeypatch, tmp_path, task, labels):
    """MNE cannot write CTF, so each .ds folder holds a FIF file, which stands in for it."""
    rows = [
        (1, "UPPT001", 2),
        (1, "frontpanel trigger", 2),
        (1.5, "Picture", "5 de"),
        (2, "UPPT001", 4),
    ]
    rows += [
        (3, "UPPT001", 6),
        (4, "UPPT001", 8),
        (5, "UPPT001", 2),
        (5, "UPPT002", 1),
        (6, "trial", "n/a"),
    ]
    for seed, name in enumerate(["A2002_task-auditory_run-1", "V1001_task-visual"]):
        (folder := tmp_path / "in" / f"sub-{name[:5]}" / "meg" / f"sub-{name}_meg.ds").mkdir(
            parents=True
        )
        raw = as_meg(make_raw(seed=seed, sfreq=1200.0), ["mag"] * 6)
        raw.drop_channels(raw.ch_names[seed]).save(folder / "data_raw.fif")
        table = pd.DataFrame(rows, columns=["onset", "type", "value"]).assign(duration="n/a")
        table.assign(sample=1 + 1200 * table["onset"]).to_csv(
            folder.with_name(f"sub-{name}_events.tsv"), sep="\t", index=False
        )
    monkeypatch.setattr(mne.io, "read_raw", lambda path: mne.io.read_raw_fif(path / "data_raw.fif"))
    store = prepare(tmp_path / "in", tmp_path / "store", config=f"datasets/mous-{task}")
    assert (store.trials["label"].tolist(), store.info["nchan"]) == (labels, 4)
    assert store.trials.groupby("subject")["modality"].first().to_dict() == {
        "A2002": "A",
        "V1001": "V",
    }
    assert len(store.times[store.times >= 0][::8]) >= 128


def test_ds003682_miniature(tmp_path):
    event_id = {str(code): code for code in [*range(2, 29, 2), 98, 99]}
    for seed, folder in enumerate(["derivatives/preprocessing/sub-001/localiser", "sub-002"]):
        (tmp_path / "in" / folder).mkdir(parents=True)
        epochs = make_epochs(seed, event_id, n_trials=16, n_times=130).shift_time(
            -0.5, relative=False
        )
        name = (
            f"sub-00{seed + 1}_ses-01_task-AversiveLearningReplay_run-localiser_proc_ICA-epo.fif.gz"
        )
        as_meg(epochs, ["mag"] * 4 + ["ref_meg", "stim"]).save(tmp_path / "in" / folder / name)
    (tmp_path / "in" / "dataset_description.json").write_text("{}")
    store = prepare(tmp_path / "in", tmp_path / "store", config="datasets/ds003682")
    assert (store.subjects, store.classes) == (["001", "002"], list(range(2, 29, 2)))
    assert everything(store).shape == (28, 4, 800)


def test_hcp_miniature(tmp_path):
    rng = np.random.default_rng(0)
    for name in (
        "train/rest_105923_1",
        "train/task_story_math_105923_10",
        "test1/task_motor_162935_3",
    ):
        (path := tmp_path / "Cross" / f"{name}.h5").parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(path, "w") as file:
            values = file[path.stem.rpartition("_")[0]] = 1e-13 * rng.standard_normal((3, 35624))
    (junk := tmp_path / "Cross/__MACOSX/train").mkdir(parents=True)
    (junk / "._rest_105923_1.h5").write_bytes(b"junk")
    store = prepare(tmp_path / "Cross", tmp_path / "store", config="datasets/hcp")
    assert store.trials[["subject", "label", "split"]].to_numpy().tolist() == [
        ["162935", "task_motor", "test1"],
        ["105923", "rest", "train"],
        ["105923", "task_story_math", "train"],
    ]
    np.testing.assert_array_equal(store.read([0])[0], values.astype("f4"))
