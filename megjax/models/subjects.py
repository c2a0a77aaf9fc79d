"""How a model uses its `subject` argument. A user's module is asked by running it."""

from functools import lru_cache
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from megjax.errors import MegjaxError, warn
from megjax.models.autoencoder import Encoded
from megjax.models.calling import abstract_init, infer
from megjax.models.decoder import UNSEEN, Decoder
from megjax.models.ensemble import Ensemble, members_of

_SAME: dict[str, Any] = {"rtol": 1e-5, "atol": 1e-7}


class SubjectUse(NamedTuple):
    """Whether the output depends on the subject, and whether `UNSEEN` has an output of its own."""

    matters: bool
    allows_unseen: bool = True


def is_built_in(model: nn.Module) -> bool:
    return type(model).__module__.startswith("megjax.")


@lru_cache(maxsize=32)
def subject_use(model: nn.Module, shape: tuple[int, int], n_subjects: int) -> SubjectUse:
    """How a model treats trials of this shape. It is refused if it has too few subjects."""
    members = members_of(model)
    model, name = members[0], type(members[0]).__name__
    if any(getattr(member, "uses_subject", False) for member in members):
        sizes = [one.n_subjects for one in members if getattr(one, "uses_subject", False)]
        _check_room(name, min(sizes), n_subjects)
    if all(map(is_built_in, members)):
        return SubjectUse(any(getattr(member, "uses_subject", False) for member in members))
    *known, second_last, unseen = _outputs_by_subject(model, shape, n_subjects)
    outputs = [*known, unseen]
    is_alike = [np.allclose(output, known[-1], equal_nan=True, **_SAME) for output in outputs]
    if all(is_alike):
        return SubjectUse(getattr(model, "uses_subject", False))
    is_finite = np.isfinite(known).reshape(n_subjects, -1).all(axis=1)
    _check_room(name, getattr(model, "n_subjects", n_subjects), n_subjects)
    _check_room(name, n_subjects if is_finite.all() else int(is_finite.argmin()), n_subjects)
    if n_subjects > 2 and is_alike[-3] and not is_alike[0]:
        warn(
            f"{name} treats the last two of the {n_subjects} subjects alike. If it indexes an "
            "array by subject, check its size: JAX takes an index past the end for the last one."
        )
    # Plain indexing counts -1 and -2 from the end of a table, which may have rows to spare.
    wraps = np.isfinite(second_last).all() and not np.allclose(second_last, unseen, **_SAME)
    is_borrowed = any(np.allclose(unseen, output, **_SAME) for output in known) or (
        wraps and getattr(model, "n_subjects", n_subjects + 1) > n_subjects
    )
    return SubjectUse(True, bool(np.isfinite(unseen).all()) and not is_borrowed)


def _check_room(name: str, room: int, n_subjects: int) -> None:
    if room < n_subjects:
        raise MegjaxError(
            f"{name} has weights for {room} subjects, but the training trials are of "
            f"{n_subjects}. Build it with n_subjects={n_subjects}."
        )


def _outputs_by_subject(model: nn.Module, shape: tuple[int, int], n_subjects: int) -> np.ndarray:
    """One trial's output for each subject, and last for the indices -2 and `UNSEEN`.

    The weights are random, since a subject's own often start at zero and would hide their use.
    """
    rng = np.random.default_rng(0)

    def draw(leaf: Any) -> np.ndarray:
        if leaf.ndim < 2:  # Among these are variances, which must be positive.
            return rng.uniform(0.5, 1, leaf.shape).astype(leaf.dtype)
        return rng.normal(0, np.prod(leaf.shape[:-1]) ** -0.5, leaf.shape).astype(leaf.dtype)

    variables = jax.tree.map(draw, abstract_init(model, shape)[1])
    trials = jax.numpy.asarray(draw(np.zeros(shape, "f4"))[None])
    run = jax.jit(lambda variables, subject: infer(model, variables, trials, subject[None])[0])
    return np.array([run(variables, np.int32(index)) for index in (*range(n_subjects), -2, UNSEEN)])


def with_subjects(model: Any, count: int) -> Any:
    """The model with weights for this many subjects, if it is a kind that can be resized."""
    if isinstance(model, Ensemble):
        return model.clone(members=tuple(with_subjects(member, count) for member in model.members))
    if not isinstance(model, Decoder) or (model.n_subjects == 1 and not model.uses_subject):
        return model
    inner = (
        {"classifier": with_subjects(model.classifier, count)} if isinstance(model, Encoded) else {}
    )
    return model.clone(n_subjects=count, **inner)
