"""Commands that train and use runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

import megjax
from megjax.cli.common import (
    AsJson,
    Assignments,
    Overwrite,
    Resume,
    RunArgument,
    Selected,
    StoreArgument,
    Unseen,
    example,
    show,
    view_of,
    with_selection,
)

app = typer.Typer()

NewRun = Annotated[Path, typer.Option(help="The run's new folder.")]
Whose = Annotated[str | None, typer.Option(help="The subject of these recordings.")]


def _store_view(data: Any, selected: Selected) -> Any:
    """Recordings get a run's own preprocessing, so here the flags choose only within a store."""
    return megjax.open_store(data).select(**selected) if selected else data


@app.command(
    epilog=example(
        "megjax train study.zarr --config wavenet --out runs/group --set train.epochs=50",
        "megjax train study.zarr --config resnet18 --picks grad --dry-run",
    )
)
@with_selection
def train(
    store: StoreArgument,
    selected: Selected,
    out: Annotated[Path | None, typer.Option(help="The run's new folder.")] = None,
    config: Annotated[
        str, typer.Option(help="A name from `megjax configs`, or a file.")
    ] = "wavenet",
    assignments: Assignments = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Report the model's size and memory, and train nothing."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Train a decoder on all devices, and score it."""
    from megjax.settings import parse_assignments
    from megjax.summaries import run_text

    if out is None and not dry_run:
        raise megjax.MegjaxError("Name the run's folder with --out, or check with --dry-run.")
    data = view_of(store, selected) if selected else store
    overrides = parse_assignments(assignments or ())
    if dry_run:
        from megjax.runs import dry_run as sizes
        from megjax.runs.trainer import plan_run

        _, spec, _ = plan_run(data, config, out, overrides, resume, overwrite)
        show(sizes.dry_run(spec), as_json, sizes.dry_run_text)
    else:
        run = megjax.train(data, config, out, overrides, resume, overwrite=overwrite)
        show(run.describe(), as_json, run_text)


@app.command(epilog=example("megjax finetune runs/group new.zarr --subject 16 --out runs/16"))
@with_selection
def finetune(
    run: RunArgument,
    store: StoreArgument,
    out: NewRun,
    selected: Selected,
    subject: Annotated[
        str | None, typer.Option(help="The subject to train on, if the store has several.")
    ] = None,
    weights: Annotated[
        str, typer.Option(help='Train "all" weights, or only the subject\'s own "embedding".')
    ] = "all",
    assignments: Assignments = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Adapt a group run to one subject."""
    from megjax.settings import parse_assignments
    from megjax.summaries import run_text

    tuned = megjax.finetune(
        run,
        _store_view(store, selected),
        out,
        subject=subject,
        weights=weights,
        overrides=parse_assignments(assignments or ()),
        resume=resume,
        overwrite=overwrite,
    )
    show(tuned.describe(), as_json, run_text)


@app.command(epilog=example("megjax evaluate runs/group", "megjax evaluate runs/group other.zarr"))
@with_selection
def evaluate(
    run: RunArgument,
    selected: Selected,
    store: Annotated[
        Path | None, typer.Argument(help="The store to score. By default the run's own.")
    ] = None,
    subject: Whose = None,
    unseen: Unseen = "error",
    as_json: AsJson = False,
) -> None:
    """Score a run on its held-out trials, or on another store."""
    from megjax.summaries import metrics_text

    policy: Any = unseen
    loaded = megjax.load_run(run)
    data = _store_view(store or loaded.own_store(), selected) if selected else store
    show(megjax.evaluate(loaded, data, subject=subject, unseen=policy), as_json, metrics_text)


@app.command(epilog=example("megjax predict runs/group new_raw.fif --subject 01 --out labels.csv"))
@with_selection
def predict(
    run: RunArgument,
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Recordings, or a store.")
    ],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    selected: Selected,
    subject: Whose = None,
    unseen: Unseen = "error",
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Decode new recordings, after the run's own preprocessing."""
    from megjax import files, outputs
    from megjax.devices import is_primary

    path = outputs.claim(
        out, outputs.Kind("table of predictions", _has_predictions), overwrite=overwrite
    ).path
    policy: Any = unseen
    loaded = megjax.load_run(run)
    data = _store_view(inputs[0] if len(inputs) == 1 else inputs, selected)
    table = loaded.predict_table(data, subject, unseen=policy)
    if is_primary():
        files.write_csv(path, table)
    result = {
        "path": path,
        "trials": len(table),
        "counts": table["predicted"].value_counts().to_dict()
        if loaded.config.train.task == "classification"
        else {},
    }
    show(result, as_json, lambda _: f"Wrote predictions for {len(table)} trials to {path}")


def _has_predictions(path: Path) -> bool:
    from megjax.files import read_columns

    columns = read_columns(path)
    return columns[0] == "subject" and any(name.startswith("predicted") for name in columns)


@app.command(epilog=example("megjax export runs/group --out decoder.jaxexport"))
def export(
    run: RunArgument,
    out: Annotated[Path, typer.Option(help="The file to write.")],
    to: Annotated[
        str, typer.Option(help='"jax", or "torch" for a WaveNet\'s weights as .npz.')
    ] = "jax",
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write a run in a form that needs no megjax."""
    path = megjax.export(run, out, to=to, overwrite=overwrite)
    show({"path": path}, as_json, lambda _: f"Wrote {path}")
