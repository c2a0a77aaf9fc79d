"""A study's tables and figures."""

import re
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from megjax import files
from megjax.errors import MegjaxError
from megjax.inputs.splits import select
from megjax.plots.saving import in_every_format, write_figure
from megjax.stats.scores import find_score
from megjax.store.reader import Store
from megjax.studies import design_checks, designs
from megjax.studies.overview import overview
from megjax.studies.pairwise import pairwise_decoder, plan_pairs
from megjax.studies.results import Study
from megjax.studies.shift import domain_shift
from megjax.studies.sliding import sliding_decoder
from megjax.studies.study_plots import study_figures
from megjax.summaries import number_text


def write_results(study: Study, store: Store) -> None:
    """These all follow from the runs, so writing them again changes nothing."""
    tables = {"summary": study.summary, "pairs": study.pairs, "subjects": study.by_subject}
    for name, table in (tables | {"choices": study.choices}).items():
        if len(table):
            write_table(study.path / name, table)
    for name, draw in study_figures(study).items():
        _write_figure(study, name, draw)
    for name in study.header["config"]["study"]["analyses"]:
        _write_analysis(name, study, store)


def check_analyses(config: dict[str, Any], store: Store) -> None:
    """Scores and analyses come last, so their faults are looked for before training."""
    settings = config["study"]
    for model in settings["models"].values():
        find_score(settings.get("score"), model["train"].get("task", "classification"))
    folds = _fold_options(config, store)
    try:
        if {"sliding", "generalization"} & set(settings["analyses"]):
            table, options = store.trials.iloc[folds["trials"]], _sliding_options(config)
            planned = designs.make_designs(
                table, folds["n_folds"], folds["by"], 0, options["target"]
            )
            for design in planned:
                design_checks.require_scorable_folds(design, find_score(options["score"]))
        if "pairwise" in settings["analyses"]:
            plan_pairs(store, **folds)
    except MegjaxError as error:
        raise MegjaxError(f"The sliding or pairwise decoder in study.analyses: {error}") from error


def _fold_options(config: dict[str, Any], store: Store) -> dict[str, Any]:
    return {
        "trials": np.flatnonzero(select(store.trials, config["split"]["only"])),
        "n_folds": config["study"]["folds"],
        "by": "recording" if config["study"]["by"] == "recording" else "trial",
    }


def _sliding_options(config: dict[str, Any]) -> dict[str, Any]:
    """The sliding decoder predicts what the study's first model does, and has the study's score."""
    train = next(iter(config["study"]["models"].values()))["train"]
    score = find_score(config["study"].get("score"), train.get("task", "classification"))
    if score.task == "classification":
        return {"score": score.name, "target": None}
    target, *others = np.atleast_1d(train["target"]).tolist()
    if others:
        raise MegjaxError("it predicts one column, and train.target names several.")
    return {"score": score.name, "target": target}


def _write_figure(study: Study, name: str, draw: Callable[[], Any]) -> None:
    write_figure(draw, *in_every_format(study.path / "figures", name))


def _write_analysis(name: str, study: Study, store: Store) -> None:
    if name == "overview":
        data = overview(store)
        _write_figure(study, "evoked", data.plot_evoked)
        if data.bands:
            _write_figure(study, "band-powers", data.plot_band_powers)
        return
    config, stem = study.header["config"], name
    if name in ("sliding", "generalization") and study.score != "accuracy":
        stem += f"-{study.score}"  # The score can change on resuming, and needs a new analysis.
    saved = study.path / "importance" / f"{stem}.npz"
    if saved.exists():
        return
    result: Any
    if name == "domain-shift":
        result = domain_shift(study.load_run(study.runs["path"].iloc[0]), store=store)
        write_table(study.path / stem, result.distances())
    elif name == "pairwise":
        result = pairwise_decoder(store, **_fold_options(config, store))
        files.write_csv(study.path / f"{stem}.csv", result.summary())
    else:
        options = _fold_options(config, store) | _sliding_options(config)
        result = sliding_decoder(store, generalize=name == "generalization", **options)
        files.write_csv(study.path / f"{stem}.csv", result.to_frame())
    _write_figure(study, stem, result.plot)
    result.save(saved)


def write_table(stem: Path, table: pd.DataFrame) -> None:
    files.write_csv(stem.with_suffix(".csv"), table)
    shown = table.map(_markdown_cell).rename(columns=_markdown_cell)
    files.write_text(
        stem.with_suffix(".md"), shown.to_markdown(index=False, disable_numparse=True) + "\n"
    )


def _markdown_cell(value: object) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else number_text(value)
    return re.sub(r"([|\\`*\[\]])", r"\\\1", escape(" ".join(str(value).split())))
