"""Any model as a scikit-learn classifier or regressor."""

import multiprocessing
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import flax.linen as nn
import mne
import numpy as np
import pandas as pd
from scipy.sparse import issparse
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

from megjax.errors import MegjaxError, check_choice, warn, wrong_object
from megjax.ingest.channels import brain_channels, match_channels
from megjax.ingest.readers.base import from_epochs
from megjax.ingest.timing import check_rate
from megjax.models.ensemble import members_of
from megjax.runs.adopting import as_run
from megjax.runs.overlap import has_copies
from megjax.runs.run import Run
from megjax.settings import check_overrides
from megjax.store.layout import Layout
from megjax.store.reader import Store, TrialSource
from megjax.store.views import View
from megjax.training.config import Config, ConfigLike, load_config
from megjax.training.fitting import fit
from megjax.training.predictor import Predictor, Unseen, check_units
from megjax.training.spec import RunSpec, specify
from megjax.training.targets import stratified_by_target

if TYPE_CHECKING:
    from megjax.interpret.permutation.result import Importance


@dataclass(frozen=True)
class _Fitting:
    """What a fit was made of, trials included. Copies share it, and a pickle leaves it out."""

    spec: RunSpec
    predictor: Predictor

    @cached_property
    def run(self) -> Run:
        return as_run(self.spec, self.predictor, self.spec.config.model["name"])

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _taking_single_settings(init: Callable[..., None]) -> Callable[..., None]:
    """Let a constructor take all that `get_params` gives. scikit-learn allows it no ``**``."""

    @wraps(init)
    def taking(self: Any, *arguments: Any, **named: Any) -> None:
        init(self, *arguments, **{name: value for name, value in named.items() if "__" not in name})
        if settings := {name: value for name, value in named.items() if "__" in name}:
            self.set_params(**settings)

    return taking


class _Estimator(BaseEstimator):
    """What the classifier and the regressor share: reading trials, and fitting in memory."""

    __metadata_request__fit: ClassVar = {"subject": True}
    __metadata_request__predict: ClassVar = {"subject": True}
    __metadata_request__score: ClassVar = {"subject": True}

    @_taking_single_settings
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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments, and if `deep` each of the overrides too, by a name such as train__l2."""
        settings = self.overrides if deep and isinstance(self.overrides, Mapping) else {}
        single = {key.replace(".", "__"): value for key, value in settings.items() if "." in key}
        return dict(super().get_params(deep)) | single

    def set_params(self, **params: Any) -> Self:
        """Set arguments, or single settings: ``train__l2=0.1`` adds "train.l2" to `overrides`.

        With your own module, ``model__NAME`` sets a field of that module.
        """
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        for name in filter(lambda name: "__" in name, params):
            table, key, *deeper = name.split("__")
            value = params[name].item() if isinstance(params[name], np.generic) else params[name]
            check_choice("table of settings", table, list(Config.model_fields))
            if table == "model" and isinstance(self.model, nn.Module):
                fields = self.model.__dataclass_fields__.keys() - {"parent", "name"}
                check_choice("setting", name, [f"model__{field}" for field in sorted(fields)])
                self.model = self.model.clone(**{key: value})
                continue
            if table != "model":  # A model's keys are checked in `fit`, once it is chosen.
                known = type(getattr(Config(), table)).model_fields
                check_choice("setting", f"{table}__{key}", [f"{table}__{one}" for one in known])
            check_overrides(self.overrides)
            dotted = ".".join([table, key, *deeper])
            others = {k: v for k, v in (self.overrides or {}).items() if k != dotted}
            self.overrides = others | {dotted: value}
        return self

    def importance(
        self,
        X: Any = None,
        y: Any = None,
        over: str = "time",
        *,
        subject: Any = None,
        **options: Any,
    ) -> "Importance":
        """Map how much the score worsens when each part of the trials is shuffled.

        Parameters
        ----------
        X : array | Epochs | Store | None, default None
            Trials that the model was not trained on. By default those that `fit` held out.
        y : array | None, default None
            Their targets. For a classifier and Epochs, by default the events' names.
        over : str, default "time"
            What a part is, as in `megjax.importance`. Without `X` it may come first.
        subject : str | array | None, default None
            Whose trials `X` holds, as in `predict`.
        **options
            The options of `megjax.importance`. If the sampling rate is not known, times are in
            samples, and frequencies in cycles per sample.

        Returns
        -------
        Importance
            The map, with intervals, tests and figures.

        Examples
        --------
        >>> classifier = megjax.Classifier("lda").fit(all_epochs[0])
        >>> classifier.importance(all_epochs[1], over="sensors").peak
        {'channel': 'Oz'}
        """
        from megjax.interpret.chance import with_chance_test
        from megjax.interpret.permutation import of_runs
        from megjax.interpret.runs import choose_from

        if isinstance(X, str) and y is None:
            X, over = None, X
        _check_fitted(self)
        if X is None and not (y is None and subject is None):
            raise MegjaxError("y and subject describe the trials X, which were not given.")
        if X is None and self._has_rate:
            return of_runs.importance(self.to_run(), over, **options)
        options.pop("save", None)  # There is no run to keep it with.
        if X is None:
            spec = self._kept_fitting().spec
            on = choose_from(spec.split, options.pop("on", None))
            predictor = self.predictor_.for_set(on)
            examples = predictor.examples(spec.source, spec.split[on])
        else:
            predictor, on, source = self.predictor_, "test", self._labelled(X, y, subject)
            examples = predictor.examples(source, np.arange(len(source.trials)), self.unseen, False)
            check_units(examples)
        sfreq = predictor.sfreq if self._has_rate else None
        result, guesses = of_runs.map_examples(predictor, examples, over, on, sfreq, **options)
        return with_chance_test(result, guesses) if options.get("kernels") is None else result

    def to_run(self) -> Run:
        """The fitted model as a run, which can be saved, exported, analysed and reported on.

        Returns
        -------
        Run
            A temporary run, with the training trials as its store. That store holds them by
            subject, and its column `row` gives their places in `X`. Labels become text.

        Examples
        --------
        >>> megjax.Classifier("lda").fit(epochs).to_run().save("runs/fitted").classes
        ['left', 'right']
        """
        _check_fitted(self)
        if not self._has_rate:
            raise MegjaxError("A run needs the sampling rate. Fit again with sfreq=, or on Epochs.")
        return self._kept_fitting().run

    def _kept_fitting(self) -> _Fitting:
        if self._fitting is None:
            raise MegjaxError(
                "This estimator was pickled or fitted in another process, and so has not kept its "
                "trials. Give it some, as in estimator.importance(X, y)."
            )
        return self._fitting

    def _targets(self, X: Any, y: Any) -> pd.DataFrame:
        """`y` as the columns of a trial table."""
        raise NotImplementedError

    def _labelled(self, X: Any, y: Any, subject: Any) -> TrialSource:
        source, targets = self._unlabelled(X, subject), self._targets(X, y)
        if targets.shape != (expected := (len(source.trials), self._n_targets)):
            raise MegjaxError(f"Expected y of {expected} trials and targets, not {targets.shape}.")
        only = self.predictor_.subjects[0] if len(self.predictor_.subjects) == 1 else None
        names = source.trials["subject"]
        if names.isna().all() and (only or self.unseen != "error"):
            names = only or "new"
        if self._fitting is not None:
            spec, rows = self._fitting.spec, np.arange(len(targets))
            if has_copies(spec.source, (spec.for_refit() or spec).split["train"], source, rows):
                warn("X holds trials that the model was trained on, so the map is inflated.")
        return View(source.layout, targets.assign(subject=names), source.read)

    def _fit(self, X: Any, targets: pd.DataFrame, subject: Any, task: str) -> None:
        """Fit to the columns of `targets`."""
        _share_the_gpu()
        check_overrides(self.overrides)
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
            warn("There are too few trials to hold any out, so training cannot stop early.")
        split = {"train": np.arange(len(x))} if is_tiny else None
        # The trials are kept for maps, so they must not change with the caller's array.
        x = x.copy() if epochs is None and np.may_share_memory(x, np.asarray(X)) else x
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
        self._has_names, self._n_targets = epochs is not None, targets.shape[1]
        self._has_rate = epochs is not None or self.sfreq is not None
        self._fitting: _Fitting | None = _Fitting(spec, self.predictor_)

    def _outputs(self, X: Any, subject: Any) -> np.ndarray:
        source = self._unlabelled(X, subject)
        return self.predictor_.outputs(source, self.unseen)

    def _unlabelled(self, X: Any, subject: Any) -> TrialSource:
        check_is_fitted(self, "predictor_")
        _share_the_gpu()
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
        return View.of(layout, trials, x)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _check(self, X: Any, reset: bool) -> np.ndarray:
        """A table of features counts as trials of one sample."""
        first = X[0] if isinstance(X, list | tuple) and X else X
        if not (
            isinstance(first, Sequence | Real) or hasattr(first, "__array__") or issparse(X)
        ) or isinstance(X, str | Real):
            raise wrong_object("X to be trials: an array, Epochs or a store", X)
        if isinstance(X, tuple) and len(X) == 2 and np.ndim(X[0]) != np.ndim(X[1]):
            raise MegjaxError("Give X and y as two arguments, and not as a pair.")
        x = validate_data(self, X, reset=reset, allow_nd=True, dtype=np.float32)
        if x.ndim > 3:
            raise MegjaxError(f"Expected an array of (trials, channels, times), not {x.shape}.")
        return x if x.ndim == 3 else x[:, :, None]


class Classifier(ClassifierMixin, _Estimator):
    """A decoder that is trained in memory, for scikit-learn's pipelines and model selection.

    It takes arrays of (trials, channels, times), Epochs or a store, and scales them itself. 20% of
    the training trials are a validation set, unless `overrides` has another ``split.validation``.
    It keeps the trials in memory, for `importance` and `to_run`, but a pickle of it holds none.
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
    **settings
        Single settings, such as ``train__l2=0.1``, which join `overrides`. `set_params` and the
        grid of a search take the same names.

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
        y = self._labels(X, y)
        check_classification_targets(y)
        self.classes_, label = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise MegjaxError("Decoding needs two classes or more, but y has one class.")
        labels = np.array([str(name) for name in self.classes_])[label]
        self._fit(X, pd.DataFrame({"label": labels}), subject, "classification")
        return self

    def _labels(self, X: Any, y: Any) -> np.ndarray:
        if y is None and isinstance(X, Store):
            y = X.trials["label"].tolist()
        elif y is None and (epochs := _as_epochs(X)) is not None:
            y = from_epochs(epochs).labels
        if y is None:
            raise MegjaxError("Classifier requires y to be passed, but the target y is None.")
        return np.asarray(column_or_1d(y, warn=True))

    def _targets(self, X: Any, y: Any) -> pd.DataFrame:
        names = {label: str(label) for label in self.classes_}
        return pd.DataFrame(
            {"label": [names.get(label, str(label)) for label in self._labels(X, y)]}
        )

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
    overrides, sfreq, unseen, **settings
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
        self._fit(X, self._targets(X, y), subject, "regression")
        self._is_flat = np.asarray(y).ndim == 1
        return self

    def _targets(self, X: Any, y: Any) -> pd.DataFrame:
        if y is None:
            raise MegjaxError("Regressor requires y to be passed, but the target y is None.")
        y = check_array(y, ensure_2d=False, ensure_min_samples=2, dtype=float, input_name="y")
        return pd.DataFrame(y).add_prefix("y")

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


def _check_fitted(estimator: _Estimator) -> None:
    if not hasattr(estimator, "predictor_"):
        raise MegjaxError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")


def _share_the_gpu() -> None:
    """In a worker process, have JAX take GPU memory as it needs it, unless the user has chosen.

    By default each of the workers of ``n_jobs`` would claim 75% of the GPU at its first operation.
    """
    chosen = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
    if multiprocessing.parent_process() is not None and not any(map(os.environ.get, chosen)):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _as_epochs(X: Any) -> mne.BaseEpochs | None:
    """scikit-learn's splitters turn Epochs into a list of single ones."""
    if isinstance(X, Store):
        return X.to_epochs()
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
