"""Maps of trained runs: planted effects, users' units, tables and figures."""

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import megjax
from helpers import CHANNELS, eeg_info
from megjax import MegjaxError, importance, interpret
from megjax.ingest.geometry import locations
from megjax.interpret.permutation.axes import group_sensors
from megjax.interpret.permutation.pooling import pool
from megjax.store.layout import neuromag_info


@pytest.mark.slow
@pytest.mark.parametrize("responders", [None, [0, 2, 3, 5]], ids=["all subjects", "some subjects"])
def test_the_planted_time_place_and_frequency_are_found(tmp_path, responders):
    effect = {"time": 0.2, "frequency": 30, "strength": 2, "responders": responders}
    store = megjax.simulate(tmp_path / "store", n_trials=120, **effect)
    run = megjax.train(
        store, "wavenet", tmp_path / "run", {"train.epochs": 10, "split.validation": 0.3}
    )
    time, frequency = (importance(run, over, n_permutations=2) for over in ("time", "frequency"))
    # This WaveNet also leans on sensors far from the source, so it is mapped in neighbourhoods.
    sensors = importance(run, "sensors", groups="neighbours", n_permutations=2)
    assert time.peak["time"] == pytest.approx(0.2, abs=0.025)
    assert frequency.peak["frequency"] == pytest.approx(30, abs=3)
    assert sensors.peak["channel"] in store.planted["channels"]
    position = sensors.to_evoked().pick([sensors.peak["channel"]]).info["chs"][0]["loc"]
    assert position[0] > 0 > position[1]  # Right, and at the back.

    lda = megjax.train(store, "lda", tmp_path / "lda", {"split.test": 0.3})
    single = importance(lda, "sensors", n_permutations=2).to_frame(correction=None)
    assert len(single) == 102
    assert set(single.nlargest(3, "importance")["channel"]) <= set(store.planted["channels"])

    at_peak = time.per_subject[:, time.values.argmax()]
    if responders is None:
        assert time.p_values("cluster")[time.values.argmax()] < 0.05
        both = importance(run, "sensors x time", window=0.15, step=0.075, n_permutations=1)
        around = both.to_frame(correction=None).nlargest(1, "importance")["channels"].item()
        assert set(around.split(", ")) & set(store.planted["channels"])
        assert both.peak["time"] == pytest.approx(0.2, abs=0.05)
        assert both.to_evoked().data.shape == (306, len(both.axes["time"]))
    else:
        assert at_peak[responders].min() > 3 * np.abs(at_peak[[1, 4]]).max()


def test_simulated_data_is_repeatable_and_of_meg_size(tmp_path):
    first, second = (megjax.simulate(tmp_path / name, n_subjects=1, n_trials=20) for name in "ab")
    assert first.fingerprint() == second.fingerprint()
    x = first.read(np.arange(20))
    assert 3e-14 < x[:, 2::3].std() < 5e-13
    assert 1e-12 < x[:, 0::3].std() < 2e-11


def test_results_save_load_and_convert(tmp_path, run):
    result = importance(run, "time", windows=[(-0.08, -0.01), (0, 0.07), (0.08, 0.15)])
    table = result.to_frame()
    assert list(table)[:4] == ["time", "importance", "low", "high"]
    np.testing.assert_allclose(table[["time", "start", "stop"]].iloc[2], [0.115, 0.08, 0.15])
    assert table["importance"][2] > 10 * table["importance"][:2].abs().max()
    assert result.to_frame(by="class")["class"].tolist() == ["left"] * 3 + ["right"] * 3
    evoked = result.to_evoked()
    np.testing.assert_allclose([evoked.times, evoked.data[0]], table[["time", "importance"]].T)

    result.save(tmp_path / "time.npz")
    pd.testing.assert_frame_equal(
        interpret.Importance.load(tmp_path / "time.npz").to_frame(), table
    )
    with pytest.raises(MegjaxError, match="already exists"):
        result.save(tmp_path / "time.npz")


@pytest.mark.slow
def test_pooling_weighs_by_trials(run):
    parts = [
        importance(run, "sensors", on=name, n_permutations=2, save=False)
        for name in ("train", "test")
    ]
    np.testing.assert_allclose(pool(parts).means, (3 * parts[0].means + parts[1].means) / 4)


def test_locations_of_each_system(shared):
    def sizes(info, groups=None):
        return [len(members) for members in group_sensors(info, groups, False).members]

    neuromag = neuromag_info()
    assert sizes(neuromag) == [3] * 102
    assert sizes(neuromag, "neighbours") == [12] * 102
    for name, expected in [
        ("KIT/MQKIT_125_2sec.con", [1] * 125),
        ("misc/neuromag122_test_file-raw.fif", [2] * 61),
        ("CTF/testdata_ctf_short_discontinuous.ds", [1] * 273),
    ]:
        info = mne.io.read_raw(shared / "data/formats" / name).info
        assert sizes(mne.pick_info(info, mne.pick_types(info, meg=True, ref_meg=False))) == expected
    around = group_sensors(eeg_info([*CHANNELS, "O1", "O2"]), "neighbours", False).members[3]
    assert around == [2, 3, 6, 7]
    assert locations(mne.create_info(4, 1.0, "mag")) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"windows": [(0.101, 0.102)]}, "is empty"),
        ({"windows": [(0.1, 0.0)]}, "is empty"),
        ({"windows": [(100, 200)]}, "outside the data"),
        ({"window": 0.001}, "is empty"),
        ({"over": "frequency", "bands": [(40, 60)]}, "Nyquist frequency, 50 Hz"),
        ({"over": "frequency", "window": 0.1}, "window has no meaning"),
        ({"over": "sensors", "groups": [["OZ1"]]}, "Unknown channel 'OZ1'"),
        ({"over": "sensor"}, "Did you mean 'sensors'"),
        ({"on": "tset"}, "Did you mean 'test'"),
    ],
)
def test_bad_requests_are_named(run, options, message):
    with pytest.raises(MegjaxError, match=message):
        importance(run, **options)


@pytest.mark.slow
def test_the_swap_matrix_is_a_loop_over_embeddings(run, store):
    result = interpret.analyse_embeddings(run)
    examples = run.examples(store, run.split["test"])
    x = run.scaler(store.read(examples.rows), examples.subject)
    zeros = run.variables | {
        "params": run.variables["params"] | {"embedding": np.zeros((3, 8), "f4")}
    }
    for column, variables in enumerate([run.variables] * 3 + [zeros]):
        hits = (
            run.model.apply(variables, x, np.full(len(x), column % 3)).argmax(axis=1)
            == examples.target
        )
        expected = [np.mean(hits[examples.subject == i]) for i in range(3)]
        np.testing.assert_allclose(
            np.c_[result.accuracies, result.zeroed][:, column], expected, atol=1e-6
        )
    np.testing.assert_allclose(result.swap.diagonal(), 1)
    assert list(result.correlations()["component"]) == ["pc1", "pc2", "tsne1", "tsne2"]
    ablation, swap, correlation, components, *_ = result.plot().axes
    heights = [[bar.get_height() for bar in ax.patches] for ax in (ablation, correlation)]
    np.testing.assert_allclose(heights[0], result.to_frame().iloc[:, [1, 3, 2]].mean())
    np.testing.assert_allclose(heights[1], result.correlations()["r"])
    np.testing.assert_allclose(swap.images[0].get_array(), result.swap)
    np.testing.assert_allclose(components.collections[0].get_offsets(), result.components)


def test_a_first_layer_kernels_spectrum_is_its_frequency_response(run):
    result = interpret.kernel_spectra(run, [[(2, 5)]], n_trials=3000)
    _, response = scipy.signal.freqz(
        run.variables["params"]["conv_0"]["kernel"][:, 2, 5], worN=result.frequencies, fs=100
    )
    # Welch's method removes the mean, and does not double the two ends.
    found, expected = result.power[0, 2:-1], np.abs(response[2:-1]) ** 2
    np.testing.assert_allclose(found / found.mean(), expected / expected.mean(), atol=0.2)
    (line,) = result.plot().axes[0].lines
    np.testing.assert_allclose(line.get_data(), [result.frequencies, result.power[0]])


@pytest.mark.slow
def test_patterns_are_the_regression_of_sensors_on_components(tmp_path, store):
    model = megjax.models.LFCNN(2, 3, components=3, subject_layer=4)
    config = {"train": {"epochs": 60, "learning_rate": 0.01}, "scale": {"per_subject": False}}
    run = megjax.train(store, config, tmp_path / "run", model=model)
    result = interpret.activation_patterns(run)
    assert result.to_evoked().get_peak()[0] == "Oz"

    params, subject = run.variables["params"], run.examples(store, run.split["train"]).subject
    x = store.read(run.split["train"])
    mixing = params["shared_mixing"][None] + params["subject_mixing"][subject]
    mixed = np.asarray(mixing @ run.scaler(x, subject), float)
    latent = mixed.swapaxes(1, 2).reshape(-1, 4) @ np.asarray(params["spatial"]["kernel"])
    sensors = x.swapaxes(1, 2).reshape(-1, 6).astype(float)
    expected = [np.polyfit(one / one.std(), sensors, 1)[0] for one in latent.T]
    np.testing.assert_allclose(result.patterns[:, :, 0], expected, atol=1e-10)

    by_trial, target = latent.reshape(len(x), -1, 3), run.examples(store, run.split["train"]).target
    means = np.array([by_trial[target == k].mean(axis=0) for k in range(2)])
    between = means[target].var(axis=0).mean(axis=0)
    np.testing.assert_allclose(result.relevance, between / latent.var(axis=0), atol=1e-4)

    best = result.relevance.argmax()
    _, response = scipy.signal.freqz(
        params["filters"]["kernel"][:, 0, best], worN=result.frequencies, fs=100
    )
    field, gain, _ = result.plot(count=1).axes
    np.testing.assert_allclose(gain.lines[0].get_ydata(), np.abs(response), atol=1e-6)
    assert field.collections[0].get_clim()[1] == pytest.approx(
        1e6 * np.abs(expected[best]).max(), 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "lda"])
def test_a_linear_models_pattern_peaks_at_the_planted_effect(tmp_path, store, name):
    overrides = {"train.epochs": 60, "train.learning_rate": 0.01} if name == "linear" else {}
    result = interpret.activation_patterns(megjax.train(store, name, tmp_path / "r", overrides))
    evoked = result.to_evoked()
    channel, time = evoked.get_peak()
    assert channel == "Oz"
    assert 0.075 < time < 0.155
    course = result.plot(count=1).axes[1].lines[0]
    np.testing.assert_allclose(
        course.get_data(), [evoked.times, 1e6 * np.sqrt(np.mean(evoked.data**2, axis=0))], atol=1e-9
    )


@pytest.mark.slow
def test_a_two_path_network_has_patterns_and_filter_responses(tmp_path, store):
    overrides = {"model.paths": "evoked", "model.components": 3, "train.steps": 100}
    run = megjax.train(store, "two-path", tmp_path / "run", overrides)
    result = interpret.activation_patterns(run)
    assert result.to_evoked().get_peak()[0] == "Oz"
    taps = run.variables["params"]["filters"]["kernel"][:, 1]
    _, response = scipy.signal.freqz(taps, worN=result.frequencies, fs=100)
    np.testing.assert_allclose(result.responses[1], np.abs(response), atol=1e-5)


def test_bands_keep_their_names_and_may_be_open(run):
    bands = {"low": (None, 10), "high": (30, None)}
    table = importance(run, "frequency", bands=bands, n_permutations=1).to_frame()
    assert table[["name", "start", "stop"]].to_numpy().tolist() == [
        ["low", 0, 9.375],
        ["high", 31.25, 50],
    ]


def test_a_function_is_analysed_as_it_is_now():
    x = np.random.default_rng(0).standard_normal((40, 3, 4))

    def model(x):
        return x[:, channel, :2]

    for channel in (0, 2):
        y = model(x).argmax(axis=1)
        result = interpret.permutation_importance(model, None, x, y, over="sensors")
        assert result.values.argmax() == channel


def test_subjects_of_one_class_get_no_p_value():
    x, subject = np.random.default_rng(0).standard_normal((40, 3, 4)), np.arange(40) % 4
    with pytest.warns(megjax.MegjaxWarning, match="no p-values"):
        result = interpret.permutation_importance(
            lambda x: x[:, :2, 0], None, x, subject % 2, subject=subject, shuffle="within"
        )
    assert "p" not in pool([result, result]).to_frame()
    assert len(result.warnings) == 1
