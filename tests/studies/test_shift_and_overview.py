"""The domain shift, and the first look at a store."""

import numpy as np

import megjax
from helpers import everything, make_epochs
from megjax.studies import domain_shift
from megjax.studies.overview import overview


def test_a_shifted_test_set_lies_further_away(tmp_path):
    subjects = {name: make_epochs(seed) for seed, name in enumerate(["home", "near", "far"])}
    subjects["far"].get_data(copy=False)[:] *= 3
    store = megjax.prepare(subjects, tmp_path / "store")
    split = {name: np.arange(60) + 60 * i for i, name in enumerate(["train", "near", "far"])}
    result = domain_shift(
        megjax.train(store, "linear", tmp_path / "run", {"train.epochs": 1}, split=split)
    )
    distances = result.distances().set_index("set")
    assert distances.loc["far", "pca_centroid"] > 5 * distances.loc["near", "pca_centroid"]
    assert distances.loc["far", "tsne_centroid"] > distances.loc["near", "tsne_centroid"]
    by_set, by_class = (
        {dots.get_label().strip(): dots.get_offsets() for dots in ax.collections}
        for ax in result.plot().axes
    )
    np.testing.assert_array_equal(by_set["far"], result.tsne[np.array(result.sets) == "far"])
    np.testing.assert_array_equal(by_class["left"], result.tsne[np.array(result.labels) == "left"])


def test_the_overview_draws_each_classs_mean(store):
    data = overview(store)
    evoked = everything(store)[store.trials["label"] == "right"].mean(axis=0)
    drawn = data.plot_evoked().axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, 1e6 * np.sqrt(np.mean(evoked**2, axis=0)), rtol=1e-4)
    drawn = data.plot_band_powers().axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, data.powers[1].mean(axis=0))
