"""Progress bars on standard error, shown only where a person is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

_screen = threading.Lock()
_said: set[str] = set()


@contextmanager
def progress_bar(title: str, total: float) -> Iterator[Callable[..., None]]:
    """Yield ``advance(amount=1, note=None)``. A bar opened inside another stays hidden."""
    console = Console(stderr=True)
    shown = (sys.stderr.isatty() or console.is_jupyter) and _screen.acquire(blocking=False)
    if not shown:
        yield lambda amount=1, note=None: None
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    try:
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=total, note="")

            def advance(amount: float = 1, note: str | None = None) -> None:
                bar.advance(task, amount)
                if note is not None:
                    bar.update(task, note=note)

            yield advance
    finally:
        _screen.release()


def notice(message: str) -> None:
    """Tell the user something about the work ahead, once, on standard error."""
    if message not in _said:
        _said.add(message)
        print(message, file=sys.stderr, flush=True)
