"""Scalers, which bring trials from physical units to a model's input on the device."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from megjax.errors import MegjaxError
from megjax.settings import Settings
from megjax.store.layout import Layout

POOLED = -1
"""The row of a scaler that was fitted on all training trials together."""

_BY_ROW = ("offset", "gain", "limit", "center", "projection")


class ScaleSettings(Settings):
    """The `scale` table of a config. Its statistics never use the labels.

    The steps are applied in the order in which they are listed here.

    Attributes
    ----------
    method : "standard" | "robust" | "minmax" | "baseline", default "standard"
        Scale each channel by its mean and standard deviation, by its median and median absolute
        deviation, or by its range; or scale each trial by its baseline before 0 s, for each
        sensor type.
    tmin : float | None, default None
        The first time that the model sees, in seconds. By default it is the trials' first.
    decimate : int, default 1
        Keep every n-th sample, without filtering.
    n_times : int | None, default None
        The number of samples that the model sees. By default it sees all.
    clip : float | None, default None
        A limit on the size of the scaled values.
    damp : float | None, default None
        Shrink a trial whose root mean square is more than this many times that of the median
        training trial down to that size, so that artefacts weigh less.
    align : float | None, default None
        Whiten each subject by its own covariance, which makes subjects alike (He and Wu, 2020).
        The value, from 0 to 1, is how far that covariance is shrunk toward the identity.
    components : int | None, default None
        Keep this many principal components.
    whiten : bool, default False
        Give each principal component a variance of 1.
    per_subject : bool | None, default None
        Fit all this for each subject, and not once for all. By default it is, unless whole
        subjects are held out and `unseen` is "mean".
    per_recording : bool, default False
        Fit it for each recording of each subject too.
    unseen : "mean" | "adapt", default "mean"
        How a held-out subject or recording with no training trials is scaled: by the statistics
        of all training trials, or by those of its own unlabelled trials.
    """

    method: Literal["standard", "robust", "minmax", "baseline"] = "standard"
    per_subject: bool | None = None
    per_recording: bool = False
    unseen: Literal["mean", "adapt"] = "mean"
    clip: PositiveFloat | None = None
    damp: Annotated[float, Field(ge=1)] | None = None
    align: Annotated[float, Field(ge=0, le=1)] | None = None
    components: PositiveInt | None = None
    whiten: bool = False
    tmin: float | None = None
    decimate: PositiveInt = 1
    n_times: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.align is not None and self.has_pca:
            raise ValueError(
                "scale.align whitens the channels themselves, so it cannot go with "
                "scale.components or scale.whiten. To reduce aligned channels, use "
                "model.subject_layer."
            )
        if self.per_recording and (self.has_pca or self.per_subject is False):
            raise ValueError(
                "scale.per_recording needs scale.per_subject, and cannot go with "
                "scale.components or scale.whiten, whose axes would differ between recordings."
            )
        return self

    @property
    def has_pca(self) -> bool:
        return bool(self.components or self.whiten)

    def samples(self, layout: Layout) -> range:
        """The samples of a stored trial that the model sees."""
        start = 0 if self.tmin is None else round((self.tmin - layout.tmin) * layout.sfreq)
        samples = range(start, layout.n_times, self.decimate)[: self.n_times]
        if start < 0 or len(samples) < (self.n_times or 1):
            raise MegjaxError(
                f"scale.tmin = {self.tmin}, scale.decimate = {self.decimate} and scale.n_times = "
                f"{self.n_times} reach outside the trials, which have {layout.n_times} samples "
                f"from {layout.times[0]:g} to {layout.times[-1]:g} s."
            )
        return samples

    def shape(self, layout: Layout) -> tuple[int, int]:
        """The channels and times of a scaled trial."""
        n_channels = layout.shape[0]
        if (self.components or 0) > n_channels:
            raise MegjaxError(
                f"scale.components = {self.components} is more than the {n_channels} channels."
            )
        if self.method == "baseline" and _count_baseline(layout) < 2:
            raise MegjaxError(
                f"Baseline scaling needs samples before 0 s, but trials start at {layout.tmin:g} s."
            )
        return self.components or n_channels, len(self.samples(layout))


def _count_baseline(layout: Layout) -> int:
    return int(np.sum(layout.times < -0.5 / layout.sfreq))


@struct.dataclass
class Scaler:
    """Statistics in rows: one for each subject, one for each recording if any, and last `POOLED`.

    Calling it with trials and the row of each returns the model's input.
    """

    offset: Float[Any, "rows channels"]
    gain: Float[Any, "rows channels"]
    # Present with damping: the largest root mean square that a trial keeps.
    limit: Float[Any, " rows"] | None
    # Present with alignment, PCA or whitening.
    center: Float[Any, "rows channels"] | None
    projection: Float[Any, "rows components channels"] | None
    # Present with baseline scaling: it averages over the channels of each sensor type.
    pooling: Float[Any, "channels channels"] | None
    n_baseline: int = struct.field(pytree_node=False)
    samples: range = struct.field(pytree_node=False)
    clip: float | None = struct.field(pytree_node=False)

    @jax.jit
    def __call__(self, x: Any, row: Int[Any, " trials"]) -> Array:
        return self.project(self.standardize(x, row), row)

    @jax.jit
    def standardize(self, x: Array, row: Int[Array, " trials"]) -> Array:
        """The steps that keep the sensors apart."""
        x = (x - self.offset[row][:, :, None]) * self.gain[row][:, :, None]
        if (pooling := self.pooling) is not None:

            def pooled(values: Array) -> Array:
                means = values[:, :, : self.n_baseline].mean(axis=2)
                return jnp.matmul(means, pooling, precision="highest")[:, :, None]

            x = x - pooled(x)
            variance = pooled(x**2)
            x = x * jnp.where(variance > 0, jax.lax.rsqrt(variance), 0)
        x = x[:, :, self.seen]
        if self.clip is not None:
            x = jnp.clip(x, -self.clip, self.clip)
        if self.limit is not None:
            size, limit = jnp.sqrt(jnp.mean(x**2, axis=(1, 2))), self.limit[row]
            x = x * jnp.where(size > limit, limit / size, 1)[:, None, None]
        return x if self.center is None else x - self.center[row][:, :, None]

    @jax.jit
    def project(self, x: Array, row: Int[Array, " trials"]) -> Array:
        """The step that mixes the sensors."""
        if self.projection is None:
            return x
        return jnp.matmul(self.projection[row], x, precision="highest")

    @property
    def shape(self) -> tuple[int, int]:
        """The channels and times of a scaled trial."""
        rows = self.gain if self.projection is None else self.projection
        return rows.shape[1], len(self.samples)

    @property
    def seen(self) -> slice:
        return slice(self.samples.start, self.samples.stop, self.samples.step)

    @property
    def is_per_subject(self) -> bool:
        return any(np.any(rows != rows[POOLED]) for rows in (self.offset, self.gain))

    def take(self, rows: Any) -> Self:
        """A scaler of these rows."""
        return replace(self, **{name: array[rows] for name, array in self._by_row().items()})

    def followed_by(self, other: Self) -> Self:
        """A scaler with the rows of both."""
        both = jax.tree.map(lambda *parts: np.concatenate(parts), self._by_row(), other._by_row())
        return replace(self, **both)

    def _by_row(self) -> dict[str, Any]:
        return {name: array for name, array in self.arrays().items() if name in _BY_ROW}

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self, name) for name in (*_BY_ROW, "pooling")}
        return {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, settings: ScaleSettings, layout: Layout, **arrays: np.ndarray) -> Self:
        return cls(
            **dict.fromkeys((*_BY_ROW, "pooling"))
            | {name: np.asarray(array, np.float32) for name, array in arrays.items()},
            n_baseline=_count_baseline(layout),
            samples=settings.samples(layout),
            clip=settings.clip,
        )
