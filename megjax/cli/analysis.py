"""Commands that analyse a run."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import megjax
from megjax.cli.common import (
    AsJson,
    Overwrite,
    RunArgument,
    Seed,
    example,
    given,
    named_lists,
    number_pair,
    show,
)

app = typer.Typer()

Number = float | None
Words = list[str] | None
Folder = Annotated[Path | None, typer.Option(help="A new folder. By default RUN/importance.")]
MovedStore = Annotated[Path | None, typer.Option(help="The run's store, if it has moved.")]
HeldOutSet = Annotated[
    str | None, typer.Option(help="The set of trials. By default test, or else validation.")
]


@app.command(
    epilog=example(
        "megjax importance runs/group --over time",
        "megjax importance runs/group --over frequency --bands 8,12 --bands 13,30 --by class",
    )
)
def importance(
    run: RunArgument,
    over: Annotated[
        str,
        typer.Option(
            help="What to shuffle: time, sensors, frequency, sensors_time, "
            "sensors_frequency or embedding.",
        ),
    ] = "time",
    score: Annotated[
        str | None,
        typer.Option(
            help="log_loss (the default), accuracy, balanced_accuracy or auc. "
            "For regression, r2 (the default), correlation or mae."
        ),
    ] = None,
    shuffle: Annotated[
        str,
        typer.Option(
            help="Swap parts between trials, or reorder them within each: trials or within."
        ),
    ] = "trials",
    inverse: Annotated[bool, typer.Option("--inverse", help="Shuffle all but the part.")] = False,
    permutations: Annotated[
        int, typer.Option("--permutations", "--n-permutations", help="The number of shuffles.")
    ] = 10,
    window: Annotated[Number, typer.Option(help="The sliding window, 0.1 s by default.")] = None,
    bandwidth: Annotated[Number, typer.Option(help="The sliding band, 5 Hz by default.")] = None,
    step: Annotated[
        Number, typer.Option(help="How far the window or band moves, in seconds or hertz.")
    ] = None,
    windows: Annotated[
        Words, typer.Option(help="Your own window, as FROM,TO in seconds. Repeatable.")
    ] = None,
    bands: Annotated[
        Words, typer.Option(help="Your own band, as FROM,TO in hertz. Repeatable.")
    ] = None,
    groups: Annotated[
        Words,
        typer.Option(
            help="Sensor groups: locations, neighbours, channels, or NAME=CH1,CH2 repeated."
        ),
    ] = None,
    kernels: Annotated[
        int | None,
        typer.Option(help="Map this many kernels of each WaveNet layer, in place of a score."),
    ] = None,
    by: Annotated[str | None, typer.Option(help="Split the table by subject or class.")] = None,
    correction: Annotated[
        str | None, typer.Option(help="For the p-values: max (the default) or cluster.")
    ] = None,
    on: HeldOutSet = None,
    store: MovedStore = None,
    seed: Seed = 0,
    precision: Annotated[str, typer.Option(help="float32 or bfloat16.")] = "float32",
    memory: Annotated[float, typer.Option(help="The memory to use at most, in GiB.")] = 2.0,
    out: Folder = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Map when, where or at which frequency the information lies."""
    from megjax.errors import check_choice
    from megjax.interpret.permutation.of_runs import importance_name

    check_choice("value of --by", by, (None, "subject", *(["class"] if kernels is None else [])))
    check_choice("value of --correction", correction, (None, "max", "cluster"))
    if correction and (by or kernels):
        raise megjax.MegjaxError("--correction is for p-values, and --by and --kernels give none.")
    publish = _publisher(run, out, overwrite, [store], as_json)
    is_kind = groups is not None and len(groups) == 1 and "=" not in groups[0]
    options = given(
        windows=windows and [number_pair(word, "--windows") for word in windows],
        bands=bands and [number_pair(word, "--bands") for word in bands],
        groups=groups and (groups[0] if is_kind else named_lists(groups, "--groups")),
        score=score,
        shuffle=shuffle,
        inverse=inverse,
        n_permutations=permutations,
        window=window,
        bandwidth=bandwidth,
        step=step,
        kernels=kernels,
        on=on,
        store=store,
        seed=seed,
        precision=precision,
        memory=memory,
    )
    result = megjax.importance(run, over, **options)
    name = importance_name(result) + (f"-by-{by}" if by else "")
    facts = {"peak": result.peak, "warnings": result.warnings}
    publish(result, name, facts, **given(by=by, correction=correction))


@app.command(epilog=example("megjax attribution runs/group --method saliency"))
def attribution(
    run: RunArgument,
    method: Annotated[
        str, typer.Option(help="integrated_gradients, gradient_x_input or saliency.")
    ] = "integrated_gradients",
    steps: Annotated[
        int | None,
        typer.Option(help="The points on the path of integrated gradients, 32 by default."),
    ] = None,
    on: HeldOutSet = None,
    store: MovedStore = None,
    out: Folder = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Map how much each sensor and time contributes to the output, from its gradient."""
    from megjax.interpret import gradients

    publish = _publisher(run, out, overwrite, [store], as_json)
    result = gradients.attribution(run, **given(method=method, steps=steps, on=on, store=store))
    facts = {"peak": result.peak, "warnings": result.warnings}
    publish(result, gradients.attribution_name(result), facts)


@app.command(epilog=example("megjax inspect runs/group embeddings"))
def inspect(
    run: RunArgument,
    what: Annotated[str, typer.Argument(help="embeddings, kernel-spectra or patterns.")],
    out: Folder = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Show what a model's embeddings, kernels or spatial filters have learned."""
    from megjax import interpret
    from megjax.errors import check_choice

    analyses: dict[str, Any] = {
        "embeddings": interpret.analyse_embeddings,
        "kernel-spectra": interpret.kernel_spectra,
        "patterns": interpret.activation_patterns,
    }
    check_choice("analysis", what, list(analyses))
    publish = _publisher(run, out, overwrite, [], as_json)
    publish(analyses[what](run), what, {})


def _publisher(
    run: Path, out: Path | None, overwrite: bool, inputs: list[Path | None], as_json: bool
) -> Callable[..., None]:
    """Check the output before the analysis, and return the function that writes its result."""
    from megjax import files, outputs
    from megjax.devices import is_primary
    from megjax.interpret.saving import write_table_and_figure

    if out is None and overwrite:
        raise megjax.MegjaxError(
            "--overwrite replaces the folder --out. Without --out, new files join those in "
            "RUN/importance, and none is replaced."
        )
    kind = outputs.folder_of("maps")
    output = out and outputs.claim(out, kind, overwrite=overwrite, inputs=[run, *inputs])

    def publish(result: Any, name: str, facts: dict[str, Any], **view: Any) -> None:
        if not is_primary():
            return
        table, draw = result.to_frame(**view), partial(result.plot, **view)
        with (
            output.building()
            if output
            else nullcontext(files.absolute(run) / "importance") as folder
        ):
            written = write_table_and_figure(table, draw, folder / name)
        paths = {what: outputs.final_place(path) for what, path in written.items()}
        text = f"{result!r}\nTable   {paths['table']}\nFigure  {paths['figure']}"
        show(facts | paths | {"rows": table.to_dict("records")}, as_json, lambda _: text)

    return publish
