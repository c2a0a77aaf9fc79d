"""A model with all that it needs to decode trials in physical units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import flax.linen as nn
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from megjax import devices
from megjax.errors import MegjaxError, check_choice, listing, warn
from megjax.inputs.scaler_fitting import fit_scaler
from megjax.inputs.scaling import POOLED, Scaler
from megjax.models.decoder import UNSEEN
from megjax.models.subjects import subject_use
from megjax.store.classes import Label
from megjax.store.layout import Layout
from megjax.store.reader import TrialSource
from megjax.store.views import View
from megjax.training.config import Config
from megjax.training.descent import score
from megjax.training.examples import Examples
from megjax.training.objectives import Objective
from megjax.training.spec import NO_UNSEEN

Unseen = Literal["error", "mean", "adapt"]

# Scaled training trials have an amplitude near 1. The usual unit mix-ups are 1e6 and more.
_PLAUSIBLE_FACTOR = 1e3
# With fewer trials, scaling by their own statistics would remove much of what tells them apart.
_FEWEST_TO_ADAPT = 8


@dataclass(frozen=True)
class FitLog:
    """How a fit went, in values that JSON can hold."""

    history: list[dict[str, Any]] = field(default_factory=list)
    best_epoch: int = 0
    diverged: bool = False
    # For each model that was tried: its name, its weight, its validation scores and what it chose.
    candidates: list[dict[str, Any]] = field(default_factory=list)
    # A network that diverged in its first training epoch has no weights worth keeping.
    is_usable: bool = True
    # Where the trials were held. Older runs did not record it.
    feeding: str | None = None

    @property
    def weights(self) -> dict[str, float]:
        return {row["name"]: row["weight"] for row in self.candidates}


@dataclass(frozen=True, repr=False, eq=False)
class Predictor:
    """A module with its variables and its scaler. `subjects` orders the rows of both."""

    model: nn.Module
    variables: dict[str, Any]
    scaler: Scaler
    layout: Layout
    config: Config
    objective: Objective
    subjects: list[str]
    # The subject and session of each recording that has a row of the scaler.
    recordings: list[list[str]]
    log: FitLog
    # After a refit, the earlier fit. It alone may be scored or mapped on the validation trials.
    before_refit: "Predictor | None"

    @property
    def classes(self) -> list[Label]:
        """The labels in the order of `predict_proba`'s columns, or the targets of a regression."""
        return list(self.objective.names)

    @property
    def times(self) -> np.ndarray:
        """The times that the model sees, in seconds."""
        return self.layout.times[self.scaler.samples]

    @property
    def sfreq(self) -> float:
        """The rate of the samples that the model sees, in hertz."""
        return self.layout.sfreq / self.scaler.samples.step

    def predict(
        self,
        data: Any,
        subject: str | Sequence[str] | None = None,
        *,
        unseen: Unseen = "error",
        prepared: bool = False,
    ) -> np.ndarray:
        """Predict the class of each trial, or in a regression its target.

        Parameters
        ----------
        data : Epochs | Raw | array | path | Store
            Anything that `prepare` takes, or a store. The run's preprocessing is applied to it.
        subject : str | list of str | None, default None
            Whose trials they are, or one name for each trial. It is needed where neither `data`
            nor the run settles it.
        unseen : "error" | "mean" | "adapt", default "error"
            What to do with a subject that the run was not trained on. "mean" scales it by the
            statistics of all training trials. "adapt" scales and aligns it by those of its own
            trials in `data`, without their labels, so give them all at once. Both use the mean
            embedding and the weights that all subjects share.
        prepared : bool, default False
            Whether `data` is an array that is already preprocessed, as from `Store.read`.

        Returns
        -------
        ndarray, shape (n_trials,)
            The most probable label of each trial, as the training data gave it. A regression
            returns values in the target's units, with a second axis if it has several targets.

        Examples
        --------
        >>> run.predict(epochs, subject="new", unseen="adapt").shape
        (60,)
        """
        table = self.predict_table(data, subject, unseen=unseen, prepared=prepared)
        return self.objective.require_predictions().predicted(table)

    def predict_proba(
        self,
        data: Any,
        subject: str | Sequence[str] | None = None,
        *,
        unseen: Unseen = "error",
        prepared: bool = False,
    ) -> np.ndarray:
        """Predict the probability of each class. The arguments are those of `predict`.

        Returns
        -------
        ndarray, shape (n_trials, n_classes)
            The probabilities, in the order of `classes`.
        """
        if self.config.train.task == "regression":
            raise MegjaxError("This run is a regression, and has no probabilities. Use predict.")
        table = self.predict_table(data, subject, unseen=unseen, prepared=prepared)
        return table.iloc[:, -len(self.classes) :].to_numpy()

    def predict_table(
        self,
        data: Any,
        subject: str | Sequence[str] | None = None,
        *,
        unseen: Unseen = "error",
        prepared: bool = False,
    ) -> pd.DataFrame:
        """Predict each trial, and say where it came from. The arguments are those of `predict`.

        Returns
        -------
        DataFrame
            One row for each trial: its `subject`, `session` and `onset` where they are known, the
            `predicted` class, and the probability of each class in a column ``p_CLASS``. A
            regression of several targets has a column ``predicted_TARGET`` for each.
        """
        from megjax.ingest.conform import conform  # MNE's readers take a second to import.

        check_unseen(unseen)
        objective, train = self.objective.require_predictions(), self.config.train
        events = self.classes if (train.task, train.target) == ("classification", "label") else None
        sources: Any = conform(data, self.layout, events, subject, prepared)
        if unseen == "adapt":  # A new subject's statistics come from all of its recordings.
            sources = [View.joined(list(sources))]
        is_own = self.is_own_store(data)
        tables = [
            self.tabulate(
                self._named(source.trials), objective.in_units(self.outputs(source, unseen, is_own))
            )
            for source in sources
        ]
        return pd.concat(tables, ignore_index=True)

    def is_own_store(self, data: Any) -> bool:
        """Whether a session's name in `data` means the recording of that name in training."""
        return False

    def outputs(self, source: TrialSource, unseen: Unseen, is_own: bool = False) -> np.ndarray:
        """The outputs for all of a source's trials, which need no labels."""
        source = View(source.layout, self._named(source.trials), source.read)
        examples = self._unlabelled(source, np.arange(len(source.trials)), unseen, is_own)
        check_units(examples)
        return self.score(examples, devices.make_mesh())[1]

    def _named(self, trials: pd.DataFrame) -> pd.DataFrame:
        """Trials of no stated subject are those of the only one."""
        is_settled = len(self.subjects) == 1 and trials["subject"].isna().all()
        return trials.assign(subject=self.subjects[0]) if is_settled else trials

    def tabulate(self, trials: pd.DataFrame, outputs: np.ndarray) -> pd.DataFrame:
        """`outputs` are as a run saves them. `label` is kept only where it is the target."""
        names = ("subject", "session", "onset", *["label"] * (self.config.train.target == "label"))
        known = [name for name in names if name in trials]
        table = self.objective.require_predictions().tabulate(outputs).set_axis(trials.index)
        return pd.concat([trials[known], table], axis=1)

    def held_out_table(self, trials: pd.DataFrame, targets: Any, outputs: Any) -> pd.DataFrame:
        """`tabulate`, with the true targets."""
        table = self.tabulate(trials.drop(columns="label", errors="ignore"), outputs)
        place = sum(name in table for name in ("subject", "session", "onset"))
        for name, values in reversed(self.objective.require_predictions().truth(targets).items()):
            table.insert(place, name, values)
        return table

    def for_set(self, name: str) -> "Predictor":
        """The predictor that may be scored on this set, since it was not trained on it."""
        return self.before_refit if name == "validation" and self.before_refit else self

    def examples(
        self,
        source: TrialSource,
        rows: np.ndarray,
        unseen: Unseen | None = None,
        is_own: bool = True,
    ) -> Examples:
        """Labelled trials as the model takes them. By default `scale.unseen` is followed."""
        target = self.objective.encode(source.trials.iloc[rows])
        examples = self._unlabelled(source, rows, unseen or self.config.scale.unseen, is_own)
        return replace(examples, target=target)

    def _unlabelled(
        self, source: TrialSource, rows: np.ndarray, unseen: Unseen, is_own: bool
    ) -> Examples:
        trials = source.trials.iloc[rows].reindex(columns=["subject", "session"])
        subject = self._subject_index(trials["subject"], unseen)
        scaler, scaler_row, settings = self.scaler, subject.copy(), self.config.scale
        unit, lacks_row = ["subject"], (subject == UNSEEN) & (unseen == "adapt")
        if settings.per_recording:
            unit, adapts = ["subject", "session"], "adapt" in (unseen, settings.unseen)
            known = pd.MultiIndex.from_tuples(map(tuple, self.recordings))
            index = known.get_indexer(pd.MultiIndex.from_frame(trials))
            has_row = is_own & (index >= 0)
            scaler_row[has_row] = len(self.subjects) + index[has_row]
            lacks_row = np.where(subject == UNSEEN, lacks_row, adapts & ~has_row)
        lacking = np.flatnonzero(lacks_row)
        for own in trials.iloc[lacking].fillna("").groupby(unit, sort=False).indices.values():
            if len(own) < _FEWEST_TO_ADAPT:
                warn(
                    f"A new {unit[-1]} with {len(own)} trials is scaled by the training trials' "
                    f"statistics, since adapting to it takes {_FEWEST_TO_ADAPT} or more."
                )
                continue
            # The pooled row is repeated after the new one, since it must stay the last.
            scaler_row[lacking[own]] = len(scaler.gain)
            scaler = scaler.followed_by(self._adapted(source, rows[lacking[own]]))
        weight = np.ones(len(rows), np.float32)
        targets = self.objective.placeholders(len(rows))
        return Examples(source, scaler, rows, scaler_row, subject, targets, weight)

    def _adapted(self, source: TrialSource, rows: np.ndarray) -> Scaler:
        """A row that is fitted to these trials, followed by the pooled one."""
        own, pooled = fit_scaler(self.config.scale, source, [rows]), self.scaler.take([POOLED])
        if self.config.scale.has_pca:  # Its own axes would mean nothing to the model.
            own = replace(own.take([0]), projection=pooled.projection)
        return own.take([0]).followed_by(pooled)

    def _subject_index(self, names: pd.Series, unseen: Unseen) -> np.ndarray:
        check_unseen(unseen)
        index = pd.Index(self.subjects).get_indexer(names).astype(np.int32)
        if not (is_new := index == UNSEEN).any():
            return index
        use = subject_use(self.model, self.scaler.shape, len(self.subjects))
        matters = use.matters or self.scaler.is_per_subject
        if unseen == "error" and matters and names.isna().any():
            raise MegjaxError(
                f"This run has several subjects ({listing(self.subjects)}). Say whose trials "
                "these are with subject= (--subject)."
            )
        if not use.allows_unseen:
            raise MegjaxError(f"Unknown subject {listing(names[is_new].unique())}. {NO_UNSEEN}")
        if unseen == "error" and (matters or len(self.subjects) == 1):
            raise MegjaxError(
                f"Unknown subject {listing(names[is_new].unique())}: the run was trained on "
                f"{listing(self.subjects)}. Scale the new subject by its own trials with "
                'unseen="adapt" (--unseen adapt) or by the training trials with unseen="mean", or '
                "fine-tune the run on it with megjax.finetune."
            )
        return index

    def score(self, examples: Examples, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """The loss and the outputs of each example."""
        variables = devices.replicate(self.variables, mesh, copy=False)
        measures, outputs = score(
            self.model,
            type(self.objective),
            variables,
            examples,
            self.config.train.batch_size,
            mesh,
        )
        return measures[:, 0], outputs


def check_unseen(unseen: Any) -> None:
    check_choice("value of unseen", unseen, ("error", "mean", "adapt"))


def check_units(examples: Examples) -> None:
    """Refuse trials in other units than the training data, which would decode as noise."""
    some = examples.at(np.linspace(0, len(examples) - 1, min(len(examples), 16), dtype=int))
    x = some.source.read(some.rows).astype(np.float64)
    spread = (x * some.scaler.gain[some.scaler_row][:, :, None]).std(axis=(0, 2))
    types = np.array(some.source.layout.info.get_channel_types())
    for kind in np.unique(types[spread > 0]):
        factor = np.median(spread[(types == kind) & (spread > 0)])
        if not 1 / _PLAUSIBLE_FACTOR < factor < _PLAUSIBLE_FACTOR:
            raise MegjaxError(
                f"These trials' {kind} channels are about {factor:.0e} times as large as the "
                "training trials'. Give them in the units that the run was trained on."
            )
