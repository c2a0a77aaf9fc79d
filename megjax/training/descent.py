"""Gradient descent in calls of about a second, so that signals and checkpoints need not wait."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.models.decoder import Variables
from megjax.models.subjects import is_built_in
from megjax.progress import progress_bar
from megjax.training.config import Config
from megjax.training.data import TrainingData
from megjax.training.examples import PADDING, Examples, in_rows
from megjax.training.feed import BatchShape, Resident, TrialOrder, stream_steps
from megjax.training.programs import (
    LoopState,
    Work,
    close_epoch,
    score_batch,
    set_score,
    train_steps,
    train_steps_together,
)
from megjax.training.step import StepConstants, UpdateRule
from megjax.training.stopping import EpochTracker, StoppingRule

Snapshot = tuple[dict[str, Any], dict[str, Any]]
"""Arrays by name, and notes that JSON can hold."""

_CALL_SECONDS = 1.0
_MOST_STEPS = 512
# Processes must agree on where a call ends, and so cannot size it by their own clocks.
_STEPS_ON_A_CLUSTER = 8


def most_steps(model: Any, mesh: Mesh) -> int:
    """The steps that one call may take."""
    # Inside a loop, XLA runs the gradient of an ordinary convolution 20 times slower on a CPU.
    return _MOST_STEPS if is_built_in(model) or devices.platform(mesh) != "cpu" else 1


class Descent:
    """One network in training."""

    def __init__(
        self,
        rule: UpdateRule,
        variables: Variables,
        config: Config,
        data: TrainingData,
        snapshot: Snapshot | None = None,
    ) -> None:
        self.rule, self.mesh, self._data, self._settings = rule, data.mesh, data, config.train
        n_trials, trial_shape = len(data.training), data.examples.scaler.shape
        shape = BatchShape.of(n_trials, config, rule.model, trial_shape, self.mesh)
        self._order = TrialOrder(data.training, shape, config)
        self._constants = StepConstants.of(config.train, n_trials, self._order.steps_per_epoch)
        self.n_steps = int(self._constants.n_steps)
        self._stopping = StoppingRule.of(config.train, bool(len(data.validation)))

        state = rule.start(variables, config.train.seed, config.train.learning_rate)
        loop = LoopState(state, EpochTracker(state.rate), dict(variables))
        self.history: list[dict[str, float]] = []
        if snapshot is not None:
            loop = self._restore(loop, *snapshot)
        self.step, self.tracker = int(loop.train.step), loop.tracker
        self.loop = devices.replicate(loop, self.mesh)

        self._most_steps = most_steps(rule.model, self.mesh)
        self._count = 1
        self._blocks = stream_steps(
            data.training, self._order, self.step, self.n_steps, self._most_steps, self.mesh
        )
        self._block: Any = None
        self._block_start = self._block_stop = self.step

    @property
    def is_done(self) -> bool:
        return self.step >= self.n_steps or bool(self.tracker.has_stopped(self._stopping))

    def next_work(self) -> Work:
        count, first, validation = min(self._count, self.n_steps - self.step), 0, None
        if self._data.placement.is_held:
            positions = self._order.positions(self.step, count)
            padding = [(0, self._most_steps - count)] + [(0, 0)] * 3
            steps = Resident(self._data.held, np.pad(positions, padding, constant_values=PADDING))
            validation = self._validation if self._most_steps > 1 else None
        else:
            if self.step == self._block_stop:
                self._block, size = next(self._blocks)
                self._block_start, self._block_stop = self.step, self.step + size
            steps, first = self._block, self.step - self._block_start
            count = min(count, self._block_stop - self.step)
        return Work(
            self._constants, self._stopping, steps, np.int32(first), np.int32(count), validation
        )

    @cached_property
    def _validation(self) -> Any:
        """The table has room for all trials, so that its shape is the same in every fold."""
        width, size = self._order.shape.width, self._data.placement.size
        positions = np.arange(len(self._data.training), len(self._data.examples))
        return devices.replicate(in_rows(positions, width, math.ceil(size / width)), self.mesh)

    def accept(self, loop: LoopState, rows: Any, started: float) -> None:
        """Take the result of a call that began at the time `started`, and size the next."""
        step = int(loop.train.step)
        per_step = (time.monotonic() - started) / max(1, step - self.step)
        wanted = min(_CALL_SECONDS, self._settings.checkpoint_seconds) / max(per_step, 1e-9)
        wanted = (
            _STEPS_ON_A_CLUSTER if self.mesh.is_multi_process else min(wanted, 16 * self._count)
        )
        self._count = int(np.clip(wanted, 1, self._most_steps))
        ends_epoch = step % self._order.steps_per_epoch == 0 or step == self.n_steps
        if rows is None and ends_epoch:
            scores = self._validate(loop.train.variables)
            loop, rows = close_epoch(
                self.rule, self.mesh, loop, self._constants, self._stopping, *scores
            )
        tracker, totals, rows = devices.to_host((loop.tracker, loop.train.totals, rows))
        for i in range(tracker.n_epochs - len(self.history)):
            self._record(rows[i])
        self.loop, self.step = loop, step
        self.tracker = tracker._replace(diverged=tracker.diverged | ~np.isfinite(totals).all())

    def _validate(self, variables: Variables) -> tuple[np.ndarray, Any]:
        examples, rule, of_set = self._data.validation, self.rule, np.float32(0)
        if not len(examples):
            return np.zeros(len(rule.objective.measures) + 1, np.float32), of_set
        size = self._order.shape.width
        measures, outputs = score(rule.model, rule.objective, variables, examples, size, self.mesh)
        if rule.set_score:
            of_set = np.float32(set_score(rule, outputs, examples.target, examples.weight > 0))
        return np.append(measures.sum(axis=0), np.float32(len(examples))), of_set

    def _record(self, row: np.ndarray) -> None:
        parts = ("train", "validation") if len(self._data.validation) else ("train",)
        names = [f"{part}_{name}" for part in parts for name in self.rule.objective.measures]
        if self.rule.set_score and "validation" in parts:
            names.append(f"validation_{self.rule.set_score}")
        scores = dict(zip(names, row.tolist(), strict=False))
        # By way of text, a float32 rate of 0.001 stays 0.001.
        rate = float(str(row[-1]))
        self.history.append({"epoch": len(self.history) + 1, **scores, "learning_rate": rate})

    def snapshot(self) -> Snapshot:
        leaves = jax.tree.leaves(devices.to_host((self.loop.train, self.loop.best)))
        arrays = {f"{i:05d}": leaf for i, leaf in enumerate(leaves)}
        return arrays, self.tracker.to_notes(self.history)

    def _restore(self, like: LoopState, arrays: dict[str, Any], notes: dict[str, Any]) -> LoopState:
        structure = jax.tree.structure((like.train, like.best))
        state, best = jax.tree.unflatten(structure, jax.tree.leaves(arrays))
        # In format 1 an autoencoder's totals had a place for accuracy too.
        totals = np.append(state.totals[: len(like.train.totals) - 1], state.totals[-1])
        self.history = list(notes["history"])
        tracker = EpochTracker.from_notes(notes, self._settings.monitor)
        return LoopState(state._replace(totals=totals), tracker, best)

    def close(self) -> None:
        self._blocks.close()


def score(
    model: Any,
    objective: Any,
    variables: Variables,
    examples: Examples,
    batch_size: int,
    mesh: Mesh,
) -> tuple[np.ndarray, np.ndarray]:
    """The measures and the outputs of each example, for variables that are on the devices."""
    parts = [
        devices.to_host(score_batch(model, objective, mesh, variables, batch))
        for batch in examples.in_order(batch_size, mesh)
    ]
    measures, outputs = map(np.concatenate, zip(*parts, strict=True))
    return measures[: len(examples)], outputs[: len(examples)]


def descend(
    descents: Sequence[Descent], vectorize: bool, n_threads: int, after_call: Callable[[], None]
) -> None:
    """Train all to their end. With `vectorize`, those that are alike take their steps together."""
    groups: dict[Any, list[Descent]] = {}
    for one in filter(lambda one: not one.is_done, descents):
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves((one.loop, one.next_work()))]
        groups.setdefault((one.rule, *shapes) if vectorize else id(one), []).append(one)
    total = sum(one.n_steps for one in descents)
    try:
        with progress_bar("Training", total) as advance, ThreadPoolExecutor(n_threads) as pool:
            shown = 0
            while active := [
                group for group in groups.values() if not all(d.is_done for d in group)
            ]:
                list((pool.map if min(n_threads, len(active)) > 1 else map)(_call, active))
                done = sum(one.n_steps if one.is_done else one.step for one in descents)
                advance(done - shown, _latest_score(active[0][0]))
                shown = done
                after_call()
    finally:
        for one in descents:
            one.close()


def _call(group: list[Descent]) -> None:
    active = [one for one in group if not one.is_done]
    works, first, started = [one.next_work() for one in active], active[0], time.monotonic()
    if len(group) == 1:
        results = [train_steps(first.rule, first.mesh, first.loop, works[0])]
    else:
        # Copies fill the places of finished descents, so that the program stays the same.
        lanes = [min(i, len(active) - 1) for i in range(len(group))]
        inputs = [active[i].loop for i in lanes], [works[i] for i in lanes]
        results = train_steps_together(first.rule, first.mesh, *inputs)
    for one, (loop, rows) in zip(active, results, strict=False):
        one.accept(loop, rows, started)


def _latest_score(descent: Descent) -> str:
    if not descent.history:
        return ""
    scores = descent.history[-1]
    name = next(n for n in ("validation_accuracy", "validation_loss", "train_loss") if n in scores)
    return f"training epoch {scores['epoch']}, {name.replace('_', ' ')} {scores[name]:.3f}"
