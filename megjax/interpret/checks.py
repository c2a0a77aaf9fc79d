"""Checks that a user's model is what its `embed`, `decode` and `factorize` methods say it is."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from megjax.errors import MegjaxError
from megjax.models.calling import infer
from megjax.models.decoder import Decoder, Subjects, Trials
from megjax.models.ensemble import members_of
from megjax.models.factors import factorize

_N_TRIALS = 4


def tolerance(precision: str = "float32") -> float:
    """How far rounding can move a model's outputs, as a share of the largest."""
    # Accelerators multiply float32 in lower precision.
    return 1e-3 if (precision, jax.default_backend()) == ("float32", "cpu") else 5e-2


def is_built_in(model: Any) -> bool:
    return all(type(one).__module__.startswith("megjax.") for one in (model, *members_of(model)))


def embed(model: Any, variables: Any, x: Trials, subject: Subjects) -> Any:
    """The input of a model's first layer."""
    return model.apply(variables, x, subject, method="embed") if isinstance(model, Decoder) else x


def check_embedding(model: Any, variables: Any, shape: tuple[int, ...]) -> None:
    """Refuse a model that is not `decode` applied to channels that end in the subject's vector."""

    def outputs(x: Trials, subject: Subjects) -> Any:
        vectors = model.apply(variables, x, subject, method="subject_vectors")
        joined = (
            embed(model, variables, x, subject).at[:, -model.embedding :].set(vectors[..., None])
        )
        return model.apply(variables, joined, method="decode")

    claim = "decode(embed(x)), with the embedding as the last channels"
    _check(model, variables, shape, outputs, f"{claim}, so its embedding cannot be shuffled")


def check_layers(model: Any, variables: Any, shape: tuple[int, ...], analysis: str) -> None:
    """Refuse a model whose layers are not those that its `factorize` describes."""

    def outputs(x: Trials, subject: Subjects) -> Any:
        factors: Any = factorize(model, variables, subject, shape[1])
        return factors.logits(embed(model, variables, x, subject).swapaxes(1, 2))

    if hasattr(model, "factorize"):
        claim = f"the layers that its factorize method describes, so {analysis} would be wrong"
        _check(model, variables, shape, outputs, claim)


def _check(
    model: Any, variables: Any, shape: tuple[int, ...], outputs: Callable[..., Any], claim: str
) -> None:
    if is_built_in(model):
        return  # The package's tests check its own models, which spares users a compilation.
    x = 3 * np.random.default_rng(0).standard_normal((_N_TRIALS, *shape), np.float32)
    subject = np.arange(_N_TRIALS) % getattr(model, "n_subjects", 1)
    both = jax.jit(lambda *inputs: (outputs(*inputs), infer(model, variables, *inputs)))
    found, expected = map(np.asarray, both(x, subject))
    if not np.abs(found - expected).max() <= tolerance() * np.abs(expected).max():
        raise MegjaxError(
            f"{type(model).__name__} does not give the outputs of {claim}. Where a subclass "
            "changes the computation, change those methods to match."
        )
