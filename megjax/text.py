"""Reading text files as editors and spreadsheets save them."""

import codecs
from functools import partial
from itertools import islice
from pathlib import Path

from megjax.errors import MegjaxError, warn

# UTF-32's little-endian mark starts with UTF-16's, and so comes first.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def read_text(path: Path, limit_mib: int) -> str:
    """The text, with Unix line ends."""
    try:
        with path.open("rb") as file:
            # A mebibyte at a time: one large read would reserve the whole limit.
            content = b"".join(islice(iter(partial(file.read, 2**20), b""), limit_mib + 1))
    except OSError as error:
        raise MegjaxError(f"Could not read {path}: {error.strerror}.") from error
    if len(content) > limit_mib * 2**20:
        raise MegjaxError(f"{path} is larger than {limit_mib} MiB, the limit for such a file.")
    text = _decode(content, path).rstrip("\x1a")  # DOS ended files with Ctrl-Z.
    if "\0" in text:
        raise MegjaxError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes, path: Path) -> str:
    encoding = next((name for name, marks in _MARKS.items() if content.startswith(marks)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        number = content.count(b"\n", 0, error.start) + 1
    try:
        text = content.decode(encoding or "cp1252")
    except UnicodeDecodeError:
        raise MegjaxError(f"Line {number} of {path} is not valid text. Save it as UTF-8.") from None
    line = text.split("\n")[number - 1].strip()
    warn(
        f"{path} is not UTF-8, and was read as Windows-1252: line {number} is {line[:80]!r}. "
        "If that is wrong, save the file as UTF-8."
    )
    return text
