"""megjax's programs, compiled from shapes alone for the chips of a mesh."""

from functools import partial
from typing import Any

import jax
import mne
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from megjax import devices
from megjax.interpret.kernels import choose_kernels
from megjax.interpret.permutation.engine import compile_within_budget
from megjax.interpret.permutation.parts import Parts
from megjax.interpret.permutation.request import ImportanceSettings, LabelledTrials
from megjax.interpret.permutation.scoring import Scorer
from megjax.store.layout import Layout
from megjax.store.views import View
from megjax.training.config import load_config
from megjax.training.memory import Member, members
from megjax.training.solving import solving_batch_size, take_whole
from megjax.training.spec import RunSpec, specify
from megjax.training.step import take_step

_N_SUBJECTS = 15
_PUBLISHED = {
    "model": {"name": "wavenet", "embedding": 10},
    "train": {"batch_size": 590, "learning_rate": 1e-4},
}
PUBLISHED_TRIALS = 53_100


def spec_of(
    config: Any, n_trials: int, shape: tuple[int, int], n_classes: int = 4, **train: Any
) -> RunSpec:
    """A run on trials that exist only as a table."""
    rows = np.arange(n_trials)
    table = {"subject": (rows % _N_SUBJECTS).astype(str), "label": rows // _N_SUBJECTS % n_classes}
    layout = Layout.unprocessed(mne.create_info(shape[0], 250.0, "mag"), -0.1, shape[1])
    source = View(layout, pd.DataFrame(table).assign(session="1"), partial(_noise, shape))
    overrides = {f"train.{name}": value for name, value in train.items()}
    split = dict(zip(("train", "validation"), np.split(rows, [n_trials * 4 // 5]), strict=True))
    return specify(source, load_config(config, overrides), split)


def _noise(shape: tuple[int, int], rows: np.ndarray) -> np.ndarray:
    """For the checks that look at a few trials before training."""
    return np.random.default_rng(0).standard_normal((len(rows), *shape), np.float32)


def published(mesh: Mesh, n_trials: int = PUBLISHED_TRIALS, **train: Any) -> Member:
    """The group WaveNet on Cichy's data: 15 subjects, 118 classes and trials of 306 x 256."""
    return members(spec_of(_PUBLISHED, n_trials, (306, 256), 118, **train), mesh)[0]


def one_step(member: Member) -> jax.stages.Compiled:
    """A step with its feeding, and without the loops and the validation around it."""
    (rule, loop, work), mesh = member.arguments(), member.mesh
    step = jax.jit(
        take_step, static_argnums=(0, 1), donate_argnums=2, out_shardings=devices.replicated(mesh)
    )
    return step.lower(rule, mesh, loop.train, work.constants, work.steps, work.first).compile()


def feeding(member: Member) -> jax.stages.Compiled:
    """Taking one step's batch from the trials on the chips."""
    work = member.arguments()[2]
    batch = jax.jit(lambda steps, number: steps.batch((number, 0, 0), member.mesh))
    return batch.lower(work.steps, work.first).compile()


def solver_feeding(member: Member) -> jax.stages.Compiled:
    """Taking the batch of which a closed form computes its features."""
    mesh, placement = member.mesh, member.placement
    size = solving_batch_size(member.spec.trial_shape)
    positions = jax.ShapeDtypeStruct((size,), np.int32, sharding=devices.replicated(mesh))
    held = placement.holding.outline(placement.size, mesh)
    return take_whole.lower(mesh, held, positions).compile()


def importance(member: Member, path: str, n_trials: int) -> tuple[jax.stages.Compiled, int]:
    """One call of a map, and the number of pairs of a trial and a permutation that it scores."""
    model, spec, variables = member.model, member.spec, member.variables
    (n_channels, n_times), rows = spec.trial_shape, np.arange(n_trials)
    windows = tuple((start, start + 26) for start in range(n_times - 25))
    triplets = tuple(map(tuple, np.arange(n_channels).reshape(-1, 3).tolist()))
    bands = tuple((start, start + 5) for start in range(n_times // 2 - 3))
    parts = {
        "sensors": Parts(triplets),
        "frequency": Parts(None, bands, "frequency"),
        "sensors x time": Parts(triplets, windows[::13]),
        "kernels": Parts(None, windows[::25]),
    }.get(path, Parts(None, windows))
    kernels = (
        choose_kernels(model, variables, spec.trial_shape, 5, 0) if path == "kernels" else None
    )
    score = None if kernels else "log_loss"
    settings = ImportanceSettings(score=score, fast=path != "recomputing")
    objective, subject = spec.objective.require_predictions(), rows % _N_SUBJECTS
    trials = LabelledTrials(
        read=spec.source.read,
        shape=spec.trial_shape,
        info=spec.source.layout.info,
        objective=objective,
        target=rows % len(objective.names),
        subjects=spec.subjects,
        group=subject,
        subject=subject,
        scaler_row=subject,
    )
    shuffle: Any = "subjects" if path == "embedding" else "trials"
    scorer = Scorer(model, type(objective), parts, shuffle, settings, kernels)
    program, sizes = compile_within_budget(scorer, (variables, None), trials, member.mesh)
    return program, sizes.trials * sizes.permutations
