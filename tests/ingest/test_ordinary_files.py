"""Ordinary files are read, or the message names the format, the package or the sidecar."""

import datetime
import sys

import edfio
import eeglabio.raw
import mne
import numpy as np
import pytest
import scipy.io

from helpers import everything
from lab_files import (
    CODES,
    ELECTRODES,
    LABELS,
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
    refusal,
    write_cnt,
    write_edf,
    write_fil_in_bids,
    write_spm,
)
from megjax import MegjaxError
from megjax.ingest.sidecars import events_file

TRIALS = cut(noise(8))
TIMES = np.arange(-20, 51) / SFREQ


def cells(items):
    array = np.empty((len(items), 1), object)
    for index, item in enumerate(items):
        array[index, 0] = item
    return array


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("is_resaved", [False, True])
def test_a_fil_opm_recording_is_read_in_bids(tmp_path, is_resaved):
    path = write_fil_in_bids(tmp_path / "bids", noise(8) * 1e-7)
    for table in path.parent.glob("*.tsv") if is_resaved else ():
        table.write_text(table.read_text().replace("\t", ";"), encoding="utf-16")
    store = prepare(tmp_path / "bids" if is_resaved else path, tmp_path)
    assert (labels_of(store), store.info.get_channel_types()) == (LABELS, ["mag"] * 8)
    assert mismatch(everything(store), cut(noise(8) * 1e-7)) < 1e-5
    next(path.parent.glob("*channels.tsv")).unlink()
    assert "needs the sidecar sub-01_task-move_channels.tsv" in refusal(path, tmp_path)


@pytest.mark.filterwarnings("ignore:FieldTrip trials of different times")
@pytest.mark.parametrize(
    "fields",
    [
        {"trial": TRIALS, "time": TIMES, "dimord": "rpt_chan_time"},
        {"trial": TRIALS.transpose(1, 2, 0), "time": TIMES, "dimord": "chan_time_rpt"},
        {"trial": cells(TRIALS), "time": cells([TIMES] * 18)},
        {
            "trial": cells([*TRIALS[:17], np.pad(TRIALS[17], [(0, 0), (3, 5)])]),
            "time": cells([TIMES] * 17 + [np.arange(-23, 56) / SFREQ]),
        },
    ],
    ids=["timelock", "other-order", "no-rate", "uneven"],
)
def test_fieldtrip_trials_are_read(tmp_path, fields):
    about = {"label": cells(ELECTRODES), "trialinfo": np.array(CODES, float)[:, None]}
    scipy.io.savemat(tmp_path / "a.mat", {"data": fields | about})
    store = prepare(tmp_path / "a.mat", tmp_path)
    assert (labels_of(store), store.info["ch_names"]) == (CODES, ELECTRODES)
    assert store.times == pytest.approx(TIMES)
    assert mismatch(everything(store), TRIALS) < 1e-6


def test_a_fieldtrip_average_is_named(tmp_path):
    average = {"avg": TRIALS[0], "time": TIMES, "dimord": "chan_time", "label": cells(ELECTRODES)}
    scipy.io.savemat(tmp_path / "a.mat", {"erf": average})
    assert "keeptrials" in refusal(tmp_path / "a.mat", tmp_path)


def test_spm_trials_are_read_without_those_marked_bad(tmp_path):
    store = prepare(write_spm(tmp_path / "a.mat", TRIALS), tmp_path)
    assert (labels_of(store), store.info["ch_names"]) == (LABELS, ELECTRODES)
    assert store.times == pytest.approx(TIMES)
    assert mismatch(everything(store), TRIALS) < 1e-6

    rows = [(label, float(i == 2)) for i, label in enumerate(LABELS)]
    trials = np.array(rows, [("label", object), ("bad", object)])
    fields = {"fname": r"C:\old\a.dat", "dtype": 16.0, "scl_slope": 2.0, "scl_inter": np.zeros(0)}
    array = np.array([[tuple(fields.values())]], [(key, object) for key in fields])
    data = scipy.io.matlab.MatlabObject(array, "file_array")
    store = prepare(write_spm(tmp_path / "a.mat", TRIALS, trials=trials, data=data), tmp_path)
    assert dropped(store) == {"marked bad in its file": 1}
    assert mismatch(everything(store), 2 * np.delete(TRIALS, 2, axis=0)) < 1e-6
    (tmp_path / "a.dat").unlink()
    assert "a.dat, which is missing" in refusal(tmp_path / "a.mat", tmp_path)


def test_a_continuous_spm_file_is_cut_at_its_events(tmp_path):
    rows = [
        (f"STI101_{flank}", float(code), (sample + lag + 1) / SFREQ, np.zeros(0))
        for sample, code in zip(SAMPLES, CODES, strict=True)
        for flank, lag in (("up", 0), ("down", 5))
    ]
    events = np.array(rows, [(key, object) for key in ("type", "value", "time", "duration")])
    whole = {"label": "Undefined", "onset": 1 / SFREQ, "bad": 0.0, "events": events}
    path = write_spm(tmp_path / "a.mat", noise(8)[None], type="continuous", trials=whole)
    store = prepare(path, tmp_path)
    assert labels_of(store) == CODES
    assert mismatch(everything(store), TRIALS) < 1e-6


@needs_newer_mne
@pytest.mark.parametrize("width", [2, 4])
def test_a_cnt_file_of_unstated_sample_width_is_read(tmp_path, width):
    path = write_cnt(tmp_path / "a.cnt", noise(8), width)
    for options in ({}, {"data_format": f"int{8 * width}"}):
        store = prepare(path, tmp_path, reader_options=options)
        assert labels_of(store) == CODES
        assert mismatch(everything(store), TRIALS) < 1e-3
    assert "Did you mean 'data_format'" in refusal(path, tmp_path, reader_options={"dataformat": 1})


def test_reader_options_reach_mne(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(8))
    store = prepare(path, tmp_path, reader_options={"exclude": ["Fz"]})
    assert store.info["ch_names"] == ELECTRODES[1:]


def write_hypnogram(path, **options):
    stages = [edfio.EdfAnnotation(0, 10, "wake"), edfio.EdfAnnotation(10, 10, "sleep")]
    edfio.Edf([], annotations=stages, **options).write(path)
    return path


def test_a_hypnogram_labels_the_recording_beside_it(tmp_path):
    write_edf(tmp_path / "night1-PSG.edf", noise(8), with_events=False)
    path = write_hypnogram(tmp_path / "night1-Hypnogram.edf")
    assert labels_of(prepare(tmp_path, tmp_path, window=2)) == ["wake"] * 5 + ["sleep"] * 5
    assert "only annotations" in refusal(path, tmp_path, window=2)
    write_hypnogram(path, starttime=datetime.time(0, 0, 4))
    store = prepare(tmp_path / "night1-PSG.edf", tmp_path, window=2)
    assert labels_of(store) == ["wake"] * 5 + ["sleep"] * 3
    assert store.trials["window_start"][0] == 400


def test_a_hypnogram_never_labels_another_night(tmp_path):
    pairs = {
        "SC4001E0-PSG": "SC4001EC-Hypnogram",
        "SC4002E0-PSG": None,
        "SN1": None,
        "SN10": "SN10_h",
    }
    for recording, scoring in pairs.items():
        write_edf(tmp_path / f"{recording}.edf", noise(8))
        if scoring:
            write_hypnogram(tmp_path / f"{scoring}.edf")
    write_hypnogram(tmp_path / "SC4003EC-Hypnogram.edf")
    found = {name: events_file(tmp_path / f"{name}.edf") for name in pairs}
    assert {name: path and path.stem for name, path in found.items()} == pairs


def test_an_edf_file_that_was_not_closed_or_has_latin_1_text_is_read(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(8))
    content = path.read_bytes().replace(b"left", "geöf".encode("latin-1"))
    path.write_bytes(content[:236] + b"-1".ljust(8) + content[244:])
    assert labels_of(prepare(path, tmp_path)) == ["geöf", "right"] * 9


@pytest.mark.parametrize(
    ("name", "package"), [("a.cdt", "curryreader"), ("a.mff", "mffpy"), ("a.cnt", "antio")]
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(b"RIFF")
    assert f"pip install {package}" in refusal(tmp_path / name, tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.xdf", b"XDF:", "XDF"),
        ("a.edf", b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
        ("a.mat", b"", "empty"),
        ("a.edf", b"\xffBIOSEMI", "Rename it"),
        ("a.gdf", b"text", "as GDF"),
    ],
)
def test_what_is_no_recording_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    assert cause in refusal(tmp_path / name, tmp_path)


def test_a_missing_data_file_an_average_and_a_broken_sidecar_are_named(tmp_path):
    raw = annotated(make_raw(noise(8)))
    mne.export.export_raw(tmp_path / "a.vhdr", raw)
    (tmp_path / "a.eeg").unlink()
    with pytest.raises(MegjaxError, match=r"BrainVision: A file .* is missing.*a\.eeg"):
        prepare(tmp_path / "a.vhdr", tmp_path)
    mne.EvokedArray(TRIALS[0], raw.info).save(tmp_path / "a-ave.fif")
    assert "'evoked'" in refusal(tmp_path / "a-ave.fif", tmp_path)
    root = in_bids(tmp_path / "bids", raw, channels="name\ttype\nFp1\tEEG\n")
    with pytest.raises(MegjaxError, match=r"channels\.tsv lists the channels 'Fp1'"):
        prepare(root, tmp_path)


@needs_newer_mne
def test_eeglabs_structure_is_read_from_a_mat_file_and_other_structures_are_named(tmp_path):
    events = [LABELS, SAMPLES / SFREQ, 0 * SAMPLES]
    eeglabio.raw.export_set(
        str(tmp_path / "a.set"), noise(8), SFREQ, ELECTRODES, annotations=events
    )
    saved = {k: v for k, v in scipy.io.loadmat(tmp_path / "a.set").items() if k[0] != "_"}
    scipy.io.savemat(tmp_path / "a.mat", {"EEG": saved})
    store = prepare(tmp_path / "a.mat", tmp_path)
    assert labels_of(store) == LABELS
    assert mismatch(everything(store), TRIALS) < 1e-6
    scipy.io.savemat(tmp_path / "b.mat", {"data": {"F": noise(8)}})
    assert "only the MATLAB structures 'data'" in refusal(tmp_path / "b.mat", tmp_path)


def test_a_truncated_edf_file_is_still_refused(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(8))
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(MegjaxError, match="truncated"):
        prepare(path, tmp_path)
