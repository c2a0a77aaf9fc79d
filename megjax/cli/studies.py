"""Commands that compare models, and the report."""

from pathlib import Path
from typing import Annotated

import typer

import megjax
from megjax.cli.common import (
    AsJson,
    Assignments,
    Overwrite,
    Selected,
    StoreArgument,
    example,
    show,
    view_of,
    with_selection,
)

app = typer.Typer()


@app.command(
    epilog=example(
        "megjax study study.zarr --config wavenet --config lfcnn --out studies/two",
        "megjax study cichy.zarr --config papers/wavenet-variants --out studies/paper",
    )
)
@with_selection
def study(
    store: StoreArgument,
    config: Annotated[
        list[str], typer.Option(help="A study's config, or a model's. Repeat it to compare models.")
    ],
    selected: Selected,
    out: Annotated[Path | None, typer.Option(help="The study's new folder.")] = None,
    assignments: Assignments = None,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Go on from where it stopped, or join others that run it."),
    ] = False,
    overwrite: Overwrite = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only report each model's size and memory.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Train and compare models over folds, seeds and subjects."""
    from megjax.settings import parse_assignments

    if out is None and not dry_run:
        raise typer.BadParameter(
            "A study needs a folder, except with --dry-run.", param_hint="--out"
        )
    trials, overrides = view_of(store, selected), parse_assignments(assignments or ())
    chosen = config[0] if len(config) == 1 else config
    if dry_run:
        from megjax.studies.dry_run import dry_run_study, dry_run_study_text
        from megjax.studies.runner import format_to_go_on_in

        report = dry_run_study(trials, chosen, overrides, format_to_go_on_in(out, resume))
        show(report, as_json, dry_run_study_text)
        return
    result = megjax.study(trials, chosen, out, overrides, resume, overwrite=overwrite)
    show(result.describe(), as_json, lambda _: repr(result))


@app.command(epilog=example("megjax compare runs/wavenet runs/lfcnn"))
def compare(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Two or more runs.")],
    on: Annotated[
        str | None, typer.Option(help="The set of trials. By default test, or else validation.")
    ] = None,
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
    out: Annotated[
        Path | None, typer.Option(help="The page to write. By default report.html in that folder.")
    ] = None,
    store: Annotated[Path | None, typer.Option(help="Its store, if that has moved.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write one HTML page with the data, scores, maps and methods."""
    page = megjax.write_report(path, out, store=store)
    show({"path": page}, as_json, lambda _: f"Wrote {page}")
