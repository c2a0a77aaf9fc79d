"""The config of one run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from megjax.errors import MegjaxError
from megjax.inputs.scaling import ScaleSettings
from megjax.inputs.splits import SplitSettings
from megjax.settings import Settings, override, read_config

ConfigLike = str | Path | Mapping[str, Any]


class TrainSettings(Settings):
    """The `train` table."""

    epochs: PositiveInt = 100
    batch_size: PositiveInt = 64
    accumulate: PositiveInt = 1
    optimizer: Literal["adam", "sgd"] = "adam"
    learning_rate: PositiveFloat = 1e-3
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    l1: NonNegativeFloat = 0.0
    l2: NonNegativeFloat = 0.0
    clip_norm: PositiveFloat | None = None
    class_weights: Literal["balanced"] | dict[str, PositiveFloat] | None = None
    monitor: Literal["accuracy", "loss"] = "accuracy"
    patience: NonNegativeInt = 20
    plateau_patience: NonNegativeInt | None = None
    plateau_factor: Annotated[float, Field(gt=0, lt=1)] = 0.1
    plateau_threshold: NonNegativeFloat = 1e-3
    precision: Literal["float32", "bfloat16"] = "float32"
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    data: Literal["auto", "resident", "streamed"] = "auto"
    checkpoint_seconds: NonNegativeFloat = 60.0


class Config(Settings):
    model: dict[str, Any] = Field(default_factory=dict)
    split: SplitSettings = SplitSettings()
    scale: ScaleSettings = ScaleSettings()
    train: TrainSettings = TrainSettings()

    def tables(self) -> dict[str, Any]:
        """Plain tables that TOML can hold. An unset key is left out."""
        tables = self.model_dump(mode="json", exclude_none=True)
        return tables | {"model": {k: v for k, v in tables["model"].items() if v is not None}}


def load_config(config: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    tables = override(read_config(config), overrides)
    if "study" in tables:
        raise MegjaxError(f"{config} is the config of a study. Run it with `megjax study`.")
    return Config.parse(tables)
