"""The error and the warning that users see, and the wording that they share."""

import difflib
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LONGEST_VALUE = 250

_record: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class MegjaxError(ValueError):
    """A mistake in the input. The message says what was expected, and what to do."""


class WriteError(MegjaxError):
    """The disk is full, or refuses a write. The input is not at fault."""


class MegjaxWarning(UserWarning):
    """The work went on, but its result may mislead."""


def warn(message: str) -> None:
    if (record := _record.get()) is not None and message not in record:
        record.append(message)
    warnings.warn(message, MegjaxWarning, stacklevel=3)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the warnings given inside, so that a result can keep them. They still show."""
    record: list[str] = []
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)
        if (outer := _record.get()) is not None:
            outer += [message for message in record if message not in outer]


def listing(items: Iterable[object], limit: int = 10) -> str:
    """Name the first few items, and count the rest."""
    names = [repr(str(item)) if isinstance(item, str) else _short(str(item)) for item in items]
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def _short(text: str) -> str:
    """A large object, such as an array, must not bury the message."""
    return text if len(text) <= _LONGEST_VALUE else f"{' '.join(text[:_LONGEST_VALUE].split())}..."


def shown(value: object) -> str:
    """A user's value, as a message quotes it."""
    return _short(repr(value))


def unknown(what: str, found: object, allowed: Collection[object]) -> MegjaxError:
    """The error for a name outside a known set, with the nearest known name."""
    nearest = difflib.get_close_matches(str(found), [str(name) for name in allowed], n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = f" Expected one of {listing(allowed, 20)}." if allowed else ""
    return MegjaxError(f"Unknown {what} {listing([found])}.{hint}{choices}")


def check_choice(what: str, found: object, allowed: Collection[object]) -> None:
    if isinstance(found, Collection) and not isinstance(found, str):
        raise wrong_object(f"the {what} to be one of {listing(allowed, 20)}", found)
    if found not in allowed:
        raise unknown(what, found, allowed)


def wrong_object(expected: str, found: object, advice: str = "") -> MegjaxError:
    """The error for an argument of the wrong type."""
    if found is None or isinstance(found, str | int | float):
        name = repr(found)
    elif isinstance(found, list | tuple) and found:
        name = f"a {type(found).__name__} of {type(found[0]).__name__}"
    else:
        name = f"an object of type {type(found).__name__}"
    return MegjaxError(f"Expected {expected}, but found {name}. {advice}".rstrip())
