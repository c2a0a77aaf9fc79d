"""What a run decides between epochs: the best weights, the learning rate, and when to stop."""

import math
from dataclasses import dataclass, field

from megjax.training.config import TrainSettings


@dataclass
class Schedule:
    """Plain values only, so that a checkpoint holds them as JSON."""

    rate: float
    history: list[dict[str, float]] = field(default_factory=list)
    best_epoch: int = 0
    plateau_loss: float | None = None
    plateau_epochs: int = 0
    diverged: bool = False

    def record(self, scores: dict[str, float], settings: TrainSettings) -> bool:
        """Add an epoch's scores, and say whether its weights are the best so far."""
        if not all(map(math.isfinite, scores.values())):
            self.diverged = True
            return False
        self.history.append({"epoch": len(self.history) + 1, **scores, "learning_rate": self.rate})
        self._reduce_on_plateau(scores.get("validation_loss", scores["train_loss"]), settings)
        is_best = (
            not self.best_epoch
            or "validation_loss" not in scores
            or _merit(scores, settings) > _merit(self.history[self.best_epoch - 1], settings)
        )
        if is_best:
            self.best_epoch = len(self.history)
        return is_best

    def is_done(self, settings: TrainSettings) -> bool:
        is_stale = 0 < settings.patience <= len(self.history) - self.best_epoch
        return self.diverged or is_stale or len(self.history) >= settings.epochs

    def _reduce_on_plateau(self, loss: float, settings: TrainSettings) -> None:
        """The rule of PyTorch's ReduceLROnPlateau, with a relative threshold."""
        if settings.plateau_patience is None:
            return
        if self.plateau_loss is None or loss < self.plateau_loss * (1 - settings.plateau_threshold):
            self.plateau_loss, self.plateau_epochs = loss, 0
        elif self.plateau_epochs < settings.plateau_patience:
            self.plateau_epochs += 1
        else:
            self.rate, self.plateau_epochs = self.rate * settings.plateau_factor, 0


def _merit(scores: dict[str, float], settings: TrainSettings) -> tuple[float, float]:
    """Accuracy ties often on a small validation set, and then the loss decides."""
    accuracy = scores.get("validation_accuracy", 0.0) if settings.monitor == "accuracy" else 0.0
    return accuracy, -scores["validation_loss"]
