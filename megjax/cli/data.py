"""Commands that make and describe stores."""

from pathlib import Path
from typing import Annotated, Any

import typer

import megjax
from megjax.cli.common import (
    AsJson,
    Assignments,
    Overwrite,
    Seed,
    Selected,
    example,
    given,
    named_lists,
    number_pair,
    show,
    with_selection,
)

app = typer.Typer()

Number = float | None
Words = list[str] | None


@app.command(
    epilog=example(
        "megjax prepare recordings/ --out study.zarr --l-freq 1 --h-freq 45 --resample 125 \\",
        "    --events auditory=1,2 --events visual=3,4 --tmin -0.1 --tmax 0.5",
    )
)
def prepare(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Files, folders or globs.")
    ],
    out: Annotated[Path | None, typer.Option(help="The store to write.")] = None,
    config: Annotated[str | None, typer.Option(help="A data set's config, or a TOML file.")] = None,
    events: Annotated[
        Words,
        typer.Option(help="The events to keep, as 1,2,3, or to merge, as CLASS=1,2. Repeatable."),
    ] = None,
    tmin: Annotated[Number, typer.Option(help="A trial's start, in seconds.")] = None,
    tmax: Annotated[Number, typer.Option(help="A trial's end, in seconds.")] = None,
    l_freq: Annotated[Number, typer.Option(help="The high-pass filter's edge, in hertz.")] = None,
    h_freq: Annotated[Number, typer.Option(help="The low-pass filter's edge, in hertz.")] = None,
    notch: Annotated[
        list[float] | None, typer.Option(help="A frequency to remove, in hertz. Repeatable.")
    ] = None,
    resample: Annotated[Number, typer.Option(help="The new sampling rate, in hertz.")] = None,
    baseline: Annotated[
        str | None, typer.Option(help="The baseline as FROM,TO in seconds, such as none,0.")
    ] = None,
    reject: Annotated[
        Words, typer.Option(help="Drop trials above a peak-to-peak limit, such as mag=4e-12.")
    ] = None,
    picks: Annotated[
        str | None, typer.Option(help="The channel types or names to keep, with commas.")
    ] = None,
    reference: Annotated[
        str | None, typer.Option(help="The EEG reference: average, or channel names with commas.")
    ] = None,
    montage: Annotated[
        str | None,
        typer.Option(help="Electrode positions: a name such as standard_1020, or a file."),
    ] = None,
    channel_types: Annotated[
        Words, typer.Option(help="A channel's type, such as DC1=stim. Repeatable.")
    ] = None,
    trigger_mask: Annotated[
        str | None, typer.Option(help="The trigger bits that hold your codes, such as 0xff.")
    ] = None,
    sfreq: Annotated[
        Number, typer.Option(help="The sampling rate of bare arrays, in hertz.")
    ] = None,
    ch_names: Annotated[
        str | None, typer.Option(help="The channel names of bare arrays, with commas.")
    ] = None,
    subject: Annotated[
        str | None, typer.Option(help="The subject of all these recordings.")
    ] = None,
    pattern: Annotated[
        str | None,
        typer.Option(help="A template for the paths, such as '{subject}/*_{label}.fif'."),
    ] = None,
    label: Annotated[str | None, typer.Option(help="The column that holds the class.")] = None,
    table: Annotated[Path | None, typer.Option(help="Your table of labels or events.")] = None,
    window: Annotated[
        Number, typer.Option(help="Cut windows of this many seconds, in place of trials at events.")
    ] = None,
    assignments: Assignments = None,
    append: Annotated[bool, typer.Option("--append", help="Add to an existing store.")] = False,
    overwrite: Overwrite = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and write nothing.")] = False,
    jobs: Annotated[int | None, typer.Option(help="Recordings to work on at once.")] = None,
    as_json: AsJson = False,
) -> None:
    """Filter and cut recordings into a store of trials.

    The manual's page Settings lists the other settings, which --set takes.
    """
    from megjax.settings import override, parse_assignments
    from megjax.summaries import store_text

    flags = given(
        events=_events(events) if events else None,
        baseline=baseline and number_pair(baseline, "--baseline"),
        reject=reject
        and {kind: limit[0] for kind, limit in named_lists(reject, "--reject").items()},
        picks=picks and [pick.strip() for pick in picks.split(",")],
        reference=reference,
        montage=montage,
        channel_types=channel_types
        and {k: kinds[0] for k, kinds in named_lists(channel_types, "--channel-types").items()},
        trigger_mask=trigger_mask,
        ch_names=ch_names,
        tmin=tmin,
        tmax=tmax,
        l_freq=l_freq,
        h_freq=h_freq,
        notch=notch,
        resample=resample,
        sfreq=sfreq,
        subject=subject,
        pattern=pattern,
        label=label,
        table=table,
        window=window,
    )
    settings = override(flags, parse_assignments(assignments or ()))
    if dry_run:
        summary = megjax.preview(
            inputs, config=config, append_to=out if append else None, **settings
        )
    elif out is None:
        raise megjax.MegjaxError("Name the store to write with --out, or check with --dry-run.")
    else:
        summary = megjax.prepare(
            inputs, out, config=config, append=append, overwrite=overwrite, jobs=jobs, **settings
        ).describe()
    show(summary, as_json, store_text)


def _events(words: list[str]) -> Any:
    from megjax.ingest.cells import plain_value

    if not any("=" in word for word in words):
        return [plain_value(code.strip()) for word in words for code in word.split(",")]
    lists = named_lists(words, "--events")
    return {plain_value(name): list(map(plain_value, codes)) for name, codes in lists.items()}


@app.command(epilog=example("megjax simulate --out simulated.zarr --subjects 8"))
def simulate(
    out: Annotated[Path, typer.Option(help="The store to write.")],
    subjects: Annotated[
        int | None, typer.Option(help="The number of subjects, 6 by default.")
    ] = None,
    classes: Annotated[
        int | None, typer.Option(help="The number of classes, 4 by default.")
    ] = None,
    trials: Annotated[
        int | None, typer.Option(help="The trials of each subject, 200 by default.")
    ] = None,
    strength: Annotated[
        Number, typer.Option(help="The size of the effect, 1 by default. 0 gives none.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write a store of simulated Neuromag data, with a planted effect."""
    from megjax.summaries import store_text

    sizes = given(n_subjects=subjects, n_classes=classes, n_trials=trials, strength=strength)
    show(
        megjax.simulate(out, seed=seed, overwrite=overwrite, **sizes).describe(),
        as_json,
        store_text,
    )


@app.command(epilog=example("megjax info study.zarr --verify"))
@with_selection
def info(
    path: Annotated[Path, typer.Argument(metavar="STORE|RUN", help="The folder to describe.")],
    selected: Selected,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read every trial, and check its checksum.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Describe a store or a run."""
    from megjax.summaries import run_text, store_text

    if (path / "run.json").exists():
        from megjax.runs.description import describe_run

        if selected:
            raise megjax.MegjaxError(f"--{next(iter(selected))} is for a store, and not for a run.")
        show(describe_run(path.resolve()), as_json, run_text)
        return
    store = megjax.open_store(path)
    store = store.select(**selected) if selected else store
    if verify:
        store.verify()
    show(store.describe() | ({"verified": True} if verify else {}), as_json, store_text)


@app.command(epilog=example("megjax configs", "megjax configs wavenet > mine.toml"))
def configs(
    name: Annotated[str | None, typer.Argument(help="The config to print.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the built-in configs, or print one to copy and edit."""
    from megjax.errors import check_choice
    from megjax.settings import builtin_configs, read_config

    texts = {key: path.read_text(encoding="utf-8") for key, path in builtin_configs().items()}
    if name is not None:
        check_choice("config", name, list(texts))
        show(read_config(name), as_json, lambda _: texts[name].rstrip())
        return
    titles = {key: text.partition("\n")[0].removeprefix("# ") for key, text in texts.items()}
    width = max(map(len, titles))
    show(titles, as_json, lambda _: "\n".join(f"{k:<{width}}  {v}" for k, v in titles.items()))
