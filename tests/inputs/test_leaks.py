"""The warnings for triggers among the features, ordered labels and continuous labels."""

import mne
import numpy as np
import pandas as pd
import pytest

import megjax
from helpers import planted
from megjax.errors import recorded_warnings
from megjax.inputs.leaks import looks_continuous, warn_of_leaks
from megjax.inputs.splits import SplitSettings, make_split
from megjax.store.layout import Layout
from megjax.store.views import View
from megjax.training.config import load_config
from megjax.training.spec import specify

pytestmark = pytest.mark.filterwarnings("ignore::megjax.MegjaxWarning")
RNG = np.random.default_rng(0)


def in_memory(x, y, subject="01"):
    layout = Layout.unprocessed(mne.create_info(x.shape[1], 100.0), 0.0, x.shape[2])
    return View.of(layout, pd.DataFrame({"subject": subject, "session": "1", "label": y}), x)


def warnings_for(source, **split):
    with recorded_warnings() as said:
        warn_of_leaks(source, make_split(source.trials, SplitSettings(**split)))
    return " ".join(said)


@pytest.mark.parametrize("n_classes", [2, 5, 118])
@pytest.mark.parametrize("form", ["clean", "noisy", "filtered", "level", "drifting", "missed"])
def test_a_trigger_among_the_features_is_found_without_its_name(form, n_classes):
    x, y = planted(n_trials=max(200, 8 * n_classes), size=0, n_classes=n_classes)
    line = (y[:, None] + 1.0) * ((np.arange(32) // 8 == 1) | (form == "level"))
    line += (form != "clean") * 0.05 * x[:, 2] + (form == "drifting") * 9 * x[:, 1, :1]
    line[::50] *= form != "missed"
    x[:, 2] = mne.filter.filter_data(line, 100, None, 35) if form == "filtered" else line
    assert "channel '2' alone gives the label" in warnings_for(in_memory(1e-13 * x, y))


@pytest.mark.parametrize(("size", "channels"), [(0, [3]), (2, [3]), (5, [3]), (50, range(6))])
def test_a_brain_like_effect_is_no_trigger(size, channels):
    x, y = planted(n_trials=200, size=0)
    x[:, channels, 16:24] += size * y[:, None, None]
    assert warnings_for(in_memory(x, y)) == ""


def test_only_a_bounded_sample_of_training_trials_is_read():
    asked = []

    def read(rows):
        asked.extend(rows)
        return np.zeros((len(rows), 2, 4), np.float32)

    whole = in_memory(np.zeros((1, 2, 4)), RNG.integers(20, size=5000))
    warn_of_leaks(View(whole.layout, whole.trials, read), {"train": np.arange(0, 5000, 2)})
    assert 0 < len(asked) <= 256
    assert not any(row % 2 for row in asked)


@pytest.mark.parametrize(
    ("block", "split", "is_warned"),
    [
        (100, {}, True),
        (20, {}, True),
        (100, {"shuffle": False}, False),
        (2, {}, False),
        (1, {}, False),
    ],
)
def test_labels_in_blocks_are_warned_of_under_a_random_split(block, split, is_warned):
    source = in_memory(planted(n_trials=200, size=0)[0], np.arange(200) // block % 2)
    assert ("slow drift" in warnings_for(source, **split)) == is_warned


def test_blocks_are_no_leak_when_whole_subjects_are_held_out():
    x, subject = planted(n_trials=200, size=0)[0], np.repeat(list("abcde"), 40)
    assert warnings_for(in_memory(x, np.arange(200) // 20 % 2, subject), by="subject") == ""


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (RNG.uniform(0.3, 0.9, 200).round(2), True),
        (RNG.lognormal(-0.5, 0.3, 20_000).round(2), True),
        (RNG.normal(size=30), True),
        (RNG.integers(300, 900, 200), True),
        (RNG.normal(500, 80, 3000).astype(int), True),
        (RNG.uniform(size=50).round(3).astype(str), True),
        (np.arange(1, 119).repeat(30), False),
        (np.arange(1, 119), False),
        (RNG.integers(1, 119, 300), False),
        (np.arange(101, 219).repeat(5), False),
        (np.arange(8, 16, 0.2).repeat(6), False),
        (RNG.choice([-1.5, 0.0, 2.5], 100), False),
        ([f"word{i}" for i in range(100)], False),
    ],
)
def test_measurements_are_told_from_classes(labels, expected):
    assert looks_continuous(pd.Series(labels)) == expected


@pytest.mark.slow
def test_real_recordings_get_no_false_warning(tmp_path, shared):
    for name, options in {"audvis-meg": {}, "faces-eeg": {}, "ssvep-eeg": {"tmax": 4}}.items():
        options["consecutive"] = "audvis" in name  # One of its triggers follows a button press.
        with recorded_warnings() as said:
            store = megjax.prepare(shared / "data" / name, tmp_path / name, **options)
        assert (said, warnings_for(store)) == ([], "")
    # These trials are sorted by class.
    store = megjax.prepare(shared / "data/wrist-meg/train.npz", tmp_path / "wrist")
    assert warnings_for(store).startswith("The labels follow the order")
    assert "trigger" not in warnings_for(store)


def test_training_warns_of_reaction_times_and_keeps_the_warning(tmp_path):
    seconds = np.random.default_rng(0).uniform(0.3, 0.9, 200).round(2)
    store = megjax.prepare((planted(n_trials=200)[0], seconds), tmp_path / "store", sfreq=100)
    with pytest.warns(megjax.MegjaxWarning, match="look continuous.*regression"):
        spec = specify(store, load_config("linear"))
    assert "look continuous" in spec.warnings[0]


def test_the_warning_comes_even_where_the_labels_cannot_be_split():
    source = in_memory(planted()[0], np.random.default_rng(0).uniform(size=60))
    with pytest.warns(megjax.MegjaxWarning, match="regression"), pytest.raises(megjax.MegjaxError):
        specify(source, load_config("linear"))
