"""The `megjax` command as one of two workers on a study, which note what they do.

Usage: worker.py LOGS NAME WORDS... A worker named "victim" is killed after its third checkpoint.
"""

import os
import signal
import sys
import time
from pathlib import Path

from megjax import cli
from megjax.runs.checkpoints import Checkpoints
from megjax.studies import runner, scheduling
from megjax.training.fitting import Fit

logs, name = Path(sys.argv.pop(1)), sys.argv.pop(1)


def note(event):
    with (logs / name).open("a") as log:
        print(event, file=log)


def meet(event):
    """Wait until both workers have come this far."""
    note(event)
    deadline = time.monotonic() + 300
    while sum(event in log.read_text().split() for log in logs.iterdir()) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.002)


def around(owner, function, before=lambda *_: None, after=lambda *_: None):
    original = getattr(owner, function)

    def wrapped(*arguments, **options):
        before(*arguments)
        result = original(*arguments, **options)
        after(*arguments)
        return result

    setattr(owner, function, wrapped)


def saved(_, step, *__):
    note("saved")
    if name == "victim" and step >= 3:
        os.kill(os.getpid(), signal.SIGKILL)


around(runner, "_create", before=lambda *_: meet("arrived"))
around(
    scheduling,
    "train_runs",
    before=lambda *_: meet("claimed"),
    after=lambda runs, *_: [note("trained:" + "/".join(run.parts[-3:])) for run in runs],
)
around(Checkpoints, "save", after=saved)
around(Fit, "restore", after=lambda *_: note("restored"))
around(runner, "write_results", after=lambda *_: note("tables"))
cli.main()
