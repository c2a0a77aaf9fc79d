"""Every run of a study, specified and checked before the first is trained."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from megjax.errors import MegjaxError
from megjax.inputs.splits import Split, check_split, restrict
from megjax.memory import host_free_bytes
from megjax.models.subjects import with_subjects
from megjax.runs.finetuning import check_tuning
from megjax.settings import override
from megjax.store.reader import Store, TrialSource
from megjax.store.views import View
from megjax.studies.config import StudyConfig, Variant
from megjax.studies.folds import Fold, make_folds
from megjax.studies.search import choices
from megjax.training.config import Config
from megjax.training.spec import RunSpec, Tuning, specify
from megjax.training.targets import only_with_target, stratified_by_target

_IN_MEMORY_SHARE = 0.15


class PlannedRun(NamedTuple):
    """A run of the study. It can start once the stages before its own are done."""

    path: Path
    spec: RunSpec
    stage: int
    entry: dict[str, Any]  # Its row in study.json.


class _Part(NamedTuple):
    """The trials of one run: a whole fold, one subject's, or a share of a new subject's."""

    suffix: str
    subject: str | None
    fraction: float | None
    split: Split


def plan_folds(store: Store, config: StudyConfig, splitter: Any = None) -> list[Fold]:
    trials = stratified_by_target(store.trials, config.train)
    return make_folds(trials, config.study, only_with_target(config.split, trials), splitter)


def plan_runs(
    path: Path, store: Store, config: StudyConfig, folds: list[Fold]
) -> Iterator[PlannedRun]:
    source, seeds = _in_memory_if_small(store), list(dict.fromkeys(config.study.seeds))
    searched = choices(config.study.search, config.study.search_samples)
    stages: dict[str | None, int] = {None: -1}
    specs: dict[Path, RunSpec] = {}
    for variant, fold in itertools.product(config.variants.values(), folds):
        stages[variant.name] = stages[variant.needs] + 1
        needed = config.variants.get(variant.needs or "")
        if config.study.search and "validation" not in fold.split:
            raise MegjaxError("study.search chooses on validation trials. Set split.validation.")
        runs = itertools.product(seeds, _parts(store, variant, fold), enumerate(searched, 1))
        for seed, part, (number, choice) in runs:
            suffix = f"-choice{number}" if choice else ""
            folder = _run_folder(variant, fold, part, seed, suffix)
            parent = path / _run_folder(needed, fold, part, seed) if needed else None
            # Seeds share their checks, unless each starts from a run of its own.
            twin = (
                None
                if parent
                else specs.get(path / _run_folder(variant, fold, part, seeds[0], suffix))
            )
            try:
                spec = twin or _specify(
                    source, _with_choice(variant, choice), part.split, parent, specs
                )
            except MegjaxError as error:
                whose = f", subject {part.subject!r}" if part.subject else ""
                raise MegjaxError(f"{variant.name}, {fold.name}{whose}: {error}") from error
            specs[path / folder] = replace(spec, config=spec.config.with_train(seed=seed))
            entry = {
                "path": folder.as_posix(),
                "model": variant.name,
                "subset": fold.subset,
                "fold": fold.name,
                "subject": part.subject,
                "fraction": part.fraction,
                "seed": seed,
            }
            entry |= {"choice": choice} if choice else {}
            yield PlannedRun(path / folder, specs[path / folder], stages[variant.name], entry)


def _with_choice(variant: Variant, choice: dict[str, Any]) -> Variant:
    return replace(variant, config=Config.parse(override(variant.config.tables(), choice)))


def _specify(
    source: TrialSource,
    variant: Variant,
    split: Split,
    parent: Path | None,
    specs: dict[Path, RunSpec],
) -> RunSpec:
    config, settings = variant.config, variant.settings
    if parent is not None and settings.finetune:
        first = specs[parent]
        arguments = settings.weights, settings.embedding
        check_tuning(first.model, first.trial_shape, len(first.subjects), *arguments)
        return replace(
            first,
            config=first.config.model_copy(
                update={"train": config.train, "augment": config.augment}
            ),
            split=check_split(stratified_by_target(source.trials, config.train), split),
            tuning=Tuning(parent, *arguments),
            warnings=(),
        )
    if parent is not None:
        config = config.model_copy(update={"model": config.model | {"encoder_run": str(parent)}})
    n_subjects = source.trials["subject"].iloc[split["train"]].nunique()
    return specify(source, config, split, with_subjects(variant.module, n_subjects))


def _run_folder(variant: Variant, fold: Fold, part: _Part, seed: int, choice: str = "") -> Path:
    suffix = part.suffix if variant.per_subject else ""
    return Path("runs", variant.name, f"{fold.name}{suffix}", f"seed{seed}{choice}")


def _in_memory_if_small(store: Store) -> TrialSource:
    size = 4 * len(store) * math.prod(store.layout.shape)
    if size > _IN_MEMORY_SHARE * host_free_bytes():
        return store
    return View.of(store.layout, store.trials, store.read(np.arange(len(store))))


def _parts(store: Store, variant: Variant, fold: Fold) -> Iterator[_Part]:
    subjects = store.trials["subject"]
    if not variant.per_subject:
        yield _Part("", None, 0.0 if fold.shares else None, fold.split)
    elif fold.shares:
        for fraction, rows in fold.shares.items():
            split = {"train": rows, "test": fold.split["test"]}
            yield _Part(f"-{fraction:g}", subjects[rows[0]], fraction, split)
    else:
        for subject in subjects[np.sort(np.concatenate(list(fold.split.values())))].unique():
            split = restrict(fold.split, np.flatnonzero(subjects == subject))
            if not len(split["train"]):
                raise MegjaxError(
                    f"{variant.name} is trained for each subject, but subject {subject!r} is held "
                    'out whole. Use study.protocol = "new-subject", or a group model.'
                )
            yield _Part(f"-subject{store.subjects.index(subject) + 1}", subject, None, split)
