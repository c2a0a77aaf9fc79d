"""Commands for time-resolved decoding and representational similarity."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import megjax
from megjax.cli.common import (
    AsJson,
    Overwrite,
    Seed,
    Selected,
    StoreArgument,
    example,
    given,
    named_lists,
    show,
    view_of,
    with_selection,
)

if TYPE_CHECKING:
    from megjax.outputs import Output

app = typer.Typer()

Number = float | None
Words = list[str] | None
Out = Annotated[Path, typer.Option(help="A new folder, for the result, its tables and its figure.")]
Folds = Annotated[int, typer.Option("--folds", "--n-folds", help="The number of folds.")]
By = Annotated[str, typer.Option(help="What is assigned to one fold: trial or recording.")]
Only = Annotated[Words, typer.Option(help="COLUMN=A,B uses only those trials. Repeatable.")]
PseudoTrials = Annotated[int, typer.Option(help="Average this many trials of a class and fold.")]
Permutations = Annotated[
    int,
    typer.Option("--permutations", "--n-permutations", help="Shuffles for a test of one subject."),
]
Correction = Annotated[
    str, typer.Option(help="The correction for testing every time: cluster or max.")
]
ReportIn = Annotated[
    Path | None,
    typer.Option(metavar="RUN|DIR", help="Also show it in this run's or study's report."),
]


@app.command(
    epilog=example(
        "megjax sliding trials.zarr --out time --score auc --generalize",
        "megjax sliding trials.zarr --out imagery --train block=seen --test block=imagined",
        "megjax sliding trials.zarr --out rt --target rt --score correlation",
    )
)
@with_selection
def sliding(
    store: StoreArgument,
    out: Out,
    selected: Selected,
    generalize: Annotated[
        bool, typer.Option("--generalize", help="Test each time's decoder at every time.")
    ] = False,
    model: Annotated[str | None, typer.Option(help="logistic (default), lda or ridge.")] = None,
    score: Annotated[
        str | None,
        typer.Option(help="accuracy (default), balanced_accuracy, auc; or r2, correlation, mae."),
    ] = None,
    target: Annotated[str | None, typer.Option(help="A column of numbers to predict.")] = None,
    train: Annotated[Words, typer.Option(help="COLUMN=A,B: the condition to train on.")] = None,
    test: Annotated[Words, typer.Option(help="COLUMN=A,B: the condition to test on.")] = None,
    window: Annotated[
        Number, typer.Option(help="Each decoder's window in seconds. By default one sample.")
    ] = None,
    step: Annotated[
        Number, typer.Option(help="The seconds between decoders. By default one sample.")
    ] = None,
    c: Annotated[Number, typer.Option("--C", help="Logistic regression's inverse penalty.")] = None,
    alpha: Annotated[Number, typer.Option(help="Ridge's penalty. By default it is chosen.")] = None,
    patterns: Annotated[bool, typer.Option("--patterns", help="Write patterns-ave.fif.")] = False,
    pseudo_trials: PseudoTrials = 1,
    folds: Folds = 5,
    by: By = "trial",
    only: Only = None,
    permutations: Permutations = 0,
    correction: Correction = "cluster",
    seed: Seed = 0,
    report_in: ReportIn = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Decode each time within each subject, with a linear model."""
    output = _claim(out, "sliding scores", overwrite, [store], correction, report_in)
    trials = view_of(store, selected)
    options = given(
        generalize=generalize,
        model=model,
        score=score,
        target=target,
        train=train and named_lists(train, "--train"),
        test=test and named_lists(test, "--test"),
        window=window,
        step=step,
        C=c,
        alpha=alpha,
        patterns=patterns,
        pseudo_trials=pseudo_trials,
        n_folds=folds,
        by=by,
        n_permutations=permutations,
        seed=seed,
    )
    result = megjax.studies.sliding_decoder(trials, trials=_rows(trials, only), **options)
    _publish(result, "sliding", output, correction, report_in, as_json)


@app.command(epilog=example("megjax pairwise cichy.zarr --out pairs --pseudo-trials 6"))
@with_selection
def pairwise(
    store: StoreArgument,
    out: Out,
    selected: Selected,
    score: Annotated[str, typer.Option(help="accuracy or mahalanobis.")] = "accuracy",
    shrinkage: Annotated[
        Number,
        typer.Option(help="The noise covariance's shrinkage, up to 1. By default estimated."),
    ] = None,
    pseudo_trials: PseudoTrials = 1,
    folds: Folds = 5,
    by: By = "trial",
    only: Only = None,
    permutations: Permutations = 0,
    correction: Correction = "cluster",
    seed: Seed = 0,
    report_in: ReportIn = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Measure the dissimilarity of every pair of classes at each time."""
    output = _claim(out, "pairwise scores", overwrite, [store], correction, report_in)
    trials = view_of(store, selected)
    options = given(
        score=score,
        shrinkage=shrinkage,
        pseudo_trials=pseudo_trials,
        n_folds=folds,
        by=by,
        n_permutations=permutations,
        seed=seed,
    )
    result = megjax.studies.pairwise_decoder(trials, trials=_rows(trials, only), **options)
    _publish(result, "pairwise", output, correction, report_in, as_json)


@app.command(epilog=example("megjax similarity pairs/result.npz animacy.csv --out animacy"))
def similarity(
    pairs: Annotated[Path, typer.Argument(help="The result.npz that `pairwise` wrote.")],
    model: Annotated[
        Path, typer.Argument(help="A CSV matrix, with the classes in its first row and column.")
    ],
    out: Out,
    method: Annotated[str, typer.Option(help="spearman or pearson.")] = "spearman",
    permutations: Permutations = 999,
    correction: Correction = "cluster",
    seed: Seed = 0,
    report_in: ReportIn = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Correlate the pairs' dissimilarities with a model's, at each time."""
    from megjax.ingest.tables import read_matrix

    output = _claim(out, "similarity scores", overwrite, [pairs, model], correction, report_in)
    matrix = read_matrix(model)
    options = given(method=method, name=model.stem, n_permutations=permutations, seed=seed)
    result = megjax.studies.PairwiseScores.load(pairs).correlate(matrix, **options)
    _publish(result, "similarity", output, correction, report_in, as_json)


def _rows(store: Any, only: Words) -> Any:
    from megjax.inputs.splits import select

    return select(store.trials, named_lists(only, "--only")) if only else None


def _claim(
    out: Path,
    contents: str,
    overwrite: bool,
    inputs: list[Path],
    correction: str,
    report_in: Path | None,
) -> "Output":
    from megjax import outputs
    from megjax.errors import check_choice

    check_choice("value of --correction", correction, ("cluster", "max"))
    if report_in and not any((report_in / name).is_file() for name in ("run.json", "study.json")):
        raise megjax.MegjaxError(f"--report-in takes a run or a study, and {report_in} is neither.")
    return outputs.claim(
        out, outputs.folder_of(contents), overwrite=overwrite, inputs=[*inputs, report_in]
    )


def _publish(
    result: Any, name: str, output: "Output", correction: str, report_in: Path | None, as_json: bool
) -> None:
    from megjax import files
    from megjax.devices import is_primary
    from megjax.studies.time_outputs import write_time_course

    if not is_primary():
        return
    with output.building() as folder:
        summary = write_time_course(result, folder, correction)
    if report_in is not None:
        result.save(files.next_free(files.absolute(report_in) / "importance" / f"{name}.npz"))
    p = summary["p"].min()
    tested = f"The smallest p is {p:.3g}, with the correction {correction!r}."
    untested = "One subject is tested only with --permutations."
    text = f"{result!r}\n{tested if result.is_testable else untested}\nWrote {output.path}"
    facts = {
        "path": output.path,
        "peak": result.peak_latency()._asdict(),
        "methods": result.methods(correction),
    }
    show(facts | {"rows": summary.to_dict("records")}, as_json, lambda _: text)
