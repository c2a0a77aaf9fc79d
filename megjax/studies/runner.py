"""`study`: planning every run, and training those that are not yet finished."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax

from megjax import devices, files, outputs
from megjax.errors import MegjaxError, WriteError, recorded_warnings, warn, wrong_object
from megjax.files import PathLike
from megjax.ingest.stores import as_store, path_of
from megjax.runs.folder import is_finished, started_in
from megjax.settings import clauses, config_file
from megjax.store import records
from megjax.store.reader import Store
from megjax.studies.config import StudyConfig, load_study_config
from megjax.studies.header import (
    FORMAT_VERSION,
    Header,
    changes_since,
    changes_to_results,
    read_study_header,
    write_study_header,
)
from megjax.studies.moving import mend_origins
from megjax.studies.outputs import check_analyses, write_results
from megjax.studies.planning import PlannedRun, plan_folds, plan_runs
from megjax.studies.results import Study, load_study, own_modules
from megjax.studies.scheduling import train_stages
from megjax.studies.sharing import SharedFolder
from megjax.training.config import ConfigLike


def study(
    store: Any,
    config: ConfigLike | Sequence[str],
    out: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    *,
    splitter: Any = None,
    model: nn.Module | Mapping[str, nn.Module] | None = None,
    overwrite: bool = False,
    sfreq: float | None = None,
) -> Study:
    """Train and compare models over folds, seeds and subjects.

    Parameters
    ----------
    store : Store | path | Epochs | tuple | list | dict
        A store or a view of one, or anything that `prepare` takes: Epochs, ``(X, y)``, or a list
        or a dict of those with one for each subject. Such trials are taken as they are, and are
        kept with the study.
    config : str | path | dict | list of str
        A study's config. One model's config, or a list of their names, gets 5 folds.
    out : path | None, default None
        A new folder, for the runs, tables and figures. Without one the study is temporary, and
        `Study.save` keeps it.
    overrides : dict | None, default None
        Settings by dotted key. Those outside the `study` table apply to every model.
    resume : bool, default False
        Go on with the study in `out`. Finished runs are not repeated. Any number of processes can
        do this at once, such as the tasks of a Slurm job array. They then share the runs, and
        each returns the whole study.
    splitter : scikit-learn splitter | None, default None
        In place of the protocol. Its groups are the column that ``study.groups`` names.
    model : flax.linen.Module | dict | None, default None
        Your own module, or several by name. Each joins the config's models, or takes the place of
        the one with its name. A `Decoder` is given each fold's number of subjects.
    overwrite : bool, default False
        Replace the study in `out`, with all that its folder holds, once the new one is complete.
        Together with `resume`, the same study goes on, and only a different one is replaced.
    sfreq : float | None, default None
        The sampling rate of bare arrays, in hertz. Their first sample is at 0 s.

    Returns
    -------
    Study
        The finished study, with its scores in ``study.summary``.

    Examples
    --------
    >>> study = megjax.study(store, ["lda", "riemann"], "study", {"study.folds": 2})
    >>> study.summary["model"].tolist()
    ['lda', 'riemann']
    >>> len(megjax.study(all_epochs, "lda", overrides={"study.protocol": "loso"}).runs)
    3
    """
    version = format_to_go_on_in(out, resume)
    resolved = load_study_config(config, overrides, version, own_modules(model))
    output = _claim(out, overwrite, resume, [path_of(store), *_input_files(config, resolved)])
    store = as_store(store, sfreq)
    with recorded_warnings() as warned:
        folds = plan_folds(store, resolved, splitter)
        check_analyses(resolved.tables(), store)
    header: Header = {
        "format": "megjax-study",
        "version": FORMAT_VERSION,
        "started_in": version,
        "config": resolved.tables(),
        "splitter": None if splitter is None else repr(splitter),
        "store": records.record_of(store, output.path)
        | records.location(records.place_for(store, output.path), output.path),
        "folds": files.digest([(fold.split, fold.shares) for fold in folds]),
    }
    wait_for_all = partial(devices.wait_for_all, devices.make_mesh())
    wait_for_all()  # In a cluster, all have looked at `out` before any makes it.
    building = output.building(
        lambda path: not changes_since(path, header), devices.is_primary(), wait_for_all
    )
    with building as path:
        if path != output.path and devices.is_primary() and SharedFolder(output.path).has_workers():
            raise MegjaxError(f"Another process is training {out}. Stop it before overwriting.")
        with recorded_warnings() as more:
            planned = list(plan_runs(path, store, resolved, folds))
        header["warnings"] = list(dict.fromkeys(warned + more))
        header["runs"] = [run.entry for run in planned]
        _create(path, header, store, may_exist=resume or jax.process_count() > 1)
        _finish(SharedFolder(path), header, planned, records.kept_with(store, path), model)
        if path != output.path:
            wait_for_all()  # The replacement is about to move.
            if devices.is_primary():
                mend_origins(path, path, output.path)
    finished = load_study(output.path, model)
    for message in finished.warnings:
        if message not in header["warnings"]:
            warn(message)
    return finished


def format_to_go_on_in(out: PathLike | None, resume: bool) -> int:
    """A study that is resumed keeps the built-in configs that it was started with."""
    if resume and out is not None and (path := files.absolute(out)).exists():
        return started_in(read_study_header(path))
    return FORMAT_VERSION


def _claim(out: Any, overwrite: bool, resume: bool, inputs: list[Any]) -> outputs.Output:
    if isinstance(out, Mapping):
        raise wrong_object("a folder for the study", out, "Give settings with overrides=.")
    if out is None and jax.process_count() > 1:
        raise MegjaxError(
            "A study of several processes needs `out`, a folder that all of them see."
        )
    return outputs.claim(
        out, outputs.STUDY, overwrite=overwrite, resume=resume, inputs=inputs, name="study"
    )


def _input_files(config: Any, resolved: StudyConfig) -> Iterator[Any]:
    yield config_file(config)
    for variant in resolved.variants.values():
        yield config_file(variant.settings.config)
        yield variant.config.model.get("encoder_run")


def _create(path: Path, header: Header, store: Store, may_exist: bool) -> None:
    """Of the processes that find no folder, one renames its own into place, and all use that."""
    if may_exist and path.exists():
        return
    try:
        with files.atomic(path if may_exist else files.new_path(path)) as scratch:
            write_study_header(scratch, header)
            if records.needs_keeping(store, path):
                records.copy_store(store, scratch / records.OWN_STORE)
    except WriteError:
        if not (may_exist and outputs.STUDY.matches(path)):
            raise


def _finish(
    folder: SharedFolder, header: Header, planned: list[PlannedRun], store: Store, model: Any
) -> None:
    """Train the runs that are left, and write the tables unless another process has."""
    with _joined(folder, header, planned) as pending:
        stages = [
            {run.path: run.spec for run in pending if run.stage == stage}
            for stage in sorted({run.stage for run in pending})
        ]
        train_stages(stages, store, header["config"]["study"].get("vectorize"), folder)
        with folder.alone():
            if not folder.has_results():
                write_results(load_study(folder.path, model), store)
                folder.note_results()


@contextmanager
def _joined(
    folder: SharedFolder, header: Header, planned: list[PlannedRun]
) -> Iterator[list[PlannedRun]]:
    """Be one of the study's workers, if it is this very study, and yield its unfinished runs."""
    with ExitStack() as stack:
        with folder.alone():
            if changes := changes_since(folder.path, header):
                raise MegjaxError(
                    f"Cannot resume {folder.path}: {clauses(changes)}. Undo that, start anew with "
                    "overwrite=True (--overwrite), or use a new folder."
                )
            changes = changes_to_results(read_study_header(folder.path), header)
            is_shared = folder.has_workers()
            if is_shared and changes:
                raise MegjaxError(
                    f"Another process is writing to {folder.path} with other settings: "
                    f"{clauses(changes)}. Use the same ones, or wait for it to finish."
                )
            pending = [run for run in planned if not is_finished(run.path)]
            if pending or changes:
                folder.forget_results()
            if not is_shared:
                write_study_header(folder.path, header)
            stack.enter_context(folder.present())
        yield pending
