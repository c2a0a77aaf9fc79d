"""A model with all that it needs to decode trials in physical units."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import flax.linen as nn
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy.special import softmax

from megjax import devices
from megjax.errors import MegjaxError, check_choice, listing
from megjax.ingest.conform import conform
from megjax.inputs.scaling import Scaler
from megjax.models.calling import uses_subject
from megjax.models.decoder import UNSEEN, Variables
from megjax.store.classes import Label, label_array
from megjax.store.layout import Layout
from megjax.store.reader import TrialSource
from megjax.training.feed import Examples, Feed
from megjax.training.step import score_batch

Unseen = Literal["error", "mean"]

# Scaled training trials have an amplitude near 1. The usual unit mix-ups are 1e6 and more.
_PLAUSIBLE_FACTOR = 1e3


@dataclass(frozen=True, repr=False, eq=False)
class Predictor:
    """The order of `classes` is that of the logits, and of `subjects` that of the embeddings."""

    model: nn.Module
    variables: dict[str, Any]
    scaler: Scaler
    layout: Layout
    classes: list[Label]
    subjects: list[str]
    batch_size: int

    @property
    def times(self) -> np.ndarray:
        """The times that the model sees, in seconds."""
        return self.layout.times[self.scaler.samples]

    @property
    def sfreq(self) -> float:
        """The rate of the samples that the model sees."""
        return self.layout.sfreq / self.scaler.samples.step

    def predict(
        self,
        data: Any,
        subject: str | Sequence[str] | None = None,
        *,
        unseen: Unseen = "error",
        prepared: bool = False,
    ) -> np.ndarray:
        """The most probable label of each trial, as the training data gave it.

        Parameters
        ----------
        data : Epochs | Raw | array | path | Store
            Anything that `prepare` takes, or a store. The run's preprocessing is applied.
        subject : str | list of str | None
            Whose trials they are. Needed where neither `data` nor the run settles it.
        unseen : "error" | "mean"
            "mean" decodes a new subject with the mean embedding and the pooled scaler.
        prepared : bool
            The array is already preprocessed, as from `Store.read`.
        """
        table = self.predict_table(data, subject, unseen=unseen, prepared=prepared)
        return table["predicted"].to_numpy(label_array(self.classes).dtype)

    def predict_proba(
        self,
        data: Any,
        subject: str | Sequence[str] | None = None,
        *,
        unseen: Unseen = "error",
        prepared: bool = False,
    ) -> np.ndarray:
        """Probabilities of (trials, classes), in the order of `classes`. See `predict`."""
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
        """One row a trial: its source, its prediction and the probabilities. See `predict`."""
        self.require_classifier()
        tables = []
        for source in conform(data, self.layout, self.classes, subject, prepared):
            tables.append(self.tabulate(self._named(source.trials), self.logits(source, unseen)))
        return pd.concat(tables, ignore_index=True)

    def logits(self, source: TrialSource, unseen: Unseen) -> np.ndarray:
        """The logits of all of a source's trials, which need no labels."""
        index = self.subject_index(self._named(source.trials)["subject"], unseen)
        rows, mesh = np.arange(len(index)), devices.make_mesh()
        self.check_units(source, rows, index)
        examples = Examples(rows, index, np.zeros_like(index), np.ones(len(rows), np.float32))
        return self.score(Feed(source, self.scaler, examples, mesh, resident=False), mesh)[1]

    def _named(self, trials: pd.DataFrame) -> pd.DataFrame:
        """Trials of no stated subject are those of the only one."""
        is_settled = len(self.subjects) == 1 and trials["subject"].isna().all()
        return trials.assign(subject=self.subjects[0]) if is_settled else trials

    def predictor(self, **changes: Any) -> "Predictor":
        """A plain predictor like this one, with some fields replaced."""
        own = {field.name: getattr(self, field.name) for field in fields(Predictor)}
        return Predictor(**own | changes)

    def tabulate(self, trials: pd.DataFrame, logits: np.ndarray) -> pd.DataFrame:
        known = [name for name in ("subject", "session", "onset", "label") if name in trials]
        probabilities = softmax(logits.astype(np.float64), axis=1)
        columns = {f"p_{label}": p for label, p in zip(self.classes, probabilities.T, strict=True)}
        predicted = label_array(self.classes)[logits.argmax(axis=1)]
        table = pd.DataFrame({"predicted": predicted, **columns}, index=trials.index)
        return pd.concat([trials[known], table], axis=1)

    def subject_index(self, names: pd.Series, unseen: Unseen) -> np.ndarray:
        check_choice("value of unseen", unseen, ("error", "mean"))
        index = pd.Index(self.subjects).get_indexer(names)
        matters = uses_subject(self.model) or self.scaler.is_per_subject
        if (index == UNSEEN).any() and names.isna().any() and matters and unseen == "error":
            raise MegjaxError(
                f"This run has several subjects ({listing(self.subjects)}). Say whose trials "
                "these are with subject= (--subject)."
            )
        is_own = matters or len(self.subjects) == 1
        if (index == UNSEEN).any() and is_own and unseen == "error":
            raise MegjaxError(
                f"Unknown subject {listing(names[index == UNSEEN].unique())}: the run was trained "
                f"on {listing(self.subjects)}. Fine-tune it on the new subject (megjax.finetune), "
                'or use the mean embedding and pooled scaler with unseen="mean" (--unseen mean).'
            )
        return index.astype(np.int32)

    def examples(self, source: TrialSource, rows: np.ndarray, unseen: Unseen = "mean") -> Examples:
        trials = source.trials.iloc[rows]
        names = trials["label"].astype(str)
        label = pd.Index([str(name) for name in self.classes]).get_indexer(names)
        if (label < 0).any():
            raise MegjaxError(
                f"The run knows the classes {listing(self.classes)}, but not "
                f"{listing(names[label < 0].unique())}. Prepare the trials with the same events."
            )
        subject = self.subject_index(trials["subject"], unseen)
        return Examples(rows, subject, label.astype(np.int32), np.ones(len(rows), np.float32))

    def score(
        self, feed: Feed, mesh: Mesh, variables: Variables | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loss and the logits of each of a feed's trials."""
        variables = devices.replicate(self.variables, mesh) if variables is None else variables
        parts = [
            devices.to_host(score_batch(self.model, mesh, variables, batch))
            for batch in feed.in_order(self.batch_size)
        ]
        losses, logits = map(np.concatenate, zip(*parts, strict=True))
        return losses[: len(feed)], logits[: len(feed)]

    def check_units(self, source: TrialSource, rows: np.ndarray, subject: np.ndarray) -> None:
        """Refuse trials in other units than the training data, which would decode as noise."""
        some = np.linspace(0, len(rows) - 1, min(len(rows), 16)).astype(int)
        x = source.read(rows[some]).astype(np.float64)
        spread = x.std(axis=(0, 2)) * self.scaler.gain[subject[some]].mean(axis=0)
        types = np.array(self.layout.info.get_channel_types())
        for kind in np.unique(types[spread > 0]):
            factor = np.median(spread[(types == kind) & (spread > 0)])
            if not 1 / _PLAUSIBLE_FACTOR < factor < _PLAUSIBLE_FACTOR:
                raise MegjaxError(
                    f"These trials' {kind} channels are about {factor:.0e} times as large as the "
                    "training trials'. Give them in the units that the run was trained on."
                )

    @property
    def is_classifier(self) -> bool:
        return not getattr(self.model, "reconstructs", False)

    def require_classifier(self) -> None:
        if not self.is_classifier:
            raise MegjaxError(
                "This run is an autoencoder, and predicts no classes. Put its encoder in front "
                "of a classifier with the settings model.encoder and model.encoder_run."
            )
