"""Run the experiments behind docs/results.md, and write its tables.

    python scripts/results.py TASKS WORK [TABLE...]

TASKS holds the tasks as .npz files, as that page describes them. The table "embeddings" makes its
own data. WORK keeps each finished experiment's result, so remove it to run them again.
"""

import argparse
import json
import multiprocessing
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from accuracy import embeddings, peers, tasks
from accuracy.tasks import DEVELOPMENT_FOLD, REAL, TEST_FOLD, Task

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
CONFIGS = ("auto", "wavenet-aligned", "lda", "riemann", "wavenet", "eegnet")
NEAR = 0.04  # About the half-width of an accuracy's 95% interval on these tasks.

# Each row keeps the settings of those above it. The first is how the papers train.
PARTS: dict[str, dict[str, Any]] = {
    "Early stopping, constant rate": {},
    "+ AdamW, cosine schedule, refit": {
        "train": {
            **{"steps": "auto", "schedule": "cosine", "monitor": "none", "refit": True},
            **{"batch_size": 32, "learning_rate": 5e-3, "weight_decay": 0.05},
        }
    },
    "+ alignment": {"scale": {"method": "robust", "damp": 1.5, "align": 0.1}},
    "+ subject layer": {"model.subject_layer": 32},
    "+ augmentation": {},
    "+ ensemble of 3": {"train.ensemble": 3},
}
EARLY_STOPPING = {"epochs": 200, "batch_size": 32, "monitor": "loss", "patience": 30}
# The model that suits each task's kind of signal, and the augmentation that does.
SUITED = {
    "faces": ("wavenet", {"sensor_dropout": 0.3}),
    "simulated": ("wavenet", {"sensor_dropout": 0.3}),
    "imagery": ("eegnet", {"shift": 0.5}),
}
# Whether subjects conflict, each one's training trials, the steps, and whether to use all sensors.
CONDITIONS = [(False, 100, 1200, True), (True, 100, 1200, True), (True, 400, 6000, True)]


class Experiments:
    """Runs each experiment once, in a fresh process, so that its time includes compilation."""

    def __init__(self, folder: Path, work: Path) -> None:
        self._folder, self._work = folder, work

    def task(self, name: str) -> Task:
        return Task.load(self._folder, name)

    def run(self, name: str, function: Callable[..., Any], *arguments: Any) -> dict[str, float]:
        path = self._work / f"{re.sub(r'[^a-zA-Z0-9]+', '-', name)}.json"
        if not path.exists():
            context = multiprocessing.get_context("forkserver")
            context.set_forkserver_preload(["accuracy.peers", "megjax.runs.trainer"])
            with ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore",)) as pool:
                result = pool.submit(function, *arguments).result()
            self._work.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(result))
            print(name, result, flush=True)
        return dict(json.loads(path.read_text()))


def _task_results(experiments: Experiments, name: str) -> pd.DataFrame:
    """The accuracy and seconds of each config, and of each peer both pooled and by subject."""
    task, rows = experiments.task(name), []
    for config in CONFIGS:
        result = experiments.run(f"{name} {config}", tasks.score, task, config, {}, TEST_FOLD)
        rows.append(result | {"model": f"`{config}`", "is_peer": False})
    for peer in (peer for peer, most in peers.PEERS.items() if task.x.shape[1] <= most):
        for pooled in (False, True):
            arguments = task, peer, pooled, TEST_FOLD
            result = experiments.run(f"{name} {peer} {pooled}", peers.score, *arguments)
            rows.append(result | {"model": f"Peer: {peer}", "is_peer": True})
    return pd.DataFrame(rows)


def task_table(experiments: Experiments) -> pd.DataFrame:
    results, largest = {}, {}
    for name in (*REAL, "simulated"):
        tried, task = _task_results(experiments, name), experiments.task(name)
        best = tried.loc[tried.groupby("model", sort=False)["accuracy"].idxmax()].set_index("model")
        best.loc["Best peer of each task"] = best.loc[best["accuracy"][best["is_peer"]].idxmax()]
        labels = task.y[task.fold == TEST_FOLD]
        largest[name] = np.unique(labels, return_counts=True)[1].max() / len(labels)
        results[name] = best
    accuracy, seconds = (
        pd.concat({name: best[key] for name, best in results.items()}, axis=1)
        for key in ("accuracy", "seconds")
    )
    accuracy.loc["Largest class"] = largest
    accuracy.insert(len(REAL), "Mean of those", accuracy[list(REAL)].mean(axis=1, skipna=False))
    table = accuracy.map("{:.3f}".format, na_action="ignore")
    table["Seconds a task"] = seconds.mean(axis=1).map("{:.0f}".format)
    return table.fillna("").reset_index(names="Model")


def time_table(experiments: Experiments) -> pd.DataFrame:
    """The quickest way of each side to come near the best peer's accuracy."""
    rows = []
    for name in (*REAL, "simulated"):
        tried = _task_results(experiments, name).sort_values("seconds")
        target = tried["accuracy"][tried["is_peer"]].max() - NEAR
        row = {"Task": name, "Accuracy": f"{target:.3f}"}
        for side, is_peer in (("megjax", False), ("Peers", True)):
            good = tried[(tried["is_peer"] == is_peer) & (tried["accuracy"] >= target)]
            seconds = good["seconds"].map(_in_seconds).astype(str)
            ways = good["model"].str.removeprefix("Peer: ") + ", " + seconds
            row[side] = next(iter(ways), "not reached")
        rows.append(row)
    return pd.DataFrame(rows)


def _in_seconds(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 0.1 else "under 0.1 s"


def parts_table(experiments: Experiments) -> pd.DataFrame:
    columns: dict[str, dict[str, float]] = {}
    for name, (config, augment) in SUITED.items():
        task, column = experiments.task(name), columns.setdefault(f"`{config}` on {name}", {})
        overrides: dict[str, Any] = {"train": EARLY_STOPPING, "scale": {}, "augment": {}}
        for part, added in (PARTS | {"+ augmentation": {"augment": augment}}).items():
            overrides = overrides | added
            arguments = task, config, overrides, DEVELOPMENT_FOLD
            column[part] = experiments.run(f"{name} {part}", tasks.score, *arguments)["accuracy"]
    table = pd.DataFrame(columns)
    return table.assign(Mean=table.mean(axis=1)).map("{:.3f}".format).reset_index(names="Training")


def new_subject_table(experiments: Experiments) -> pd.DataFrame:
    task = experiments.task("imagery")
    results = {
        f"`{config}`": experiments.run(
            f"new subjects {config}", tasks.score_new_subjects, task, config
        )
        for config in ("auto", "riemann")
    }
    arguments = "new subjects peer", peers.score_new_subjects, task, "tangent space"
    results["Peer: tangent space, pooled and aligned"] = experiments.run(*arguments)
    accuracies = [f"{result['accuracy']:.3f}" for result in results.values()]
    return pd.DataFrame({"Model": list(results), "Accuracy": accuracies})


def embedding_table(experiments: Experiments) -> pd.DataFrame:
    rows = []
    for conflict, n_trials, n_steps, all_sensors in CONDITIONS:
        arguments = conflict, n_trials, n_steps, all_sensors
        scores = experiments.run(f"embeddings {arguments}", embeddings.compare, *arguments)
        condition = {
            "Subjects conflict": "yes" if conflict else "partly",
            "Trials each": n_trials,
            "Steps": n_steps,
            "Channels": 306 if all_sensors else 24,
        }
        rows.append(
            condition | {k.replace("-", " ").capitalize(): f"{v:.3f}" for k, v in scores.items()}
        )
    return pd.DataFrame(rows)


TABLES = {
    "tasks": task_table,
    "times": time_table,
    "parts": parts_table,
    "new-subjects": new_subject_table,
    "embeddings": embedding_table,
}


def write_table(name: str, table: pd.DataFrame) -> None:
    text = table.to_markdown(index=False, disable_numparse=True)
    marked = re.compile(rf"(<!-- table {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page = marked.sub(lambda match: f"{match[1]}{text}\n{match[2]}", PAGE.read_text("utf-8"))
    PAGE.write_text(page, "utf-8")
    print(f"{name}\n{text}\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tasks", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; by default all")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    for name in options.tables or TABLES:
        write_table(name, TABLES[name](Experiments(options.tasks, options.work)))


if __name__ == "__main__":
    main()
