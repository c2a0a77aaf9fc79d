"""Ridge regression with weights that all subjects share, and a part for each subject.

Two trials' kernel is ``(f . g + c) * (1 - a + a * same_subject)``, where `a` slides from one pooled
model to one for each subject, and `c` gives each subject an intercept. The common intercept has no
penalty. Features are centred and scaled so that the mean of ``f . f`` is 1.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

from megjax.errors import warn

_SUBJECT_INTERCEPT = 0.1
_CHUNK_BYTES = 32 * 2**20
_CACHE_BYTES = 2**30
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 300


class Targets(NamedTuple):
    """What is regressed on, with each trial's subject index and its weight in the error."""

    values: np.ndarray  # (trials, outputs)
    subject: np.ndarray
    weight: np.ndarray

    def at(self, rows: np.ndarray) -> "Targets":
        return Targets(*(column[rows] for column in self))


class Readout(NamedTuple):
    """For each subject, ``features @ kernel + bias`` gives the outputs."""

    kernel: np.ndarray  # (subjects, features, outputs)
    bias: np.ndarray  # (subjects, outputs)


class Features:
    """The features of all trials. Those of `sample` are held, and the rest are streamed."""

    def __init__(
        self, compute: Callable[[np.ndarray], np.ndarray], n_trials: int, sample: np.ndarray
    ) -> None:
        self._compute, self.n_trials, self.sample = compute, n_trials, sample
        held = compute(sample)
        self.mean = held.mean(axis=0)
        held -= self.mean
        self.scale = float(np.sqrt(np.einsum("nd,nd->n", held, held).mean())) or 1.0
        held /= self.scale
        self.gram = np.asarray(_product(held, held.T), np.float64) + _SUBJECT_INTERCEPT
        self._cache = {sample.tobytes(): held} if len(sample) == n_trials else {}

    def chunks(self, subject: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """A subject, some of its trials, and their centred and scaled features."""
        everything = self._cache.get(np.arange(self.n_trials).tobytes())
        size = max(1, _CHUNK_BYTES // (4 * len(self.mean)))
        for index in np.unique(subject):
            own = np.flatnonzero(subject == index)
            for rows in np.split(own, range(size, len(own), size)):
                yield index, rows, self._chunk(rows) if everything is None else everything[rows]

    def _chunk(self, rows: np.ndarray) -> np.ndarray:
        if (values := self._cache.get(rows.tobytes())) is None:
            values = (self._compute(rows) - self.mean) / self.scale
            if sum(held.nbytes for held in self._cache.values()) < _CACHE_BYTES:
                self._cache[rows.tobytes()] = values
        return values


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(jnp.matmul(a, b, precision="highest"))


def _kernel(gram: np.ndarray, subject: np.ndarray, individual: float) -> np.ndarray:
    return gram * (1 - individual + individual * (subject[:, None] == subject[None]))


def held_out_outputs(
    gram: np.ndarray,
    targets: Targets,
    individual: float,
    penalties: Sequence[float],
    tested: np.ndarray | None = None,
) -> np.ndarray:
    """Outputs of (penalties, trials, outputs) from fits that did not see those trials.

    They are exact leave-one-out outputs of all trials, or those of the trials in the mask `tested`
    from a fit to the others.
    """
    kernel = _kernel(gram, targets.subject, individual)
    used = np.arange(len(gram)) if tested is None else np.flatnonzero(~tested)
    own, own_kernel = targets.at(used), kernel[np.ix_(used, used)]
    root = np.sqrt(own.weight, dtype=np.float64)[:, None]
    values, vectors = np.linalg.eigh(_project(root, _project(root, root * own_kernel * root.T).T))
    vectors, results = _project(root, vectors), []
    rotated = vectors.T @ (root * own.values)
    for penalty in penalties:
        inverse = 1 / (np.maximum(values, 0) + penalty)
        dual = vectors @ (inverse[:, None] * rotated)
        if tested is None:
            results.append(own.values - dual / root / (vectors**2 @ inverse)[:, None])
        else:
            intercept = np.average(own.values - own_kernel @ (root * dual), 0, own.weight)
            results.append(kernel[np.ix_(tested, used)] @ (root * dual) + intercept)
    return np.array(results)


def _project(root: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Remove from each column what the common intercept can explain."""
    return columns - root * (root.T @ columns) / (root.T @ root)


def solve(
    features: Features, targets: Targets, n_subjects: int, individual: float, penalty: float
) -> Readout:
    """Solve directly where all features are held, and otherwise by conjugate gradients."""
    root = np.sqrt(targets.weight, dtype=np.float64)[:, None]
    wanted = _project(root, root * targets.values)
    # On a sample the products are small, and compiling them for each subject would take longer.
    product = np.matmul if len(features.sample) == features.n_trials else _product

    def readout(dual: np.ndarray) -> Readout:
        own = np.zeros((n_subjects, len(features.mean), dual.shape[1]), np.float32)
        bias = np.zeros((n_subjects, dual.shape[1]))
        for index, rows, values in features.chunks(targets.subject):
            weighted = root[rows] * dual[rows]
            own[index] += product(values.T, weighted.astype(np.float32))
            bias[index] += _SUBJECT_INTERCEPT * weighted.sum(axis=0)
        return Readout(
            *(individual * part + (1 - individual) * part.sum(0) for part in (own, bias))
        )

    def outputs(weights: Readout) -> np.ndarray:
        found = np.empty(wanted.shape)
        for index, rows, values in features.chunks(targets.subject):
            found[rows] = product(values, weights.kernel[index]) + weights.bias[index]
        return found

    if len(features.sample) == features.n_trials:
        kernel = root * _kernel(features.gram, targets.subject, individual) * root.T
        system = _project(root, _project(root, kernel).T) + penalty * np.eye(len(kernel))
        dual = np.linalg.solve(system, wanted)
    else:

        def apply(flat: np.ndarray) -> np.ndarray:
            dual = flat.reshape(wanted.shape)
            return (_project(root, root * outputs(readout(dual))) + penalty * dual).ravel()

        operator = scipy.sparse.linalg.LinearOperator((wanted.size,) * 2, apply, dtype=float)
        flat, is_unfinished = scipy.sparse.linalg.cg(
            operator, wanted.ravel(), rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS
        )
        if is_unfinished:
            warn(
                "The ridge regression did not converge, so it may score lower. Raise model.penalty."
            )
        dual = flat.reshape(wanted.shape)
    weights = readout(dual)
    intercept = np.average(targets.values - outputs(weights), 0, targets.weight)
    kernel = weights.kernel / features.scale
    return Readout(kernel, weights.bias + intercept - features.mean @ kernel)
