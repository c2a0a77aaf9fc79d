"""One way to call any model: ours, a user's Flax module, or a plain function."""

import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Bool

from megjax.models.decoder import Subjects, Trials, Variables

Model = nn.Module | Callable[..., Array]


def _keywords(model: Model, subject: Any, train: bool) -> dict[str, Any]:
    """The optional arguments that this model declares."""
    offered = {"subject": subject, "train": train, "training": train, "deterministic": not train}
    function = type(model).__call__ if isinstance(model, nn.Module) else model
    return {
        name: offered[name] for name in inspect.signature(function).parameters if name in offered
    }


def _init(model: nn.Module, key: Array, x: Any, subject: Any) -> tuple[Any, dict[str, Any]]:
    output, variables = model.init_with_output(key, x, **_keywords(model, subject, train=False))
    return output, dict(variables)


def _one_trial(shape: tuple[int, ...]) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
    return jax.ShapeDtypeStruct((1, *shape), jnp.float32), jax.ShapeDtypeStruct((1,), jnp.int32)


def initialize(model: nn.Module, key: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    """Fresh variables for trials of (channels, times).

    Running the model would compile each of its operations apart, which takes seconds. So only what
    does not depend on the trial is computed, unless a variable does.
    """
    variables: dict[str, Any] = {}

    def trace(x: Trials, subject: Subjects) -> None:
        with jax.ensure_compile_time_eval():
            variables.update(_init(model, key, x, subject)[1])

    jax.eval_shape(trace, *_one_trial(shape))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(variables)):
        return _init(model, key, *(jnp.zeros(one.shape, one.dtype) for one in _one_trial(shape)))[1]
    return variables


@lru_cache(maxsize=64)
def abstract_init(model: nn.Module, shape: tuple[int, ...]) -> tuple[Any, dict[str, Any]]:
    """The shapes of the output for one trial, and of the variables."""
    return jax.eval_shape(partial(_init, model), jax.random.key(0), *_one_trial(shape))


def output_shape(model: nn.Module, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(abstract_init(model, shape)[0].shape[1:])


def call(module: nn.Module, x: Trials, subject: Subjects | None, train: bool) -> Array:
    """Call a submodule with the arguments that it declares."""
    return module(x, **_keywords(module, subject, train))


def infer(model: Model, variables: Variables | None, x: Trials, subject: Subjects) -> Array:
    """The output in evaluation mode."""
    keywords = _keywords(model, subject, train=False)
    if isinstance(model, nn.Module):
        return model.apply(variables, x, **keywords)  # type: ignore[arg-type,return-value]
    return model(x, **keywords) if variables is None else model(variables, x, **keywords)


def trained_statistics(variables: Variables) -> frozenset[tuple[str, ...]]:
    """The paths of the batch-norm layers whose running means have left their initial zeros."""
    statistics = flatten_dict(variables.get("batch_stats", {}))
    return frozenset(
        path[:-1] for path, values in statistics.items() if path[-1] == "mean" and np.any(values)
    )


def infer_in_training(
    model: nn.Module,
    variables: Variables,
    x: Trials,
    subject: Subjects,
    key: Array,
    is_real: Bool[Array, " trials"],
    n_earlier: Array,
    trained: frozenset[tuple[str, ...]],
) -> tuple[Array, dict[str, Any]]:
    """The output in training mode, and the new batch statistics, which ignore padding.

    Over the first batches, the running statistics of a layer that is not in `trained` are a plain
    mean. Otherwise they would start from 0 and 1, and a small data set would validate at chance
    for many training epochs. `n_earlier` counts the batches before this one.
    """
    speed_ups = {}

    def mask_padding(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        layer = context.module
        if isinstance(layer, nn.BatchNorm) and context.method_name == "__call__":
            # A model may have merged other axes into the first, which then holds whole trials.
            rows = jnp.repeat(is_real, len(args[0]) // len(is_real))
            mask = jnp.expand_dims(rows, range(1, args[0].ndim))
            own = kwargs.get("mask")
            kwargs = {**kwargs, "mask": mask if own is None else mask & own}
            if layer.path not in trained and layer.momentum < 1:
                speed_ups[layer.path] = 1 / ((n_earlier + 1) * (1 - layer.momentum))
        return call(*args, **kwargs)

    with nn.intercept_methods(mask_padding):
        keywords = _keywords(model, subject, train=True)
        output, updates = model.apply(
            variables, x, **keywords, rngs={"dropout": key}, mutable=["batch_stats"]
        )
    before, after = flatten_dict(variables), flatten_dict(updates)
    for path, moved in after.items():
        if (factor := speed_ups.get(path[1:-1])) is not None:
            after[path] = jnp.where(
                factor > 1, before[path] + factor * (moved - before[path]), moved
            )
    return output, unflatten_dict(after)


def cast(tree: Any, dtype: Any) -> Any:
    """The tree with its floating-point leaves in another precision."""
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )
