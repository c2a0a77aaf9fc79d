"""Any model as a scikit-learn classifier or regressor."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import flax.linen as nn
import mne
import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from megjax.errors import MegjaxError, warn
from megjax.ingest.channels import brain_channels, match_channels
from megjax.ingest.readers.base import from_epochs
from megjax.ingest.timing import check_rate
from megjax.models.ensemble import members_of
from megjax.store.layout import Layout
from megjax.store.views import View
from megjax.training.config import ConfigLike, load_config
from megjax.training.fitting import fit
from megjax.training.predictor import Unseen
from megjax.training.spec import specify
from megjax.training.targets import stratified_by_target


class _Estimator(BaseEstimator):
    """What the classifier and the regressor share: reading trials, and fitting in memory."""

    __metadata_request__fit: ClassVar = {"subject": True}
    __metadata_request__predict: ClassVar = {"subject": True}
    __metadata_request__score: ClassVar = {"subject": True}

    def __init__(
        self,
        model: ConfigLike | nn.Module = "wavenet",
        overrides: Mapping[str, Any] | None = None,
        *,
        sfreq: float | None = None,
        unseen: Unseen = "error",
    ) -> None:
        self.model = model
        self.overrides = overrides
        self.sfreq = sfreq
        self.unseen = unseen

    def _fit(self, X: Any, targets: pd.DataFrame, subject: Any, task: str) -> None:
        """Fit to the columns of `targets`."""
        if (epochs := _as_epochs(X)) is not None:
            good = [k for k in brain_channels(epochs.info, None) if k not in epochs.info["bads"]]
            epochs = epochs.copy().load_data().pick(good)
        x = self._check(X if epochs is None else epochs.get_data(), reset=True)
        check_consistent_length(x, targets)
        own = self.model if isinstance(self.model, nn.Module) else None
        if taken := {"train.task", "train.target"} & set(self.overrides or ()):
            raise MegjaxError(f"{type(self).__name__} predicts y, so it cannot have {taken.pop()}.")
        columns = "label" if list(targets) == ["label"] else list(targets)
        overrides = {**(self.overrides or {}), "train.task": task, "train.target": columns}
        config = load_config({} if own else self.model, overrides)  # type: ignore[arg-type]
        info = mne.create_info(x.shape[1], self.sfreq or 1.0) if epochs is None else epochs.info
        layout = Layout.unprocessed(info, 0.0 if epochs is None else epochs.tmin, x.shape[2])
        names = {"subject": _subjects(epochs, subject, len(x), "01"), "session": "1"}
        trials = targets.assign(**names, label=targets.iloc[:, 0])
        strata = stratified_by_target(trials, config.train).groupby(["subject", "label"]).size()
        is_tiny = strata.groupby("subject").max().min() < 2
        if is_tiny:
            warn("There are too few trials to hold any out, so training runs for all its epochs.")
        split = {"train": np.arange(len(x))} if is_tiny else None
        spec = specify(View.of(layout, trials, x), config, split, own)
        spec.objective.require_predictions()
        needs_rate = (
            getattr(m, "needs_sfreq", hasattr(m, "sfreq")) for m in members_of(spec.model)
        )
        if epochs is None and self.sfreq is None and (any(needs_rate) or spec.must_choose):
            raise MegjaxError("This model needs the sampling rate. Give sfreq=, or Epochs.")
        if epochs is not None and self.sfreq not in (None, epochs.info["sfreq"]):
            warn(f"sfreq={self.sfreq} has no effect, since the Epochs have a rate of their own.")
        self.predictor_ = fit(spec)
        self.history_ = pd.DataFrame(self.predictor_.log.history)
        self._has_names = epochs is not None

    def _outputs(self, X: Any, subject: Any) -> np.ndarray:
        check_is_fitted(self, "predictor_")
        epochs, layout = _as_epochs(X), self.predictor_.layout
        if epochs is not None and self._has_names:
            check_rate(epochs.info["sfreq"], layout.sfreq)
            if abs(epochs.tmin - layout.tmin) > 0.5 / layout.sfreq:
                raise MegjaxError(
                    f"Expected trials from {layout.tmin:g} s, not from {epochs.tmin:g} s."
                )
            X = epochs.get_data(match_channels(epochs.info, layout.info))
        elif epochs is not None:
            X = epochs.get_data(list(brain_channels(epochs.info, None)))
        x = self._check(X, reset=False)
        if x.shape[1:] != layout.shape:
            raise MegjaxError(f"Expected trials of {layout.shape}, not {x.shape[1:]}.")
        trials = pd.DataFrame({"subject": _subjects(epochs, subject, len(x), None)})
        return self.predictor_.outputs(View.of(layout, trials, x), self.unseen)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _check(self, X: Any, reset: bool) -> np.ndarray:
        """A table of features counts as trials of one sample."""
        x = validate_data(self, X, reset=reset, allow_nd=True, dtype=np.float32)
        if x.ndim > 3:
            raise MegjaxError(f"Expected an array of (trials, channels, times), not {x.shape}.")
        return x if x.ndim == 3 else x[:, :, None]


class Classifier(ClassifierMixin, _Estimator):
    """A decoder that is trained in memory, for scikit-learn's pipelines and model selection.

    It takes arrays of (trials, channels, times) or Epochs, and scales them itself. 20% of the
    training trials are a validation set, unless `overrides` has another ``split.validation``.
    Subjects are metadata: the `subject` argument of each method, which is requested when
    scikit-learn's routing is on, or a column "subject" in the Epochs' metadata.

    Parameters
    ----------
    model : str | path | dict | flax.linen.Module, default "wavenet"
        A config, as in `megjax.train`, or your own module.
    overrides : dict | None, default None
        Settings by dotted key, such as ``{"train.epochs": 20}``.
    sfreq : float | None, default None
        The sampling rate of arrays in hertz, for models that need it.
    unseen : "error" | "mean" | "adapt", default "error"
        What to do with a subject that `fit` has not seen, as in `Run.predict`.

    Attributes
    ----------
    classes_ : ndarray
        The labels, in the order of the columns of `predict_proba`.
    history_ : DataFrame
        The scores of each training epoch.

    Examples
    --------
    >>> classifier = megjax.Classifier("lda").fit(all_epochs[0])
    >>> classifier.predict_proba(all_epochs[1]).shape
    (30, 2)
    """

    __metadata_request__predict_proba: ClassVar = {"subject": True}

    def fit(self, X: Any, y: Any = None, subject: Any = None) -> Self:
        """Train from fresh weights, and return the classifier.

        With Epochs, `y` is by default their events' names. `subject` is one name, or one a trial.
        """
        if y is None and (epochs := _as_epochs(X)) is not None:
            y = from_epochs(epochs).labels
        if y is None:
            raise MegjaxError("Classifier requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        self.classes_, label = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise MegjaxError("Decoding needs two classes or more, but y has one class.")
        labels = np.array([str(name) for name in self.classes_])[label]
        self._fit(X, pd.DataFrame({"label": labels}), subject, "classification")
        return self

    def predict_proba(self, X: Any, subject: Any = None) -> np.ndarray:
        """The probability of each class, as (trials, classes)."""
        logits = self._outputs(X, subject)
        order = [self.predictor_.classes.index(str(name)) for name in self.classes_]
        return softmax(logits[:, order].astype(np.float64), axis=1)

    def predict(self, X: Any, subject: Any = None) -> np.ndarray:
        """The most probable label of each trial."""
        best = self.predict_proba(X, subject).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None, subject: Any = None) -> float:
        """The share of the trials whose predicted label is `y`."""
        return float(accuracy_score(y, self.predict(X, subject), sample_weight=sample_weight))


class Regressor(RegressorMixin, _Estimator):
    """A decoder of continuous targets, for scikit-learn. It is used as `Classifier` is.

    Parameters
    ----------
    model : str | path | dict | flax.linen.Module, default "wavenet"
        A config, as in `megjax.train`, or your own module with one output for each target.
    overrides, sfreq, unseen
        As in `Classifier`.

    Attributes
    ----------
    history_ : DataFrame
        The loss of each training epoch.

    Examples
    --------
    >>> x = epochs.get_data()
    >>> megjax.Regressor("lda").fit(x, 1e6 * x[:, 3, 20]).predict(x).shape
    (60,)
    """

    def fit(self, X: Any, y: Any, subject: Any = None) -> Self:
        """Train on `y` of (trials,) or (trials, targets), and return the regressor."""
        if y is None:
            raise MegjaxError("Regressor requires y to be passed, but the target y is None.")
        y = check_array(y, ensure_2d=False, ensure_min_samples=2, dtype=float, input_name="y")
        self._is_flat = y.ndim == 1
        self._fit(X, pd.DataFrame(y).add_prefix("y"), subject, "regression")
        return self

    def predict(self, X: Any, subject: Any = None) -> np.ndarray:
        """The predicted values, in the units and the shape of `y`."""
        outputs = self._outputs(X, subject)
        values = self.predictor_.objective.require_predictions().in_units(outputs)
        return values[:, 0] if self._is_flat else values

    def score(self, X: Any, y: Any, sample_weight: Any = None, subject: Any = None) -> float:
        """The coefficient of determination, R squared, as a mean over the targets."""
        return float(r2_score(y, self.predict(X, subject), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _as_epochs(X: Any) -> mne.BaseEpochs | None:
    """scikit-learn's splitters turn Epochs into a list of single ones."""
    if isinstance(X, list) and X and isinstance(X[0], mne.BaseEpochs):
        return mne.concatenate_epochs(X, verbose="error")
    return X if isinstance(X, mne.BaseEpochs) else None


def _subjects(
    epochs: mne.BaseEpochs | None, given: Any, count: int, default: str | None
) -> list[Any]:
    if given is None and epochs is not None and epochs.metadata is not None:
        given = epochs.metadata.get("subject")
    if given is None:
        return [default] * count
    if np.ndim(given) and np.shape(given) != (count,):
        raise MegjaxError(
            f"Expected one subject for each of {count} trials, not {np.shape(given)}."
        )
    return list(np.broadcast_to(np.asarray(given).astype(str), count).tolist())
