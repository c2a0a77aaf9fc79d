"""Names, tables and events that could be read in two ways."""

import mne
import numpy as np
import pandas as pd
import pytest

import megjax
from helpers import QUICK, everything, make_epochs, make_raw, planted
from megjax import MegjaxError, MegjaxWarning, prepare, preview, train


def labels(store):
    return store.trials["label"].tolist()


def save(folder, *names):
    for seed, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        make_raw(seed=seed).save(folder / name)
    return folder


def write_table(path, text):
    path.write_text(text.replace(" ", "\t").replace(";", "\n"))
    return path


def test_a_file_of_several_subjects_is_predicted_in_its_order_and_never_renamed(tmp_path):
    (x, y), subject = planted(), ["b", "a"] * 30
    np.savez(path := tmp_path / "all.npz", X=x, y=y, subject=subject, sfreq=100)
    run = train(prepare(path, tmp_path / "store"), "linear", tmp_path / "run", QUICK)
    np.testing.assert_allclose(run.predict_proba(path), run.predict_proba(x, subject), atol=1e-6)
    with pytest.raises(MegjaxError, match="lists several subjects"):
        prepare(path, tmp_path / "other", subject="c")


def test_arrays_of_another_size_are_refused_and_a_stated_rate_is_used(tmp_path):
    store = prepare(planted(), tmp_path / "store", sfreq=100, resample=50)
    run = train(store, "linear", tmp_path / "run", QUICK)
    with pytest.raises(MegjaxError, match="Expected 6 channels, but found 8"):
        run.predict(planted(n_channels=8)[0])
    np.save(tmp_path / "long.npy", x := planted(n_times=64)[0])
    with pytest.raises(MegjaxError, match="needs the 32 samples"):
        run.predict(tmp_path / "long.npy")
    np.savez(tmp_path / "fast.npz", X=x, sfreq=200, tmin=0)
    assert len(run.predict(tmp_path / "fast.npz")) == 60


def test_predicting_at_other_events_than_the_runs_is_warned_of(tmp_path):
    table = write_table(tmp_path / "a.tsv", "onset label;1.1 1;2.1 2;3.1 1;4.1 2")
    store = prepare(make_raw(), tmp_path / "store", table=table)
    with pytest.warns(MegjaxWarning, match="trigger channel STI 014, which the run was not"):
        train(store, "linear", tmp_path / "run", QUICK).predict(make_raw())


def test_an_events_name_outranks_anothers_code(tmp_path):
    epochs = make_epochs(event_id={"1": 2, "2": 3, "3": 1})
    store = prepare(epochs, tmp_path / "store", events={"a": 1, "b": 2})
    assert labels(store) == [{2: "a", 3: "b"}[code] for code in epochs.events[:, 2] if code != 1]


def test_table_rows_go_to_the_recording_that_they_name(tmp_path):
    folder = save(tmp_path / "in", "sub-01_run-01_raw.fif", "sub-01_run-02_raw.fif")
    rows = "onset label;sub-01 2 1 b;sub-01 1 1 a;sub-01 1 2 a"
    table = write_table(tmp_path / "a.tsv", f"participant_id run {rows}")
    assert labels(prepare(folder, tmp_path / "store", table=table)) == ["a", "a", "b"]
    with pytest.raises(MegjaxError, match="Line 2 of .* could belong to"):
        preview(folder, table=write_table(table, f"participant_id block {rows}"))


def test_subjects_with_one_name_are_not_merged_in_silence(tmp_path):
    nested = save(tmp_path / "a", "subj01/S1/x_raw.fif", "subj02/S1/x_raw.fif")
    assert preview(nested)["subjects"] == ["subj01", "subj02"]
    by_session = save(tmp_path / "sessions", "S1/subj01/x_raw.fif", "S2/subj02/x_raw.fif")
    assert preview(by_session)["subjects"] == ["subj01", "subj02"]
    with pytest.warns(MegjaxWarning, match="'P300' in .*alice.*bob.* are taken for one subject"):
        preview(save(tmp_path / "b", "alice/P300/x_raw.fif", "bob/P300/x_raw.fif"))
    with pytest.warns(MegjaxWarning, match="exclude names 'subj2'"):
        preview(nested, exclude="subj2")


def test_processed_copies_are_found_and_warned_of(tmp_path):
    save(tmp_path, "x_raw.fif", "x_raw_tsss_trans.fif")
    mne.Transform("head", "mri").save(tmp_path / "x-trans.fif")
    with pytest.warns(MegjaxWarning, match="look like versions of one recording"):
        assert preview(tmp_path)["trials"] == 20


def test_all_events_tables_use_one_column(tmp_path):
    folder = save(tmp_path / "in", "a_raw.fif", "b_raw.fif")
    write_table(folder / "a_events.tsv", "onset trial_type value;1 go 7;2 go 8;3 stop n/a")
    write_table(folder / "b_events.tsv", "onset trial_type value;1 go 7;2 stop 9")
    with pytest.raises(MegjaxError, match="seem to be in 'value' .* and 'trial_type'"):
        preview(folder)
    store = prepare(folder, tmp_path / "store", events={"g": "go", "s": "stop"})
    assert labels(store) == list("ggsgs")


@pytest.mark.parametrize("kind", ["misc", "eeg"])
def test_untyped_eye_heart_and_trigger_channels_are_no_features(tmp_path, kind):
    x, y = planted()
    names = ["Fz", "HEOG", "EEG ECG", "STI 014", "Trigger", "Stirn"]
    np.savez(tmp_path / "a.npz", X=x, y=y, sfreq=100, ch_names=names, ch_types=[kind] * 6)
    assert prepare(tmp_path / "a.npz", tmp_path / "store").info["ch_names"] == ["Fz", "Stirn"]


@pytest.mark.parametrize("in_table", [False, True])
def test_words_are_classes_and_marks_are_bad_segments(tmp_path, in_table):
    names = ["badger", "edges", "na", "null", "badger", "BAD_move"]
    onsets, raw = [1, 2, 3, 4, 5, 5.1], make_raw(stim=False, first_samp=700)
    if in_table:
        table = pd.DataFrame({"onset": onsets, "duration": 0.1, "trial_type": names})
        table.to_csv(tmp_path / "a_events.tsv", sep="\t", index=False)
    else:
        raw.set_annotations(mne.Annotations(onsets, 0.1, names))
    raw.save(tmp_path / "a_raw.fif")
    store = prepare(tmp_path / "a_raw.fif", tmp_path / "store")
    assert labels(store) == names[:4]
    assert store.describe()["dropped_trials"][0]["reason"] == "in a segment marked BAD_move"


def test_a_files_name_does_not_replace_its_metadata(tmp_path):
    epochs = make_epochs(n_trials=4)
    epochs.metadata = pd.DataFrame({"task": list("abab")})
    epochs.save(path := tmp_path / "sub-01_task-main-epo.fif")
    assert labels(prepare(path, tmp_path / "store", label="task")) == list("abab")


def test_a_trigger_that_steps_down_is_warned_of_or_counted():
    raw = make_raw()
    raw[6, 403:420], raw[6, 420:425] = 2, 1
    with pytest.warns(MegjaxWarning, match="1 triggers on STI 014 .* follow a higher code"):
        assert preview(raw)["trials"] == 10
    assert preview(raw, consecutive=True)["trials"] == 11


def test_a_dry_run_expects_what_appending_gives(tmp_path):
    folder = save(tmp_path / "in", "sub1_raw.fif")
    table = write_table(tmp_path / "a.tsv", rows := "subject onset label;sub1 1 a;sub1 2 b")
    store = prepare(folder, tmp_path / "store", table=table, tmax=0.3)
    # Neither the longer table nor a neighbour's file makes the first recording another.
    make_raw(seed=1).save(folder / "sub10_raw.fif")
    write_table(folder / "sub10_events.tsv", "onset value;1 1")
    write_table(table, f"{rows};sub10 1 a;sub10 99 b")
    expected = preview(folder, append_to=store.path, table=table)
    found = prepare(folder, store.path, append=True, table=table).describe()
    for key in ("trials_per_class", "dropped_trials", "tmax"):
        assert found[key] == expected[key]
    assert found["trials"] == 3
    with pytest.raises(MegjaxError, match="Nothing tells whose"):
        prepare(make_raw(seed=2), store.path, append=True)
    assert len(everything(megjax.open_store(store.path))) == 3


def test_classes_may_be_called_bad_or_none(tmp_path):
    table = tmp_path / "labels.csv"
    table.write_text("onset,label\n1,good\n2,bad\n3,good\n4,bad\n")
    assert preview(make_raw(stim=False), table=table)["classes"] == ["bad", "good"]
    raw = make_raw(stim=False).set_annotations(
        mne.Annotations([1, 2, 3], 0, ["None", "Low", "High"])
    )
    assert preview(raw, events=["None", "High"])["classes"] == ["High", "None"]
