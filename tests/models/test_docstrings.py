"""Every setting of a public model is explained where `help` shows it."""

import ast
import dataclasses
import inspect
import re

import flax.linen as nn
import pytest

from megjax import models

PUBLIC = [getattr(models, name) for name in models.__all__] + list(models.MODELS.values())
CLASSES = {
    one.__name__: one for one in PUBLIC if inspect.isclass(one) and issubclass(one, nn.Module)
}


def entry(model, field):
    """The type line of a field's entry, in the model's docstring or else its nearest base's."""
    for base in model.__mro__:
        if found := re.search(rf"^{field} : (.+)\n    \S", inspect.cleandoc(base.__doc__), re.M):
            return found[1]
    return None


@pytest.mark.parametrize("name", CLASSES)
def test_every_field_is_explained_with_its_default(name):
    model = CLASSES[name]
    assert not model.__doc__.startswith(f"{name}("), "It has only the docstring of a dataclass."
    for field in dataclasses.fields(model):
        if field.name in ("name", "parent"):
            continue
        line = entry(model, field.name)
        assert line, f"{name}.{field.name} has no entry under Attributes."
        if field.default is not dataclasses.MISSING:
            assert ast.literal_eval(line.rpartition(", default ")[2]) == field.default, field.name
