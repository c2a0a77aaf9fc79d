"""Writing figures to files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from megjax import files
from megjax.plots.canvas import offscreen
from megjax.plots.style import unless_set

FORMATS = (".png", ".pdf", ".svg")

# Journals refuse matplotlib's usual Type 3 fonts. With a fixed salt and no date, a figure that is
# written again has the same bytes.
_SETTINGS = {"savefig.dpi": 200, "pdf.fonttype": 42, "svg.hashsalt": "megjax"}
_METADATA: dict[str, Any] = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def write_figure(draw: Callable[[], Figure], *paths: Path) -> None:
    """Draw a figure off the screen, and write it in the format that each path's ending names."""
    with offscreen():
        figure = draw()
    with mpl.rc_context(unless_set(_SETTINGS)):
        for path in paths:
            with files.atomic(path) as scratch:
                figure.savefig(scratch, metadata=_METADATA.get(path.suffix))
            figure.set_layout_engine(None)  # Laying it out again would take as long as drawing.


def in_every_format(folder: Path, name: str) -> list[Path]:
    return [folder / f"{name}{suffix}" for suffix in FORMATS]
