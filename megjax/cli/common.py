"""Options and printing that the commands share."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one config key. Repeatable."),
]


def show(result: Any, as_json: bool, as_text: Callable[[Any], str]) -> None:
    from megjax.files import to_json

    print(to_json(result) if as_json else as_text(result))
