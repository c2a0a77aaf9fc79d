"""Several models as one."""

from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from megjax.models.calling import call
from megjax.models.decoder import Logits, Subjects, Trials, Variables
from megjax.models.factors import Sum


class Ensemble(nn.Module):
    """A weighted sum of its members' logits, plus an offset. Each member is fitted on its own.

    Attributes
    ----------
    members : tuple of flax.linen.Module
        The models. Member i keeps its variables under the name ``members_i``.
    names : tuple of str
        The candidate that each member is. Copies that differ in their seed share a name.
    """

    members: tuple[nn.Module, ...]
    names: tuple[str, ...]

    @nn.compact
    def __call__(self, x: Trials, subject: Subjects | None = None, train: bool = False) -> Logits:
        outputs = jnp.stack([call(member, x, subject, train) for member in self.members])
        weights = self.variable("constants", "weights", jnp.ones, len(outputs)).value
        offset = self.variable("constants", "offset", jnp.zeros, outputs.shape[2]).value
        return (weights[:, None, None] * outputs).sum(axis=0) + offset[None]

    @nn.nowrap
    def split(self, variables: Variables) -> list[dict[str, Any]]:
        """Each member's own variables."""
        keys = [f"members_{i}" for i in range(len(self.members))]
        return [
            {kind: tree[key] for kind, tree in variables.items() if key in tree} for key in keys
        ]

    @nn.nowrap
    def factorize(self, variables: Variables) -> Sum:
        constants = variables["constants"]
        members = zip(constants["weights"], self.members, self.split(variables), strict=True)
        return Sum(list(members), constants["offset"])

    @nn.nowrap
    def join(self, parts: Sequence[Variables], weights: Any, offset: Any) -> dict[str, Any]:
        """The ensemble's variables, from each member's and its weight."""
        variables: dict[str, Any] = {
            "constants": {"weights": np.float32(weights), "offset": np.float32(offset)}
        }
        for i, part in enumerate(parts):
            for kind, tree in part.items():
                variables.setdefault(kind, {})[f"members_{i}"] = tree
        return variables

    @nn.nowrap
    def only(self, weights: Mapping[str, float]) -> "Ensemble":
        """The ensemble without the candidates whose weight is 0."""
        kept = [pair for pair in zip(self.members, self.names, strict=True) if weights.get(pair[1])]
        return Ensemble(*zip(*kept, strict=True))


def members_of(model: nn.Module) -> tuple[nn.Module, ...]:
    return model.members if isinstance(model, Ensemble) else (model,)


def with_copies(model: nn.Module, name: str, count: int) -> nn.Module:
    """The model with `count` copies of each member that is trained from a random start."""
    if count == 1:
        return model
    names = model.names if isinstance(model, Ensemble) else (name,)
    copies = [
        (member.clone(), name)
        for member, name in zip(members_of(model), names, strict=True)
        for _ in range(1 if hasattr(member, "solve") else count)
    ]
    return Ensemble(*zip(*copies, strict=True)) if len(copies) > 1 else model
