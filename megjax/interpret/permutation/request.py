"""What an importance map is asked for: its settings, and the trials to measure it on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import mne
import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from megjax.errors import check_choice
from megjax.inputs.scaling import Scaler
from megjax.settings import Settings
from megjax.stats.scores import scores_of
from megjax.training.objectives import Classification, Prediction

SCORES_OF_EACH_TRIAL = ("log_loss", "accuracy", "balanced_accuracy")


class ImportanceSettings(Settings):
    """The options that `megjax.importance` and `permutation_importance` share and explain."""

    score: Any = None
    shuffle: Literal["trials", "within"] = "trials"
    inverse: bool = False
    n_permutations: PositiveInt = 10
    seed: Annotated[int, Field(ge=0)] = 0
    precision: Literal["float32", "bfloat16"] = "float32"
    memory: PositiveFloat = 2.0
    fast: bool = True

    def for_task(self, has_classes: bool) -> Self:
        """The settings with a score that suits classes or continuous targets."""
        task = "classification" if has_classes else "regression"
        names = ["log_loss"] * has_classes + [score.name for score in scores_of(task)]
        score = names[0] if self.score is None else self.score
        check_choice(f"score for {task}", score, names)
        return self.model_copy(update={"score": score})


@dataclass(frozen=True)
class LabelledTrials:
    """The trials that a map is measured on. Each array has one entry for each trial."""

    read: Callable[[np.ndarray], np.ndarray]  # From positions to trials, before scaling.
    shape: tuple[int, int]
    info: mne.Info
    objective: Prediction
    target: np.ndarray
    subjects: list[str]
    group: np.ndarray  # The index into `subjects`, whether or not the model knows the subject.
    subject: np.ndarray  # The index that the model is given.
    scaler_row: np.ndarray
    scaler: Scaler | None = None

    def __len__(self) -> int:
        return len(self.target)

    @property
    def scaled_shape(self) -> tuple[int, int]:
        """The channels and times that are shuffled."""
        return self.shape if self.scaler is None else (self.shape[0], self.scaler.shape[1])

    @property
    def has_classes(self) -> bool:
        return isinstance(self.objective, Classification)

    @property
    def label(self) -> np.ndarray:
        """Each trial's class index. With continuous targets all trials count as one class."""
        return self.target if self.has_classes else np.zeros(len(self), np.int32)

    def counts(self) -> Any:
        """The number of trials, as (subjects, classes)."""
        counts = np.zeros((len(self.subjects), len(self.objective.names)))
        np.add.at(counts, (self.group, self.label), 1)
        return counts
