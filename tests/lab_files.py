"""Small synthetic recordings, in the forms in which labs keep them."""

import json
import re
import struct
from collections import Counter

import edfio
import mne
import numpy as np
import pytest
import scipy.io

import megjax
from megjax import files
from megjax.store.layout import neuromag_info

SFREQ = 100.0
N_SAMPLES = 2000
ELECTRODES = ["Fz", "Cz", "Pz", "Oz", "C3", "C4", "F3", "F4"]
# One event a second, so that each default trial lies within one second of the recording.
SAMPLES = np.arange(130, 1900, 100)
CODES = [1, 2] * 9
LABELS = ["left", "right"] * 9

# MNE has renamed this montage.
TEN_TWENTY = next(
    name
    for name in ("colin27_1020", "standard_1020")
    if name in mne.channels.get_builtin_montages()
)
needs_newer_mne = pytest.mark.skipif(
    not mne.utils.check_version("mne", "1.10"), reason="MNE 1.9 cannot read this"
)


def noise(n_channels, seed=0, n_samples=N_SAMPLES):
    """Ten microvolts of white noise."""
    return 1e-5 * np.random.default_rng(seed).standard_normal((n_channels, n_samples))


def pulses(codes=CODES, samples=SAMPLES, width=10):
    line = np.zeros(N_SAMPLES)
    for sample, code in zip(samples, codes, strict=True):
        line[sample : sample + width] = code
    return line


def make_raw(values, names=ELECTRODES, types="eeg", sfreq=SFREQ):
    return mne.io.RawArray(values, mne.create_info(names, sfreq, types), verbose="error")


def annotated(raw):
    return raw.set_annotations(mne.Annotations(SAMPLES / raw.info["sfreq"], 0, LABELS))


def with_trigger(line):
    values = np.vstack([noise(len(ELECTRODES)), line])
    return make_raw(values, [*ELECTRODES, "STI 014"], ["eeg"] * len(ELECTRODES) + ["stim"])


def cut(values, samples=SAMPLES):
    """The trials from -0.2 to 0.5 s, which `prepare` cuts by default."""
    return np.stack([values[:, sample - 20 : sample + 51] for sample in samples])


def labels_of(store):
    return store.trials["label"].tolist()


def mismatch(found, expected):
    """The size of the difference, relative to that of the expected values."""
    assert found.shape == expected.shape
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def wording(message, folder):
    """A message without its paths, which hold the name of the test."""
    return re.sub(re.escape(str(folder)) + r"\S*", "", str(message))


def prepare(sources, folder, **settings):
    """A store under a new name in the folder."""
    return megjax.prepare(sources, files.next_free(folder / "store.zarr"), **settings)


def refusal(sources, folder, **settings):
    """The message with which `prepare` refuses, which must not blame the file."""
    with pytest.raises(megjax.MegjaxError) as caught:
        prepare(sources, folder, **settings)
    message = wording(caught.value, folder)
    assert "damaged" not in message
    return message


def dropped(store):
    counts = Counter()
    for row in store.describe()["dropped_trials"]:
        counts[row["reason"]] += row["count"]
    return dict(counts)


def in_bids(root, raw, **tables):
    """A data set of one recording, with these texts as its tables."""
    (folder := root / "sub-01/eeg").mkdir(parents=True)
    raw.save(folder / "sub-01_task-a_eeg.fif", verbose="error")
    (root / "dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.9.0"}')
    for kind, text in tables.items():
        content = text if isinstance(text, bytes) else text.encode()
        (folder / f"sub-01_task-a_{kind}.tsv").write_bytes(content)
    return root


def write_edf(path, values, names=ELECTRODES, with_events=True):
    signals = [
        edfio.EdfSignal(row * 1e6, SFREQ, label=name, physical_dimension="uV")
        for row, name in zip(values, names, strict=True)
    ]
    events = [
        edfio.EdfAnnotation(sample / SFREQ, None, label)
        for sample, label in zip(SAMPLES.tolist(), LABELS, strict=True)
    ]
    edfio.Edf(signals, annotations=events if with_events else None).write(path)
    return path


def write_edf_with_gap(path, values, gap=3):
    """EDF+D whose records and events, from the tenth second on, come `gap` seconds later."""
    content = write_edf(path, values).read_bytes().replace(b"EDF+C", b"EDF+D", 1)
    later = re.compile(rb"\+(\d\d)(?=(\.\d+)?\x14)")
    path.write_bytes(later.sub(lambda match: b"+%d" % (int(match[1]) + gap), content))
    return path


def write_egi(path, values, lines):
    """EGI's simple binary format. `lines` holds one row of 0 and 1 for each event type."""
    sizes = len(values), 1, 0, 0, values.shape[1], len(lines)
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 12, 0, 0, 0, int(SFREQ), *sizes)
    frames = np.vstack([values * 1e6, *lines.values()]).T.astype(">f4")
    path.write_bytes(header + "".join(lines).encode() + frames.tobytes())
    return path


def write_cnt(path, values, width=4):
    """Neuroscan data, with no number of samples in the header to tell the bytes of each."""
    start, frame = 900 + 75 * len(values), width * len(values)
    header = bytearray(start)
    struct.pack_into("10s12s", header, 225, b"01/01/20", b"12:00:00")
    struct.pack_into("<H4xH", header, 370, len(values), int(SFREQ))
    struct.pack_into("<i", header, 886, start + frame * values.shape[1])
    for index, name in enumerate(ELECTRODES):
        angle, offset = 2 * np.pi * index / len(values), 900 + 75 * index
        struct.pack_into("<10s9x2f", header, offset, name.encode(), np.cos(angle), np.sin(angle))
        struct.pack_into("<f8xf", header, offset + 59, 204.8, 1e-2)  # 10 nV a step.
    events = b"".join(
        struct.pack("<HBBl", code, 0, 0, start + frame * (sample + 1))
        for sample, code in zip(SAMPLES, CODES, strict=True)
    )
    data = np.round(values.T * 1e8).astype(f"<i{width}").tobytes()
    path.write_bytes(header + data + struct.pack("<Bll", 1, len(events), 0) + events)
    return path


def write_fil_in_bids(root, values):
    """Optically pumped magnetometers in the FIL format, with `values` in tesla."""
    folder = root / "sub-01" / "meg"
    folder.mkdir(parents=True)
    names = [f"G2-A{index}-Z" for index in range(len(values))]
    tables = {
        "channels": [("name", "type", "units", "status")]
        + [(name, "MEGMAG", "fT", "good") for name in names],
        "positions": [("name", "Px", "Py", "Pz", "Ox", "Oy", "Oz")]
        + [(name, 20 * i - 70, 30 * (i % 3), 90, 0, 0, 1) for i, name in enumerate(names)],
        "events": [("onset", "duration", "trial_type")]
        + [(sample / SFREQ, 0, label) for sample, label in zip(SAMPLES, LABELS, strict=True)],
    }
    for kind, rows in tables.items():
        text = "".join("\t".join(map(str, row)) + "\n" for row in rows)
        (folder / f"sub-01_task-move_{kind}.tsv").write_text(text)
    (root / "dataset_description.json").write_text('{"Name": "OPM", "BIDSVersion": "1.9.0"}')
    path = folder / "sub-01_task-move_meg.bin"
    sidecar = {"SamplingFrequency": SFREQ, "PowerLineFrequency": 50}
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    (values.T * 1e15).astype(">f4").tofile(path)
    return path


def write_spm(path, values, **fields):
    """SPM's M/EEG format: the structure `D`, and beside it the values in microvolts."""
    data_file = path.with_suffix(".dat")
    (values.transpose(0, 2, 1) * 1e6).astype("<f4").tofile(data_file)
    channels = [(name, "EEG", "uV", 0.0) for name in ELECTRODES]
    rows = [(label, s / SFREQ, 0.0, 1.0) for label, s in zip(LABELS, SAMPLES, strict=True)]
    array = {"fname": data_file.name, "dim": np.array([*values.shape[1:], len(values)], float)}
    array |= {"dtype": 16.0, "be": 0.0, "offset": 0.0, "scl_slope": 1.0, "scl_inter": 0.0}
    structure = {
        "type": "single",
        "Nsamples": float(values.shape[2]),
        "Fsample": SFREQ,
        "timeOnset": -0.2,
        "channels": np.array(channels, [(k, object) for k in ("label", "type", "units", "bad")]),
        "trials": np.array(rows, [(k, object) for k in ("label", "onset", "bad", "repl")]),
        "data": array,
        "transform": {"ID": "time"},
        "fname": path.name,
        "path": "",
    }
    scipy.io.savemat(path, {"D": structure | fields})
    return path


def write_shielded_fif(path):
    """Neuromag data that was recorded with active shielding, and is not Maxwell filtered."""
    info = neuromag_info()
    raw = make_raw(noise(12) * 1e-7, info["ch_names"][:12], info.get_channel_types()[:12])
    for channel, known in zip(raw.info["chs"], info["chs"], strict=False):
        channel["loc"] = known["loc"]
    raw.info["dev_head_t"] = mne.Transform("meg", "head")
    # MNE's reader sets this flag, and offers no public way to do so.
    with raw.info._unlock():
        raw.info["maxshield"] = True
    annotated(raw).save(path, verbose="error")
    return path
