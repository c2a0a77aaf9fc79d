"""Covariance matrices of trials, classified in the tangent space (Barachant et al., 2012)."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from pydantic import Field

from megjax.errors import MegjaxError
from megjax.models.closed_form import ClosedForm, FeatureMap, TrainingSet
from megjax.models.decoder import Features, Subjects, Trials, Variables, look_up
from megjax.models.eigen import eigh
from megjax.models.factors import Factors, Level
from megjax.models.layers import Size

Matrices = Float[Array, "trials bands rows rows"]

_SMALLEST_EIGENVALUE = 1e-6
# The share of a trial that is tapered before it is split into bands, against leakage from drifts.
_TAPER = 0.2
# xDAWN's filters are whitened by the covariance of all trials, shrunk this far.
_XDAWN_SHRINKAGE = 0.1


class Riemann(ClosedForm):
    """Each trial's covariance, mapped to the tangent space at the training trials' mean.

    Attributes
    ----------
    kind : "plain" | "filter-bank" | "xdawn", default "plain"
        "plain" takes the covariance of the whole signal, and "filter-bank" one for each band.
        Both suit differences in power. "xdawn" takes that of the trial together with each class's
        mean response, after xDAWN's spatial filters (Rivet et al., 2009), and suits evoked
        responses.
    bands : list of (float, float), default ((4, 8), (8, 13), (13, 30), (30, 45))
        The filter bank's bands, in hertz. Those that a trial cannot resolve are left out.
    bandwidth : float | None, default None
        Split each band into bands of about this width, in hertz.
    filters : int, default 2
        xDAWN's spatial filters for each class. Unless `individual` is 0 or 1, cross-validation
        chooses whether subjects share them.
    components : int, default 64
        The largest size of a covariance matrix. More channels are reduced by PCA.
    shrinkage : float, default 0.05
        How far, from 0 to 1, each covariance is shrunk toward a multiple of the identity.
    sfreq : float, default 250
        The sampling rate in hertz, for the filter bank. `megjax.train` takes it from the data.
    """

    kind: Literal["plain", "filter-bank", "xdawn"] = "plain"
    bands: tuple[tuple[float, float], ...] = ((4.0, 8.0), (8.0, 13.0), (13.0, 30.0), (30.0, 45.0))
    bandwidth: Annotated[float, Field(gt=0)] | None = None
    filters: Size = 2
    components: Annotated[int, Field(ge=2)] = 64
    shrinkage: Annotated[float, Field(ge=0, le=1)] = 0.05
    sfreq: Annotated[float, Field(gt=0)] = 250.0

    @property
    def min_times(self) -> int:
        return 2

    @property
    def needs_sfreq(self) -> bool:
        return self.kind == "filter-bank"

    @property
    def has_patterns(self) -> bool:
        """Only xDAWN's spatial filters are fitted to the classes. The others are PCA's."""
        return self.kind == "xdawn"

    @nn.compact
    def features(self, x: Trials, subject: Subjects | None) -> Float[Array, "trials features"]:
        shapes = self._constant_shapes(*x.shape[1:])
        constants = {
            k: self.variable("constants", k, jnp.zeros, v).value for k, v in shapes.items()
        }
        return tangent_vectors(self, constants, x, subject)

    @nn.nowrap
    def covariances(self, constants: Variables, x: Trials, subject: Subjects | None) -> Matrices:
        own = partial(self._own, constants, subject, len(x))
        if self.kind == "xdawn":
            rows = jnp.concatenate([own("responses"), own("filters") @ x], axis=1)
        else:
            rows = jnp.einsum("mc,bct->bmt", constants["filters"], x)
        rows = rows - rows.mean(axis=2, keepdims=True)
        if self.kind == "filter-bank":
            bins, n_times = self._bins(x.shape[2]), x.shape[2]
            taper = scipy.signal.windows.tukey(n_times, _TAPER, sym=False).astype(np.float32)
            spectra = jnp.fft.rfft(rows * taper[None, None])[:, :, bins] * (bins > 0)[None, None]
            parts = jnp.concatenate([spectra.real, spectra.imag], axis=3) * (2 / n_times) ** 0.5
            in_bands = parts.swapaxes(1, 2)
        else:
            in_bands = rows[:, None]
        matrices = in_bands @ in_bands.swapaxes(2, 3) / x.shape[2]
        power = jnp.trace(matrices, axis1=2, axis2=3)[:, :, None, None] / rows.shape[1]
        target = power * jnp.eye(rows.shape[1])[None, None]
        return (1 - self.shrinkage) * matrices + self.shrinkage * target

    @nn.nowrap
    def factorize(self, variables: Variables, subject: Subjects) -> Factors:
        """The spatial filters, and then the same model with filters that change nothing."""
        constants = variables["constants"]
        filters = constants["filters"]
        unit = jnp.eye(len(filters), dtype=filters.dtype)
        rest = {**constants, "filters": unit}
        if "subject_filters" in constants:
            filters = self._own(constants, subject, len(subject), "filters")
            rest["subject_filters"] = jnp.zeros((self.n_subjects, *unit.shape), unit.dtype)

        def head(x: Features) -> Any:
            features = tangent_vectors(self, rest, x.swapaxes(1, 2), subject)
            return self.apply(variables, features, subject, method="read_out")

        return Factors([Level(filters.swapaxes(-1, -2)[..., None, :, :], 0 * unit[0])], head)

    @nn.nowrap
    def feature_maps(
        self, constants: Variables, data: TrainingSet, is_fitted: bool
    ) -> Iterator[FeatureMap]:
        def fit(is_individual: bool, positions: np.ndarray) -> tuple[dict[str, Any], Any]:
            fitted = dict(constants)
            if not is_fitted:
                x = data.compute(lambda x, _: x, positions)
                fitted |= self._fit_filters(x, data.targets.at(positions), is_individual)
                matrices = data.compute(partial(_covariances, self, fitted), positions)
                fitted["whiteners"] = _inverse_root(matrices.mean(axis=0, dtype=np.float64))
                fitted = {name: np.float32(array) for name, array in fitted.items()}
            return fitted, partial(_tangent_vectors, self, fitted)

        if self.kind != "xdawn" or is_fitted:
            yield FeatureMap({}, partial(fit, False))
            return
        for is_individual in {False, self.uses_subject} if self.individual != 1 else {True}:
            choices = {"xdawn_filters": "individual" if is_individual else "shared"}
            yield FeatureMap(choices, partial(fit, is_individual), uses_labels=True)

    @nn.nowrap
    def _own(self, constants: Variables, subject: Subjects | None, count: int, name: str) -> Array:
        """One of xDAWN's constants, for each of `count` trials' subject."""
        shared = constants[name]
        if not self.uses_subject:
            return jnp.broadcast_to(shared, (count, *shared.shape))
        return shared[None] + look_up(constants[f"subject_{name}"], subject, count, 0 * shared)

    @nn.nowrap
    def _fit_filters(self, x: np.ndarray, targets: Any, is_individual: bool) -> dict[str, Any]:
        count = self._constant_shapes(*x.shape[1:])["filters"][0]
        if self.kind != "xdawn":
            axes = np.linalg.eigh(_covariance(x))[1].T[-count:]
            return {"filters": axes if count < x.shape[1] else np.eye(count)}
        values, fitted = targets.values, {}
        shared = _xdawn(x, values, count)
        each = [shared] * self.n_subjects
        for index in np.unique(targets.subject) if is_individual and self.uses_subject else ():
            own = targets.subject == index
            if np.ptp(values[own], axis=0).all():
                each[index] = _xdawn(x[own], values[own], count)
        for i, name in enumerate(("filters", "responses")):
            fitted[name] = shared[i]
            if self.uses_subject:
                fitted[f"subject_{name}"] = np.array([own[i] - shared[i] for own in each])
        return fitted

    @nn.nowrap
    def _constant_shapes(self, n_channels: int, n_times: int) -> dict[str, tuple[int, ...]]:
        if self.kind != "xdawn":
            size = min(self.components, n_channels)
            n_bands = len(self._bins(n_times)) if self.kind == "filter-bank" else 1
            return {"filters": (size, n_channels), "whiteners": (n_bands, size, size)}
        count = min(self.n_classes * min(self.filters, n_channels, n_times), self.components // 2)
        shapes: dict[str, tuple[int, ...]] = {
            "filters": (count, n_channels),
            "responses": (count, n_times),
        }
        if self.uses_subject:
            shapes |= {
                f"subject_{name}": (self.n_subjects, *shape) for name, shape in shapes.items()
            }
        return shapes | {"whiteners": (1, 2 * count, 2 * count)}

    @nn.nowrap
    def _bins(self, n_times: int) -> np.ndarray:
        """The Fourier bins of each band that has any, padded with bin 0."""
        frequencies, found = np.fft.rfftfreq(n_times, 1 / self.sfreq), []
        for low, high in self.bands:
            n_parts = max(1, round((high - low) / (self.bandwidth or np.inf)))
            for start, stop in pairwise(np.linspace(low, high, n_parts + 1)):
                is_inside = (frequencies > 0) & (start <= frequencies) & (frequencies < stop)
                found += [np.flatnonzero(is_inside)] * bool(is_inside.any())
        if not found:
            raise MegjaxError(
                f"None of model.bands holds a frequency that {n_times} samples at {self.sfreq:g} "
                "Hz resolve. Choose other bands, or use longer trials."
            )
        return np.array([np.pad(bins, (0, max(map(len, found)) - len(bins))) for bins in found])


def tangent_vectors(
    model: Riemann, constants: Variables, x: Trials, subject: Subjects | None
) -> Float[Array, "trials features"]:
    """The upper triangles of the logarithms of the whitened covariances."""
    with jax.default_matmul_precision("highest"):
        whiteners = constants["whiteners"].astype(jnp.float32)[None]
        matrices = model.covariances(constants, x.astype(jnp.float32), subject)
        values, vectors = eigh(whiteners @ matrices @ whiteners)
        logs = jnp.log(jnp.maximum(values, _SMALLEST_EIGENVALUE))
        logarithms = (vectors * logs[:, :, None]) @ vectors.swapaxes(2, 3)
    rows, columns = np.triu_indices(whiteners.shape[2])
    weights = np.where(rows == columns, 1, 2**0.5).astype(np.float32)
    return (logarithms[:, :, rows, columns] * weights[None, None]).reshape(len(x), -1)


_tangent_vectors = jax.jit(tangent_vectors, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _covariances(model: Riemann, constants: Variables, x: Trials, subject: Subjects) -> Matrices:
    with jax.default_matmul_precision("highest"):
        return model.covariances(constants, x, subject)


def _covariance(x: np.ndarray) -> np.ndarray:
    samples = x.swapaxes(0, 1).reshape(x.shape[1], -1)
    samples = samples - samples.mean(axis=1, keepdims=True)
    return (samples @ samples.T).astype(np.float64) / samples.shape[1]


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    floor = _SMALLEST_EIGENVALUE * np.maximum(values[..., -1:], np.finfo(np.float32).eps)
    return (vectors * np.maximum(values, floor)[..., None, :] ** -0.5) @ vectors.swapaxes(-1, -2)


def _xdawn(x: np.ndarray, targets: np.ndarray, count: int) -> tuple[Any, Any]:
    """`count` spatial filters, taken from each class in turn, and that class's response in each.

    A continuous target's response is the mean of the trials, weighted by its standardised values.
    """
    covariance = _covariance(x)
    target = np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    whitener = _inverse_root((1 - _XDAWN_SHRINKAGE) * covariance + _XDAWN_SHRINKAGE * target)
    filters, responses = [], []
    for target in targets.T.astype(np.float32):
        evoked = np.tensordot(target, x, 1) / max(1, np.abs(target).sum())
        evoked = evoked - evoked.mean(axis=1, keepdims=True)
        axes = np.linalg.svd(whitener @ evoked, full_matrices=False)[0].T @ whitener
        filters.append(axes / np.linalg.norm(axes, axis=1, keepdims=True))
        responses.append(filters[-1] @ evoked)
    in_turn = (np.stack(parts, axis=1) for parts in (filters, responses))
    return tuple(part.reshape(-1, part.shape[2])[:count] for part in in_turn)  # type: ignore[return-value]
