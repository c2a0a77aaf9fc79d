"""The figures of maps show the numbers that the maps hold."""

from dataclasses import replace

import made_up_results as made_up
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.colors import to_rgba

from helpers import CHANNELS, ROOT, eeg_info, planted
from megjax.interpret import Importance, permutation_importance
from megjax.interpret.saving import write_table_and_figure


def model(x):
    evidence = x[:, 3, 16:24].mean(axis=1)
    return evidence[:, None] * np.float32([[-2, 2]])


def measure(over, **options):
    x, y = planted(120)
    options |= {"subject": np.arange(120) % 6, "info": eeg_info(), "n_permutations": 3}
    return permutation_importance(model, None, x, y, over=over, **options)


def labelled(ax):
    return {line.get_label().strip(): line for line in ax.lines if line.get_label()[0] != "_"}


def band(collection):
    """The lower and upper edges of a filled band, at each x."""
    x, y = collection.get_paths()[0].vertices.T
    return np.transpose([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)])


def test_a_time_course_shows_the_values_their_intervals_and_the_cluster():
    result = measure("time", window=4, step=4, tmin=-0.08)
    (ax,) = result.plot().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (s)", "Rise in log-loss (nats)")
    subjects, overall, marks = labelled(ax).values()
    np.testing.assert_allclose(overall.get_data(), [result.axes["time"], result.values])
    np.testing.assert_allclose(subjects.get_ydata(), result.per_subject.mean(axis=0))
    np.testing.assert_allclose(band(ax.collections[0]), result.interval("subjects"))
    np.testing.assert_allclose(band(ax.collections[1]), result.interval())
    np.testing.assert_allclose(marks.get_xdata(), [0.095, 0.135])

    lines = labelled(result.plot("class").axes[0])
    np.testing.assert_allclose([lines[name].get_ydata() for name in "01"], result.per_class)


def test_the_banner_follows_the_test_against_chance_and_not_the_warnings():
    result = measure("time", window=16, step=16)
    assert not replace(result, warnings=["The model scores at chance"]).plot().get_suptitle()
    assert "at chance" in replace(result, at_chance=True).plot().get_suptitle()


def test_the_figure_the_table_and_the_file_have_one_test_and_name_it(tmp_path):
    result = made_up.importance("time", made_up.info_of(4), 12)
    counts = set()
    for options in ({}, {"correction": "cluster"}):
        table, (ax,) = result.to_frame(**options), result.plot(**options).axes
        marks = labelled(ax)[f"p < 0.05, {table.attrs['test']}"]
        np.testing.assert_allclose(marks.get_xdata(), table.query("p < 0.05")["time"])
        assert f"{len(marks.get_xdata())} of the 50 windows" in result.caption(**options)
        counts.add(len(marks.get_xdata()))
    assert len(counts) == 2
    (ax,) = replace(result, effects=-np.abs(result.effects)).plot().axes
    assert f"No p < 0.05, {result.to_frame().attrs['test']}" in labelled(ax)
    paths = write_table_and_figure(result.to_frame(), result.plot, tmp_path / "time")
    assert set(pd.read_csv(paths["table"])["test"]) == {result.to_frame().attrs["test"]}


@pytest.mark.parametrize("n_channels", [64, 306])
def test_a_topomap_peaks_at_the_sensor_with_the_highest_value(n_channels):
    result = made_up.importance("sensors", made_up.info_of(n_channels), 1)
    means = np.zeros_like(result.means)
    means[:, 20] = 1
    (ax, _) = replace(result, means=means).plot().axes
    (image,), (sensors,) = ax.images, ax.collections
    row, column = np.unravel_index(np.nanargmax(image.get_array()), image.get_array().shape)
    left, right, bottom, top = image.get_extent()
    peak = np.linspace(left, right, 128)[column], np.linspace(bottom, top, 128)[row]
    assert np.linalg.norm(sensors.get_offsets() - peak, axis=1).argmin() == 20
    assert image.get_clim() == (0, 1)

    own = mne.pick_info(result.info, [site[-1] for site in result.sites])
    own = mne.viz.plot_sensors(own, sphere=0.095, show=False).axes[0].collections[0].get_offsets()
    drawn = sensors.get_offsets()
    np.testing.assert_allclose(drawn / np.abs(drawn).max(), own / np.abs(own).max(), atol=0.03)


def test_few_electrodes_are_named_markers_within_the_head():
    result = measure("sensors")
    ax, _ = result.plot().axes
    (markers,), places = ax.collections, {t.get_text(): t.get_position() for t in ax.texts}
    assert (len(ax.images), list(places)) == (0, CHANNELS)
    np.testing.assert_array_equal(markers.get_array(), result.values)
    np.testing.assert_allclose(markers.get_offsets(), list(places.values()))
    assert places["Oz"][1] < places["Pz"][1] < places["Cz"][1] < places["Fz"][1]
    assert places["C3"][0] < 0 < places["C4"][0]
    assert np.linalg.norm(markers.get_offsets(), axis=1).max() < 1


def test_subjects_share_one_scale_that_shows_negative_importance():
    result = made_up.importance("sensors", made_up.info_of(4), 4)
    *heads, _ = result.plot("subject").axes
    markers, top = [ax.collections[0] for ax in heads], np.abs(result.per_subject).max()
    np.testing.assert_array_equal([one.get_array() for one in markers], result.per_subject)
    assert result.per_subject.min() < 0
    assert {(one.get_clim(), one.cmap.name) for one in markers} == {((-top, top), "RdBu_r")}


def test_named_groups_give_bars_with_the_interval_over_subjects():
    result = measure("sensors", groups={"front": "Fz", "back": ["Oz", "Pz"]})
    (ax,) = result.plot().axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["front", "back"]
    assert [bar.get_width() for bar in ax.patches] == [0, result.values[1]]
    expected = scipy.stats.ttest_1samp(result.per_subject[:, 1], 0).confidence_interval()
    np.testing.assert_allclose(ax.collections[0].get_segments()[1][:, 0], expected)


@pytest.mark.parametrize("n_subjects", [1, 4])
def test_named_bands_are_bars_with_their_names(n_subjects):
    result = made_up.importance("frequency", made_up.info_of(4), n_subjects, made_up.BANDS)
    (ax,) = result.plot().axes
    assert [label.get_text().split()[0] for label in ax.get_xticklabels()] == list(made_up.BANDS)
    np.testing.assert_array_equal([bar.get_height() for bar in ax.patches], result.values)
    expected = result.interval("subjects" if n_subjects > 1 else "permutations")
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1].T, expected)
    assert ax.get_ylim()[0] < result.values[-1] < 0


def test_named_bands_by_sensors_give_a_head_for_each_band():
    result = made_up.importance("sensors_frequency", made_up.info_of(4), 4, made_up.BANDS)
    *heads, _ = result.plot().axes
    assert [ax.get_title().split()[0] for ax in heads] == list(made_up.BANDS)
    np.testing.assert_array_equal([ax.collections[0].get_array() for ax in heads], result.values.T)


def test_many_subjects_are_rows_of_colours():
    result = made_up.importance("time", made_up.info_of(4), 30)
    ax, _ = result.plot("subject").axes
    assert [label.get_text() for label in ax.get_yticklabels()] == result.subjects
    np.testing.assert_array_equal(ax.collections[0].get_array(), result.per_subject)


def test_sensors_by_time_give_a_line_for_each_sensor_in_the_colour_of_its_peak():
    result = measure("sensors_time", window=8, step=8)
    lines, side, _ = result.plot().axes
    *_, highest = curves = lines.lines[1:]
    assert len(curves) == len(CHANNELS)
    np.testing.assert_allclose(highest.get_ydata(), result.values[CHANNELS.index("Oz")])
    np.testing.assert_allclose(side.collections[0].get_array(), result.values.max(axis=1))
    assert to_rgba(highest.get_color()) == side.collections[0].cmap(1.0)


def test_each_layers_kernels_share_a_panel():
    result = Importance.load(ROOT / "tests" / "fixtures" / "result-2" / "kernels.npz")
    panels = {ax.get_title(): labelled(ax) for ax in result.plot().axes}
    assert {title: list(lines) for title, lines in panels.items()} == {
        "Layer 1": ["0 to 1", "2 to 2"],
        "Layer 2": ["1 to 0"],
    }
    own = result.kernel("layer 2: 1 to 0").values
    np.testing.assert_allclose(panels["Layer 2"]["1 to 0"].get_ydata(), own / own.max())
