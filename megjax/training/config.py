"""The config of one run."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from megjax.errors import MegjaxError
from megjax.inputs.augmentation import AugmentSettings
from megjax.inputs.scaling import ScaleSettings
from megjax.inputs.splits import SplitSettings
from megjax.settings import Settings, override, read_config

ConfigLike = str | Path | Mapping[str, Any]

_DEFAULT_EPOCHS = 100
# What `steps = "auto"` gives at the least: small data sets need the steps, and large the epochs.
_AUTO_STEPS, _AUTO_EPOCHS = 800, 15


class TrainSettings(Settings):
    """The `train` table of a config: how the weights are fitted.

    Attributes
    ----------
    task : "classification" | "regression", default "classification"
        Whether the target is a class or a continuous value.
    target : str | list of str, default "label"
        The column of the trial table to predict, or for regression several. Trials with no value
        in it are counted and left out.
    epochs : int, default 100, or no limit if `steps` is given
        The most passes over the training trials.
    steps : int | "auto" | None, default None
        The most gradient steps. "auto" takes 800, or 15 training epochs if those are more.
    batch_size : int, default 64
        The trials in a batch, over all devices.
    accumulate : int, default 1
        The batches whose gradients are added for one step.
    optimizer : "adam" | "sgd", default "adam"
        The optimiser. Adam with `weight_decay` is AdamW.
    learning_rate : float, default 0.001
        The learning rate, or its peak under the cosine schedule.
    schedule : "constant" | "cosine", default "constant"
        "cosine" raises the rate over the first 10% of the steps, and then lowers it to 0.
    momentum : float, default 0.9
        SGD's momentum, or Adam's first beta.
    weight_decay : float, default 0
        Each step shrinks every weight matrix by this share of itself, times the learning rate.
    l1, l2 : float, default 0
        Penalties on the kernels, added to the loss. `l2` acts as PyTorch's weight decay does.
    subject_l2 : float, default 2
        The penalty that pulls each subject's part of the subject layer toward the shared part.
        It is divided by the number of training trials, so that it matters less as they grow.
    clip_norm : float | None, default None
        A limit on the norm of the gradient.
    class_weights : "balanced" | dict | None, default None
        A weight in the loss for each class. "balanced" makes all classes count alike.
    monitor : "accuracy" | "balanced_accuracy" | "auc" | "loss" | "none", default "accuracy"
        The validation score that chooses which training epoch's weights are kept. With "none"
        the last are kept, and training never stops early. Regression follows the loss.
    patience : int, default 20
        Stop after this many training epochs without a better score. With 0, never stop early.
    plateau_patience : int | None, default None
        Lower the rate after this many training epochs without a lower loss, as PyTorch's
        ``ReduceLROnPlateau`` does.
    plateau_factor : float, default 0.1
        What the rate is multiplied by then.
    plateau_threshold : float, default 0.001
        The share by which the loss must fall to count as lower.
    ensemble : int, default 1
        Train this many networks from different seeds, and average their logits.
    refit : bool, default False
        Once the validation trials have been used, fit again on them and the training trials.
    precision : "float32" | "bfloat16", default "float32"
        The precision of the computation. The weights are always kept in float32.
    seed : int, default 0
        The seed of the weights, the order of trials, dropout and augmentation, but not the split.
    data : "auto" | "resident" | "sharded" | "streamed", default "auto"
        Where the trials are held. "resident" copies all of them to each device, "sharded" gives
        each device its own part, and "streamed" reads them from the store as they are needed.
        "auto" takes the first of these whose trials need under 60% of an accelerator's free
        memory, or under 40% of a CPU's. The choice does not change the model.
    checkpoint_seconds : float, default 60
        The time between checkpoints, in seconds.
    """

    task: Literal["classification", "regression"] = "classification"
    target: str | Annotated[list[str], Field(min_length=1)] = "label"
    epochs: PositiveInt | None = None
    steps: PositiveInt | Literal["auto"] | None = None
    batch_size: PositiveInt = 64
    accumulate: PositiveInt = 1
    optimizer: Literal["adam", "sgd"] = "adam"
    learning_rate: PositiveFloat = 1e-3
    schedule: Literal["constant", "cosine"] = "constant"
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    weight_decay: NonNegativeFloat = 0.0
    l1: NonNegativeFloat = 0.0
    l2: NonNegativeFloat = 0.0
    subject_l2: NonNegativeFloat = 2.0
    clip_norm: PositiveFloat | None = None
    class_weights: Literal["balanced"] | dict[str, PositiveFloat] | None = None
    monitor: Literal["accuracy", "balanced_accuracy", "auc", "loss", "none"] = "accuracy"
    patience: NonNegativeInt = 20
    plateau_patience: NonNegativeInt | None = None
    plateau_factor: Annotated[float, Field(gt=0, lt=1)] = 0.1
    plateau_threshold: NonNegativeFloat = 1e-3
    ensemble: Annotated[int, Field(ge=1, le=100)] = 1
    refit: bool = False
    precision: Literal["float32", "bfloat16"] = "float32"
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    data: Literal["auto", "resident", "sharded", "streamed"] = "auto"
    checkpoint_seconds: NonNegativeFloat = 60.0

    @model_validator(mode="before")
    @classmethod
    def _limit_the_length(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and values.get("epochs") is values.get("steps") is None:
            return {**values, "epochs": _DEFAULT_EPOCHS}
        return values

    @model_validator(mode="after")
    def _check_the_task(self) -> Self:
        if self.task == "classification" and len(self.target_columns) > 1:
            raise ValueError('Several columns in train.target need train.task = "regression".')
        if len(set(self.target_columns)) < len(self.target_columns):
            raise ValueError("train.target names a column twice.")
        if self.task == "regression" and self.class_weights:
            raise ValueError("Regression has no classes, so it cannot have train.class_weights.")
        if self.task == "regression" and self.monitor in ("balanced_accuracy", "auc"):
            raise ValueError(f'train.monitor = "{self.monitor}" is for classes. Use "loss".')
        return self

    @property
    def target_columns(self) -> list[str]:
        return [self.target] if isinstance(self.target, str) else self.target

    def total_steps(self, steps_per_epoch: int) -> int:
        """The steps after which training ends, unless it stops early."""
        auto = max(_AUTO_STEPS, _AUTO_EPOCHS * steps_per_epoch)
        steps = auto if self.steps == "auto" else self.steps or math.inf
        return int(min(steps, (self.epochs or math.inf) * steps_per_epoch, 2**31 - 1))


class Config(Settings):
    """All settings of a run. The `model` table holds a model's `name` and its fields."""

    model: dict[str, Any] = Field(default_factory=dict)
    split: SplitSettings = SplitSettings()
    scale: ScaleSettings = ScaleSettings()
    augment: AugmentSettings = AugmentSettings()
    train: TrainSettings = TrainSettings()

    @property
    def has_own_model(self) -> bool:
        """Whether the model is a user's module, of which a config holds only a description."""
        return "fields" in self.model

    def tables(self) -> dict[str, Any]:
        """Plain tables that TOML can hold. An unset key is left out."""
        return _without_none(self.model_dump(mode="json"))

    def with_train(self, **changes: Any) -> "Config":
        return self.model_copy(update={"train": self.train.model_copy(update=changes)})


def _without_none(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    return {key: _without_none(value) for key, value in table.items() if value is not None}


def load_config(
    config: ConfigLike, overrides: Mapping[str, Any] | None = None, version: int | None = None
) -> Config:
    """Read and check a config. `version` is the format of the run that it is to resume."""
    tables = override(read_config(config, version), overrides)
    if "study" in tables:
        raise MegjaxError(f"{config} is the config of a study. Run it with `megjax study`.")
    return Config.parse(tables)
