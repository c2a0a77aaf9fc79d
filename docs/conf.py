"""Sphinx's settings for the manual. scripts/docs.sh builds it."""

import re
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "scripts")]

project = html_title = "megjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_default_options = {"members": True, "imported-members": True, "inherited-members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = False


def add_generated_text(app: Sphinx, page: str, source: list[str]) -> None:
    from manual import commands

    if page == "index":
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        source[0] = re.sub(r'(\]\(|src=")docs/', r"\1", readme) + "\n" + source[0]
    elif page == "site/commands":
        source[0] += "\n" + commands()


def skip_foreign_members(app: Sphinx, owner: str, name: str, member: Any, *_: Any) -> bool | None:
    """Leave out what Flax and scikit-learn add to a class, and a network's layers."""
    if owner == "module":
        return None
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    module = getattr(function, "__module__", None) or ""
    is_ours = module.startswith("megjax.") and not module.startswith("megjax.models")
    return None if is_ours and not name.endswith("_request") else True


def shorten_signature(app: Sphinx, *details: Any) -> tuple[str, str | None] | None:
    """Leave out the two arguments that Flax gives every module."""
    *_, signature, result = details
    return (re.sub(r"(, )?parent=<.*?>, name=None", "", signature), result) if signature else None


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_generated_text)
    app.connect("autodoc-skip-member", skip_foreign_members)
    app.connect("autodoc-process-signature", shorten_signature)
