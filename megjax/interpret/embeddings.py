"""What a group model's subject embeddings hold, and how much it needs them."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from megjax import devices
from megjax.errors import MegjaxError
from megjax.files import PathLike
from megjax.interpret.runs import choose_set, keep, result_name
from megjax.interpret.saving import Saved
from megjax.models.decoder import Decoder
from megjax.progress import progress_bar
from megjax.references import cite
from megjax.runs.run import Run, load_run
from megjax.stats import holm, t_interval
from megjax.stats.projections import principal_components, tsne
from megjax.store.reader import Store
from megjax.training.examples import Batch
from megjax.training.objectives import Classification
from megjax.training.programs import score_batch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from megjax.plots.canvas import Canvas

_ALPHA = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Embeddings(Saved):
    """A group model's subject embeddings, and how well each one decodes each subject.

    Attributes
    ----------
    subjects : list of str
        Every array has one row for each of these.
    vectors : ndarray, shape (n_subjects, embedding)
        The learned embeddings.
    accuracies : ndarray, shape (n_subjects, n_subjects)
        Row i is the accuracy on subject i's trials, decoded with each subject's embedding.
    zeroed : ndarray, shape (n_subjects,)
        The accuracy with an embedding of zeros.
    components, tsne : ndarray
        The vectors' principal components, and their coordinates in a t-SNE map.
    """

    subjects: list[str]
    vectors: np.ndarray
    accuracies: np.ndarray
    zeroed: np.ndarray
    components: np.ndarray
    tsne: np.ndarray

    def __repr__(self) -> str:
        means = self.to_frame()[["accuracy", "zeroed", "shuffled"]].mean()
        return f"<Embeddings of {len(self.subjects)} subjects: {means.round(3).to_dict()}>"

    def _for_notebooks(self) -> tuple[str, dict[str, pd.DataFrame]]:
        table = self.to_frame()[["subject", "accuracy", "zeroed", "shuffled"]]
        return "Subject embeddings", {"Accuracy with each embedding": table}

    @property
    def accuracy(self) -> np.ndarray:
        """Each subject's accuracy with its own embedding."""
        return self.accuracies.diagonal()

    @property
    def shuffled(self) -> np.ndarray:
        """Accuracy with another subject's embedding: the exact mean over all the others."""
        return (self.accuracies.sum(axis=1) - self.accuracy) / (len(self.subjects) - 1)

    @property
    def swap(self) -> np.ndarray:
        """`accuracies`, with each row divided by the subject's own."""
        return self.accuracies / np.where(self.accuracy > 0, self.accuracy, np.nan)[:, None]

    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each subject: its three accuracies and its coordinates."""
        scores = {"accuracy": self.accuracy, "zeroed": self.zeroed, "shuffled": self.shuffled}
        return pd.DataFrame({"subject": self.subjects, **scores, **self._coordinates()})

    def correlations(self) -> pd.DataFrame:
        """Pearson's r of each component with accuracy. `p` is Holm-corrected over components."""
        coordinates = self._coordinates()
        tests = np.array([_pearson(values, self.accuracy) for values in coordinates.values()])
        return pd.DataFrame(
            {"component": list(coordinates), "r": tests[:, 0], "p": holm(tests[:, 1])}
        )

    def methods(self) -> str:
        """Say how the result was made, in sentences for a paper's methods section."""
        return (
            f"The trials of each of {len(self.subjects)} subjects were decoded with the subject's "
            f"own embedding, with every other subject's, and with zeros {cite('csaky2023')}. The "
            f"embeddings were projected by PCA and by t-SNE {cite('maaten2008')}, and each "
            "coordinate was correlated with accuracy by Pearson's r, with Holm's correction "
            f"{cite('holm1979')}."
        )

    def caption(self) -> str:
        """Say how much the embeddings matter."""
        return (
            f"The mean accuracy is {self.accuracy.mean():.3f} with a subject's own embedding, "
            f"{self.shuffled.mean():.3f} with another's, and {self.zeroed.mean():.3f} with zeros."
        )

    def plot(self, axes: Any = None, **style: Any) -> "Figure":
        """Draw the accuracies, the swap matrix, the correlations and both maps of the vectors.

        Parameters
        ----------
        axes : matplotlib Axes or list of Axes, optional
            One for each of the five panels, or for the first of them. By default a new figure is
            made.
        **style
            ``color``, ``xlim`` and ``ylim`` for the accuracies; ``cmap``, ``vlim`` and ``colorbar``
            for the matrix; ``title`` and ``show``. They are named as in MNE.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from megjax.plots.canvas import canvas

        with canvas(axes, style, (3.5, 3.0), 5, columns=3, least=1) as sheet:
            panels = self._draw_accuracies, self._draw_swaps, self._draw_correlations
            for draw, ax in zip(panels, sheet.axes, strict=False):
                draw(sheet, ax)
            if sheet.axes[3:]:
                self._draw_vectors(sheet, sheet.axes[3:])
        return sheet.figure

    def _draw_accuracies(self, sheet: "Canvas", ax: "Axes") -> None:
        from megjax.plots.bars import Whiskers, draw_whiskers

        scores = np.array([self.accuracy, self.shuffled, self.zeroed])
        means = scores.mean(axis=1)
        ax.bar(["Own", "Another's", "Zeros"], means, color=sheet.colours(1), alpha=0.6)
        ax.plot(scores, ".-", color="0.5", linewidth=0.4, markersize=2)
        draw_whiskers(ax, np.arange(3), Whiskers(means, *t_interval(scores), ""))
        ax.set(ylabel="Accuracy", xlabel="Embedding", ylim=(0, 1.02))
        ax.set_title("Subjects, and their mean's 95% interval")
        sheet.limit(ax)

    def _draw_swaps(self, sheet: "Canvas", ax: "Axes") -> None:
        from megjax.plots.matrices import draw_matrix

        image = draw_matrix(ax, self.swap, self.subjects, sheet.scale(self.swap, None, "Greens"))
        sheet.colorbar(image, [ax], "Share of own accuracy")
        ax.set(xlabel="Embedding of subject", ylabel="Trials of subject")

    def _draw_correlations(self, sheet: "Canvas", ax: "Axes") -> None:
        table, (colour,) = self.correlations(), sheet.colours(1)
        colours = [colour if p < _ALPHA else "0.7" for p in table["p"]]
        ax.bar(table["component"], table["r"], color=colours)
        ax.set(ylabel="Correlation with accuracy (r)", ylim=(-1, 1))
        ax.set_title(f"Coloured: Holm-corrected p < {_ALPHA}")
        ax.tick_params(axis="x", rotation=90)

    def _draw_vectors(self, sheet: "Canvas", axes: "list[Axes]") -> None:
        maps = {"PC": self.components, "t-SNE": self.tsne}
        for ax, (name, points) in zip(axes, maps.items(), strict=False):
            points = np.pad(points, [(0, 0), (0, 1)])[:, :2]
            x, y = points.T
            dots = ax.scatter(x, y, c=self.accuracy, edgecolors="0.3", linewidths=0.4)
            for subject, point in zip(self.subjects, points, strict=True):
                ax.annotate(subject, point, (4, 3), textcoords="offset points", size="x-small")
            ax.set(xlabel=f"{name} 1 (a.u.)", ylabel=f"{name} 2 (a.u.)")
            ax.margins(0.15)
        sheet.colorbar(dots, axes[-1:], "Accuracy")

    def _coordinates(self) -> dict[str, np.ndarray]:
        maps = {"pc": self.components, "tsne": self.tsne}
        return {
            f"{name}{i}": axis
            for name, points in maps.items()
            for i, axis in enumerate(points.T, 1)
        }


def _pearson(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    import scipy.stats

    is_defined = len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0
    return tuple(scipy.stats.pearsonr(x, y)) if is_defined else (np.nan, 1.0)


def analyse_embeddings(
    run: Run | PathLike,
    *,
    on: str | None = None,
    store: Store | PathLike | None = None,
    seed: int = 0,
    save: bool = True,
) -> Embeddings:
    """Decode each subject's held-out trials with every embedding, and with none.

    Only the embedding is swapped. Each subject keeps its own scaler and subject layer.

    Parameters
    ----------
    run : Run or path
        A run that was trained with ``model.embedding`` on several subjects.
    on : str, optional
        The set of trials. By default it is "test", or "validation" if there is no test set.
    store : Store or path, optional
        Where the run's store is, if it has moved.
    seed : int, default 0
        The seed of t-SNE.
    save : bool, default True
        Whether to keep the result in the run's folder, for its report.

    Returns
    -------
    Embeddings

    Examples
    --------
    >>> embeddings = megjax.interpret.analyse_embeddings(run)
    >>> embeddings.subjects, embeddings.swap.shape
    (['01', '02', '03'], (3, 3))
    """
    run = load_run(run)
    if not isinstance(run.model, Decoder) or not run.model.embedding:
        raise MegjaxError("This run has no subject embeddings. Train it with model.embedding = 10.")
    if not isinstance(run.objective, Classification):
        raise MegjaxError(
            "The analysis of embeddings compares accuracies, and this run has no classes."
        )
    on, source = choose_set(run, on), run.own_trials(store)
    run = run.for_set(on)
    examples = run.examples(source, run.split[on])
    examples = examples.at(np.flatnonzero(examples.subject >= 0))
    present = np.unique(examples.subject)
    if len(present) < 2:
        raise MegjaxError(f"The {on} set needs trials of two subjects or more that the run knows.")

    mesh, params = devices.make_mesh(), run.variables["params"]
    vectors = np.asarray(params["embedding"])[present]
    # A table that holds one vector in every row gives it to every trial.
    tables = [np.broadcast_to(v, params["embedding"].shape) for v in (*vectors, 0 * vectors[0])]
    variables, tables = devices.replicate((run.variables, tables), mesh, copy=False)
    guess = partial(_guess, run.model, mesh, variables)
    guesses = []
    with progress_bar("Swapping embeddings", len(examples)) as advance:
        for batch in examples.in_order(run.config.train.batch_size, mesh):
            guesses.append(np.stack([guess(table, batch) for table in tables], axis=1))
            advance(len(guesses[-1]))
    hits = np.concatenate(guesses)[: len(examples.rows)] == examples.target[:, None]
    scores = np.array([hits[examples.subject == index].mean(axis=0) for index in present])
    result = Embeddings(
        subjects=[run.subjects[index] for index in present],
        vectors=vectors,
        accuracies=scores[:, :-1],
        zeroed=scores[:, -1],
        components=principal_components(vectors),
        tsne=tsne(vectors, seed),
    )
    if save:
        keep(run.path, result, result_name("embeddings", [on, seed]))
    return result


def _guess(model: Any, mesh: Any, variables: Any, table: jax.Array, batch: Batch) -> np.ndarray:
    swapped = variables | {"params": variables["params"] | {"embedding": table}}
    return np.asarray(score_batch(model, Classification, mesh, swapped, batch)[1]).argmax(axis=1)
