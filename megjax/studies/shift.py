"""Domain shift: how far each test set lies from the training set."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from megjax.errors import MegjaxError
from megjax.files import PathLike
from megjax.inputs.features import fit_standardized_pca, summary_features
from megjax.interpret.saving import Saved
from megjax.runs.run import Run, load_run
from megjax.stats.projections import tsne
from megjax.store.reader import Store, read_in_chunks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TRIALS = 500
_VARIANCE = 0.95


@dataclass(frozen=True, repr=False, eq=False)
class DomainShift(Saved):
    """Each trial's set and label, its principal components, and its place in a t-SNE map."""

    sets: list[str]
    labels: list[str]
    components: np.ndarray
    tsne: np.ndarray

    def __repr__(self) -> str:
        return repr(self.distances())

    def distances(self) -> pd.DataFrame:
        """Each set's centroid distance and mean distance to the training trials.

        t-SNE does not preserve distances, so trust those in PCA space.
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
        x, y = self.tsne.T
        return pd.DataFrame({"set": self.sets, "label": self.labels, "tsne1": x, "tsne2": y})

    def plot(self) -> "Figure":
        from megjax.studies.figures import plot_shift

        return plot_shift(self)


def domain_shift(
    run: Run | PathLike, *, store: Store | PathLike | None = None, seed: int = 0
) -> DomainShift:
    """Map up to 500 trials of each of a run's sets, by the feature MLP's features.

    All trials get the run's pooled scaler, since a scaler for each subject would hide the shift.
    Standardising and PCA are fitted on the training trials.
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
