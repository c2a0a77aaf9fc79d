"""One self-contained HTML page, built on `mne.Report`.

MNE escapes titles and captions but takes HTML as it is, so a user's text in HTML is escaped here.
"""

import tempfile
from collections.abc import Callable, Iterable
from html import escape
from pathlib import Path
from typing import Any

import mne
import pandas as pd
from matplotlib.figure import Figure

from megjax import files, outputs
from megjax.plots.canvas import offscreen
from megjax.summaries import number_text

_DPI = 110
_TITLE = "megjax: "
# MNE's scripts and styles come before the title.
_HEAD_BYTES = 4 * 2**20
_CSS = """
#content .badge, #filter-by-tags-dropdown-menu { display: none; }
#content p, #content li { max-width: 52rem; overflow-wrap: anywhere; }
#content table { width: auto; font-size: 0.875rem; font-variant-numeric: tabular-nums; }
#content th, #content td { padding-right: 1rem; }
#content .figure-caption { max-width: 46rem; margin: 0.5rem auto; font-size: 1rem; color: inherit; }
#content pre { white-space: pre-wrap; }
#top-bar .container-fluid { flex-wrap: nowrap; }
#top-bar .navbar-brand, #top-bar .navbar-brand span { overflow: hidden; text-overflow: ellipsis; }
@media (max-width: 800px) {
  #toc { display: none; }
  #content { width: 100%; margin-left: 0; padding: 0; }
  #content .accordion-body { padding: 0.5rem; }
  #content table { font-size: 0.7rem; }
  #content th, #content td { padding-right: 0.25rem; }
}
"""


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return f"<title>{_TITLE}".encode() in file.read(_HEAD_BYTES)


REPORT = outputs.Kind("report", _is_report)


class Document:
    """Parts are shown in the order in which they are added, under the name of their section."""

    def __init__(self, name: str) -> None:
        self._report = mne.Report(title=_TITLE + name, image_format="png", verbose="error")
        self._report.add_custom_css(_CSS)
        self._report.include += '<meta name="viewport" content="width=device-width">'

    def html(self, section: str, title: str, html: str) -> None:
        self._report.add_html(html, title, **_placed(section, title))

    def text(self, section: str, title: str, paragraphs: Iterable[str], look: str = "") -> None:
        """`look` holds Bootstrap's classes for each paragraph."""
        self.html(section, title, "".join(f'<p class="{look}">{escape(p)}</p>' for p in paragraphs))

    def table(self, section: str, title: str, table: pd.DataFrame, note: str = "") -> None:
        style: Any = {"border": 0, "justify": "left", "classes": "table table-sm"}
        cells = table.to_html(index=False, na_rep="", float_format=number_text, **style)
        html = (
            f"<p>{escape(note)}</p>" * bool(note) + f'<div class="table-responsive">{cells}</div>'
        )
        self.html(section, title, html)

    def figure(
        self, section: str, title: str, draw: Callable[[], Figure], caption: str = ""
    ) -> None:
        # MNE's own rendering shears a figure whose width in pixels rounds down.
        with tempfile.TemporaryDirectory() as folder, offscreen():
            draw().savefig(image := Path(folder, "figure.png"), dpi=_DPI)
            self._report.add_image(image, title, caption=caption, **_placed(section, title))

    def save(self, path: Path) -> None:
        with files.atomic(path) as scratch:
            self._report.save(scratch, open_browser=False, verbose="error")


def _placed(section: str, title: str) -> dict[str, Any]:
    return {"section": None if section == title else section, "tags": (section.split()[0].lower(),)}
