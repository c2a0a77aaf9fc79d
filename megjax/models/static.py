"""A user's model as the key of compiled programs, and as a record in a run."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import flax.linen as nn
from flax.core import FrozenDict

from megjax.errors import MegjaxError


def as_static(model: Any) -> Any:
    """The model in a form that `jit` can hash, and that equals only models that act alike."""
    if not isinstance(model, nn.Module):
        # A function's globals and closure may have changed since it was last compiled.
        return partial(model)
    frozen = _frozen(model, {})
    try:
        hash(frozen)
    except TypeError as error:
        raise MegjaxError(
            f"{type(model).__name__} has a field that cannot be hashed, such as an array. Make it "
            "a tuple, or a parameter."
        ) from error
    return frozen


def describe_fields(model: nn.Module) -> dict[str, str]:
    """Each field as text that is the same in every process."""
    texts = {name: _text(value) for name, value in _fields(model).items()}
    # Runs of format 1 were saved before a Decoder had this field.
    return {name: text for name, text in texts.items() if (name, text) != ("subject_layer", "0")}


def _fields(model: nn.Module) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(model) if field.init]
    return {name: getattr(model, name) for name in names if name not in ("name", "parent")}


def _frozen(value: Any, clones: dict[int, nn.Module]) -> Any:
    """`clones` keeps a submodule that is used twice one module, so that its weights stay tied."""
    if isinstance(value, nn.Module):
        if id(value) not in clones:
            clones[id(value)] = value.clone(**_frozen(_fields(value), clones))
        return clones[id(value)]
    if type(value) in (list, tuple):
        return tuple(_frozen(item, clones) for item in value)
    if isinstance(value, dict):
        return FrozenDict({name: _frozen(item, clones) for name, item in value.items()})
    return value


def _text(value: Any) -> str:
    if isinstance(value, nn.Module):
        return f"{type(value).__name__}{describe_fields(value)}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, Mapping):
        return _text(sorted(value.items(), key=lambda item: str(item[0])))
    if value is None or isinstance(value, str | int | float):
        return str(value)
    return str(getattr(value, "__name__", type(value).__name__))
