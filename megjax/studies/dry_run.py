"""What a study would take, found by compiling its models. Nothing is trained or written."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from megjax import devices, files
from megjax.runs.dry_run import dry_run, dry_run_text
from megjax.store.reader import Store
from megjax.studies.config import load_study_config
from megjax.studies.outputs import check_analyses
from megjax.studies.planning import PlannedRun, plan_folds, plan_runs
from megjax.studies.scheduling import bundle_size, n_values, workers_for


def dry_run_study(
    store: Store, config: Any, overrides: Mapping[str, Any] | None, version: int | None = None
) -> dict[str, Any]:
    """The number of `runs`, whether all of them fit, and a report for each of the `models`."""
    resolved = load_study_config(config, overrides, version)
    folds = plan_folds(store, resolved)
    check_analyses(resolved.tables(), store)
    planned = list(plan_runs(Path(), store, resolved, folds))
    alike = defaultdict(list)
    for run in planned:
        alike[run.entry["model"], files.digest(_choice_of_model(run))].append(run)
    reports = [_report(runs, resolved.study.vectorize) for runs in alike.values()]
    return {"runs": len(planned), "fits": all(one["fits"] for one in reports), "models": reports}


def _choice_of_model(run: PlannedRun) -> dict[str, Any]:
    """Those settings of a search that make another model."""
    choice = run.entry.get("choice", {})
    return {key: value for key, value in choice.items() if key.startswith("model.")}


def _report(runs: list[PlannedRun], lanes: int | None) -> dict[str, Any]:
    """That of the largest of these runs, on the one device that it would have."""
    specs, workers = [run.spec for run in runs], workers_for({run.path: run.spec for run in runs})
    largest = max(specs, key=lambda spec: (spec.config.train.batch_size, n_values(spec)))
    vectorized = bundle_size(specs, lanes)
    return {
        "name": runs[0].entry["model"],
        "choice": _choice_of_model(runs[0]),
        "runs": len(runs),
        "runs_at_once": min(len(runs), vectorized * len(workers)),
        "vectorize": vectorized,
        **dry_run(largest, devices.make_mesh(workers[:1])),
    }


def dry_run_study_text(report: dict[str, Any]) -> str:
    blocks = []
    for model in report["models"]:
        choice = "".join(f", {key} = {value}" for key, value in model["choice"].items())
        title = (
            f"{model['name']}{choice}: {model['runs']} runs, {model['runs_at_once']} at once in "
            "this process. The largest of them, alone:"
        )
        blocks.append(f"{title}\n{dry_run_text(model)}")
    return "\n\n".join([*blocks, f"{report['runs']} runs in all. Nothing was trained or written."])
