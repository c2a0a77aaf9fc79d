"""Telling from a path whose recording it is."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

from megjax.errors import MegjaxError, listing, warn

_ENTITY = re.compile(r"(?:^|_)(sub|ses|task|run)-([A-Za-z0-9]+)")
# A word goes before a bare letter, since S1 may as well be a session.
_SUBJECT_LIKE = [
    re.compile(rf"(?:^|[-_ ])((?:{starts})[-_]?\d+)(?=$|[-_. ])", re.IGNORECASE)
    for starts in ("subject|subj|sub|participant|cc", "s|p")
]
_PROCESSING = re.compile(
    r"[-_](proc-[a-z0-9]+|t?sss|mc|trans|ica|filt(ered)?|clean(ed)?|crop(ped)?|raw|epo|meg|eeg)"
    r"(?=$|[-_.])",
    re.IGNORECASE,
)


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A regular expression with named groups, or a template such as ``{subject}/*_{label}.fif``."""
    expression = pattern
    if "(?P<" not in pattern:
        pieces = re.split(r"(\{\w+\}|\*)", pattern)
        pieces[0::2] = [re.escape(literal) for literal in pieces[0::2]]
        pieces[1::2] = ["[^/]*" if p == "*" else f"(?P<{p[1:-1]}>[^/]+?)" for p in pieces[1::2]]
        # A name at the very end runs up to the next separator, and may hold dashes.
        end = "(?=$|[/._])" if pattern.endswith("}") else "(?![A-Za-z0-9])"
        expression = f".*/{''.join(pieces)}{end}"
    try:
        compiled = re.compile(expression)
    except re.error as error:
        raise MegjaxError(f"The pattern {pattern!r} is not valid: {error.msg}.") from None
    if not compiled.groupindex:
        raise MegjaxError(f"The pattern {pattern!r} names nothing. Write, say, '{{subject}}_raw'.")
    return compiled


def bids_entities(path: Path) -> dict[str, str]:
    """The sub, ses, task and run in a file's name and its nearest folders."""
    entities: dict[str, str] = {}
    for part in path.parts[-5:]:
        entities |= dict(_ENTITY.findall(part))
    return entities


def infer_subject(path: Path, paths: list[Path]) -> tuple[str | None, str]:
    """The subject of one of `paths`, and what told it."""
    if "sub" in (entities := bids_entities(path)):
        return entities["sub"], "BIDS name"
    common = Path(os.path.commonpath([other.parent for other in paths]))
    folders = path.parent.relative_to(common).parts
    # Folders far above the recordings, such as a project's P01, say nothing of subjects.
    for parts in ((*folders, path.name), common.parts[:-3:-1]):
        for form, part in itertools.product(_SUBJECT_LIKE, parts):
            if match := form.search(part):
                return match[1], "file name" if part == path.name else "folder name"
    return (folders[0], "folder name") if folders else (None, "default")


def warn_of_namesakes(subject: str, paths: Sequence[Path]) -> None:
    """A name that recurs in several folders can be one person's, or several people's."""
    above = {Path(path.as_posix().partition(subject)[0] + "x").parent for path in paths}
    if len(above) > 1:
        warn(
            f"The recordings named {subject!r} in {listing(sorted(map(str, above)), 3)} are taken "
            "for one subject's. Say whose they are with pattern=."
        )


def warn_of_copies(paths: Sequence[Path]) -> None:
    """Files that differ only by a word such as "sss" are likely to hold the same trials."""
    originals: dict[Path, Path] = {}
    for path in paths:
        original = originals.setdefault(path.with_name(_PROCESSING.sub("", path.name)), path)
        if original != path:
            warn(
                f"{original} and {path.name} look like versions of one recording. If so, its "
                "trials would leak across a split: choose one with a glob or pattern=."
            )
