"""Training steps and forward passes."""

import copy
from typing import Any

import jax
import numpy as np
import torch
from torch.nn import functional as F

from bench.pairs import Pair
from bench.timing import Contender, race
from megjax import devices
from megjax.models.calling import cast, infer
from megjax.models.compiling import Compiled
from megjax.training.config import TrainSettings
from megjax.training.feed import PADDING, Shuffled
from megjax.training.step import Batch, Recipe, train_step

# ASRCNet's paper trains with SGD and momentum, and the others with Adam.
_WITH_SGD = ("asrcnet", "cnn2d")
_RATE = 1e-5


def our_step(pair: Pair, precision: str = "float32") -> Contender:
    """The compiled step of `megjax.train`, on a batch laid out as it would lay it out."""
    optimizer = "sgd" if pair.name in _WITH_SGD else "adam"
    settings = TrainSettings.parse(
        {"batch_size": len(pair.x), "optimizer": optimizer, "precision": precision}
    )
    mesh, recipe = devices.make_mesh(), Recipe.of(pair.model, settings)
    state = devices.replicate(recipe.start(pair.variables, 0, _RATE), mesh)
    positions = Shuffled.plan(len(pair.x), settings, pair.model, pair.x.shape[1:], mesh)(0)
    columns: list[Any] = [column[positions] for column in (pair.x, pair.subject, pair.y)]
    columns.append((positions != PADDING).astype(np.float32))
    batch = devices.from_shares(Batch(*columns), mesh, axis=1)

    def step() -> Any:
        nonlocal state
        state = train_step(recipe, mesh, state, batch)
        return state.step

    return Contender(step)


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
