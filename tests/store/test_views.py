"""Views of a store, against MNE's own selections, and the runs that are trained on them."""

import shutil
import warnings

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import megjax
from helpers import CHANNELS, everything, make_epochs, make_raw
from megjax import MegjaxError, MegjaxWarning, evaluate, prepare, train
from megjax.store.selection import as_ranges, from_ranges

HELD_OUT = {"split.test": 0.2}


@pytest.fixture(scope="module")
def recordings():
    subjects = {}
    for i in (1, 2, 3):
        epochs = make_epochs(i, {"face": 1, "house": 2, "car": 3}, size=1.5)
        epochs.metadata = pd.DataFrame({"rt": np.random.default_rng(i).uniform(0, 2, 60)})
        subjects[f"0{i}"] = epochs
    return subjects


@pytest.fixture(scope="module")
def whole(recordings, tmp_path_factory):
    return prepare(recordings, tmp_path_factory.mktemp("views") / "whole.zarr")


@pytest.fixture(scope="module")
def part(whole):
    options = {"picks": ["Oz", "Cz"], "tmin": 0.04, "tmax": 0.19, "query": "rt < 1.5"}
    return whole.select(classes=["face", "car"], **options)


@pytest.fixture(scope="module")
def on_part(part):
    return train(part, "lda", part.path.with_name("run"), HELD_OUT)


def test_a_view_holds_what_mne_selects(recordings, part):
    expected = recordings["02"]["rt < 1.5"].pick(["Cz", "Oz"]).crop(0.04, 0.19)
    expected = expected[expected.events[:, 2] != 2]
    found = part.select(subjects="02").to_epochs()
    assert found.ch_names == expected.ch_names
    np.testing.assert_allclose(found.times, expected.times, atol=1e-12)
    np.testing.assert_array_equal(found.get_data(), expected.get_data().astype(np.float32))
    np.testing.assert_allclose(found["face"].metadata["rt"], expected["face"].metadata["rt"])
    np.testing.assert_allclose(
        *([channel["loc"][:3] for channel in one.info["chs"]] for one in (found, expected))
    )
    assert found.event_id == {"car": 1, "face": 2}
    assert part.describe()["trials"] == len(part) == len(part.trials)
    assert (part.classes, len(part.whole)) == (["car", "face"], 180)


def test_epochs_come_back_through_a_file_as_the_same_store(tmp_path, whole):
    whole.to_epochs().save(tmp_path / "all-epo.fif")
    again = prepare(mne.read_epochs(tmp_path / "all-epo.fif"))
    assert again.fingerprint() == whole.fingerprint()
    pd.testing.assert_frame_equal(again.trials, whole.trials, atol=1e-9)


def test_whole_numbers_stay_the_event_codes():
    x = np.random.default_rng(0).standard_normal((6, 2, 9))
    store = prepare((x, [5, 9, 5, 9, 12, 12]), sfreq=10, tmin=-0.2, resample=7)
    epochs = store.select(classes=["9", 12]).to_epochs()
    assert epochs.events[:, 2].tolist() == [9, 9, 12, 12]
    np.testing.assert_allclose(epochs.times, store.times)


@given(st.sets(st.integers(0, 40)))
def test_ranges_give_their_numbers_back(numbers):
    assert from_ranges(as_ranges(np.array(sorted(numbers), int))).tolist() == sorted(numbers)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subjects": [1]}, "Unknown subject 1.*'01'"),
        ({"subjects": []}, "a name or a list of names"),
        ({"classes": "hous"}, "Did you mean 'house'"),
        ({"picks": "grad"}, "Unknown channel or type 'grad'"),
        ({"tmin": 100}, "outside the trials, which run from -0.08 to 0.23 s"),
        ({"tmin": 0.2, "tmax": 0.1}, "must not be later"),
        ({"tmax": "0.1"}, "a time in seconds"),
        ({"query": "rtt < 1"}, "failed.*columns 'subject', 'session', 'label', 'rt'"),
        ({"query": "rt + 1"}, "not true or false"),
        ({"query": "rt = 1"}, "not true or false"),
        ({"query": "subject == 1"}, "No trial is left.*is text"),
        ({"query": np.ones(180, bool)}, "query to be text"),
    ],
)
def test_a_bad_selection_is_named(whole, options, message):
    with pytest.raises(MegjaxError, match=message):
        whole.select(**options)


def test_a_run_finds_its_view_again_after_a_move_and_more_recordings(tmp_path, part, on_part):
    moved = shutil.copytree(part.path.parent, tmp_path / "moved")
    prepare({"04": make_epochs(4, {"face": 1, "car": 2})}, moved / "whole.zarr", append=True)
    run = megjax.load_run(moved / "run")
    found = run.find_store()
    assert found.path == moved / "whole.zarr"
    np.testing.assert_array_equal(everything(found), everything(part))
    result = megjax.importance(run, "sensors", store=part.whole, n_permutations=2, save=False)
    assert result.peak == {"channel": "Oz"}
    with pytest.raises(MegjaxError, match="cannot choose other trials"):
        megjax.importance(run, store=part.select(subjects="01"))
    with pytest.raises(MegjaxError, match="holds other data"):
        train(part.select(tmin=0.05), "lda", on_part.path, HELD_OUT, resume=True)


def test_training_trials_are_never_scored_through_any_view(whole, part, on_part):
    with pytest.warns(MegjaxWarning, match="60 trials of 'house' are left out"):
        scores = evaluate(on_part, whole)
    assert scores["test"]["loss"] == pytest.approx(on_part.metrics["test"]["loss"])
    slow = whole.select(classes=["face", "car"], query="rt >= 1.5")
    assert scores["added"]["n_trials"] == len(slow)
    with warnings.catch_warnings():
        warnings.simplefilter("error", MegjaxWarning)
        assert evaluate(on_part, slow) == {"test": scores["added"]}
    one = evaluate(on_part, part.select(subjects="02"))
    assert one["test"]["per_subject"] == {"02": on_part.metrics["test"]["per_subject"]["02"]}
    trained = part.trials["rt"].iloc[on_part.split["train"]].tolist()
    with pytest.raises(MegjaxError, match="was trained on them"):
        evaluate(on_part, whole.select(query=f"rt in {trained}"))


def test_training_trials_are_known_in_another_store(recordings, part, on_part):
    other = prepare({"02": recordings["02"]}).select(classes=["face", "car"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", MegjaxWarning)
        evaluate(on_part, other.select(query="rt >= 1.5"))
    for data in (other, part.to_epochs()[:20]):
        with pytest.warns(MegjaxWarning, match="scores are inflated"):
            evaluate(on_part, data)


def test_fine_tuning_on_another_view_keeps_the_held_out_trials_out(whole, part, on_part):
    own = whole.select(subjects="03", classes=["face", "car"])
    tuned = megjax.finetune(on_part, own)
    tested = part.rows[on_part.split["test"]]
    assert own.rows[tuned.split["test"]].tolist() == tested[tested >= 120].tolist()
    with pytest.warns(MegjaxWarning, match="scores are inflated"):
        megjax.finetune(on_part, own, overrides={"split.seed": 1})
    with pytest.warns(MegjaxWarning, match="scores are inflated"):
        evaluate(tuned, part.select(subjects="01"), unseen="mean")


def test_windows_that_overlap_the_training_view_are_not_scored():
    raw = make_raw(stim=False, codes=(1,) * 18)
    raw.set_annotations(mne.Annotations([0, 5, 10, 15], 5, ["a", "b", "a", "b"]))
    windows = prepare(raw, window=0.25, overlap=0.125)
    run = train(
        windows.select(query="window_start < 2500"), "lda", overrides={"split.validation": 0}
    )
    later = windows.select(query="window_start >= 2500")
    with pytest.warns(MegjaxWarning, match="1 windows overlap"):
        assert evaluate(run, later)["test"]["n_trials"] == len(later) - 1


def test_new_data_gets_the_stores_steps_once_and_then_the_views_cut():
    raws = {name: make_raw((1, 2) * 10, seed) for seed, name in enumerate("ab")}
    raws["a"].info["bads"] = ["Cz"]
    steps = {"h_freq": 30, "reference": "average", "baseline": (None, 0), "resample": 80}
    store = prepare(raws, events={"y": 1, "x": 2}, **steps)
    view = store.select(picks=CHANNELS[1:3], tmin=0.1, tmax=0.3)
    run = train(view, "lda")
    expected = run.predict_proba(everything(view), view.trials["subject"].tolist(), prepared=True)
    order = np.random.default_rng(0).permutation(len(store))
    for data in (raws, store, view, view.to_epochs()):
        np.testing.assert_allclose(run.predict_proba(data), expected, atol=1e-5)
    np.testing.assert_allclose(
        run.predict_proba(store.to_epochs()[order]), expected[order], atol=1e-5
    )
    with pytest.warns(MegjaxWarning, match="scores are inflated"):
        accuracy = evaluate(run, store.to_epochs())["test"]["accuracy"]
    assert accuracy == np.mean(run.predict(store) == store.trials["label"])
    with pytest.raises(MegjaxError, match="prepared in another way"):
        run.predict(prepare(raws, h_freq=20).to_epochs())
    with pytest.raises(MegjaxError, match="but the run needs"):
        run.predict(store.select(tmin=0.15))


def test_a_notebook_shows_tables_in_which_names_stay_text(on_part):
    store = prepare({"<i>": make_epochs(event_id={"<b>a</b>": 1, "subject": 2})})
    page = store.select(query="subject < 'z'", tmin=0)._repr_html_()
    assert "<td>&lt;i&gt;</td><td>30</td><td>30</td>" in "".join(page.split())
    assert "<b>a" not in page
    assert "subject &lt; " in page
    page = "".join(on_part._repr_html_().split())
    test = on_part.metrics["test"]
    assert f"<td>test</td><td>{test['n_trials']}</td><td>{test['accuracy']:.3f}</td>" in page
    assert "rt&lt;1.5" in page
