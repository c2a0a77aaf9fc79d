"""The `megjax` command. Commands import their work late, so that `--help` answers at once."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated, NoReturn

import typer

import megjax
from megjax.cli import analysis, data, demo, over_time, runs, studies

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (demo, data, runs, analysis, studies, over_time):
    app.add_typer(module.app)

_WITHOUT_JAX = ("prepare", "simulate", "info", "configs", "compare")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(megjax.__version__)
        raise typer.Exit


@app.callback()
def configure(
    context: typer.Context,
    coordinator: Annotated[
        str | None, typer.Option(help='For several hosts: HOST:PORT of rank 0, or "detect".')
    ] = None,
    processes: Annotated[
        int | None, typer.Option(help="With --coordinator: the number of processes.")
    ] = None,
    rank: Annotated[
        int | None, typer.Option(help="With --coordinator: this process's number, from 0.")
    ] = None,
    cache: Annotated[bool, typer.Option(help="Keep compiled programs between commands.")] = True,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Decode MEG trials with deep networks, and map where the information lies."""
    if "--help" in sys.argv or context.invoked_subcommand in _WITHOUT_JAX:
        return
    if cache:
        megjax.cache_compilations()
    if (coordinator, processes, rank) != (None, None, None):
        megjax.join_cluster(coordinator, processes, rank)
        from megjax.devices.cluster import silence_all_but_first

        silence_all_but_first()


def main() -> None:
    # Importing and tracing make millions of lasting objects. Searching them for garbage every few
    # hundred allocations, and again on exit, would take a large share of a short command.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    os.environ.setdefault("MPLBACKEND", "Agg")
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="megjax")
    except megjax.MegjaxError as error:
        print(f"Error: {error}", file=sys.stderr, flush=True)
        _fail(1)
    except SystemExit as leaving:
        if leaving.code:
            _fail(leaving.code)
        raise


def _fail(code: int | str) -> NoReturn:
    if any(word.startswith("--coordinator") for word in sys.argv):
        from megjax.devices.cluster import limit_the_wait

        limit_the_wait()
    sys.exit(code)
