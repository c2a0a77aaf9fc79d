"""Every figure takes the user's axes, colours, limits and style, and fits on its page."""

import itertools
from dataclasses import replace

import made_up_results as made_up
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

from helpers import finish, start
from megjax import MegjaxError, MegjaxWarning
from megjax.plots.saving import in_every_format, write_figure

RESULTS = made_up.RESULTS | {"comparison": lambda _, s: made_up.comparison(s)}
# The numbers of axes to give, where one is too few to hold a colour scale or to be accepted.
N_AXES = {"patterns": 6, "spectra": 6, "embeddings": 2, "pairwise": 2, "comparison": 2}
N_AXES |= {"sensors by time": 2, "attribution": 2, "sliding": 2}
WITHOUT_SCALE = ("time", "bands", "spectra", "similarity", "shift")


@pytest.mark.filterwarnings("error::megjax.MegjaxWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_draws_in_the_users_axes_with_their_colours_and_limits(name):
    figure, axes = plt.subplots(1, N_AXES.get(name, 1), squeeze=False)
    figure.suptitle("Mine")
    style = {} if name in WITHOUT_SCALE else {"cmap": "cividis", "vlim": (-2, 3)}
    style |= {} if name == "sensors" else {"ylim": (-7, 8)}
    style |= {} if name.startswith("sensors") else {"color": "#123456"}
    before = dict(mpl.rcParams)
    assert RESULTS[name](4, 4).plot(axes=axes, title="A", **style) is figure
    assert (plt.get_fignums(), figure.get_suptitle()) == ([figure.number], "Mine")
    assert axes[0, 0].get_title().startswith("A")
    assert dict(mpl.rcParams) == before
    if "cmap" in style:
        drawn = [one for ax in axes.flat for one in (*ax.images, *ax.collections)]
        scales = {(one.cmap.name, one.get_clim()) for one in drawn if one.get_array() is not None}
        assert scales == {("cividis", (-2, 3))}
    if "ylim" in style:
        assert (-7, 8) in [ax.get_ylim() for ax in axes.flat]
    if "color" in style:
        colours = [line.get_color() for ax in axes.flat for line in ax.lines]
        colours += [bar.get_facecolor() for ax in axes.flat for bar in ax.patches]
        colours += [c for ax in axes.flat for dots in ax.collections for c in dots.get_facecolor()]
        assert "#123456" in map(to_hex, colours)


def test_a_second_result_in_the_same_axes_is_not_cut_off():
    ax, low = plt.gca(), made_up.sliding(4)
    low.plot(axes=ax)
    replace(low, scores=3 * low.scores).plot(axes=ax, color="red")
    assert ax.get_ylim()[1] > 3 * low.scores.mean(axis=0).max()


def test_the_users_style_outranks_ours():
    result = made_up.sliding(4)
    (ax,) = result.plot().axes
    assert (ax.xaxis.label.get_size(), to_hex(ax.lines[0].get_color())) == (9, "#0072b2")
    own = {"font.size": 14, "axes.prop_cycle": mpl.cycler(color=["red"]), "lines.linewidth": 4}
    with plt.style.context(["dark_background", own | {"figure.figsize": (3, 2)}]):
        (ax,) = result.plot().axes
    line = ax.lines[0]
    assert (ax.xaxis.label.get_size(), line.get_color(), line.get_linewidth()) == (14, "red", 4)
    assert (to_hex(ax.get_facecolor()), *ax.figure.get_size_inches()) == ("#000000", 3, 2)


def test_a_name_stays_text_while_numbers_may_be_mathematics():
    result = made_up.importance("time", made_up.info_of(4), 2, subjects=["$a^$", "_b"])
    with mpl.rc_context({"axes.formatter.use_mathtext": True}):
        figure = result.plot("subject")
        figure.draw_without_rendering()
    assert [text.get_text().strip() for text in figure.legends[0].texts] == ["$a^$", "_b"]
    assert all(label.get_parse_math() for label in figure.axes[0].get_xticklabels())


def test_one_limit_leaves_the_other_automatic_and_zero_white():
    result = made_up.importance("sensors", made_up.info_of(4), 4)
    (markers,) = result.plot(vlim=(-0.1, None), colorbar=False).axes[0].collections
    assert markers.get_clim() == (-0.1, result.values.max())
    assert (markers.norm(0), len(markers.figure.axes)) == (0.5, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ax": None}, "Did you mean 'axes'"),
        ({"vmin": 0}, "vlim="),
        ({"vlim": 1}, "pair"),
        ({"vlim": (1, 0)}, "pair"),
        ({"xlim": ("a", "b")}, "pair"),
        ({"cmap": "virids"}, "Did you mean 'viridis'"),
        ({"color": "bleu"}, "colour"),
        ({"axes": "left"}, "found a str"),
        ({"correction": "fdr"}, "Unknown correction"),
    ],
)
def test_a_wrong_argument_is_named_before_anything_is_drawn(options, message):
    with pytest.raises(MegjaxError, match=message):
        made_up.importance("sensors", made_up.info_of(4), 4).plot(**options)
    assert not plt.get_fignums()


def test_an_argument_without_effect_warns_and_too_few_axes_are_refused():
    result = made_up.importance("sensors", made_up.info_of(4), 4)
    with pytest.warns(MegjaxWarning, match="ylim has no effect"):
        result.plot(ylim=(0, 1))
    with pytest.warns(MegjaxWarning, match="cmap has no effect"):
        made_up.sliding(1).plot(cmap="gray")
    with pytest.raises(MegjaxError, match="4 matplotlib Axes.*found 1"):
        result.plot("subject", axes=plt.gca())


def faults_of(figure):
    """The texts that leave the page, and the pairs of panels that overlap."""
    figure.draw_without_rendering()
    page, boxes = figure.bbox.padded(1), [ax.get_tightbbox() for ax in figure.axes]
    parts = [*figure.texts, *figure.legends, *(ax.title for ax in figure.axes)]
    parts += [axis.label for ax in figure.axes if ax.axison for axis in (ax.xaxis, ax.yaxis)]
    extents = [(part, part.get_window_extent()) for part in parts]
    cut = [part for part, box in extents if box.width and page.count_contains(box.corners()) < 4]
    boxes += [part.get_window_extent() for part in (*figure.texts, *figure.legends)]
    return cut + [(a, b) for a, b in itertools.combinations(boxes, 2) if a.padded(-2).overlaps(b)]


def test_legends_and_banners_leave_the_users_panels_their_room():
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
    for name, ax in zip(("time", "sensors", "bands"), axes, strict=True):
        RESULTS[name](4, 12).plot(axes=ax)
    assert faults_of(figure) == []
    assert min(ax.get_position().height for ax in axes) > 0.45
    assert "at chance" in axes[1].texts[-1].get_text().replace("\n", " ")
    assert not RESULTS["time"](4, 4).plot(legend=False).legends


@pytest.mark.parametrize(
    ("name", "n_channels", "n_subjects"),
    [
        pytest.param(
            name, *sizes, marks=() if (name, sizes[0]) == ("sensors", 4) else pytest.mark.slow
        )
        for name in RESULTS
        for sizes in ((4, 4), (64, 1), (306, 30))
    ],
)
def test_nothing_is_cut_off_or_overlaps(name, n_channels, n_subjects):
    assert faults_of(RESULTS[name](n_channels, n_subjects).plot()) == []


@pytest.mark.parametrize(
    "n_channels", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in (10, 306))]
)
def test_band_powers_share_a_scale_and_stay_apart(n_channels):
    figure = made_up.overview(made_up.info_of(n_channels)).plot_band_powers()
    assert faults_of(figure) == []
    panels = figure.axes[1:7]
    limits = [
        (ax.images or ax.collections)[0].get_clim() if n_channels != 10 else ax.get_xlim()
        for ax in panels
    ]
    assert len(set(limits)) == 1


def test_figures_are_saved_as_vectors_with_the_same_bytes_each_time(tmp_path):
    result = made_up.sliding(1)
    for name in "ab":
        write_figure(result.plot, *in_every_format(tmp_path, name))
    assert not plt.get_fignums()
    for ending, start_of_file in {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<?xml"}.items():
        first, second = ((tmp_path / f"{name}.{ending}").read_bytes() for name in "ab")
        assert first == second
        assert first.startswith(start_of_file)
    assert b"Type3" not in (tmp_path / "a.pdf").read_bytes()


@pytest.mark.slow
def test_a_curve_that_is_only_saved_imports_little(tmp_path):
    made_up.importance("time", made_up.info_of(4), 6).save(tmp_path / "map.npz")
    script = (
        "import sys, pathlib; from megjax.interpret import Importance, saving; "
        "path = pathlib.Path(sys.argv[1]); result = Importance.load(path); "
        "saving.write_table_and_figure(result.to_frame(), result.plot, path); "
        "print({'matplotlib.pyplot', 'scipy.stats', 'mne.viz.utils'} & set(sys.modules))"
    )
    assert finish(start("-c", script, tmp_path / "map.npz")).strip() == "set()"
    assert np.ptp(plt.imread(tmp_path / "map.png")) > 0
