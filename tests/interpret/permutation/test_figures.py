"""The figures of maps show the numbers that the maps hold."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from matplotlib.colors import to_rgba

from helpers import CHANNELS, ROOT, eeg_info, planted
from megjax.interpret import Importance, permutation_importance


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


@pytest.fixture
def topomaps(monkeypatch):
    """The values and positions of each topomap that is drawn."""
    drawn, draw = [], mne.viz.plot_topomap

    def record(values, info, **options):
        drawn.append((values, [channel["loc"][:3] for channel in info["chs"]]))
        return draw(values, info, **options)

    monkeypatch.setattr(mne.viz, "plot_topomap", record)
    return drawn


def test_a_topomap_puts_each_value_at_its_sensor(topomaps):
    result = measure("sensors")
    assert result.plot().axes[0].images[0].get_clim() == (0, result.values.max())
    ((values, positions),) = topomaps
    np.testing.assert_array_equal(values, result.values)
    np.testing.assert_allclose(positions[values.argmax()], eeg_info(["Oz"])["chs"][0]["loc"][:3])
    result.plot("subject")
    np.testing.assert_array_equal([values for values, _ in topomaps[1:]], result.per_subject)


def test_named_groups_give_bars():
    result = measure("sensors", groups={"front": "Fz", "back": ["Oz", "Pz"]})
    (ax,) = result.plot().axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["front", "back"]
    assert [bar.get_width() for bar in ax.patches] == [0, result.values[1]]
    np.testing.assert_allclose(
        ax.collections[0].get_segments()[1][:, 0], np.array(result.interval())[:, 1]
    )


def test_sensors_by_time_give_a_line_for_each_sensor_in_the_colour_of_its_peak(topomaps):
    result = measure("sensors_time", window=8, step=8)
    lines, side, _ = result.plot().axes
    *_, highest = curves = lines.lines[1:]
    assert len(curves) == len(CHANNELS)
    np.testing.assert_allclose(highest.get_ydata(), result.values[CHANNELS.index("Oz")])
    np.testing.assert_allclose(topomaps[0][0], result.values.max(axis=1))
    assert to_rgba(highest.get_color()) == side.images[0].cmap(1.0)


def test_each_layers_kernels_share_a_panel():
    result = Importance.load(ROOT / "tests" / "fixtures" / "result-2" / "kernels.npz")
    panels = {ax.get_title(): labelled(ax) for ax in result.plot().axes}
    assert {title: list(lines) for title, lines in panels.items()} == {
        "Layer 1": ["0 to 1", "2 to 2"],
        "Layer 2": ["1 to 0"],
    }
    own = result.kernel("layer 2: 1 to 0").values
    np.testing.assert_allclose(panels["Layer 2"]["1 to 0"].get_ydata(), own / own.max())
