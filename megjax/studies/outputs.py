"""A study's tables and figures."""

import re
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from megjax import files
from megjax.errors import MegjaxError
from megjax.inputs.splits import select
from megjax.store.reader import Store
from megjax.studies import figures
from megjax.studies.overview import overview
from megjax.studies.results import Study
from megjax.studies.shift import domain_shift
from megjax.studies.sliding import sliding_decoder, sliding_folds
from megjax.summaries import number_text


def write_results(study: Study, store: Store) -> None:
    """These all follow from the runs, so writing them again changes nothing."""
    tables = {"summary": study.summary, "pairs": study.pairs, "subjects": study.by_subject}
    for name, table in tables.items():
        if len(table):
            write_table(study.path / name, table)
    for name, figure in study_figures(study):
        files.write_figure(study.path / "figures" / f"{name}.png", figure)
    for name in study.header["config"]["study"]["analyses"]:
        _write_analysis(name, study, store)


def check_analyses(config: dict[str, Any], store: Store) -> None:
    """The analyses come last, so their faults are looked for before training."""
    if {"sliding", "generalization"} & set(config["study"]["analyses"]):
        try:
            sliding_folds(store, **_sliding_options(config, store))
        except MegjaxError as error:
            raise MegjaxError(f"The sliding decoder in study.analyses: {error}") from error


def _sliding_options(config: dict[str, Any], store: Store) -> dict[str, Any]:
    return {
        "trials": np.flatnonzero(select(store.trials, config["split"]["only"])),
        "n_folds": config["study"]["folds"],
        "by": "recording" if config["study"]["by"] == "recording" else "trial",
    }


def study_figures(study: Study) -> Iterator[tuple[str, Figure]]:
    if study.outcomes["fraction"].notna().any():
        yield "new-subject", figures.plot_learning_curve(study)
    else:
        for i, comparison in enumerate(study.comparisons.values(), 1):
            yield "accuracy" if len(study.comparisons) == 1 else f"accuracy-{i}", comparison.plot()
    yield "confusion", figures.plot_confusions(study)
    yield "training", figures.plot_histories(study)


def _write_analysis(name: str, study: Study, store: Store) -> None:
    if name == "overview":
        data = overview(store)
        files.write_figure(study.path / "figures" / "evoked.png", data.plot_evoked())
        files.write_figure(study.path / "figures" / "band-powers.png", data.plot_band_powers())
        return
    saved = study.path / "importance" / f"{name}.npz"
    if saved.exists():
        return
    if name == "domain-shift":
        result = domain_shift(study.load_run(study.runs["path"].iloc[0]), store=store)
        write_table(study.path / name, result.distances())
    else:
        options = _sliding_options(study.header["config"], store)
        result = sliding_decoder(store, generalize=name != "sliding", **options)  # type: ignore[assignment]
        files.write_csv(study.path / f"{name}.csv", result.to_frame())
    files.write_figure(study.path / "figures" / f"{name}.png", result.plot())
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
