"""The `megjax` command. Commands import their work late, so that `--help` answers at once."""

import sys
import warnings

import typer

from megjax.cli import data
from megjax.errors import MegjaxError

app = typer.Typer(
    help="Decode MEG trials with deep networks, and map where the information lies.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(data.app)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app()
    except MegjaxError as error:
        sys.exit(f"Error: {error}")
