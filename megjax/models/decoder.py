"""The contract that every built-in classifier keeps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from pydantic import Field

from megjax.errors import MegjaxError
from megjax.models.randomness import normal

Variables = Mapping[str, Any]
Trials = Float[Array, "trials channels times"]
Subjects = Int[Array, " trials"]
Logits = Float[Array, "trials classes"]
Features = Float[Array, "trials positions features"]

UNSEEN = -1
"""The index of a subject that a model was not trained on. It selects the mean embedding."""


def identity(x: Array) -> Array:
    return x


class Level(NamedTuple):
    """A layer that merges each run of `taps` neighbouring positions into one, without overlap."""

    kernel: Float[Array, "taps inputs outputs"]
    bias: Float[Array, " outputs"]
    activation: Callable[[Array], Array] = identity

    def merge(self, x: Features) -> Features:
        """The layer before its activation, as one matrix product."""
        taps, n_inputs, n_outputs = self.kernel.shape
        n_merged = x.shape[1] // taps
        patches = x[:, : n_merged * taps].reshape(-1, taps * n_inputs)
        merged = patches @ self.kernel.reshape(-1, n_outputs) + self.bias[None]
        return merged.reshape(len(x), n_merged, n_outputs)


class Factors(NamedTuple):
    """A model as `levels` applied to (trials, times, channels), and then a `head`.

    A model that returns this from ``factorize(variables)`` gets the fast importance paths.
    """

    levels: Sequence[Level]
    head: Callable[[Features], Logits]


class Decoder(nn.Module):
    """A classifier of trials. A subclass defines `decode`, and `min_times` if it has one.

    Attributes
    ----------
    n_classes : int
    n_subjects : int
    embedding : int
        The length of each subject's learned vector, which joins the channels at every sample.
    """

    n_classes: int
    n_subjects: int = 1
    embedding: Annotated[int, Field(ge=0)] = 0
    # On a CPU, training takes about this many input values at a time, so that the activations
    # stay in cache. It suits large activations beside few weights, and never batch statistics.
    cpu_slice: ClassVar[int | None] = None

    def __call__(self, x: Trials, subject: Subjects | None = None, train: bool = False) -> Logits:
        return self.decode(self.embed(x, subject), train)

    @property
    def min_times(self) -> int:
        """The shortest trial that the model takes."""
        return 1

    @nn.compact
    def subject_vectors(self, x: Trials, subject: Subjects | None) -> Float[Array, "trials size"]:
        """Check the trials, and look up each one's subject."""
        check_trials(type(self).__name__, x, self.min_times)
        if not self.embedding:
            return jnp.zeros((len(x), 0), x.dtype)
        if subject is None or jnp.shape(subject) != (len(x),):
            raise MegjaxError("This model has subject embeddings: give one subject index a trial.")
        table = self.param("embedding", normal(1), (self.n_subjects, self.embedding))
        # An index out of range gives NaN, where plain indexing would pick another subject.
        index = jnp.where(subject < 0, self.n_subjects, subject)
        vectors = jnp.take(table, index, axis=0, mode="fill")
        return jnp.where((subject == UNSEEN)[:, None], table.mean(0, keepdims=True), vectors)

    def embed(self, x: Trials, subject: Subjects | None = None) -> Trials:
        """The trials with their subjects' vectors appended to the channels."""
        vectors = self.subject_vectors(x, subject)
        return jnp.concatenate([x, jnp.repeat(vectors[:, :, None], x.shape[2], axis=2)], axis=1)

    def decode(self, x: Trials, train: bool = False) -> Logits:
        """The logits of trials that `embed` has passed."""
        raise NotImplementedError


def check_trials(name: str, x: Trials, min_times: int) -> None:
    if x.ndim != 3:
        raise MegjaxError(f"Expected an array of (trials, channels, times), not shape {x.shape}.")
    if x.shape[2] < min_times:
        raise MegjaxError(
            f"{name} needs trials of at least {min_times} samples with these settings, but found "
            f"{x.shape[2]}. Use longer trials, a higher sampling rate or a shallower model."
        )
