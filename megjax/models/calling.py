"""One way to call any model: ours, a user's Flax module, or a plain function."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.core.partial_eval import lazy_init
from jaxtyping import Array, Bool

from megjax.models.decoder import Decoder, Subjects, Trials, Variables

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
    """Fresh variables for trials of (channels, times). The model is traced, and never run."""
    return dict(lazy_init(lambda *inputs: _init(model, key, *inputs)[1])(*_one_trial(shape)))


def abstract_init(model: nn.Module, shape: tuple[int, ...]) -> tuple[Any, dict[str, Any]]:
    """The shapes of the output for one trial, and of the variables."""
    return jax.eval_shape(partial(_init, model), jax.random.key(0), *_one_trial(shape))


def output_shape(model: nn.Module, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(abstract_init(model, shape)[0].shape[1:])


def uses_subject(model: nn.Module) -> bool:
    if isinstance(model, Decoder):
        return model.embedding > 0
    return "subject" in _keywords(model, None, train=False)


def infer(model: Model, variables: Variables | None, x: Trials, subject: Subjects) -> Array:
    """The output in evaluation mode."""
    keywords = _keywords(model, subject, train=False)
    if isinstance(model, nn.Module):
        return model.apply(variables, x, **keywords)  # type: ignore[arg-type,return-value]
    return model(x, **keywords) if variables is None else model(variables, x, **keywords)


def infer_in_training(
    model: nn.Module,
    variables: Variables,
    x: Trials,
    subject: Subjects,
    key: Array,
    is_real: Bool[Array, " trials"],
    n_earlier: Array,
) -> tuple[Array, dict[str, Any]]:
    """The output in training mode, and the new batch statistics, which ignore padding.

    Over the first batches the running statistics are a plain mean. Otherwise they would start
    from 0 and 1, and a small data set would validate at chance for many epochs.
    """

    def adapt_batch_norm(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        if isinstance(context.module, nn.BatchNorm) and context.method_name == "__call__":
            # A model may have merged other axes into the first, which then holds whole trials.
            rows = jnp.repeat(is_real, len(args[0]) // len(is_real))
            mask = jnp.expand_dims(rows, range(1, args[0].ndim))
            own = kwargs.get("mask")
            kwargs = {**kwargs, "mask": mask if own is None else mask & own}
            momentum = jnp.minimum(context.module.momentum, n_earlier / (n_earlier + 1))
            object.__setattr__(context.module, "momentum", momentum)
        return call(*args, **kwargs)

    with nn.intercept_methods(adapt_batch_norm):
        keywords = _keywords(model, subject, train=True)
        output, updates = model.apply(
            variables, x, **keywords, rngs={"dropout": key}, mutable=["batch_stats"]
        )
    return output, dict(updates)


def cast(tree: Any, dtype: Any) -> Any:
    """The tree with its floating-point leaves in another precision."""
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )
