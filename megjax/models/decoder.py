"""The contract that every built-in classifier keeps."""

from collections.abc import Mapping
from dataclasses import field
from typing import Annotated, Any, ClassVar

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
"""The index of a subject that a model was not trained on."""

SUBJECT_MIXING = "subject_mixing"
"""The parameter that holds each subject's own part of the subject layer."""


class Decoder(nn.Module):
    """The base of every classifier. A subclass defines `decode`, and `min_times` if it has one.

    Calling it on scaled trials of (trials, channels, times), with one subject index for each,
    returns logits of (trials, classes).

    Attributes
    ----------
    n_classes : int
        The number of classes. `megjax.train` takes it from the data for a built-in model.
    n_subjects : int, default 1
        The number of subjects that have weights of their own. It too comes from the data.
    embedding : int, default 0
        The length of each subject's learned vector, which joins the channels at every sample.
        With 0 there is none.
    subject_layer : int, default 0
        The number of components into which a first, linear layer mixes the channels, or all the
        channels if there are fewer. Its matrix is a shared one plus one for each subject, and a
        subject that was not trained on gets the shared one. With 0 there is no such layer.
    """

    n_classes: int
    n_subjects: int = 1
    embedding: Annotated[int, Field(ge=0)] = 0
    subject_layer: Annotated[int, Field(ge=0)] = field(default=0, kw_only=True)
    # On a CPU, training takes about this many input values at a time, so that the activations
    # stay in cache. It suits large activations beside few weights, and never batch statistics.
    cpu_slice: ClassVar[int | None] = None
    # Whether the first layer takes (times, channels). A CPU then holds the trials in that order.
    reads_times_first: ClassVar[bool] = False

    def __call__(self, x: Trials, subject: Subjects | None = None, train: bool = False) -> Logits:
        return self.decode(self.embed(x, subject), train)

    @property
    def min_times(self) -> int:
        """The shortest trial that the model takes."""
        return 1

    @property
    def uses_subject(self) -> bool:
        """Whether the model has weights for each subject."""
        return bool(self.embedding or self.subject_layer)

    @nn.compact
    def subject_vectors(self, x: Trials, subject: Subjects | None) -> Float[Array, "trials size"]:
        """Check the trials, and return the embedding of each one's subject."""
        check_trials(type(self).__name__, x, self.min_times)
        if not self.embedding:
            return jnp.zeros((len(x), 0), jnp.result_type(x))
        table = self.param("embedding", normal(1), (self.n_subjects, self.embedding))
        return look_up(table, subject, len(x), unseen=table.mean(axis=0))

    @nn.compact
    def subject_matrices(
        self, x: Trials, subject: Subjects | None
    ) -> Float[Array, "trials components channels"] | None:
        """The subject layer's matrix for each trial, or None if there is no such layer."""
        if not self.subject_layer:
            return None
        shape = min(self.subject_layer, x.shape[1]), x.shape[1]
        start = normal(shape[1] ** -0.5) if shape[0] < shape[1] else lambda *_: jnp.eye(shape[0])
        shared = self.param("shared_mixing", start, shape)
        own = self.param(SUBJECT_MIXING, nn.initializers.zeros, (self.n_subjects, *shape))
        return shared[None] + look_up(own, subject, len(x), unseen=jnp.zeros_like(shared))

    def mix(self, x: Trials, subject: Subjects | None) -> Trials:
        """The trials after the subject layer."""
        matrices = self.subject_matrices(x, subject)
        return x if matrices is None else matrices @ x

    def embed(self, x: Trials, subject: Subjects | None = None) -> Trials:
        """The trials after the subject layer, with the embeddings appended to the channels."""
        vectors = jnp.repeat(self.subject_vectors(x, subject)[:, :, None], x.shape[2], axis=2)
        return jnp.concatenate([self.mix(x, subject), vectors], axis=1)

    def decode(self, x: Trials, train: bool = False) -> Logits:
        """The logits of trials that `embed` has passed."""
        raise NotImplementedError


def look_up(table: Array, subject: Subjects | None, n_trials: int, unseen: Array) -> Array:
    """The row of `table` for each trial's subject, or `unseen` for a subject that has none."""
    if subject is None or jnp.shape(subject) != (n_trials,):
        raise MegjaxError(
            "This model has weights for each subject: give one subject index a trial."
        )
    # An index out of range gives NaN, where plain indexing would pick another subject.
    rows = jnp.take(table, jnp.where(subject < 0, len(table), subject), axis=0, mode="fill")
    is_unseen = jnp.expand_dims(subject == UNSEEN, range(1, table.ndim))
    return jnp.where(is_unseen, unseen[None], rows)


def check_trials(name: str, x: Trials, min_times: int) -> None:
    if x.ndim != 3:
        raise MegjaxError(f"Expected an array of (trials, channels, times), not shape {x.shape}.")
    if x.shape[2] < min_times:
        raise MegjaxError(
            f"{name} needs trials of at least {min_times} samples with these settings, but found "
            f"{x.shape[2]}. Use longer trials, a higher sampling rate or a shallower model."
        )
