"""`study`: planning every run, and training those that are not yet finished."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil
import tomli_w

from megjax import files
from megjax.errors import MegjaxError, recorded_warnings, warn
from megjax.files import PathLike
from megjax.inputs.scaling import Scaler
from megjax.inputs.splits import Split
from megjax.runs.finetuning import check_tuning, outline_tuning, plan_tuning, restrict
from megjax.runs.plan import Outline, Plan, make_plan, outline
from megjax.runs.run import is_finished, load_run
from megjax.runs.trainer import Job
from megjax.store.reader import Store, TrialSource, open_store
from megjax.store.views import View
from megjax.studies.config import StudyConfig, Variant, VariantSettings, load_study_config
from megjax.studies.folds import Fold, make_folds
from megjax.studies.outputs import check_analyses, write_results
from megjax.studies.results import FORMAT_VERSION, Study, load_study
from megjax.studies.resuming import check_same_study
from megjax.studies.scheduling import train_stages
from megjax.training.config import ConfigLike, TrainSettings

_IN_MEMORY_SHARE = 0.15


def study(
    store: Store | PathLike,
    config: ConfigLike | Sequence[str],
    out: PathLike,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    *,
    splitter: Any = None,
) -> Study:
    """Train and compare models over folds, seeds and subjects.

    Parameters
    ----------
    store : Store | path
    config : str | path | dict | list of str
        A study's config. One model's config, or a list of their names, gets 5 folds.
    out : path
        A new folder, for the runs, tables and figures.
    overrides : dict | None
        Values by dotted key. Those outside `study` apply to every model.
    resume : bool
        Go on with the study in `out`. Finished runs are not repeated.
    splitter : scikit-learn splitter | None
        In place of the protocol. Its groups are the column that ``study.groups`` names.
    """
    if jax.process_count() > 1:
        raise MegjaxError(
            "A study runs on one host, and spreads its runs over that host's devices."
        )
    store, resolved = open_store(store), load_study_config(config, overrides)
    path = files.absolute(out) if resume else files.new_path(out)
    folds = make_folds(store.trials, resolved.study, resolved.split, splitter)
    with recorded_warnings() as warned:
        members = list(_plan_runs(path, store, resolved, folds))
        check_analyses(resolved.tables(), store)
    header = {
        "format": "megjax-study",
        "version": FORMAT_VERSION,
        "config": resolved.tables(),
        "splitter": None if splitter is None else repr(splitter),
        "store": {"path": str(store.path), "fingerprint": store.fingerprint()},
        "folds": files.digest([(fold.split, fold.lessons) for fold in folds]),
        "warnings": warned,
        "runs": [member.entry for member in members],
    }
    if not path.exists():
        with files.atomic(files.new_path(path)) as scratch:
            _write_header(scratch, header)
    check_same_study(path, header)
    with files.sole_writer(path):
        _write_header(path, header)
        pending = [member for member in members if not is_finished(member.job.path)]
        stages = [[m.job for m in pending if m.stage == i] for i in range(len(resolved.variants))]
        train_stages(stages, resolved.study.vectorize)
        finished = load_study(path)
        for message in finished.warnings[len(warned) :]:
            warn(message)
        write_results(finished, store)
    return finished


@dataclass(frozen=True)
class _Member:
    """A run of the study. It can start once the stages before its own are done."""

    job: Job
    stage: int
    entry: dict[str, Any]


class _Part(NamedTuple):
    """The trials of one run: a whole fold, one subject's, or a share of a new subject's."""

    suffix: str
    subject: str | None
    fraction: float | None
    split: Split


def _plan_runs(
    path: Path, store: Store, config: StudyConfig, folds: list[Fold]
) -> Iterator[_Member]:
    """Outline every run, so that a fault in any shows before the first is trained."""
    source = _in_memory_if_small(store)
    stages: dict[str | None, int] = {None: -1}
    jobs: dict[Path, Job] = {}
    for variant in config.variants.values():
        stages[variant.name] = stages[variant.needs] + 1
        needed = config.variants.get(variant.needs or "")
        for fold, seed in itertools.product(folds, dict.fromkeys(config.study.seeds)):
            for part in _parts(store, variant, fold):
                folder = _run_folder(variant, fold, part, seed)
                parent = jobs[_run_folder(needed, fold, part, seed)] if needed else None
                try:
                    job = _make_job(path / folder, store, source, variant, part.split, seed, parent)
                except MegjaxError as error:
                    whose = f", subject {part.subject!r}" if part.subject else ""
                    raise MegjaxError(f"{variant.name}, {fold.name}{whose}: {error}") from error
                jobs[folder] = job
                entry = {
                    "path": folder.as_posix(),
                    "model": variant.name,
                    "subset": fold.subset,
                    "fold": fold.name,
                    "subject": part.subject,
                    "fraction": part.fraction,
                    "seed": seed,
                }
                yield _Member(job, stages[variant.name], entry)


def _run_folder(variant: Variant, fold: Fold, part: _Part, seed: int) -> Path:
    suffix = part.suffix if variant.per_subject else ""
    return Path("runs", variant.name, f"{fold.name}{suffix}", f"seed{seed}")


def _in_memory_if_small(store: Store) -> TrialSource:
    size = 4 * len(store) * math.prod(store.layout.shape)
    if size > _IN_MEMORY_SHARE * psutil.virtual_memory().available:
        return store
    return View.of(store.layout, store.trials, store.read(np.arange(len(store))))


def _parts(store: Store, variant: Variant, fold: Fold) -> Iterator[_Part]:
    subjects = store.trials["subject"]
    if not variant.per_subject:
        yield _Part("", None, 0.0 if fold.lessons else None, fold.split)
    elif fold.lessons:
        for fraction, rows in fold.lessons.items():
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


def _make_job(
    path: Path,
    store: Store,
    source: TrialSource,
    variant: Variant,
    split: Split,
    seed: int,
    parent: Job | None,
) -> Job:
    config, settings = variant.config, variant.settings
    config = config.model_copy(update={"train": config.train.model_copy(update={"seed": seed})})
    if parent is not None and settings.finetune:
        return _tuning_job(path, parent, settings, config.train, split)
    if parent is not None:
        fields = config.model | {"encoder_run": str(parent.path)}
        config = config.model_copy(update={"model": fields})
    with recorded_warnings() as warned:
        outlined = outline(source, config, split)
    notes = {"own_model": False, "warnings": warned}
    return Job(path, store, outlined, make_plan, notes, may_diverge=True)


def _tuning_job(
    path: Path, parent: Job, settings: VariantSettings, train: TrainSettings, split: Split
) -> Job:
    outlined = outline_tuning(parent.outline, train, split)
    weights, embedding = settings.weights, settings.embedding
    check_tuning(outlined.model, weights, embedding)
    origin = {"from": str(parent.path), "weights": weights, "embedding": embedding}

    def planner(outlined: Outline, scaler: Scaler | None) -> Plan:
        return plan_tuning(load_run(parent.path), weights, embedding, outlined, scaler)

    notes = {"own_model": False, "warnings": [], "finetuned": origin}
    return Job(path, parent.store, outlined, planner, notes, may_diverge=True)


def _write_header(folder: Path, header: dict[str, Any]) -> None:
    files.write_json(folder / "study.json", header)
    files.write_text(folder / "config.toml", tomli_w.dumps(header["config"]))
