"""Scalers: fitted on training trials in a streaming pass, and applied on the device."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int
from pydantic import Field, PositiveFloat, PositiveInt

from megjax.errors import MegjaxError
from megjax.settings import Settings
from megjax.store.layout import Layout
from megjax.store.reader import TrialSource, read_in_chunks

# Variation below this share of a channel's offset is float32 rounding, and variance below this
# share of the first component's is what Maxwell filtering or ICA left of a removed direction.
_FLAT = 1e-7
_NULL_VARIANCE = 1e-9


class ScaleSettings(Settings):
    """The `scale` table."""

    method: Literal["standard", "minmax", "baseline"] = "standard"
    per_subject: bool | None = None
    clip: PositiveFloat | None = None
    components: PositiveInt | None = None
    whiten: bool = False
    tmin: float | None = None
    decimate: PositiveInt = 1
    n_times: Annotated[int, Field(ge=1)] | None = None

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
    """Physical units to a model's input. Row i is subject i's; the last pools all subjects."""

    offset: Float[Any, "rows channels"]
    gain: Float[Any, "rows channels"]
    # Present with PCA or whitening.
    center: Float[Any, "rows channels"] | None
    projection: Float[Any, "rows components channels"] | None
    # Present with baseline scaling: it averages over the channels of each sensor type.
    pooling: Float[Any, "channels channels"] | None
    n_baseline: int = struct.field(pytree_node=False)
    samples: range = struct.field(pytree_node=False)
    clip: float | None = struct.field(pytree_node=False)

    def __call__(self, x: Any, subject: Int[Any, " trials"]) -> Array:
        return self.project(self.standardize(x, subject), subject)

    @jax.jit
    def standardize(self, x: Array, subject: Int[Array, " trials"]) -> Array:
        """The part that keeps the sensors apart."""
        x = (x - self.offset[subject][:, :, None]) * self.gain[subject][:, :, None]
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
        return x if self.center is None else x - self.center[subject][:, :, None]

    @jax.jit
    def project(self, x: Array, subject: Int[Array, " trials"]) -> Array:
        if self.projection is None:
            return x
        return jnp.matmul(self.projection[subject], x, precision="highest")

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
        return any(np.any(rows != rows[-1]) for rows in (self.offset, self.gain))

    def arrays(self) -> dict[str, np.ndarray]:
        names = ("offset", "gain", "center", "projection", "pooling")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @classmethod
    def from_arrays(cls, settings: ScaleSettings, layout: Layout, **arrays: np.ndarray) -> Self:
        return cls(
            **dict.fromkeys(("center", "projection", "pooling"))
            | {name: np.asarray(array, np.float32) for name, array in arrays.items()},
            n_baseline=_count_baseline(layout),
            samples=settings.samples(layout),
            clip=settings.clip,
        )


def fit_scaler(
    settings: ScaleSettings, source: TrialSource, rows: np.ndarray, subject: np.ndarray, count: int
) -> Scaler:
    """Fit on the trials `rows`, whose subject indices are `subject`, out of `count` subjects."""
    layout = source.layout
    groups = subject if settings.per_subject else np.zeros_like(subject)
    samples = settings.samples(layout)

    def chunks() -> Iterator[tuple[int, np.ndarray]]:
        for group in np.unique(groups):
            for x in read_in_chunks(source, rows[groups == group]):
                yield group, x

    used = slice(samples.start, samples.stop, samples.step)
    moments = _gather(((group, x[:, :, used]) for group, x in chunks()), count, covariance=False)
    types = np.array(layout.info.get_channel_types())
    same_type = types[:, None] == types[None, :]
    pooling = same_type / same_type.sum(axis=0)
    affine = [_affine(settings.method, row, pooling, types == "misc") for row in moments]
    arrays = dict(zip(("offset", "gain"), np.stack(affine, axis=1), strict=True))
    if settings.method == "baseline":
        arrays["pooling"] = pooling
    scaler = Scaler.from_arrays(settings, layout, **arrays)
    if not (settings.whiten or settings.components):
        return scaler

    scaled = ((g, np.asarray(scaler.standardize(x, np.full(len(x), g)))) for g, x in chunks())
    moments = _gather(scaled, count, covariance=True)
    arrays["center"] = np.stack([row.mean for row in moments])
    arrays["projection"] = np.stack([_principal_axes(row.spread, settings) for row in moments])
    return Scaler.from_arrays(settings, layout, **arrays)


@struct.dataclass
class _Moments:
    """Channel statistics in float64. `spread` is the variances or the covariance matrix."""

    count: int
    mean: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, covariance: bool) -> Self:
        flat = x.transpose(1, 0, 2).astype(np.float64, order="C").reshape(x.shape[1], -1)
        mean, low, high = flat.mean(axis=1), flat.min(axis=1), flat.max(axis=1)
        flat -= mean[:, None]
        squares = flat @ flat.T if covariance else np.einsum("ct,ct->c", flat, flat)
        return cls(flat.shape[1], mean, squares / flat.shape[1], low, high)

    def __add__(self, other: Self) -> "_Moments":
        count = self.count + other.count
        share, shift = other.count / count, other.mean - self.mean
        between = np.outer(shift, shift) if self.spread.ndim == 2 else shift**2
        spread = (1 - share) * (self.spread + share * between) + share * other.spread
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return _Moments(count, self.mean + share * shift, spread, low, high)


def _gather(
    chunks: Iterator[tuple[int, np.ndarray]], count: int, covariance: bool
) -> list[_Moments]:
    """Each group's moments, then the pooled ones, which also serve a group with no trials."""
    groups: dict[int, _Moments] = {}
    for group, x in chunks:
        moments = _Moments.of(x, covariance)
        groups[group] = groups[group] + moments if group in groups else moments
    first, *rest = groups.values()
    pooled = sum(rest, first)
    return [groups.get(group, pooled) for group in range(count)] + [pooled]


def _affine(method: str, moments: _Moments, pooling: np.ndarray, untyped: np.ndarray) -> np.ndarray:
    """The offset and gain of each channel. A flat channel gets the gain 0."""
    if method == "standard":
        offset, extent = moments.mean, np.sqrt(moments.spread)
    elif method == "minmax":
        offset, extent = moments.low, moments.high - moments.low
    else:
        # The baseline does the scaling. This only brings sensor types to one order of magnitude,
        # and each channel where the types are unknown.
        offset = np.zeros_like(moments.mean)
        extent = np.sqrt(np.where(untyped, moments.spread, moments.spread @ pooling))
    varies = extent > _FLAT * np.abs(offset)
    return np.stack([offset, np.divide(1, extent, out=np.zeros_like(extent), where=varies)])


def _principal_axes(covariance: np.ndarray, settings: ScaleSettings) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    variances, axes = variances[::-1], axes.T[::-1]
    # An eigenvector's sign is arbitrary. Fixing it makes the fit repeatable.
    axes = axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    is_real = variances > _NULL_VARIANCE * variances[0]
    gains = is_real / np.sqrt(np.where(is_real & settings.whiten, variances, 1))
    return (axes * gains[:, None])[: settings.components]
