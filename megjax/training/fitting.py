"""`fit`: the one way from a `RunSpec` to a predictor.

A model has one member or several. Each is solved in closed form or trained by gradient descent,
and validation trials weigh those that compete. A refit then does the same on all trials.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from megjax import devices
from megjax.errors import MegjaxError
from megjax.inputs.scaling import Scaler
from megjax.models.closed_form import Solution
from megjax.models.compiling import sharing_cores
from megjax.models.ensemble import Ensemble, members_of
from megjax.progress import notice
from megjax.training.data import Placement, TrainingData
from megjax.training.descent import Descent, Snapshot, descend
from megjax.training.predictor import FitLog, Predictor
from megjax.training.solving import solve_all
from megjax.training.spec import RunSpec
from megjax.training.starting import fresh_start, update_rule
from megjax.training.weighing import baseline, weigh_candidates

# With more input values than this, choosing among candidates takes many minutes on a laptop.
_VALUES_WORTH_A_NOTICE = 10**8

MEMORY_ADVICE = (
    "Lower train.batch_size and raise train.accumulate by the same factor, or set "
    'train.precision = "bfloat16". If the trials take the room, set train.data = "sharded" or '
    '"streamed".'
)


class Fit:
    """A run in progress, from which a checkpoint can be taken between any two calls."""

    def __init__(
        self,
        spec: RunSpec,
        start: Callable[[RunSpec, Scaler | None], Predictor] = fresh_start,
        scaler: Scaler | None = None,
    ) -> None:
        """`start` gives a fit its scaler and weights. A resumed run brings its first `scaler`."""
        _announce_long_choice(spec)
        self.spec, self.start = spec, start
        self.first_spec = spec.first_fit()
        self.first_start = start(self.first_spec, scaler)
        self.descents: dict[str, Descent] = {}
        self.saved: dict[str, Snapshot] = {}
        self.steps_done = 0

    def restore(self, arrays: dict[str, Any], notes: dict[str, Any]) -> None:
        if "descents" not in notes:  # Format 1 knew one descent only.
            self.saved = {"fit0-": (arrays, notes)}
        for name, own in notes.get("descents", {}).items():
            leaves = {k.removeprefix(name): v for k, v in arrays.items() if k.startswith(name)}
            self.saved[name] = leaves, own

    def snapshot(self) -> Snapshot | None:
        """The state of every descent so far. A closed form is solved again on resuming."""
        if any(descent.tracker.diverged for descent in self.descents.values()):
            return None
        parts = self.saved | {name: descent.snapshot() for name, descent in self.descents.items()}
        arrays = {
            f"{name}{key}": leaf for name, part in parts.items() for key, leaf in part[0].items()
        }
        return (
            (arrays, {"descents": {name: part[1] for name, part in parts.items()}})
            if parts
            else None
        )

    @property
    def step(self) -> int:
        """The steps of all descents together, which number the checkpoints."""
        return self.steps_done + sum(descent.step for descent in self.descents.values())


def fit(spec: RunSpec) -> Predictor:
    """Fit a model from fresh weights, in memory."""
    (predictor,) = fit_all([Fit(spec)], devices.make_mesh())
    if predictor.log.diverged:
        raise divergence(predictor.log)
    return predictor


def divergence(log: FitLog) -> MegjaxError:
    epoch = log.history[-1]["epoch"] + 1 if log.history else 1
    return MegjaxError(
        f"The loss became NaN or infinite in training epoch {epoch}. Lower train.learning_rate, "
        "or set train.clip_norm or scale.clip."
    )


@devices.explaining_memory(f"{MEMORY_ADVICE} --dry-run shows what a run needs.")
def fit_all(
    fits: Sequence[Fit], mesh: Mesh, between_calls: Callable[[], None] = lambda: None
) -> list[Predictor]:
    """Fit several runs, whose networks take their steps together where they are alike."""
    devices.announce_idle_accelerator()
    devices.make_room_for_programs()
    between_calls()  # A signal may have come while the scalers were fitted.
    specs = {fit: fit.first_spec for fit in fits}
    results = _fit_stage("fit", specs, mesh, between_calls)
    again = {
        fit: _refit_spec(refit, results[fit])
        for fit, spec in specs.items()
        if (refit := spec.for_refit()) and not results[fit].log.diverged
    }
    for fit, refitted in _fit_stage("refit", again, mesh, between_calls).items():
        first = results[fit]
        # The first fit's history is the one with validation scores.
        log = replace(first.log, diverged=refitted.log.diverged, is_usable=refitted.log.is_usable)
        choices = {row["name"]: {"choices": row["choices"]} for row in refitted.log.candidates}
        log = replace(
            log, candidates=[row | choices.get(row["name"], {}) for row in log.candidates]
        )
        earlier = first if "validation" in fit.spec.split else None
        results[fit] = replace(refitted, config=fit.spec.config, log=log, before_refit=earlier)
    return [results[fit] for fit in fits]


def _refit_spec(spec: RunSpec, first: Predictor) -> RunSpec:
    """A refit repeats what validation chose: the candidates, and the length of training."""
    config = spec.config
    if config.train.monitor != "none" and first.log.best_epoch:
        config = config.with_train(epochs=first.log.best_epoch, steps=None)
    return replace(spec, config=config, chosen=first.log.weights)


def _fit_stage(
    label: str, specs: dict[Fit, RunSpec], mesh: Mesh, between_calls: Callable[[], None]
) -> dict[Fit, Predictor]:
    stages = {fit: _Stage(fit, label, spec, mesh, between_calls) for fit, spec in specs.items()}
    descents = [descent for stage in stages.values() for descent in stage.descents.values()]
    # XLA spreads a small step badly over a CPU's cores, so there members train side by side.
    is_lone_cpu = mesh.size == 1 and devices.platform(mesh) == "cpu"
    n_threads = devices.n_cpu_workers() if is_lone_cpu else 1
    with sharing_cores(min(n_threads, len(descents))):
        descend(descents, len(stages) > 1, n_threads, between_calls)
    return {fit: stage.finish() for fit, stage in stages.items()}


class _Stage:
    """The first fit of a run, or its refit. Making one solves its closed forms."""

    def __init__(
        self, fit: Fit, label: str, spec: RunSpec, mesh: Mesh, between_calls: Callable[[], None]
    ) -> None:
        self.fit, self.spec = fit, spec
        self.start = fit.first_start if spec is fit.first_spec else fit.start(spec, None)
        model, self.data = self.start.model, _training_data(spec, self.start, mesh)
        is_ensemble = isinstance(model, Ensemble)
        self.names = model.names if is_ensemble else (spec.config.model["name"],)
        self.variables = (
            model.split(self.start.variables) if is_ensemble else [self.start.variables]
        )
        members = members_of(model)
        closed = [i for i, member in enumerate(members) if hasattr(member, "solve")]
        problems = [(members[i], self.variables[i]) for i in closed]
        self.solutions: dict[str, Solution] = {}
        for i, one in zip(
            closed, solve_all(problems, self.data, spec.objective, between_calls), strict=True
        ):
            self.variables[i], self.solutions[self.names[i]] = one.variables, one
        self.descents: dict[int, Descent] = {}
        for i, config in enumerate(spec.member_configs(model)):
            if i not in closed:
                rule, name = (
                    update_rule(spec, members[i], self.variables[i], config),
                    f"{label}{i}-",
                )
                descent = Descent(rule, self.variables[i], config, self.data, fit.saved.get(name))
                self.descents[i] = fit.descents[name] = descent

    def finish(self) -> Predictor:
        log, descents = self._log(), self.descents
        for i, descent in descents.items():
            self.variables[i] = devices.to_host(descent.loop.best)
        if self.spec.for_refit():
            self.fit.saved |= {name: one.snapshot() for name, one in self.fit.descents.items()}
        self.fit.steps_done, self.fit.descents = self.fit.step, {}
        rows = {name: {"name": name, "weight": 1.0} for name in self.names}
        if self.spec.must_choose and len(self.data.validation) and not log.diverged:
            rows = weigh_candidates(
                self.spec, self.data, self.start.model, self.variables, self.solutions
            )
        elif earlier := self.spec.chosen or self.start.log.weights:
            rows = {name: row | {"weight": earlier[name]} for name, row in rows.items()}
        choices = {name: solution.choices for name, solution in self.solutions.items()}
        candidates = [row | {"choices": choices.get(name, {})} for name, row in rows.items()]
        log = replace(log, candidates=candidates)
        if not isinstance(self.start.model, Ensemble):
            return replace(self.start, variables=self.variables[0], log=log)
        model, weights = self.start.model.only(log.weights), log.weights
        kept = [own for own, name in zip(self.variables, self.names, strict=True) if weights[name]]
        shares = [weights[name] / model.names.count(name) for name in model.names]
        # Each member's logits hold the classes' prior, and the sum must hold it once.
        offset = (1 - sum(shares)) * baseline(self.spec, self.data)
        return replace(self.start, model=model, variables=model.join(kept, shares, offset), log=log)

    def _log(self) -> FitLog:
        history = []
        for i, descent in self.descents.items():
            copy = f" {self.names[: i + 1].count(self.names[i])}" * (
                self.names.count(self.names[i]) > 1
            )
            member = {"member": self.names[i] + copy} if len(self.names) > 1 else {}
            history += [member | row for row in descent.history]
        trackers = [descent.tracker for descent in self.descents.values()]
        best_epoch = math.ceil(np.mean([tracker.best_epoch for tracker in trackers] or [0]))
        diverged = any(tracker.diverged for tracker in trackers)
        is_usable, feeding = all(one.n_epochs for one in trackers), self.data.placement.feeding
        return FitLog(history, best_epoch, diverged, is_usable=is_usable, feeding=feeding)


def _training_data(spec: RunSpec, start: Predictor, mesh: Mesh) -> TrainingData:
    training, train = spec.split["train"], spec.config.train
    rows = np.concatenate([training, spec.split.get("validation", training[:0])])
    examples = start.examples(spec.source, rows)
    targets = examples.target[: len(training)]
    examples.weight[: len(training)] = spec.objective.trial_weights(targets, train.class_weights)
    placement = Placement.of(spec, mesh)
    if train.data == "auto" and not placement.is_held:
        notice(
            "The trials do not fit in memory beside the model, so they are streamed from the "
            "store, which can be slower. Fewer samples (scale.decimate), more devices or "
            'train.precision = "bfloat16" may make them fit.'
        )
    return TrainingData(examples, len(training), placement, mesh)


def _announce_long_choice(spec: RunSpec) -> None:
    n_trials = len(spec.split["train"])
    if spec.must_choose and n_trials * math.prod(spec.trial_shape) > _VALUES_WORTH_A_NOTICE:
        notice(
            f"Trying {len(spec.config.model['candidates'])} models on {n_trials:,} trials of "
            f"{' x '.join(map(str, spec.trial_shape))}, which can take ten minutes or more on a "
            "CPU. Fewer samples (scale.decimate), or a single model's config, would be faster."
        )
