"""Domain shift: how far each test set lies from the training set."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from megjax.errors import MegjaxError
from megjax.files import PathLike
from megjax.inputs.features import fit_standardized_pca, summary_features
from megjax.interpret.saving import Saved
from megjax.references import cite
from megjax.runs.run import Run, load_run
from megjax.stats.projections import tsne
from megjax.store.reader import Store, read_in_chunks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TRIALS = 500
_VARIANCE = 0.95


@dataclass(frozen=True, repr=False, eq=False)
class DomainShift(Saved):
    """Where the trials of each set lie in the space of their features.

    Attributes
    ----------
    sets, labels : list of str
        Each trial's set, such as "train" or "test", and its class.
    components : ndarray, shape (n_trials, n_components)
        The principal components that hold 95% of the variance of the standardised features.
    tsne : ndarray, shape (n_trials, 2)
        Each trial's place in a t-SNE map of those components.
    """

    sets: list[str]
    labels: list[str]
    components: np.ndarray
    tsne: np.ndarray

    def __repr__(self) -> str:
        return repr(self.distances())

    def _for_notebooks(self) -> tuple[str, dict[str, pd.DataFrame]]:
        return "Domain shift", {"Distances from the training trials": self.distances()}

    def distances(self) -> pd.DataFrame:
        """Measure how far each set lies from the training trials.

        Returns
        -------
        DataFrame
            One row for each set, with the distance between centroids and the mean distance
            between trials. t-SNE does not preserve distances, so trust those in PCA space.
        """
        sets, rows = np.array(self.sets), []
        for name in dict.fromkeys(self.sets):
            row: dict[str, object] = {"set": name}
            for space, points in (("pca", self.components), ("tsne", self.tsne)):
                own, training = points[sets == name], points[sets == "train"]
                offset = own.mean(axis=0) - training.mean(axis=0)
                row[f"{space}_centroid"] = float(np.linalg.norm(offset))
                row[f"{space}_mean"] = float(cdist(own, training).mean())
            rows.append(row)
        return pd.DataFrame(rows)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each trial, with its set, class and place in the t-SNE map."""
        x, y = self.tsne.T
        return pd.DataFrame({"set": self.sets, "label": self.labels, "tsne1": x, "tsne2": y})

    def methods(self) -> str:
        """Say how the result was made, in sentences for a paper's methods section."""
        return (
            f"To measure domain shift, up to {_MOST_TRIALS} trials of each set were described by "
            f"summary features of their channels {cite('jochems')}. These were standardised and "
            f"reduced to the principal components that held {_VARIANCE:.0%} of the training "
            f"trials' variance, and mapped by t-SNE {cite('maaten2008')}."
        )

    def caption(self) -> str:
        """Say how far each set lies from the training trials."""
        others = self.distances().query("set != 'train'")
        listed = ", ".join(f"{row.set} {row.pca_centroid:.3g}" for row in others.itertuples())
        return (
            f"The distance of each set's centroid from the training set's, in PCA space: {listed}."
        )

    def plot(self, axes: Any = None, **style: Any) -> "Figure":
        """Draw the t-SNE map, coloured by set and by class.

        Parameters
        ----------
        axes : matplotlib Axes | list of Axes | None
            One for the sets, and optionally a second for the classes. By default a new figure
            is made.
        **style
            ``color``, ``xlim``, ``ylim``, ``legend``, ``title`` and ``show``, which are named as in
            MNE.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from megjax.plots.canvas import canvas
        from megjax.plots.curves import MOST_LINES, legend_entry

        views = [("set", self.sets, self.sets), ("label", self.labels, sorted(self.labels))]
        with canvas(axes, style, (4.8, 3.6), len(views), least=1) as sheet:
            for ax, (title, values, order) in zip(sheet.axes, views, strict=False):
                names = list(dict.fromkeys(order))
                for name, colour in zip(names, sheet.colours(len(names)), strict=True):
                    x, y = self.tsne[np.array(values) == name].T
                    ax.scatter(x, y, s=9, color=colour, label=legend_entry(name))
                ax.set(xlabel="t-SNE 1 (a.u.)", ylabel="t-SNE 2 (a.u.)")
                ax.set_title(f"Trials' features, by {title}")
                if len(names) <= MOST_LINES:
                    sheet.side_legend(ax)
            sheet.limit(*sheet.axes)
        return sheet.figure


def domain_shift(
    run: Run | PathLike, *, store: Store | PathLike | None = None, seed: int = 0
) -> DomainShift:
    """Measure how far each of a run's held-out sets lies from its training set.

    Up to 500 trials of each set are described by the summary features of the model
    "feature-mlp". All get the run's pooled scaler, since a scaler for each subject would hide the
    shift. Standardising and PCA are fitted on the training trials.

    Parameters
    ----------
    run : Run | path
        A run that holds trials out.
    store : Store | path | None
        The run's store, if it has moved.
    seed : int
        Seeds the choice of trials and t-SNE, 0 by default.

    Returns
    -------
    DomainShift

    Examples
    --------
    >>> shift = megjax.studies.domain_shift(run)
    >>> shift.distances()["set"].tolist()
    ['train', 'validation', 'test']
    """
    run = load_run(run)
    if len(run.split) < 2:
        raise MegjaxError("This run holds no trials out, so there is no shift to measure.")
    source, rng = run.own_trials(store), np.random.default_rng(seed)
    chosen = {
        name: np.sort(rng.permutation(rows)[:_MOST_TRIALS]) for name, rows in run.split.items()
    }
    rows = np.concatenate(list(chosen.values()))
    sets = np.repeat(list(chosen), list(map(len, chosen.values())))
    describe = jax.jit(lambda x: summary_features(run.scaler.standardize(x, np.full(len(x), -1))))
    features = np.concatenate([describe(x) for x in read_in_chunks(source, rows)], dtype=np.float64)
    mean, axes = fit_standardized_pca(features[sets == "train"], _VARIANCE)
    components = (features - mean) @ axes
    labels = source.trials["label"].iloc[rows].astype(str).tolist()
    return DomainShift(sets.tolist(), labels, components, tsne(components, seed))
