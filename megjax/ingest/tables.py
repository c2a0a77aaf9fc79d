"""The one reader of tables of events, labels, channels and positions, however they were saved."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import chain, compress, islice, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, listing
from megjax.ingest.cells import Column, plain_value, tidy
from megjax.text import read_text

LIMIT_MIB = 256
LIMIT_ROWS_PER_RECORDING = 1_000_000

# These say whose a row is. They stay text, so that subject "01" is never 1.
KEYS = ("subject", "session", "file")
_NUMBERS = ("onset", "duration", "sample", "trial")
_KNOWN = (*KEYS, *_NUMBERS, "label", "trial_type", "value")
_SYNONYMS = {"participant_id": "subject", "participant": "subject", "subject_id": "subject"}
_DELIMITERS = "\t;,|"
_TITLE_ROWS = 20
_CELLS_AT_ONCE = 200_000
_TEXT = np.dtypes.StringDType()


def column_key(name: object) -> str:
    """The form in which column names are compared: "Trial Type " is trial_type."""
    return re.sub(r"[\s_-]+", "_", tidy(str(name)).strip().lower())


def read_table(
    path: Path,
    expected: Collection[str] = (),
    texts: Collection[str] = (),
    numbers: Collection[str] = (),
) -> pd.DataFrame:
    """A table about one recording, indexed by line number, with None for missing cells.

    The header is the row that holds most of the `expected` and the usual column names. The columns
    `texts` and `numbers` are of that kind, and the others are numbers if all their cells are.
    """
    return as_python(read_compact(path, expected, texts, numbers), str(path), texts)


def as_python(table: pd.DataFrame, name: str, texts: Collection[str] = ()) -> pd.DataFrame:
    """One recording's rows of a compact table, with plain Python values in the cells."""
    if len(table) > LIMIT_ROWS_PER_RECORDING:
        raise MegjaxError(
            f"{name} has {len(table):,} rows for one recording, and the limit for a table is "
            f"{LIMIT_ROWS_PER_RECORDING:,}. It needs one row for each trial or event."
        )
    columns = {}
    for key, column in table.items():
        codes, distinct = pd.factorize(column)
        convert = str if key in (*KEYS, *texts) else plain_value
        columns[key] = np.array([*map(convert, distinct), None], object)[codes]
    return pd.DataFrame(columns, index=table.index, dtype=object)


def read_compact(
    path: Path,
    expected: Collection[str] = (),
    texts: Collection[str] = (),
    numbers: Collection[str] = (),
) -> pd.DataFrame:
    """As `read_table`, with columns of floats and categories, which take a few bytes a cell."""
    text = read_text(path, LIMIT_MIB)
    known = {*_KNOWN, *_SYNONYMS, *map(column_key, expected), *texts, *numbers}
    delimiter, header_line, names = _find_header(text, known, path)
    parsed = {}
    for column in _read_columns(text, delimiter, header_line, names, path):
        if column.name in (*KEYS, *texts):
            parsed[column.name] = column.as_text()
        elif column.name in (*_NUMBERS, *numbers):
            parsed[column.name] = column.as_numbers()
        else:
            parsed[column.name] = column.as_numbers_or_text()
    return pd.DataFrame(parsed, index=column.lines, copy=False)


def _find_header(text: str, known: set[str], path: Path) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line number, and the column names."""
    top = [(n, line) for n, line in enumerate(text[: 2**16].split("\n"), 1) if line.strip()]
    candidates = []
    # Spaces come last, since they also stand within names.
    for delimiters in (_DELIMITERS, " "):
        for number, line in top[:_TITLE_ROWS]:
            for delimiter in delimiters:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                names = list(map(column_key, cells))
                n_known = len(known & set(names))
                if n_known > (delimiter == " "):
                    candidates.append((n_known, len(names), -number, delimiter, names))
        if candidates:
            break
    else:
        raise MegjaxError(
            f"Found no header in {path}. Expected a row with column names such as "
            f"{listing(sorted(known), 20)}, separated by tabs, commas or semicolons."
        )
    *_, negated_line, delimiter, names = max(candidates)
    if "subject" not in names:
        names = [_SYNONYMS.get(name, name) for name in names]
    if repeated := [name for name in pd.Index(names)[pd.Index(names).duplicated()] if name]:
        raise MegjaxError(f"{path} has the column {listing(repeated)} more than once.")
    return delimiter, -negated_line, names[: max(i for i, name in enumerate(names) if name) + 1]


def _read_columns(
    text: str, delimiter: str, header_line: int, names: list[str], path: Path
) -> Iterator[Column]:
    if text.count("\n") * len(names) > 4 * len(text) + 100 * _CELLS_AT_ONCE:
        raise MegjaxError(f"{path} has {len(names)} columns, but most of its lines lack most.")
    lines = [np.zeros(0, np.int32)]
    texts: list[list[np.ndarray]] = [[np.zeros(0, _TEXT)] for _ in names]
    codes = [[np.zeros(0, np.int32)] for _ in names]
    counts = [0] * len(names)
    for numbers, rows in _row_blocks(text, delimiter, header_line, len(names), path):
        block = [_encode(cells, numbers, delimiter, path) for cells in zip_longest(*rows)]
        is_filled = np.array([(distinct != "")[index] for index, distinct in block])
        if (is_long := is_filled[len(names) :].any(axis=0)).any():
            raise MegjaxError(
                f"Line {numbers[is_long][0]} of {path} has more cells than its header has names. "
                "If a number or a label holds the separator, put it in quotes."
            )
        block += [(np.zeros(len(rows), np.int32), np.array([""], _TEXT))] * len(names)
        kept = is_filled.any(axis=0)
        lines.append(numbers[kept])
        for i, (index, distinct) in enumerate(block[: len(names)]):
            codes[i].append(index[kept] + counts[i])
            texts[i].append(distinct)
            counts[i] += len(distinct)
    all_lines = np.concatenate(lines)
    for name in names:
        own_texts, own_codes = np.concatenate(texts.pop(0)), np.concatenate(codes.pop(0))
        if name:
            yield Column(name, own_texts, own_codes, all_lines, delimiter, path)


def _row_blocks(
    text: str, delimiter: str, header_line: int, width: int, path: Path
) -> Iterator[tuple[np.ndarray, list[list[str]]]]:
    """The rows below the header, some thousands at a time, with their line numbers."""
    lines = islice(chain.from_iterable(map(io.StringIO, _pieces(text))), header_line, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        while True:
            first = header_line + reader.line_num + 1
            if not (rows := list(islice(reader, 1 + _CELLS_AT_ONCE // width))):
                return
            lengths = np.fromiter(map(len, rows), int)
            for row in np.flatnonzero(lengths > width + 1):
                rows[row][width:] = ["".join(rows[row][width:])]
            if lengths.any():
                yield first + np.flatnonzero(lengths).astype(np.int32), [*compress(rows, lengths)]
    except csv.Error as error:
        raise MegjaxError(
            f"{path} is broken at or before line {header_line + reader.line_num}: {error}. A "
            "quote may be opened and not closed."
        ) from None


def _pieces(text: str) -> Iterator[str]:
    """Whole lines, about a mebibyte at a time: a StringIO takes four bytes for each character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 2**20) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _encode(
    cells: tuple[str | None, ...], lines: np.ndarray, delimiter: str, path: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's index among the distinct texts, and those texts. Short rows lack some cells."""
    index, found = pd.factorize(np.array(cells, object))
    distinct = [*found, ""]
    joined = "".join(distinct)
    if "\n" in joined:
        for code, cell in enumerate(distinct):
            if "\n" in cell.strip() and delimiter in cell:
                raise MegjaxError(
                    f"{path} is broken at line {lines[index == code][0]}: a quote is opened and "
                    "not closed."
                )
    texts = np.array(distinct if joined.isascii() else list(map(tidy, distinct)), _TEXT)
    return (index % len(distinct)).astype(np.int32), np.strings.strip(texts)
