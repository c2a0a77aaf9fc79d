"""The training loop, for one run or for several in step."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.errors import MegjaxError
from megjax.progress import progress_bar
from megjax.runs.checkpoints import Snapshot
from megjax.runs.plan import Plan
from megjax.training.feed import Feed, Shuffled, fits_on_devices
from megjax.training.predictor import Predictor
from megjax.training.schedule import Schedule
from megjax.training.step import Recipe, State, train_step, train_steps

# Steps that the host may dispatch ahead of the devices. Each holds a batch in memory.
_RUN_AHEAD_BYTES = 64 * 2**20
_MAX_RUN_AHEAD = 8


class Fit:
    """One run in progress."""

    def __init__(self, plan: Plan, mesh: Mesh, snapshot: Snapshot | None = None) -> None:
        self.plan, self.mesh, self.settings = plan, mesh, plan.config.train
        self.recipe = Recipe.of(plan.start.model, self.settings, plan.frozen, plan.keeps_statistics)
        self.schedule = Schedule(self.settings.learning_rate)
        self._best = plan.start.variables
        state = self.recipe.start(self._best, self.settings.seed, self.settings.learning_rate)
        if snapshot is not None:
            state = self._restore(state, *snapshot)
        self.step = int(state.step)
        self.state = devices.replicate(state, mesh)

        examples = {"train": plan.training_examples()}
        if "validation" in plan.split:
            examples["validation"] = plan.start.examples(plan.source, plan.split["validation"])
        n_trials = sum(len(part.rows) for part in examples.values())
        resident = self.settings.data == "resident" or (
            self.settings.data == "auto" and fits_on_devices(n_trials, plan.start.scaler, mesh)
        )
        self._feeds = {
            name: Feed(plan.source, plan.start.scaler, part, mesh, resident)
            for name, part in examples.items()
        }
        n_training, shape = len(plan.split["train"]), plan.start.scaler.shape
        self.order = Shuffled.plan(n_training, self.settings, plan.start.model, shape, mesh)
        self.n_steps = self.settings.epochs * self.order.steps_per_epoch
        self.batches = self._feeds["train"].batches(self.order, self.step, self.n_steps)

    @property
    def is_done(self) -> bool:
        return self.schedule.is_done(self.settings)

    def advance(self, state: State) -> None:
        """Take the state after a step, and close the epoch if that step was its last."""
        self.state, self.step = state, self.step + 1
        if self.step % self.order.steps_per_epoch:
            return
        if self.schedule.record(self._epoch_scores(), self.settings):
            self._best = devices.to_host(state.variables)
        fresh = np.float32(self.schedule.rate), np.zeros(3, np.float32)
        rate, totals = devices.replicate(fresh, self.mesh)
        self.state = state._replace(rate=rate, totals=totals)

    def check_finite(self) -> bool:
        """Whether the loss has stayed finite. If not, the fit is done."""
        self.schedule.diverged |= not np.isfinite(np.array(self.state.totals)).all()
        return not self.schedule.diverged

    def result(self) -> Predictor:
        """The weights of the best epoch."""
        return replace(self.plan.start, variables=self._best)

    def divergence(self) -> MegjaxError:
        return MegjaxError(
            f"The loss became NaN or infinite in epoch {len(self.schedule.history) + 1}. Lower "
            "train.learning_rate, or set train.clip_norm or scale.clip."
        )

    def snapshot(self) -> Snapshot:
        leaves = jax.tree.leaves(devices.to_host((self.state, self._best)))
        return {f"{i:05d}": leaf for i, leaf in enumerate(leaves)}, asdict(self.schedule)

    def _restore(self, like: State, arrays: dict[str, Any], notes: dict[str, Any]) -> State:
        structure = jax.tree.structure((like, self._best))
        state, self._best = jax.tree.unflatten(structure, jax.tree.leaves(arrays))
        self.schedule = Schedule(**notes)
        return state

    def _epoch_scores(self) -> dict[str, float]:
        loss, hits, weight = np.array(self.state.totals).tolist()
        scores = {"train_loss": loss / weight, "train_accuracy": hits / weight}
        start = self.plan.start
        if "validation" in self._feeds:
            feed = self._feeds["validation"]
            losses, logits = start.score(feed, self.mesh, self.state.variables)
            scores["validation_loss"] = float(losses.mean(dtype=np.float64))
            if start.is_classifier:
                is_right = logits.argmax(axis=1) == feed.examples.label
                scores["validation_accuracy"] = float(is_right.mean())
        if not start.is_classifier:
            del scores["train_accuracy"]
        return scores


def run_fits(fits: Sequence[Fit], after_step: Callable[[], None] = lambda: None) -> None:
    """Train to the end. Several fits must share a recipe and shapes, and are vmapped."""
    first = fits[0]
    try:
        with progress_bar("Training", sum(fit.n_steps for fit in fits)) as advance:
            advance(sum(fit.step for fit in fits))
            while active := [fit for fit in fits if not fit.is_done]:
                batches = [next(fit.batches) for fit in active]
                run_ahead = np.clip(_RUN_AHEAD_BYTES // batches[0].x.nbytes, 1, _MAX_RUN_AHEAD)
                if active[0].step % run_ahead == 0:
                    active[0].state.step.block_until_ready()
                if len(fits) == 1:
                    states = [train_step(first.recipe, first.mesh, first.state, batches[0])]
                else:
                    # Copies fill the places of finished fits, so that the program stays the same.
                    lanes = [min(i, len(active) - 1) for i in range(len(fits))]
                    inputs = [active[i].state for i in lanes], [batches[i] for i in lanes]
                    states = train_steps(first.recipe, first.mesh, *inputs)
                for fit, state in zip(active, states, strict=False):
                    fit.advance(state)
                advance(len(active), _latest(active[0].schedule))
                after_step()
    finally:
        for fit in fits:
            fit.batches.close()


def _latest(schedule: Schedule) -> str:
    if not schedule.history:
        return ""
    scores = schedule.history[-1]
    name = next(n for n in ("validation_accuracy", "validation_loss", "train_loss") if n in scores)
    return f"epoch {scores['epoch']}, {name.replace('_', ' ')} {scores[name]:.3f}"
