"""What is decided on the device after each training epoch: the best weights, and when to stop."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from megjax.training.config import TrainSettings


class StoppingRule(NamedTuple):
    """The settings as arrays, so that changing them compiles nothing."""

    chooses_epoch: Any
    follows_score: Any
    patience: Any
    plateau_patience: Any
    plateau_factor: Any
    plateau_threshold: Any

    @classmethod
    def of(cls, settings: TrainSettings, has_validation: bool) -> Self:
        never = np.iinfo(np.int32).max
        plateau = never if settings.plateau_patience is None else settings.plateau_patience
        return cls(
            np.bool_(has_validation and settings.monitor != "none"),
            np.bool_(settings.monitor not in ("loss", "none")),
            np.int32(min(settings.patience or never, never)),
            np.int32(min(plateau, never)),
            np.float32(settings.plateau_factor),
            np.float32(settings.plateau_threshold),
        )


class EpochTracker(NamedTuple):
    """What those decisions need to remember of the training epochs so far."""

    rate: Any
    n_epochs: Any = np.int32(0)
    best_epoch: Any = np.int32(0)
    best_score: Any = np.float32(0)
    best_loss: Any = np.float32(np.inf)
    plateau_loss: Any = np.float32(np.inf)
    plateau_epochs: Any = np.int32(0)
    diverged: Any = np.False_

    def after_epoch(self, rule: StoppingRule, loss: Array, score: Array) -> Self:
        """Take in an epoch's validation loss and score, or its training loss if it has no other."""
        n_epochs, score = self.n_epochs + 1, jnp.where(rule.follows_score, score, 0)
        # Accuracy ties often on a small validation set, and then the loss decides.
        is_better = (score > self.best_score) | (score == self.best_score) & (loss < self.best_loss)
        is_best = is_better | ~rule.chooses_epoch | (n_epochs == 1)
        # This is the rule of PyTorch's ReduceLROnPlateau, with a relative threshold.
        has_fallen = loss < self.plateau_loss * (1 - rule.plateau_threshold)
        must_slow = ~has_fallen & (self.plateau_epochs >= rule.plateau_patience)
        return self._replace(
            rate=jnp.where(must_slow, self.rate * rule.plateau_factor, self.rate),
            n_epochs=n_epochs,
            best_epoch=jnp.where(is_best, n_epochs, self.best_epoch),
            best_score=jnp.where(is_best, score, self.best_score),
            best_loss=jnp.where(is_best, loss, self.best_loss),
            plateau_loss=jnp.where(has_fallen, loss, self.plateau_loss),
            plateau_epochs=jnp.where(has_fallen | must_slow, 0, self.plateau_epochs + 1),
        )

    def has_stopped(self, rule: StoppingRule) -> Any:
        return self.diverged | (self.n_epochs - self.best_epoch >= rule.patience)

    def to_notes(self, history: list[dict[str, float]]) -> dict[str, Any]:
        """The tracker and the history as plain values, which a checkpoint holds as JSON."""
        return {
            "rate": float(self.rate),
            "history": list(history),
            "best_epoch": int(self.best_epoch),
            "plateau_loss": float(self.plateau_loss) if np.isfinite(self.plateau_loss) else None,
            "plateau_epochs": int(self.plateau_epochs),
            "diverged": bool(self.diverged),
        }

    @classmethod
    def from_notes(cls, notes: Mapping[str, Any], monitor: str) -> Self:
        best = notes["history"][notes["best_epoch"] - 1] if notes["history"] else {}
        return cls(
            np.float32(notes["rate"]),
            np.int32(len(notes["history"])),
            np.int32(notes["best_epoch"]),
            np.float32(0 if monitor == "loss" else best.get(f"validation_{monitor}", 0)),
            np.float32(best.get("validation_loss", np.inf)),
            np.float32(np.inf if notes["plateau_loss"] is None else notes["plateau_loss"]),
            np.int32(notes["plateau_epochs"]),
            np.bool_(notes["diverged"]),
        )
