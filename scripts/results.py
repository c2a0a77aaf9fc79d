"""Run the studies behind docs/results.md, and write its tables.

    python scripts/results.py DATA WORK [NAME...]

DATA holds wrist-meg, audvis-meg, faces-eeg and ssvep-eeg, as that page describes them. WORK gets
the stores and the runs, and finished ones in it are reused. Every model has its built-in config.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import megjax

DOCS = Path(__file__).parents[1] / "docs"
WAVENETS = {
    "linear-subject": {"config": "linear", "level": "subject"},
    "linear-group": {"config": "linear"},
    "subject": {"config": "wavenet", "level": "subject", "model": {"embedding": 0}},
    "group": {"config": "wavenet", "model": {"embedding": 0}},
    "group-emb": {"config": "wavenet"},
    "group-emb-finetuned": {"finetune": "group-emb", "train": {"learning_rate": 2e-4}},
}
# ASRCNet needs longer trials, and the two image networks far more than 160.
TOO_LARGE = ("asrcnet", "resnet18", "googlenet")


def store_at(
    work: Path, make: Callable[..., megjax.Store], *inputs: Any, **settings: Any
) -> megjax.Store:
    path = work / "store.zarr"
    return megjax.open_store(path) if path.exists() else make(*inputs, path, **settings)


def run_study(work: Path, store: megjax.Store, split: dict[str, Any], **study: Any) -> megjax.Study:
    return megjax.study(store, {"study": study, "split": split}, work / "study", resume=True)


def wrist(data: Path, work: Path) -> megjax.Study:
    store = store_at(work, megjax.prepare, data / "wrist-meg", h_freq=8, resample=64)
    models = [name for name in megjax.models.MODELS if name not in TOO_LARGE]
    return run_study(
        work, store, {"test": {"session": "test"}}, protocol="split", seeds=3, models=models
    )


def audvis(data: Path, work: Path) -> megjax.Study:
    settings = {
        "events": [1, 2, 3, 4],
        "l_freq": 1,
        "h_freq": 30,
        "tmin": 0.05,
        "tmax": 0.25,
        "resample": 160,
    }
    store = store_at(work, megjax.prepare, data / "audvis-meg", **settings)
    return run_study(work, store, {}, folds=5, models=["wavenet", "linear"])


def faces(data: Path, work: Path) -> megjax.Study:
    store = store_at(work, megjax.prepare, data / "faces-eeg", resample=256 / 3)
    return run_study(work, store, {}, folds=3, models=WAVENETS)


def simulated(_: Path, work: Path) -> megjax.Study:
    store = store_at(work, megjax.simulate, n_trials=120)
    return run_study(work, store, {"test": 0.25}, protocol="split", models=WAVENETS)


def ssvep(data: Path, work: Path) -> megjax.Study:
    events = {"rest": 1, "13 Hz": 2, "21 Hz": 3, "17 Hz": 4}
    settings = {
        "events": events,
        "tmin": 2,
        "tmax": 3.996,
        "l_freq": 10,
        "h_freq": 45,
        "resample": 128,
    }
    store = store_at(work, megjax.prepare, data / "ssvep-eeg", **settings)
    last_recording = {"test": 0.01, "test_by": "recording", "shuffle": False}
    study = run_study(work, store, last_recording, protocol="split", seeds=3, models=["eegnet"])
    result = study.importance("frequency", bandwidth=0.5, n_permutations=3)
    result.plot(by="class").savefig(DOCS / "ssvep.png", dpi=130)
    write_table("ssvep-peaks", ssvep_peaks(result, study, store))
    return study


def ssvep_peaks(result: Any, study: megjax.Study, store: megjax.Store) -> pd.DataFrame:
    """Each class's three highest bands, beside those of a control that brings in no flicker."""
    runs = [megjax.load_run(path) for path in study.runs["path"]]
    trials = store.trials.iloc[runs[0].split["test"]].reset_index()
    rest = trials[trials["label"] == "rest"].groupby("subject")["index"].agg(list)
    rng = np.random.default_rng(0)
    donors = [rng.choice(rest[subject]) for subject in trials["subject"]]
    own, other = (np.fft.rfft(store.read(rows)) for rows in (trials["index"], donors))
    true = np.arange(len(trials)), [runs[0].classes.index(label) for label in trials["label"]]
    losses = {}
    for hertz in range(10, 46):
        x = np.fft.irfft(np.where(np.fft.rfftfreq(len(store.times), 1 / 128) == hertz, other, own))
        probabilities = [run.predict_proba(x, trials["subject"], prepared=True) for run in runs]
        losses[hertz] = -np.mean([np.log(p[true]) for p in probabilities], axis=0)
    maps = {
        "`importance`": pd.DataFrame(result.per_class, result.classes, result.axes["frequency"]),
        "Bands from rest trials": pd.DataFrame(losses).groupby(trials["label"]).mean(),
    }
    highest = {
        name: table.apply(lambda row: ", ".join(f"{f:g}" for f in row.nlargest(3).index), axis=1)
        for name, table in maps.items()
    }
    return pd.DataFrame(highest).drop("rest").reset_index(names="Class")


def accuracy_table(study: megjax.Study) -> pd.DataFrame:
    def with_interval(mean: str, low: str, high: str) -> list[str]:
        return [
            f"{m:.3f} ({a:.2f} to {b:.2f})" for m, a, b in summary[[mean, low, high]].to_numpy()
        ]

    summary = study.summary
    table = pd.DataFrame(
        {"Model": summary["model"], "All trials": with_interval("accuracy", "low", "high")}
    )
    if "subject_mean" in summary:
        table["Mean of subjects"] = with_interval("subject_mean", "subject_low", "subject_high")
    table["Largest class"] = summary["majority_rate"].map("{:.2f}".format)
    return table


def write_table(name: str, table: pd.DataFrame) -> None:
    text, page = table.to_markdown(index=False, disable_numparse=True), DOCS / "results.md"
    marked = re.compile(rf"(<!-- table {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page.write_text(
        marked.sub(lambda match: f"{match[1]}{text}\n{match[2]}", page.read_text("utf-8")), "utf-8"
    )
    print(f"{name}\n{text}\n", flush=True)


def main() -> None:
    studies = {function.__name__: function for function in (wrist, audvis, faces, ssvep, simulated)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(studies)}; by default all")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "filter_length")  # The wrist trials are already cut.
    for name in options.names or studies:
        write_table(name, accuracy_table(studies[name](options.data, options.work / name)))


if __name__ == "__main__":
    main()
