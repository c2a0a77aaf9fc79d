"""Training steps and forward passes."""

import copy
from typing import Any

import jax
import numpy as np
import torch
from torch.nn import functional as F

from bench.pairs import Pair
from bench.timing import Contender, race, timed
from megjax import devices
from megjax.devices.holding import Held, Holding
from megjax.models.calling import cast, infer
from megjax.models.compiling import Compiled
from megjax.training.config import Config
from megjax.training.data import choose_form
from megjax.training.examples import PADDING, Batch, in_rows
from megjax.training.feed import BatchShape, Resident
from megjax.training.programs import LoopState, Work, train_steps
from megjax.training.step import StepConstants, UpdateRule
from megjax.training.stopping import EpochTracker, StoppingRule

# ASRCNet's paper trains with SGD and momentum, and the others with Adam.
_WITH_SGD = ("asrcnet", "cnn2d")
_RATE = 1e-5
# `megjax.train` makes its calls longer still.
_CALL_SECONDS, _MOST_STEPS = 0.3, 64


def our_step(pair: Pair, precision: str = "float32") -> Contender:
    """The compiled call of `megjax.train`, which gathers each batch and takes several steps."""
    optimizer, n_trials = "sgd" if pair.name in _WITH_SGD else "adam", len(pair.x)
    train = {"batch_size": n_trials, "optimizer": optimizer, "precision": precision}
    config, mesh = Config.parse({"train": train}), devices.make_mesh()
    rule = UpdateRule.of(pair.model, pair.variables, config)
    state = rule.start(pair.variables, 0, _RATE)
    loop = devices.replicate(LoopState(state, EpochTracker(state.rate), {}), mesh)
    shape = BatchShape.of(n_trials, config, pair.model, pair.x.shape[1:], mesh)
    slices = in_rows(np.arange(n_trials), shape.slice_size)
    slices = np.pad(slices, [(0, 0), (0, shape.width - shape.slice_size)], constant_values=PADDING)
    holding = Holding(pair.x.shape[1:], precision, choose_form([pair.model], mesh))
    held = Held(holding.pack(jax.device_put(pair.x))[None], holding)
    trials = Batch(held, pair.subject, pair.y, np.ones(n_trials, np.float32))
    steps = Resident(trials, np.tile(slices[:, None], (_MOST_STEPS, 1, 1, 1)))
    sizes, stopping = (
        StepConstants.of(config.train, n_trials, 1),
        StoppingRule.of(config.train, False),
    )
    work = devices.replicate(Work(sizes, stopping, steps, np.int32(0), np.int32(1), None), mesh)

    def run(count: int) -> Any:
        nonlocal loop
        loop, _ = train_steps(rule, mesh, loop, work._replace(count=np.int32(count)))
        return loop.train.step.block_until_ready()

    first_call = timed(lambda: run(1))[1]
    count = int(np.clip(_CALL_SECONDS / timed(lambda: run(1))[1], 1, _MOST_STEPS))
    return Contender(lambda: run(count), 1 / count, first_call)


def twin_step(pair: Pair, twin: Any, compiled: bool = False) -> Contender:
    twin = copy.deepcopy(twin).train()
    if pair.name in _WITH_SGD:
        optimizer = torch.optim.SGD(twin.parameters(), _RATE, momentum=0.9)
    else:
        optimizer = torch.optim.Adam(twin.parameters(), _RATE)
    forward = torch.compile(twin) if compiled else twin
    inputs, labels = pair.inputs(), pair.labels()

    def step() -> None:
        optimizer.zero_grad()
        output = forward(*inputs)
        loss = (
            F.cross_entropy(output, labels) if output.ndim == 2 else F.mse_loss(output, inputs[0])
        )
        loss.backward()
        optimizer.step()
        if hasattr(twin, "constrain"):
            twin.constrain()

    return Contender(step)


def training_step(name: str, batch: int | None = None, with_compile: bool = True) -> dict[str, Any]:
    pair = Pair.make(name, batch)
    error = pair.check()
    contenders = {"megjax": our_step(pair), "PyTorch": twin_step(pair, pair.twin)}
    if name == "wavenet":
        contenders["megjax, bfloat16"] = our_step(pair, "bfloat16")
        contenders["PyTorch, stride 2"] = twin_step(pair, pair.strided_twin())
    if (peer := pair.braindecode()) is not None:
        contenders["braindecode"] = twin_step(pair, peer)
    if with_compile:
        contenders["torch.compile"] = twin_step(pair, pair.twin, compiled=True)
    return {"size": pair.size(), "error": error, "contenders": race(contenders)}


def forward_pass(batch: int, with_compile: bool = True) -> dict[str, Any]:
    pair = Pair.make("wavenet", batch)
    error, inputs = pair.check(), pair.inputs()
    x, subject = jax.device_put((pair.x, pair.subject))

    def ours(dtype: str) -> Contender:
        forward = Compiled(
            lambda variables, x: infer(pair.model, cast(variables, dtype), x.astype(dtype), subject)
        )
        return Contender(lambda: forward(pair.variables, x))

    def theirs(twin: Any) -> Contender:
        return Contender(torch.inference_mode()(lambda: twin(*inputs)))

    contenders = {
        "megjax": ours("float32"),
        "PyTorch": theirs(pair.twin),
        "megjax, bfloat16": ours("bfloat16"),
        "PyTorch, stride 2": theirs(pair.strided_twin()),
    }
    if with_compile:
        contenders["torch.compile"] = theirs(torch.compile(pair.twin))
    return {"size": pair.size(), "error": error, "contenders": race(contenders)}
