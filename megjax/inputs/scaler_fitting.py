"""Fitting a scaler to unlabelled trials, in passes whose memory does not grow with them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from megjax.inputs.moments import Moments, by_channel, total
from megjax.inputs.scaling import Scaler, ScaleSettings
from megjax.store.reader import TrialSource, read_in_chunks

# Variation below this share of a channel's offset is float32 rounding, and variance below this
# share of the first component's is what Maxwell filtering or ICA left of a removed direction.
_FLAT = 1e-7
_NULL_VARIANCE = 1e-9
# Medians cannot be gathered in chunks, so they are taken from trials spread over the whole set.
_VALUES_FOR_MEDIANS = 2**21
_FEWEST_FOR_MEDIANS = 32


class Readers(NamedTuple):
    """The processes that share the reading of the trials. By default there is only this one."""

    is_own: Callable[[np.ndarray], np.ndarray] = lambda trials: np.ones(len(trials), bool)
    # From this process's arrays to those of each process.
    gather: Callable[[Sequence[Any]], Sequence[Sequence[Any]]] = lambda arrays: [arrays]

    def moments(
        self, source: TrialSource, trials: np.ndarray, of: Callable[[np.ndarray], Moments]
    ) -> Moments:
        own = trials[self.is_own(trials)]
        each = self.gather(astuple(total(map(of, read_in_chunks(source, own)))) if len(own) else ())
        return total(Moments(*fields) for fields in each if len(fields))

    def read(self, source: TrialSource, trials: np.ndarray) -> np.ndarray:
        own = np.flatnonzero(self.is_own(trials))
        each = self.gather((own, source.read(trials[own])) if len(own) else ())
        places, x = map(np.concatenate, zip(*filter(len, each), strict=True))
        return x[np.argsort(places)]


_ALONE = Readers()


def fit_scaler(
    settings: ScaleSettings,
    source: TrialSource,
    subjects: Sequence[np.ndarray],
    recordings: Sequence[np.ndarray] = (),
    readers: Readers = _ALONE,
) -> Scaler:
    """Fit a row to each subject's trial numbers, one to each recording's, and one to all.

    Without `settings.per_subject`, every row is that last one.
    """
    layout, everything = source.layout, np.sort(np.concatenate(subjects))
    if not settings.per_subject:
        shared = settings.model_copy(update={"per_subject": True})
        return fit_scaler(shared, source, [everything], (), readers).take([0] * (len(subjects) + 1))
    groups, samples = [*subjects, *recordings], settings.samples(layout)
    seen = slice(samples.start, samples.stop, samples.step)

    def moments(transform: Callable[[np.ndarray, int], Any], covariance: bool) -> list[Moments]:
        def of(row: int, x: np.ndarray) -> Moments:
            return Moments.of(transform(x, row), covariance)

        each = [readers.moments(source, own, partial(of, row)) for row, own in enumerate(groups)]
        return [*each, total(each[: len(subjects)])]

    def some_of(trials: np.ndarray) -> np.ndarray:
        most = max(_FEWEST_FOR_MEDIANS, _VALUES_FOR_MEDIANS // math.prod(layout.shape))
        spread = np.linspace(0, len(trials) - 1, min(most, len(trials)), dtype=int)
        return readers.read(source, trials[spread])

    def standardized(x: np.ndarray, row: int) -> np.ndarray:
        return _standardize(Scaler.from_arrays(settings, layout, **arrays), x, row)

    types = np.array(layout.info.get_channel_types())
    if settings.method == "robust":
        affine = [_robust(some_of(trials)[:, :, seen]) for trials in (*groups, everything)]
    else:
        rows = moments(lambda x, _: x[:, :, seen], covariance=False)
        affine = [_from_moments(settings.method, row, types) for row in rows]
    arrays = dict(zip(("offset", "gain"), np.stack(affine, axis=1), strict=True))
    if settings.method == "baseline":
        arrays["pooling"] = _type_means(types)
    if settings.damp is not None:
        scaled = (standardized(some_of(t), row) for row, t in enumerate((*groups, everything)))
        sizes = [np.median(np.sqrt(np.mean(x**2, axis=(1, 2)))) for x in scaled]
        arrays["limit"] = settings.damp * np.array(sizes)
    if settings.has_pca or settings.align is not None:
        rows = moments(standardized, covariance=True)
        arrays["center"] = np.stack([row.mean for row in rows])
        arrays["projection"] = np.stack([_projection(row.spread, settings) for row in rows])
    return Scaler.from_arrays(settings, layout, **arrays)


def _standardize(scaler: Scaler, x: np.ndarray, row: int) -> np.ndarray:
    """Padding to a power of two spares a compilation for each subject's number of trials."""
    padded = np.resize(x, (1 << (len(x) - 1).bit_length(), *x.shape[1:]))
    return np.asarray(scaler.take([row]).standardize(padded, np.zeros(len(padded), int)))[: len(x)]


def _type_means(types: np.ndarray) -> np.ndarray:
    """The matrix that gives each channel the mean of its sensor type."""
    is_same_type = types[:, None] == types[None, :]
    return is_same_type / is_same_type.sum(axis=0)


def _robust(x: np.ndarray) -> np.ndarray:
    values = by_channel(x)
    median = np.median(values, axis=1)
    deviation = np.median(np.abs(values - median[:, None]), axis=1) / scipy.special.ndtri(0.75)
    # A channel that holds one value more than half of the time has no median deviation.
    deviation = np.where(deviation > 0, deviation, values.std(axis=1))
    return _offset_and_gain(median, deviation)


def _from_moments(method: str, moments: Moments, types: np.ndarray) -> np.ndarray:
    if method == "standard":
        return _offset_and_gain(moments.mean, np.sqrt(moments.spread))
    if method == "minmax":
        return _offset_and_gain(moments.low, moments.high - moments.low)
    # The baseline does the scaling. This only brings sensor types to one order of magnitude,
    # and each channel where the types are unknown.
    variance = np.where(types == "misc", moments.spread, moments.spread @ _type_means(types))
    return _offset_and_gain(np.zeros_like(moments.mean), np.sqrt(variance))


def _offset_and_gain(offset: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """A flat channel gets the gain 0."""
    varies = extent > _FLAT * np.abs(offset)
    return np.stack([offset, np.divide(1, extent, out=np.zeros_like(extent), where=varies)])


def _projection(covariance: np.ndarray, settings: ScaleSettings) -> np.ndarray:
    """The principal axes, or for alignment the whitener. Empty directions give zeros."""
    variances, axes = np.linalg.eigh(covariance)
    variances, axes = variances[::-1], axes.T[::-1]
    is_real = variances > _NULL_VARIANCE * variances[0]
    if settings.align is not None:
        if not is_real.any():
            return np.zeros_like(covariance)
        real, axes = variances[is_real], axes[is_real]
        shrunk = (1 - settings.align) * real + settings.align * real.mean()
        # This factor leaves the channels with a mean variance of 1, at any rank and shrinkage.
        gains = np.sqrt(len(variances) / (shrunk * np.sum(real / shrunk)))
        return (axes.T * gains) @ axes
    # An eigenvector's sign is arbitrary. Fixing it makes the fit repeatable.
    axes = axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    gains = is_real / np.sqrt(np.where(is_real & settings.whiten, variances, 1))
    return (axes * gains[:, None])[: settings.components]
