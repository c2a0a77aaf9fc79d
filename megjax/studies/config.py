"""The config of a study: a protocol, and the models that it compares."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveInt

from megjax.errors import MegjaxError, check_choice, listing
from megjax.inputs.splits import Selection, SplitSettings, Unit
from megjax.settings import Settings, merge, override, read_config
from megjax.training.config import Config, ConfigLike

_TABLES = ("model", "split", "scale", "train")


def _count_or_list(value: Any) -> Any:
    return list(range(value)) if isinstance(value, int) else value


def _names_or_tables(value: Any) -> Any:
    """A config in a list goes by its file's name."""
    if not isinstance(value, list | tuple):
        return value
    tables = {Path(str(config)).stem: {"config": str(config)} for config in value}
    if len(tables) < len(value):
        raise MegjaxError(f"The configs {listing(value)} need different names.")
    return tables


_Seeds = Annotated[list[NonNegativeInt], BeforeValidator(_count_or_list), Field(min_length=1)]
_Fractions = Annotated[list[Annotated[float, Field(gt=0, le=1)]], Field(min_length=1)]
_Analysis = Literal["overview", "sliding", "generalization", "domain-shift"]
_Models = Annotated[dict[str, dict[str, Any]], BeforeValidator(_names_or_tables)]


class StudySettings(Settings):
    """The `study` table."""

    protocol: Literal["kfold", "loso", "split", "new-subject"] = "kfold"
    folds: Annotated[int, Field(ge=2)] = 5
    by: Unit = "trial"
    groups: str = "subject"
    level: Literal["group", "subject"] = "group"
    seeds: _Seeds = Field(default=[0])
    select: Literal["all", "best"] = "all"
    fractions: _Fractions = Field(default=[i / 10 for i in range(1, 11)])
    subsets: dict[str, Selection] = Field(default_factory=dict)
    analyses: list[_Analysis] = Field(default_factory=list)
    vectorize: PositiveInt | None = None
    models: _Models = Field(default_factory=dict)


class VariantSettings(Settings):
    """One table under `study.models`."""

    config: str | None = None
    level: Literal["group", "subject"] | None = None
    finetune: str | None = None
    weights: Literal["all", "embedding"] = "all"
    embedding: Literal["mean", "fresh"] = "mean"
    encoder_from: str | None = None
    model: dict[str, Any] = Field(default_factory=dict)
    scale: dict[str, Any] = Field(default_factory=dict)
    train: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Variant:
    name: str
    config: Config
    per_subject: bool
    settings: VariantSettings

    @property
    def needs(self) -> str | None:
        """The variant whose runs this one starts from."""
        return self.settings.finetune or self.settings.encoder_from

    def tables(self) -> dict[str, Any]:
        resolved = {name: table for name, table in self.config.tables().items() if name != "split"}
        return self.settings.model_dump(exclude_none=True, exclude={"config"}) | resolved


@dataclass(frozen=True)
class StudyConfig:
    study: StudySettings
    split: SplitSettings
    variants: dict[str, Variant]

    def tables(self) -> dict[str, Any]:
        """Every setting, resolved, as a config that gives the same study."""
        models = {name: variant.tables() for name, variant in self.variants.items()}
        study = self.study.model_dump(mode="json", exclude_none=True) | {"models": models}
        return {"study": study, "split": self.split.model_dump(mode="json", exclude_none=True)}


def load_study_config(
    config: ConfigLike | Sequence[str], overrides: Mapping[str, Any] | None
) -> StudyConfig:
    """Later settings win: a model's `config`, the shared tables, its own tables, the overrides."""
    is_names = isinstance(config, list | tuple)
    tables = {"study": {"models": config}} if is_names else read_config(config)  # type: ignore[arg-type]
    forced = dict(overrides or {})
    own = {key: forced.pop(key) for key in list(forced) if key.startswith(("study.", "split."))}
    if isinstance(tables.get("study"), dict) and "models" in tables["study"]:
        tables["study"]["models"] = _names_or_tables(tables["study"]["models"])
    has_split, tables = "split" in tables, override(tables, own)
    for table in [*tables, *(key.partition(".")[0] for key in forced)]:
        check_choice("table", table, ("study", *_TABLES))
    study = StudySettings.parse(tables.pop("study", {}), "study")
    inherited = {} if has_split else _split_of_models(study)
    split = Config.parse(merge(inherited, {"split": tables.get("split", {})})).split
    study = _with_unit(study, split)
    only = override(tables, forced).get("model", {}).get("name")
    if not study.models and only is None:
        raise MegjaxError('A study needs models, as in study.models = ["lfcnn", "wavenet"].')

    variants: dict[str, Variant] = {}
    for name, table in (study.models or {only: {}}).items():
        if not re.fullmatch(r"\w[\w.+-]*", name):
            raise MegjaxError(
                f"The model name {name!r} names a folder. Use letters, digits and dashes."
            )
        settings = VariantSettings.parse(table, f"study.models.{name}")
        for needed in filter(None, (settings.finetune, settings.encoder_from)):
            check_choice(f"earlier model for {name} to start from", needed, list(variants))
        base = merge(read_config(settings.config) if settings.config else {}, tables)
        if settings.finetune:
            base = variants[settings.finetune].config.tables()
        merged = override(merge(base, settings.model_dump(include=set(_TABLES))), forced)
        level = "subject" if settings.finetune else settings.level or study.level
        resolved = Config.parse(merged | {"split": split.model_dump()})
        if resolved.train.seed:
            raise MegjaxError(
                f"A study sets each run's train.seed. Use study.seeds = [{resolved.train.seed}]."
            )
        variants[name] = Variant(name, resolved, level == "subject", settings)
        if parent := variants[name].needs:
            _check_start(variants[name], variants[parent])
    return StudyConfig(study, split, variants)


def _split_of_models(study: StudySettings) -> dict[str, Any]:
    """The `split` table of the models' configs, if any has one."""
    configs = [str(table["config"]) for table in study.models.values() if "config" in table]
    splits = [split for config in configs if (split := read_config(config).get("split"))]
    if any(split != splits[0] for split in splits):
        raise MegjaxError(
            f"The configs {listing(configs)} have different `split` tables, and a study's models "
            "share one. Make them agree, or write a study's config with its own."
        )
    return {"split": splits[0]} if splits else {}


def _with_unit(study: StudySettings, split: SplitSettings) -> StudySettings:
    """Folds deal what the split deals, unless the study says otherwise."""
    unit = split.test_by or split.by
    if "by" not in study.model_fields_set:
        return study.model_copy(update={"by": unit})
    if study.protocol == "split" and study.by != unit:
        raise MegjaxError(f'The protocol "split" has no folds. Use split.by = "{study.by}".')
    return study


def _check_start(variant: Variant, parent: Variant) -> None:
    if parent.per_subject and (variant.settings.finetune or not variant.per_subject):
        raise MegjaxError(
            f"{variant.name} must start from a group model, which {parent.name} is not."
        )
    own, first = ((one.config.model, one.config.scale) for one in (variant, parent))
    if variant.settings.finetune and own != first:
        raise MegjaxError(
            f"{variant.name} fine-tunes {parent.name}, so it can change only `train`."
        )
