"""Deciding, in every process alike, when to save a checkpoint and when to stop."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jax.sharding import Mesh

from megjax import devices


@contextmanager
def saving_between_calls(
    save: Callable[[], None], seconds: float, mesh: Mesh, stop: threading.Event | None
) -> Iterator[Callable[[], None]]:
    """Yield a function for between compiled calls. It saves on time, and on SIGINT or SIGTERM."""
    received: list[int] = []
    last_saved = time.monotonic()

    def note_signal(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait.
        received.append(number)

    def between_calls() -> None:
        nonlocal last_saved
        is_late = time.monotonic() - last_saved >= seconds
        is_asked = bool(received or (stop and stop.is_set()))
        is_due, must_stop = devices.in_any_process(mesh, is_late, is_asked)
        if is_due or must_stop:
            save()
            last_saved = time.monotonic()
        if must_stop:
            print("Stopping at a checkpoint. Train again with --resume to go on.", file=sys.stderr)
            if signal.SIGINT in received:
                raise KeyboardInterrupt
            raise SystemExit(128 + signal.SIGTERM)

    with handling(note_signal, signal.SIGINT, signal.SIGTERM):
        yield between_calls


@contextmanager
def handling(handler: Callable[[int, Any], None], *numbers: int) -> Iterator[None]:
    """Handle these signals for a while, if this is the thread that can."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            # None stands for a handler that C code installed, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
