"""Fitting and scoring one subject's decoders, in every fold and at every time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from megjax.errors import MegjaxError
from megjax.stats.linear_decoders import LinearDecoder, window_features
from megjax.stats.scores import Score
from megjax.studies import design_checks
from megjax.studies.designs import Design

_OUTPUTS_AT_ONCE = 2**20


class FittedFolds(NamedTuple):
    """One subject's decoders, with the examples that they were fitted to."""

    x: np.ndarray  # (times, examples, channels)
    design: Design
    kernels: np.ndarray  # (windows, folds, features, outputs)
    biases: np.ndarray  # (windows, folds, outputs)


@dataclass(frozen=True)
class SlidingAnalysis:
    """What is done alike for every subject and permutation.

    Each window has `width` samples from one of the `starts`.
    """

    decoder: Callable[[np.ndarray, np.ndarray], LinearDecoder]
    score: Score
    starts: np.ndarray
    width: int
    generalize: bool
    pseudo_trials: int

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one subject's scores."""
        return (len(self.starts),) * (1 + self.generalize)

    def check(self, planned: list[Design], n_permutations: int, by: str) -> None:
        if self.score.task == "regression" and self.pseudo_trials != 1:
            raise MegjaxError("pseudo_trials averages trials of one class, so it takes no target.")
        design_checks.check_pseudo_trials(planned, self.pseudo_trials)
        n_scores = int(np.prod(self.shape))
        design_checks.check_permutations(planned, n_permutations, by, n_scores, self.pseudo_trials)
        for design in planned:
            design_checks.require_scorable_folds(design, self.score)

    def fit(self, x: np.ndarray, design: Design, rng: np.random.Generator) -> FittedFolds:
        if self.pseudo_trials > 1:
            members = design.pseudo_trials(self.pseudo_trials, rng)
            x = np.stack([samples[members].mean(axis=1) for samples in x])
            design = design.of_trials(members[:, 0])
        decoder = self.decoder(design.targets, design.is_training)
        kernels, biases = decoder.fit_each_window(x, self.starts, self.width)
        if not np.isfinite(kernels).all():
            raise MegjaxError(
                f"The decoder of subject {design.subject!r} could not be fitted. Look for channels "
                "or trials of extreme size, or use more trials."
            )
        return FittedFolds(x, design, kernels, biases)

    def scores(self, fitted: FittedFolds) -> np.ndarray:
        """The mean over folds."""
        by_fold = []
        for fold, is_tested in enumerate(fitted.design.is_tested):
            targets, scores = fitted.design.targets[is_tested], []
            for outputs in self._outputs(fitted, fold, is_tested):
                scores.append(self.score.of_outputs(targets, self._for_each_class(outputs)))
            by_fold.append(np.concatenate(scores).T)
        return np.mean(by_fold, axis=0)

    def chance(self, design: Design) -> float:
        """The score of the best constant prediction, averaged over the folds as the scores are."""
        folds = [
            (design.targets[is_tested], design.targets[is_training])
            for is_tested, is_training in zip(design.is_tested, design.is_training, strict=True)
        ]
        if self.score.reads != "classes":
            return float(np.mean([self.score.chance(*fold) for fold in folds]))
        constants = np.arange(len(design.classes))[:, None]
        return float(np.mean([self.score.measure(own, constants) for own, _ in folds], 0).max())

    def patterns(self, fitted: FittedFolds) -> np.ndarray:
        """(outputs, channels, windows): each channel's covariance with each standardised output."""
        by_window = []
        for start, kernels in zip(self.starts, fitted.kernels, strict=True):
            by_fold = []
            for kernel, is_training in zip(kernels, fitted.design.is_training, strict=True):
                samples = fitted.x[start : start + self.width, is_training]
                samples = samples - samples.mean(axis=1, keepdims=True)
                outputs = self._for_each_class(window_features(samples) @ kernel)
                if self.score.task == "classification":  # Only differences of logits have meaning.
                    outputs = outputs - outputs.mean(axis=1, keepdims=True)
                spread = outputs.std(axis=0, keepdims=True)
                outputs = outputs / np.where(spread > 0, spread, np.inf)
                by_fold.append(outputs.T @ samples.mean(axis=0) / len(outputs))
            by_window.append(np.mean(by_fold, axis=0))
        return np.stack(by_window, axis=-1)

    def _outputs(
        self, fitted: FittedFolds, fold: int, is_tested: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Blocks of test times, as (test times, [training times,] trials, outputs)."""
        x, kernels, biases = fitted.x[:, is_tested], fitted.kernels[:, fold], fitted.biases[:, fold]
        all_kernels = window_features(kernels)  # One product then serves every training time.

        def at(i: int) -> np.ndarray:
            features = window_features(x[self.starts[i] : self.starts[i] + self.width])
            if not self.generalize:
                return features @ kernels[i] + biases[i]
            outputs = (features @ all_kernels).reshape(len(features), *biases.shape) + biases
            return outputs.swapaxes(0, 1)

        size = x.shape[1] * (biases.size if self.generalize else biases.shape[1])
        n_blocks = min(len(self.starts), 1 + len(self.starts) * size // _OUTPUTS_AT_ONCE)
        for block in np.array_split(np.arange(len(self.starts)), n_blocks):
            yield np.stack([at(i) for i in block.tolist()])

    def _for_each_class(self, outputs: np.ndarray) -> np.ndarray:
        """Two classes have one output, which is the logit of the second."""
        if self.score.task == "regression" or outputs.shape[-1] > 1:
            return outputs
        return np.concatenate([np.zeros_like(outputs), outputs], axis=-1)
