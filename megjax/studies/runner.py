"""`study`: planning every run, and training those that are not yet finished."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import tomli_w

from megjax import files
from megjax.errors import MegjaxError, recorded_warnings, warn
from megjax.files import PathLike
from megjax.runs.folder import is_finished, started_in
from megjax.store.reader import Store, open_store
from megjax.studies.config import load_study_config
from megjax.studies.folds import make_folds
from megjax.studies.outputs import check_analyses, write_results
from megjax.studies.planning import plan_runs
from megjax.studies.results import FORMAT_VERSION, Study, load_study, own_modules, read_study_header
from megjax.studies.resuming import check_same_study
from megjax.studies.scheduling import train_stages
from megjax.training.config import ConfigLike
from megjax.training.targets import only_with_target, stratified_by_target


def study(
    store: Store | PathLike,
    config: ConfigLike | Sequence[str],
    out: PathLike,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    *,
    splitter: Any = None,
    model: nn.Module | Mapping[str, nn.Module] | None = None,
) -> Study:
    """Train and compare models over folds, seeds and subjects.

    Parameters
    ----------
    store : Store | path
        The prepared trials.
    config : str | path | dict | list of str
        A study's config. One model's config, or a list of their names, gets 5 folds.
    out : path
        A new folder, for the runs, tables and figures.
    overrides : dict | None, default None
        Settings by dotted key. Those outside the `study` table apply to every model.
    resume : bool, default False
        Go on with the study in `out`. Finished runs are not repeated.
    splitter : scikit-learn splitter | None, default None
        In place of the protocol. Its groups are the column that ``study.groups`` names.
    model : flax.linen.Module | dict | None, default None
        Your own module, or several by name. Each joins the config's models, or takes the place of
        the one with its name. A `Decoder` is given each fold's number of subjects.

    Returns
    -------
    Study
        The finished study, with its scores in ``study.summary``.

    Examples
    --------
    >>> study = megjax.study(store, ["lda", "riemann"], "study", {"study.folds": 2})
    >>> study.summary["model"].tolist()
    ['lda', 'riemann']
    """
    if jax.process_count() > 1:
        raise MegjaxError(
            "A study runs on one host, and spreads its runs over that host's devices."
        )
    store, path = open_store(store), files.absolute(out) if resume else files.new_path(out)
    is_new = not path.exists()
    version = FORMAT_VERSION if is_new else started_in(read_study_header(path))
    resolved = load_study_config(config, overrides, version, own_modules(model))
    with recorded_warnings() as warned:
        trials = stratified_by_target(store.trials, resolved.train)
        folds = make_folds(
            trials, resolved.study, only_with_target(resolved.split, trials), splitter
        )
        planned = list(plan_runs(path, store, resolved, folds))
        check_analyses(resolved.tables(), store)
    header = {
        "format": "megjax-study",
        "version": FORMAT_VERSION,
        "started_in": version,
        "config": resolved.tables(),
        "splitter": None if splitter is None else repr(splitter),
        "store": {"path": str(store.path), "fingerprint": store.fingerprint()},
        "folds": files.digest([(fold.split, fold.shares) for fold in folds]),
        "warnings": warned,
        "runs": [run.entry for run in planned],
    }
    if is_new:
        with files.atomic(files.new_path(path)) as scratch:
            _write_header(scratch, header)
    else:
        check_same_study(path, header)
    with files.sole_writer(path):
        _write_header(path, header)
        pending = [run for run in planned if not is_finished(run.path)]
        stages = [
            {run.path: run.spec for run in pending if run.stage == stage}
            for stage in range(len(resolved.variants))
        ]
        train_stages(stages, store, resolved.study.vectorize)
        finished = load_study(path, model)
        for message in finished.warnings[len(warned) :]:
            warn(message)
        write_results(finished, store)
    return finished


def _write_header(folder: Path, header: dict[str, Any]) -> None:
    files.write_json(folder / "study.json", header)
    files.write_text(folder / "config.toml", tomli_w.dumps(header["config"]))
