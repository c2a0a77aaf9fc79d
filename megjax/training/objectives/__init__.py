"""What a model is trained to predict.

An objective owns the encoding of the targets, the loss, the metrics and the chance level.
Training, importance, studies and the report ask it, and know none of those themselves.
"""

from typing import Any

from megjax.training.config import TrainSettings
from megjax.training.objectives.base import Objective, Prediction
from megjax.training.objectives.classification import Classification
from megjax.training.objectives.reconstruction import Reconstruction
from megjax.training.objectives.regression import Regression

__all__ = ["Classification", "Objective", "Prediction", "Regression", "objective_type"]


def objective_type(model: Any, settings: TrainSettings) -> type[Objective]:
    if getattr(model, "reconstructs", False):
        return Reconstruction
    return Regression if settings.task == "regression" else Classification
