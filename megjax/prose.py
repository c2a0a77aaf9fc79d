"""Small parts of the sentences in captions and Methods."""

from collections.abc import Iterable, Mapping
from typing import Any


def joined(*sentences: str) -> str:
    """A paragraph of those that are not empty."""
    return " ".join(filter(None, sentences))


def series(items: Iterable[object], last: str = "and", most: int = 12) -> str:
    """Such as "a, b and c". Those beyond `most` are counted."""
    names = list(map(str, items))
    if len(names) > most + 1:
        names[most:] = [f"{len(names) - most} others"]
    return f" {last} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def settings_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in values.items())


def selection_text(values: Mapping[str, Any]) -> str:
    """Values by column of the trial table, such as "block seen or imagined and subject 01"."""
    return " and ".join(f"{column} {series(names, 'or', 50)}" for column, names in values.items())


def in_a_sentence(title: str) -> str:
    """A title such as "Accuracy" in lower case, but "AUC" as it is."""
    return title if title[1:] == title[1:].upper() else title[0].lower() + title[1:]


def range_text(low: float, high: float, unit: str) -> str:
    """Such as "8 to 12 Hz". Adding 0 turns the -0 of a rounding error into 0."""
    ends = dict.fromkeys(f"{round(end, 9) + 0.0:.4g}" for end in (low, high))
    return f"{' to '.join(ends)} {unit}"
