"""The time-resolved linear baseline: a decoder at each time, and its generalisation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import rankdata

from megjax.errors import MegjaxError, check_choice, listing
from megjax.files import PathLike
from megjax.inputs.confounds import warn_of_confounds
from megjax.inputs.splits import has_overlap
from megjax.interpret.saving import Saved
from megjax.progress import progress_bar
from megjax.stats.logistic import fit_each_time
from megjax.store.reader import Store, open_store
from megjax.studies.folds import fold_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class SlidingScores(Saved):
    """Cross-validated scores, as (subjects, times) or (subjects, training times, test times)."""

    subjects: list[str]
    times: np.ndarray
    scores: np.ndarray
    score: str
    chance: float

    def __repr__(self) -> str:
        mean = self.diagonal.mean(axis=0)
        return (
            f"<SlidingScores: {self.score} peaks at {mean.max():.3f}, at "
            f"{self.times[mean.argmax()]:.3f} s>"
        )

    @property
    def diagonal(self) -> np.ndarray:
        """The scores where a decoder is tested at its own time."""
        return self.scores if self.scores.ndim == 2 else self.scores.diagonal(axis1=1, axis2=2)

    def to_frame(self) -> pd.DataFrame:
        times = ["time"] if self.scores.ndim == 2 else ["train_time", "test_time"]
        axes = {"subject": self.subjects} | dict.fromkeys(times, self.times)
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({self.score: self.scores.ravel()}, index).reset_index()

    def plot(self) -> "Figure":
        from megjax.studies.figures import plot_sliding

        return plot_sliding(self)


def sliding_decoder(
    store: Store | PathLike,
    *,
    generalize: bool = False,
    score: str = "accuracy",
    n_folds: int = 5,
    by: str = "trial",
    C: float = 1.0,
    trials: Any = None,
    seed: int = 0,
) -> SlidingScores:
    """Decode each time within each subject, by standardising and logistic regression.

    It agrees with MNE's `SlidingEstimator`, or `GeneralizingEstimator`, around scikit-learn's
    `StandardScaler` and `LogisticRegression`, with shuffled stratified folds.

    Parameters
    ----------
    store : Store | path
    generalize : bool
        Test each time's decoder at every time.
    score : "accuracy" | "roc_auc"
    n_folds : int
    by : "trial" | "recording"
        What the folds deal.
    C : float
        The inverse strength of the L2 penalty.
    trials : array of int | None
        The trials to use. By default all.
    seed : int
    """
    if not C > 0:
        raise MegjaxError(f"C must be above 0, not {C}.")
    store = open_store(store)
    table = sliding_folds(store, trials, n_folds, by, score, seed)
    subjects, scores, rates = [], [], []
    with progress_bar("Decoding each time", table["subject"].nunique()) as advance:
        for subject, own in table.groupby("subject", sort=False):
            labels = pd.factorize(own["label"])[0]
            x = store.read(own.index.to_numpy())
            scores.append(cross_validate(x, labels, own["fold"].to_numpy(), C, score, generalize))
            subjects.append(str(subject))
            rates.append(np.bincount(labels).max() / len(labels))
            advance()
    chance = 0.5 if score == "roc_auc" else float(np.mean(rates))
    return SlidingScores(subjects, store.times, np.array(scores), score, chance)


def sliding_folds(
    store: Store, trials: Any, n_folds: int, by: str, score: str = "accuracy", seed: int = 0
) -> pd.DataFrame:
    """The chosen trials, checked, with the `fold` that tests each."""
    check_choice("score", score, ("accuracy", "roc_auc"))
    check_choice("value of by", by, ("trial", "recording"))
    table = store.trials if trials is None else store.trials.iloc[np.asarray(trials)]
    if n_folds < 2:
        raise MegjaxError(f"Expected 2 folds or more, not {n_folds}.")
    if by == "trial" and has_overlap(table):
        raise MegjaxError("These trials are overlapping windows, which would leak between folds.")
    n_classes = table.groupby("subject")["label"].nunique()
    if n_classes.min() < 2 or (score == "roc_auc" and n_classes.max() > 2):
        wanted = "two classes" if score == "roc_auc" else "two classes or more"
        raise MegjaxError(f"Every subject needs {wanted}, but they have {n_classes.to_dict()}.")
    table = table.assign(fold=fold_numbers(table, n_folds, by, seed))
    spread = table.groupby(["subject", "label"])["fold"].nunique()
    if spread.min() < (n_folds if score == "roc_auc" else 2):
        subject, label = spread.idxmin()
        raise MegjaxError(
            f"Subject {subject!r} has class {listing([label])} in only {spread.min()} of the "
            f"{n_folds} folds, which is too few to train and to score it."
        )
    is_first = (table["fold"] == 0).to_numpy()
    warn_of_confounds(table, {"train": np.flatnonzero(~is_first), "test": np.flatnonzero(is_first)})
    return table


def cross_validate(
    x: np.ndarray, labels: np.ndarray, folds: np.ndarray, C: float, score: str, generalize: bool
) -> np.ndarray:
    """One subject's scores, averaged over the folds that test each trial."""
    # Rescaling a channel changes no result, and keeps squares of tesla within float32.
    x = x - x[0, :, :1]
    extent = np.abs(x).max(axis=(0, 2), keepdims=True)
    by_time = jnp.asarray(x / np.where(extent > 0, extent, 1)).transpose(2, 0, 1)
    is_training = folds != np.arange(folds.max() + 1)[:, None]
    kernels, biases = fit_each_time(by_time, labels, is_training, C, int(labels.max()) + 1)
    scores = []
    for fold, mask in enumerate(is_training):
        tested, truth = np.flatnonzero(~mask), labels[~mask]
        outputs = np.asarray(
            _outputs(by_time, tested, kernels[:, fold], biases[:, fold], generalize, score)
        )
        if score == "accuracy":
            scores.append((outputs == truth).mean(axis=-1))
        else:
            ranks = rankdata(outputs, axis=-1)[..., truth == 1].mean(axis=-1)
            scores.append((ranks - (truth.sum() + 1) / 2) / np.sum(truth == 0))
    return np.mean(scores, axis=0)


@jax.jit(static_argnames=("generalize", "score"))
def _outputs(x: Any, tested: Any, kernels: Any, biases: Any, generalize: bool, score: str) -> Any:
    """The predicted classes, or for AUC the evidence for the second."""
    x = x[:, tested]

    def decide(trials: Any, kernel: Any, bias: Any) -> Any:
        logits = jnp.matmul(trials, kernel, precision="highest")
        logits += jnp.expand_dims(bias, range(trials.ndim - 1))
        if score == "roc_auc":
            return logits[..., 0]
        return logits[..., 0] > 0 if logits.shape[-1] == 1 else logits.argmax(axis=-1)

    if generalize:
        return jax.lax.map(lambda weights: decide(x, *weights), (kernels, biases), batch_size=32)
    return jax.vmap(decide)(x, kernels, biases)
