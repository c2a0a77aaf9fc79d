"""The config of a study: a protocol, and the models that it compares."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveInt

from megjax.errors import MegjaxError, check_choice, listing, warn, wrong_object
from megjax.inputs.splits import Selection, SplitSettings, Unit
from megjax.settings import Settings, check_overrides, merge, override, read_config
from megjax.stats.scores import SCORES
from megjax.studies.search import dotted
from megjax.training.config import Config, ConfigLike, TrainSettings

_TABLES = ("model", "split", "scale", "augment", "train")
_MOST_SEEDS = 1000


def _count_or_list(value: Any) -> Any:
    if isinstance(value, int) and value > _MOST_SEEDS:
        raise MegjaxError(
            f"study.seeds = {value} is a count of seeds, and the most is {_MOST_SEEDS}."
        )
    return list(range(value)) if isinstance(value, int) else value


def _names_or_tables(value: Any) -> Any:
    """A config in a list goes by its file's name."""
    if not isinstance(value, list | tuple):
        return value
    if not all(isinstance(config, str | Path) for config in value):
        advice = "Give tables by name in study.models, and your own modules in model=."
        raise wrong_object("a list of configs' names or files", value, advice)
    tables = {Path(str(config)).stem: {"config": str(config)} for config in value}
    if len(tables) < len(value):
        raise MegjaxError(f"The configs {listing(value)} need different names.")
    return tables


_Seeds = Annotated[list[NonNegativeInt], BeforeValidator(_count_or_list), Field(min_length=1)]
_Fractions = Annotated[list[Annotated[float, Field(gt=0, le=1)]], Field(min_length=1)]
_Analysis = Literal["overview", "sliding", "generalization", "pairwise", "domain-shift"]
_Models = Annotated[dict[str, dict[str, Any]], BeforeValidator(_names_or_tables)]


class StudySettings(Settings):
    """The `study` table of a config.

    Attributes
    ----------
    protocol : "kfold" | "loso" | "split" | "new-subject", default "kfold"
        How the test sets are made. "kfold" makes folds, "loso" leaves out each subject in turn, and
        "split" follows the `split` table. "new-subject" leaves out each subject, and then also
        trains on growing shares of that subject's trials.
    folds : int, default 5
        The number of folds.
    by : "trial" | "recording" | "subject", default that of the `split` table
        The unit that is assigned to one fold.
    groups : str, default "subject"
        The column of the trial table that a scikit-learn splitter gets as its groups.
    level : "group" | "subject", default "group"
        Whether one model is trained for all subjects, or one for each.
    seeds : int | list of int, default 1
        The number of seeds that each run is repeated with, or the seeds themselves.
    select : "all" | "best", default "all"
        Average the seeds' scores, or score only the seed that validates best.
    score : str | None, default "accuracy", or "r2" for regression
        What the tables and figures show, and what ``select = "best"`` ranks the seeds by:
        "accuracy", "balanced_accuracy" or "auc", or for regression "r2", "correlation" or "mae".
        It can be changed on resuming.
    fractions : list of float, default 0.1, 0.2 and so on up to 1
        The shares of a new subject's trials that the protocol "new-subject" trains on.
    subsets : dict, default {}
        Named choices of trials, each as in ``split.only``, which are studied separately.
    analyses : list of str, default []
        Further analyses to add to the study's folder and report, of "overview", "sliding",
        "generalization", "pairwise" and "domain-shift".
    vectorize : int | None, default 1 on a CPU and otherwise as many as fit, up to 8
        The number of runs that take their steps together on one device, by ``jax.vmap``. If they
        run out of memory, the study goes on with fewer.
    search : dict, default {}
        Lists of values by dotted key, as in ``{"train.l2": [0, 0.1]}``. Every combination is
        trained in each fold, and the one that scores best on that fold's validation trials counts.
    search_samples : int | None, default None
        Try only this many of the combinations, drawn at random.
    models : list | dict, default the config's own model
        The models to compare: the names of their configs, or a table for each.
    """

    protocol: Literal["kfold", "loso", "split", "new-subject"] = "kfold"
    folds: Annotated[int, Field(ge=2)] = 5
    by: Unit = "trial"
    groups: str = "subject"
    level: Literal["group", "subject"] = "group"
    seeds: _Seeds = Field(default=[0])
    select: Literal["all", "best"] = "all"
    score: Literal[tuple(SCORES)] | None = None  # type: ignore[valid-type]
    fractions: _Fractions = Field(default=[i / 10 for i in range(1, 11)])
    subsets: dict[str, Selection] = Field(default_factory=dict)
    analyses: list[_Analysis] = Field(default_factory=list)
    vectorize: PositiveInt | None = None
    search: Annotated[dict[str, list[Any]], BeforeValidator(dotted)] = Field(default_factory=dict)
    search_samples: PositiveInt | None = None
    models: _Models = Field(default_factory=dict)


class VariantSettings(Settings):
    """One model's table under `study.models`.

    Attributes
    ----------
    config : str | None, default None
        The config that this model starts from.
    level : "group" | "subject" | None, default that of the study
        Whether it is trained once for all subjects, or once for each.
    finetune : str | None, default None
        An earlier model of the study, whose runs are fine-tuned on each subject.
    weights : "all" | "embedding", default "all"
        Which weights are fine-tuned: all of them, or only the subject's own.
    embedding : "mean" | "fresh", default "mean"
        Whether a new subject's embedding starts at the mean of the others, or at random.
    encoder_from : str | None, default None
        An earlier autoencoder of the study, whose encoder goes in front of this model.
    model, scale, augment, train : dict, default {}
        This model's own settings, which replace the config's and the study's.
    """

    config: str | None = None
    level: Literal["group", "subject"] | None = None
    finetune: str | None = None
    weights: Literal["all", "embedding"] = "all"
    embedding: Literal["mean", "fresh"] = "mean"
    encoder_from: str | None = None
    model: dict[str, Any] = Field(default_factory=dict)
    scale: dict[str, Any] = Field(default_factory=dict)
    augment: dict[str, Any] = Field(default_factory=dict)
    train: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Variant:
    name: str
    config: Config
    per_subject: bool
    settings: VariantSettings
    module: Any = None  # The user's own, in place of the config's `model` table.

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

    @property
    def train(self) -> TrainSettings:
        """The first model's settings, whose task and target all share."""
        return next(iter(self.variants.values())).config.train

    def tables(self) -> dict[str, Any]:
        """Every setting, resolved, as a config that gives the same study."""
        models = {name: variant.tables() for name, variant in self.variants.items()}
        study = self.study.model_dump(mode="json", exclude_none=True) | {"models": models}
        return {"study": study, "split": self.split.model_dump(mode="json", exclude_none=True)}


def load_study_config(
    config: ConfigLike | Sequence[str],
    overrides: Mapping[str, Any] | None,
    version: int | None = None,
    modules: Mapping[str, Any] | None = None,
) -> StudyConfig:
    """Later settings win: a model's `config`, the shared tables, its own tables, the overrides.

    `version` is the format of the study that is to be resumed, and `modules` are the user's own.
    """
    check_overrides(overrides)
    modules = modules or {}
    is_names = isinstance(config, list | tuple)
    tables = {"study": {"models": config}} if is_names else read_config(config, version)  # type: ignore[arg-type]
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
    if not (study.models or only or modules):
        raise MegjaxError('A study needs models, as in study.models = ["lfcnn", "wavenet"].')

    variants: dict[str, Variant] = {}
    listed = study.models or ({only: {}} if only else {})
    for name, table in (listed | {name: listed.get(name, {}) for name in modules}).items():
        if not re.fullmatch(r"\w[\w.+-]*", name):
            raise MegjaxError(
                f"The model name {name!r} names a folder. Use letters, digits and dashes."
            )
        settings = VariantSettings.parse(table, f"study.models.{name}")
        for needed in filter(None, (settings.finetune, settings.encoder_from)):
            check_choice(f"earlier model for {name} to start from", needed, list(variants))
        base = merge(read_config(settings.config, version) if settings.config else {}, tables)
        if settings.finetune:
            base = variants[settings.finetune].config.tables()
        merged = override(merge(base, settings.model_dump(include=set(_TABLES))), forced)
        level = "subject" if settings.finetune else settings.level or study.level
        resolved = Config.parse(merged | {"split": split.model_dump()})
        if resolved.train.seed:
            raise MegjaxError(
                f"A study sets each run's train.seed. Use study.seeds = [{resolved.train.seed}]."
            )
        if name in modules:
            resolved = resolved.model_copy(update={"model": {}})
        if not settings.finetune and (settings.weights, settings.embedding) != ("all", "mean"):
            warn(f"`weights` and `embedding` have no effect on {name}, which has no `finetune`.")
        variants[name] = Variant(name, resolved, level == "subject", settings, modules.get(name))
        if parent := variants[name].needs:
            _check_start(variants[name], variants[parent])
    _check_together(study, variants)
    return StudyConfig(study, split, variants)


def _check_together(study: StudySettings, variants: dict[str, Variant]) -> None:
    targets = {
        (one.config.train.task, *one.config.train.target_columns) for one in variants.values()
    }
    if len(targets) > 1:
        raise MegjaxError(
            "A study's models must share train.task and train.target. Set them once, for all."
        )
    if study.search and (later := [one.name for one in variants.values() if one.needs]):
        raise MegjaxError(
            f"study.search cannot go with {later[0]}, which starts from another model's runs."
        )
    if study.search_samples and not study.search:
        raise MegjaxError("study.search_samples needs study.search, the values to draw from.")
    ((task, *columns),) = targets
    if study.analyses and task == "classification" and columns != ["label"]:
        warn("study.analyses decodes the store's labels, and not the column in train.target.")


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
    """Folds have the split's unit, unless the study names another."""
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
            f"{variant.name} fine-tunes {parent.name}, so it can change only `train` and `augment`."
        )
