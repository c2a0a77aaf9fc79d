"""Reading tables of events and labels, however they were saved."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, listing
from megjax.text import read_text

LIMIT_MIB = 256

KEYS = ("subject", "session", "file")
_NUMBERS = ("onset", "duration", "sample", "trial")
_KNOWN = (*KEYS, *_NUMBERS, "label", "trial_type", "value")
_SYNONYMS = {"participant_id": "subject", "participant": "subject", "subject_id": "subject"}
_MISSING = re.compile("|NA|NULL|(?i:#?n/a|nan)")
# Among words these are labels: a syllable, and a trial with no stimulus.
_MISSING_AMONG_NUMBERS = ("na", "null")
_DELIMITERS = "\t;,|"
_TITLE_ROWS = 20


def column_key(name: object) -> str:
    """The form in which column names are compared: "Trial Type " is trial_type."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


def plain_value(value: Any) -> Any:
    """Read a whole number as one. "01" is a name, and stays text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str) and re.fullmatch(r"(0|-?[1-9]\d{0,17})([.,]0+)?", value):
        return int(re.split("[.,]", value)[0])
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return None if value is None or pd.isna(value) is True else value


def read_table(path: Path, expected: Collection[str] = ()) -> pd.DataFrame:
    """A table indexed by line number, with None for missing cells.

    The header is the row that holds most of the `expected` and the usual column names.
    """
    text, known = read_text(path, LIMIT_MIB), {*_KNOWN, *_SYNONYMS, *map(column_key, expected)}
    delimiter, header_line = _find_header(text, known, path)
    rows = {line: cells for line, cells in _rows(text, delimiter, path) if line >= header_line}
    names = [column_key(name) for name in rows.pop(header_line)]
    if "subject" not in names:
        names = [_SYNONYMS.get(name, name) for name in names]
    if repeated := {name for name in names if name and names.count(name) > 1}:
        raise MegjaxError(f"{path} has the column {listing(repeated)} more than once.")
    width = max(i for i, name in enumerate(names) if name) + 1
    for line, cells in rows.items():
        if any(cells[width:]):
            raise MegjaxError(
                f"Line {line} of {path} has more cells than its header has names. If a number "
                "or a label holds the separator, put it in quotes."
            )
    columns = {}
    for i, name in enumerate(names):
        texts = {line: cells[i] if i < len(cells) else "" for line, cells in rows.items()}
        if name:
            columns[name] = _parse_column(name, texts, delimiter, path)
    return pd.DataFrame(columns, index=list(rows), dtype=object)


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any("\n" in cell and delimiter in cell for cell in cells):
                raise csv.Error("a quote is opened and not closed")
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise MegjaxError(
            f"{path} is broken at or before line {reader.line_num}: {error}."
        ) from None


def _find_header(text: str, known: set[str], path: Path) -> tuple[str, int]:
    top = [
        (number, line) for number, line in enumerate(text[: 2**16].split("\n"), 1) if line.strip()
    ]
    candidates = []
    for delimiter in _DELIMITERS:
        for number, line in islice(top, _TITLE_ROWS):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            candidates.append(
                (len(known & set(map(column_key, cells))), len(cells), -number, delimiter)
            )
    n_known, _, negated_line, delimiter = max(candidates, default=(0, 0, 0, ""))
    if not n_known:
        raise MegjaxError(
            f"Found no header in {path}. Expected a row with column names such as "
            f"{listing(sorted(known), 20)}, separated by tabs, commas or semicolons."
        )
    return delimiter, -negated_line


def _parse_column(name: str, texts: dict[int, str], delimiter: str, path: Path) -> list[Any]:
    if name in KEYS:
        return [text or None for text in texts.values()]
    words = {line: text for line, text in texts.items() if not _MISSING.fullmatch(text)}
    cells = {k: text for k, text in words.items() if text.lower() not in _MISSING_AMONG_NUMBERS}
    is_decimal = [re.fullmatch(r"-?(0|[1-9]\d*)([.,]\d+)?", text) for text in cells.values()]
    if name in _NUMBERS or (cells and all(is_decimal) and not _is_ambiguous(cells, delimiter)):
        numbers = _parse_numbers(name, cells, delimiter, path)
        return [plain_value(numbers.get(line)) for line in texts]
    return [plain_value(words.get(line)) for line in texts]


def _is_ambiguous(cells: dict[int, str], delimiter: str) -> bool:
    """Whether commas or points could be marking thousands. Semicolons imply decimal commas."""
    marks = {mark for text in cells.values() for mark in ",." if mark in text}
    if marks == {",", "."}:
        return True
    suspect = "." if delimiter == ";" else ","
    marked = [text for text in cells.values() if suspect in text]
    return bool(marked) and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", text) for text in marked)


def _parse_numbers(
    name: str, cells: dict[int, str], delimiter: str, path: Path
) -> dict[int, float]:
    if _is_ambiguous(cells, delimiter):
        line, text = next((k, v) for k, v in cells.items() if "," in v or "." in v)
        raise MegjaxError(
            f"In {path}, {name} {text!r} on line {line} could have a decimal or a thousands "
            "separator. Save the table with decimal points, commas or tabs between cells, and no "
            "thousands separators."
        )
    numbers = {}
    for line, text in cells.items():
        try:
            numbers[line] = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            numbers[line] = np.nan
        if not np.isfinite(numbers[line]):
            raise MegjaxError(f"In {path}, {name} {text!r} on line {line} is not a number.")
    return numbers
