"""The fixed cost of whole commands, beside the same commands of the first release."""

import importlib.util
import io
import itertools
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from bench.provenance import ROOT, git
from bench.timing import Contender, race

FIRST_RELEASE = "4d571a7"
# What the first release imports and megjax no longer installs.
_OLD_DEPENDENCIES = ("grain", "orbax")

_PREPARE = """
import megjax, numpy as np
x, y = np.random.default_rng(0).standard_normal((4, 544, 4, 64)), np.arange(544) % 2
megjax.prepare({str(i): (own, y) for i, own in enumerate(x)}, "store", sfreq=85)
"""


def _commands(source: Path, folder: Path) -> dict[str, Contender]:
    """The commands of the megjax in `source`, on a store, a run and a cache of their own."""
    folder.mkdir()
    environment = os.environ | {"PYTHONPATH": str(source), "MEGJAX_CACHE": str(folder / "cache")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    numbers = itertools.count()

    def python(*arguments: str) -> None:
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stderr}")

    def megjax(words: str) -> Contender:
        return Contender(lambda: python("-m", "megjax", *words.format(next(numbers)).split()))

    python("-c", _PREPARE)
    # The first call of `train` writes the run that the others read.
    return {
        "train, one epoch": megjax("train store --config wavenet --set train.epochs=1 --out run{}"),
        "importance": megjax("importance run0 --out map{}"),
        "info": megjax("info run0"),
    }


def fixed_costs() -> dict[str, Any]:
    """Each command's first call fills the compilation cache, and later ones are timed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        versions = {"megjax": _commands(ROOT, folder / "now")}
        can_run = all(map(importlib.util.find_spec, _OLD_DEPENDENCIES))
        if can_run and (archive := git("archive", FIRST_RELEASE, "megjax", "configs")):
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder / "source", filter="data")
            versions[FIRST_RELEASE] = _commands(folder / "source", folder / "then")
        rows = {
            command: race({key: own[command] for key, own in versions.items()}, with_memory=False)
            for command in versions["megjax"]
        }
    return {"size": "2176 x 4 x 64", "rows": rows}
