"""The one reader of tables of events, labels, channels and positions, however they were saved."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import compress, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, listing
from megjax.ingest.cells import Column, plain_value, tidy
from megjax.text import read_text

LIMIT_MIB = 256
LIMIT_LINES = 20_000_000
LIMIT_ROWS_PER_RECORDING = 1_000_000

# These say whose a row is. They stay text, so that subject "01" is never 1.
KEYS = ("subject", "session", "file")
_NUMBERS = ("onset", "duration", "sample", "trial")
_KNOWN = (*KEYS, *_NUMBERS, "label", "trial_type", "value")
_SYNONYMS = {"participant_id": "subject", "participant": "subject", "subject_id": "subject"}
_DELIMITERS = "\t;,|"
_TITLE_ROWS = 20
_CHARACTERS_AT_ONCE = 2**18
_TEXT = np.dtypes.StringDType()

_Block = tuple[np.ndarray, list[Sequence[str | None]]]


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


def read_matrix(path: Path) -> pd.DataFrame:
    """A table of numbers whose first row and first column hold names, which stay text."""
    text = read_text(path, LIMIT_MIB)
    rows = [
        (number, delimiter, [tidy(cell).strip() for cell in _cells(line, delimiter)[1:]])
        for number, line in _top_lines(text)
        for delimiter in _DELIMITERS
    ]
    if not any(any(names) for *_, names in rows):
        raise MegjaxError(f"{path} holds no cells separated by tabs, commas or semicolons.")
    # The header is the first of the fullest rows, since a title has fewer cells.
    number, delimiter, names = max(rows, key=lambda row: sum(map(bool, row[2])))
    first, *others = _read_columns(text, delimiter, number, ["name", *names], path)
    values = np.column_stack([column.as_numbers() for column in others])
    return pd.DataFrame(values, list(first.as_text()), [column.name for column in others])


def _top_lines(text: str) -> list[tuple[int, str]]:
    """The lines among which the header must be, with their numbers."""
    lines = enumerate(text[: 2**16].split("\n"), 1)
    return [(number, line) for number, line in lines if line.strip()][:_TITLE_ROWS]


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _find_header(text: str, known: set[str], path: Path) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line number, and the column names."""
    candidates = []
    # Spaces come last, since they also stand within names.
    for delimiters in (_DELIMITERS, " "):
        for number, line in _top_lines(text):
            for delimiter in delimiters:
                names = list(map(column_key, _cells(line, delimiter)))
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
    if (n_lines := text.count("\n")) > LIMIT_LINES:
        raise MegjaxError(f"{path} has {n_lines:,} lines, and a table may have {LIMIT_LINES:,}.")
    if n_lines * len(names) > 4 * len(text) + 2**24:
        raise MegjaxError(f"{path} has {len(names)} columns, but most of its lines lack most.")
    lines = [np.zeros(0, np.int32)]
    texts: list[list[np.ndarray]] = [[np.zeros(0, _TEXT)] for _ in names]
    codes = [[np.zeros(0, np.int32)] for _ in names]
    counts = [0] * len(names)
    for numbers, columns in _blocks(text, delimiter, header_line, len(names), path):
        block = [_encode(cells, numbers, delimiter, path) for cells in columns]
        is_filled = np.array([(distinct != "")[index] for index, distinct in block])
        if (is_long := is_filled[len(names) :].any(axis=0)).any():
            raise MegjaxError(
                f"Line {numbers[is_long][0]} of {path} has more cells than its header has names. "
                "If a number or a label holds the separator, put it in quotes."
            )
        block += [(np.zeros(len(numbers), np.int32), np.array([""], _TEXT))] * len(names)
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


def _blocks(
    text: str, delimiter: str, header_line: int, width: int, path: Path
) -> Iterator[tuple[np.ndarray, list[Sequence[str | None]]]]:
    """The line numbers and the columns of the rows below the header, a piece at a time."""
    start, line = 0, header_line + 1
    for _ in range(header_line):
        start = text.find("\n", start) + 1 or len(text)
    while start < len(text):
        stop = text.find("\n", start + _CHARACTERS_AT_ONCE) + 1 or len(text)
        # A cell in quotes may hold a line end.
        if text.count('"', start, stop) % 2 and (quote := text.find('"', stop, stop + 2**16)) > 0:
            stop = text.find("\n", quote) + 1 or len(text)
        piece = text[start:stop].removesuffix("\n") + "\n"
        rows, columns = _split_even(piece, delimiter, width) or _split_any(
            piece, delimiter, width, line, path
        )
        if len(rows):
            yield (line + rows).astype(np.int32), columns
        start, line = stop, line + piece.count("\n")


def _split_any(piece: str, delimiter: str, width: int, line: int, path: Path) -> _Block:
    """The numbers of the rows that are not empty, and their columns. Surplus cells share one."""
    reader = csv.reader(io.StringIO(piece), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise MegjaxError(
            f"{path} is broken at or before line {line - 1 + reader.line_num}: {error}. A quote "
            "may be opened and not closed."
        ) from None
    lengths = np.fromiter(map(len, rows), int)
    for row in np.flatnonzero(lengths > width + 1):
        rows[row][width:] = ["".join(rows[row][width:])]
    return np.flatnonzero(lengths), list(zip_longest(*compress(rows, lengths)))


def _split_even(piece: str, delimiter: str, width: int) -> _Block | None:
    """As `_split_any`, several times faster, where all rows are whole and nothing is in quotes."""
    if '"' in piece or delimiter == " ":
        return None
    characters = np.frombuffer(piece.encode(), np.uint8)
    is_line_end = characters[np.isin(characters, (ord(delimiter), ord("\n")))] == ord("\n")
    n_rows = int(is_line_end.sum())
    if len(is_line_end) != n_rows * width or not is_line_end[width - 1 :: width].all():
        return None
    cells = piece[:-1].replace("\n", delimiter).split(delimiter)
    return np.arange(n_rows), [cells[i::width] for i in range(width)]


def _encode(
    cells: Sequence[str | None], lines: np.ndarray, delimiter: str, path: Path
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
