"""The models by name, and building one from a config's `model` table."""

import dataclasses
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any

import flax.linen as nn
import pydantic

from megjax.errors import MegjaxError, check_choice
from megjax.models.decoder import Decoder
from megjax.models.wavenet import WaveNet
from megjax.settings import Settings, explain

MODELS: dict[str, type[Decoder]] = {"wavenet": WaveNet}

# The data decides these fields, so a config cannot set them.
_FROM_DATA = ("n_classes", "n_subjects", "sfreq")


def resolve_fields(table: Mapping[str, Any]) -> dict[str, Any]:
    """Check a `model` table, and fill in its defaults."""
    fields = dict(table)
    if "name" not in fields:
        raise MegjaxError("The setting 'model.name' is missing.")
    name = fields.pop("name")
    check_choice("model", name, list(MODELS))
    schema = _schema(MODELS[name])
    try:
        return {"name": name, **dict(schema.model_validate(fields))}
    except pydantic.ValidationError as error:
        raise explain(error, schema, "model") from None


def build_model(table: Mapping[str, Any], **from_data: float) -> nn.Module:
    fields = resolve_fields(table)
    module = MODELS[fields.pop("name")]
    declared = {field.name for field in dataclasses.fields(module)}
    return module(**fields, **{name: from_data[name] for name in _FROM_DATA if name in declared})


@cache
def _schema(module: type[nn.Module]) -> type[Settings]:
    hints = typing.get_type_hints(module, include_extras=True)
    fields: dict[str, Any] = {
        field.name: (hints[field.name], field.default)
        for field in dataclasses.fields(module)
        if field.name not in ("name", "parent", *_FROM_DATA)
    }
    return pydantic.create_model(module.__name__, __base__=Settings, **fields)
