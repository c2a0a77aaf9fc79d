"""Commands that train and use runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

import megjax
from megjax.cli.common import (
    AsJson,
    Assignments,
    Resume,
    RunArgument,
    StoreArgument,
    Unseen,
    example,
    show,
)

app = typer.Typer()

NewRun = Annotated[Path, typer.Option(help="The run's new folder.")]


@app.command(
    epilog=example(
        "megjax train study.zarr --config wavenet --out runs/group --set train.epochs=50"
    )
)
def train(
    store: StoreArgument,
    out: NewRun,
    config: Annotated[
        str, typer.Option(help="A name from `megjax configs`, or a file.")
    ] = "wavenet",
    assignments: Assignments = None,
    resume: Resume = False,
    as_json: AsJson = False,
) -> None:
    """Train a decoder on all devices, and score it."""
    from megjax.settings import parse_assignments
    from megjax.summaries import run_text

    run = megjax.train(store, config, out, parse_assignments(assignments or ()), resume)
    show(run.describe(), as_json, run_text)


@app.command(epilog=example("megjax finetune runs/group new.zarr --subject 16 --out runs/16"))
def finetune(
    run: RunArgument,
    store: StoreArgument,
    out: NewRun,
    subject: Annotated[str | None, typer.Option(help="Needed if the store has several.")] = None,
    weights: Annotated[str, typer.Option(help='"all" or "embedding".')] = "all",
    assignments: Assignments = None,
    resume: Resume = False,
    as_json: AsJson = False,
) -> None:
    """Adapt a group run to one subject."""
    from megjax.settings import parse_assignments
    from megjax.summaries import run_text

    overrides = parse_assignments(assignments or ())
    tuned = megjax.finetune(
        run, store, out, subject=subject, weights=weights, overrides=overrides, resume=resume
    )
    show(tuned.describe(), as_json, run_text)


@app.command(epilog=example("megjax evaluate runs/group", "megjax evaluate runs/group other.zarr"))
def evaluate(
    run: RunArgument,
    store: Annotated[Path | None, typer.Argument(help="By default the run's own.")] = None,
    unseen: Unseen = "error",
    as_json: AsJson = False,
) -> None:
    """Score a run on its held-out trials, or on another store."""
    from megjax.summaries import metrics_text

    policy: Any = unseen
    show(megjax.evaluate(run, store, unseen=policy), as_json, metrics_text)


@app.command(epilog=example("megjax predict runs/group new_raw.fif --subject 01 --out labels.csv"))
def predict(
    run: RunArgument,
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Recordings, or a store.")
    ],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    subject: Annotated[str | None, typer.Option(help="Whose recordings these are.")] = None,
    unseen: Unseen = "error",
    as_json: AsJson = False,
) -> None:
    """Decode new recordings, after the run's own preprocessing."""
    from megjax import files
    from megjax.devices import is_primary

    path = files.new_path(out)
    policy: Any = unseen
    loaded = megjax.load_run(run)
    table = loaded.predict_table(inputs[0] if len(inputs) == 1 else inputs, subject, unseen=policy)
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


@app.command(epilog=example("megjax export runs/group --out decoder.jaxexport"))
def export(
    run: RunArgument,
    out: Annotated[Path, typer.Option(help="The file to write.")],
    to: Annotated[
        str, typer.Option(help='"jax", or "torch" for a WaveNet\'s weights as .npz.')
    ] = "jax",
    as_json: AsJson = False,
) -> None:
    """Write a run in a form that needs no megjax."""
    path = megjax.export(run, out, to=to)
    show({"path": path}, as_json, lambda _: f"Wrote {path}")
