"""Options and printing that the commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set one key of the config. Repeatable."),
]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A folder that `train` wrote.")]
StoreArgument = Annotated[Path, typer.Argument(metavar="STORE", help="A store of trials.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from where it stopped.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier output, once the new one is done.")
]
Seed = Annotated[int, typer.Option(help="The seed of the random numbers.")]
Unseen = Annotated[
    str,
    typer.Option(
        help='Scale a new subject by its own trials ("adapt") or by the training trials ("mean").'
    ),
]


Selected = dict[str, Any]
"""The arguments for `Store.select`, which `with_selection` gathers from the flags."""

_SELECTION = {
    "subjects": (list[str], "Use only these subjects. With commas, or repeated."),
    "classes": (list[str], "Use only these classes. With commas, or repeated."),
    "picks": (list[str], "Use only these channel types or names. With commas, or repeated."),
    "tmin": (float, "Use only the times from this one, in seconds."),
    "tmax": (float, "Use only the times up to this one, in seconds."),
    "query": (str, 'Use only the trials that meet a condition, such as "rt < 1".'),
}


def with_selection(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of `Store.select`, in the place of its parameter `selected`."""

    @functools.wraps(command)
    def gathering(**options: Any) -> None:
        selected = given(**{name: options.pop(name) for name in _SELECTION})
        for name, words in selected.items():
            if isinstance(words, list):
                selected[name] = [part.strip() for word in words for part in word.split(",")]
        command(**options, selected=selected)

    parameters = []
    for parameter in inspect.signature(command).parameters.values():
        parameter = parameter.replace(kind=parameter.KEYWORD_ONLY)
        if parameter.name != "selected":
            parameters.append(parameter)
            continue
        for name, (kind, text) in _SELECTION.items():
            flag: Any = Annotated[kind | None, typer.Option(help=text)]
            parameters.append(parameter.replace(name=name, annotation=flag, default=None))
    gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathering.__annotations__ = {one.name: one.annotation for one in parameters}
    return gathering


def view_of(path: Path, selected: Selected) -> Any:
    """The store at `path`, or the view of it that the flags ask for."""
    from megjax.ingest.stores import as_store

    return as_store(path).select(**selected)


def example(*lines: str) -> str:
    """An epilog. The marker keeps Click from rewrapping the lines."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set, so that the library's defaults hold for the others."""
    return {name: value for name, value in options.items() if value is not None and value != []}


def show(result: Any, as_json: bool, as_text: Callable[[Any], str]) -> None:
    from megjax.files import to_json

    print(to_json(result) if as_json else as_text(result))


def named_lists(words: list[str], option: str) -> dict[str, list[str]]:
    """Read words such as "auditory=1,2"."""
    from megjax.errors import MegjaxError

    lists: dict[str, list[str]] = {}
    for word in words:
        name, equals, items = word.partition("=")
        if not (name and equals):
            raise MegjaxError(f"Expected {option} NAME=A,B but found {word!r}.")
        lists.setdefault(name.strip(), []).extend(item.strip() for item in items.split(","))
    return lists


def number_pair(word: str, option: str) -> tuple[float | None, float | None]:
    """Read "FROM,TO". An empty or "none" end is open."""
    from megjax.errors import MegjaxError

    try:
        first, second = (
            None if end.strip().lower() in ("", "none") else float(end) for end in word.split(",")
        )
    except ValueError:
        raise MegjaxError(
            f"Expected {option} FROM,TO as two numbers, but found {word!r}."
        ) from None
    return first, second
