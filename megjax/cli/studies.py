"""Commands that compare models, and the report."""

from pathlib import Path
from typing import Annotated

import typer

import megjax
from megjax.cli.common import AsJson, Assignments, Resume, StoreArgument, example, show

app = typer.Typer()


@app.command(
    epilog=example(
        "megjax study study.zarr --config wavenet --config lfcnn --out studies/two",
        "megjax study cichy.zarr --config papers/wavenet-variants --out studies/paper",
    )
)
def study(
    store: StoreArgument,
    config: Annotated[list[str], typer.Option(help="A study's config, or models' to compare.")],
    out: Annotated[Path, typer.Option(help="The study's new folder.")],
    assignments: Assignments = None,
    resume: Resume = False,
    as_json: AsJson = False,
) -> None:
    """Train and compare models over folds, seeds and subjects."""
    from megjax.settings import parse_assignments

    chosen = config[0] if len(config) == 1 else config
    result = megjax.study(store, chosen, out, parse_assignments(assignments or ()), resume)
    show(result.describe(), as_json, lambda _: repr(result))


@app.command(epilog=example("megjax compare runs/wavenet runs/lfcnn"))
def compare(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...")],
    on: Annotated[str | None, typer.Option(help="The set: test, or else validation.")] = None,
    score: Annotated[
        str | None,
        typer.Option(help="accuracy (default), balanced_accuracy, auc; or r2, correlation, mae."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare runs that were scored on the same trials."""
    comparison = megjax.compare(runs, on, score=score)
    show(comparison.to_dict(), as_json, lambda _: repr(comparison))


@app.command(epilog=example("megjax report runs/group"))
def report(
    path: Annotated[Path, typer.Argument(metavar="RUN|DIR", help="A run or a study.")],
    out: Annotated[Path | None, typer.Option(help="By default report.html inside it.")] = None,
    store: Annotated[Path | None, typer.Option(help="Its store, if that has moved.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write one HTML page with the data, scores, maps and methods."""
    page = megjax.write_report(path, out, store=store)
    show({"path": page}, as_json, lambda _: f"Wrote {page}")
