"""The base of models that are solved and not trained: features, and a ridge regression on them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field

from megjax.models import ridge
from megjax.models.decoder import (
    Decoder,
    Logits,
    Subjects,
    Trials,
    Variables,
    check_trials,
    look_up,
)

_PENALTIES = tuple(np.logspace(-2, 2.5, 10).tolist())
_INDIVIDUAL = (0.5, 0.0, 0.9)
# Settings are chosen on a sample, since the time that takes grows with the cube of the trials.
_MOST_IN_SAMPLE = 2000
_SAMPLE_BYTES = 512 * 2**20
_N_FOLDS = 3


class TrainingSet(NamedTuple):
    """What a closed form is solved from."""

    targets: ridge.Targets
    trial_shape: tuple[int, int]
    # Applies a jitted function of (scaled trials, subjects) to the trials at these positions.
    compute: Callable[[Callable[[Trials, Subjects], Array], np.ndarray], np.ndarray]
    # From held-out outputs and their positions, the gain and offset that make them predictions.
    calibrate: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]


class FeatureMap(NamedTuple):
    """One way to compute features, among those that a model chooses from."""

    choices: dict[str, Any]
    # From the positions of the trials to fit to: the model's constants, and the features' function.
    fit: Callable[[np.ndarray], tuple[dict[str, Any], Callable[[Trials, Subjects], Array]]]
    # If so, leaving one trial out of the regression does not hide its label from the features.
    uses_labels: bool = False


class Solution(NamedTuple):
    """A solved model, with the settings that it chose and its cross-validated logits."""

    variables: dict[str, Any]
    choices: dict[str, Any]
    sample: np.ndarray  # The positions of the training trials that were cross-validated.
    held_out: np.ndarray


class _Candidate(NamedTuple):
    error: float
    individual: float
    penalty: float
    outputs: np.ndarray


class ClosedForm(Decoder):
    """Features of each trial, and a ridge regression of the class on them.

    Settings that are None are chosen by cross-validation within the training trials, which also
    calibrates the probabilities.

    Attributes
    ----------
    penalty : float | None, default None
        The ridge penalty, as a multiple of the mean squared length of a trial's centred features.
    individual : float | None, default None
        How far subjects differ: 0 is one pooled model, and 1 is a model for each subject. A
        subject that was not trained on gets the mean of the others' weights.
    """

    penalty: Annotated[float, Field(gt=0)] | None = None
    individual: Annotated[float, Field(ge=0, le=1)] | None = None
    matmul_precision: ClassVar[str] = "highest"

    def __call__(self, x: Trials, subject: Subjects | None = None, train: bool = False) -> Logits:
        check_trials(type(self).__name__, x, self.min_times)
        return self.read_out(self.features(x, subject), subject)

    @property
    def uses_subject(self) -> bool:
        return self.n_subjects > 1 and self.individual != 0

    def features(self, x: Trials, subject: Subjects | None) -> Float[Array, "trials features"]:
        raise NotImplementedError

    @nn.nowrap
    def feature_maps(
        self, constants: Variables, data: TrainingSet, is_fitted: bool
    ) -> Iterator[FeatureMap]:
        """The maps to choose from. With `is_fitted`, the constants must stay as they are."""
        raise NotImplementedError

    @nn.nowrap
    def own_kernel(self, kernel: np.ndarray, choices: dict[str, Any], data: TrainingSet) -> Any:
        """The kernel for `features`, from that for the chosen map's."""
        return kernel

    @nn.compact
    def read_out(
        self, features: Float[Array, "trials features"], subject: Subjects | None
    ) -> Logits:
        shape, zeros = (features.shape[1], self.n_classes), nn.initializers.zeros
        kernel, bias = self.param("kernel", zeros, shape), self.param("bias", zeros, shape[1:])
        outputs = jnp.matmul(features, kernel, precision="highest") + bias[None]
        if self.uses_subject:
            kernels = self.param("subject_kernel", zeros, (self.n_subjects, *shape))
            biases = self.param("subject_bias", zeros, (self.n_subjects, self.n_classes))
            # Gathering a kernel for each trial would take far more memory than this takes time.
            each = jnp.einsum("bf,sfk->bsk", features, kernels, precision="highest") + biases[None]
            is_own = look_up(jnp.eye(self.n_subjects), subject, len(features), 0 * biases[:, 0])
            outputs += (each * is_own[:, :, None]).sum(axis=1)
        gain = self.variable("constants", "gain", jnp.zeros, ()).value
        return (
            gain * outputs + self.variable("constants", "offset", jnp.zeros, shape[1:]).value[None]
        )

    @nn.nowrap
    def solve(self, variables: Variables, data: TrainingSet) -> Solution:
        """Fit the model to the training trials.

        Variables that are already fitted are fine-tuned: the regression is on what they leave
        unexplained, so that the penalty pulls toward them.
        """
        constants, params = dict(variables["constants"]), dict(variables["params"])
        everything, targets = np.arange(len(data.targets.values)), data.targets
        if is_fitted := bool(constants["gain"] > 0):
            logits = data.compute(jax.jit(partial(self.apply, variables)), everything)
            explained = (logits - constants["offset"]) / constants["gain"]
            targets = targets._replace(values=targets.values - explained)
        most = np.clip(_SAMPLE_BYTES // (4 * np.prod(data.trial_shape)), 200, _MOST_IN_SAMPLE)
        sample = np.sort(np.random.default_rng(0).permutation(everything)[:most])
        maps = self.feature_maps(constants, data, is_fitted)
        feature_map, search, best = self._choose(maps, data, targets, sample)

        n_subjects = self.n_subjects if self.uses_subject else 1
        pooled = targets if self.uses_subject else targets._replace(subject=0 * targets.subject)
        kernel, bias = ridge.solve(
            search.features, pooled, n_subjects, best.individual, best.penalty
        )
        kernel = self.own_kernel(kernel, feature_map.choices, data)
        for name, each in (("kernel", kernel), ("bias", bias)):
            params[name] = np.float32(params[name] + each.mean(axis=0))
            if self.uses_subject:
                params[f"subject_{name}"] = np.float32(each - each.mean(axis=0))
        if not is_fitted:
            gain, offset = data.calibrate(best.outputs, sample)
            constants |= search.constants | {"gain": np.float32(gain), "offset": np.float32(offset)}
        choices = {"penalty": float(f"{best.penalty:.2g}"), "individual": best.individual}
        held_out = constants["gain"] * best.outputs + constants["offset"]
        fitted = {"params": params, "constants": constants}
        return Solution(fitted, feature_map.choices | choices, sample, held_out)

    @nn.nowrap
    def _choose(
        self,
        maps: Iterator[FeatureMap],
        data: TrainingSet,
        targets: ridge.Targets,
        sample: np.ndarray,
    ) -> tuple[FeatureMap, "_Search", _Candidate]:
        """Choose the map, and then how individual the model is, each at its best penalty."""
        penalties = _PENALTIES if self.penalty is None else (self.penalty,)
        shares = _INDIVIDUAL if self.individual is None else (self.individual,)
        first, *others = shares if self.uses_subject else (0.0,)
        searches = ((one, _Search(one, data, targets, sample)) for one in maps)
        tried = ((one, search, search.best(first, penalties)) for one, search in searches)
        feature_map, search, best = min(tried, key=lambda entry: entry[2].error)
        candidates = [best, *(search.best(individual, penalties) for individual in others)]
        return feature_map, search, min(candidates, key=lambda candidate: candidate.error)


class _Search:
    """Cross-validation of the regression on one map's features, within the sample."""

    def __init__(
        self, feature_map: FeatureMap, data: TrainingSet, targets: ridge.Targets, sample: np.ndarray
    ) -> None:
        def features(fitted_to: np.ndarray) -> tuple[dict[str, Any], ridge.Features]:
            constants, function = feature_map.fit(fitted_to)
            compute = partial(data.compute, function)
            return constants, ridge.Features(compute, len(targets.values), sample)

        self._targets = targets.at(sample)
        self.constants, self.features = features(sample)
        self._folds: list[tuple[np.ndarray, np.ndarray | None]] = [(self.features.gram, None)]
        if feature_map.uses_labels:
            # Dealing trials in the order of subject and class keeps each fold balanced.
            order = np.lexsort((*self._targets.values.T, self._targets.subject))
            masks = [np.argsort(order) % _N_FOLDS == fold for fold in range(_N_FOLDS)]
            self._folds = [(features(sample[~mask])[1].gram, mask) for mask in masks]

    def best(self, individual: float, penalties: tuple[float, ...]) -> _Candidate:
        targets = self._targets
        outputs = np.empty((len(penalties), *targets.values.shape))
        for gram, mask in self._folds:
            rows = slice(None) if mask is None else mask
            outputs[:, rows] = ridge.held_out_outputs(gram, targets, individual, penalties, mask)
        errors = np.average(((outputs - targets.values) ** 2).sum(axis=2), 1, targets.weight)
        index = errors.argmin()
        return _Candidate(errors[index], individual, penalties[index], outputs[index])
