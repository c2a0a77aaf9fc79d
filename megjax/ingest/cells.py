"""Turning the text in a table's column into numbers and labels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, listing, warn

_MISSING = ("", "n/a", "#n/a", "nan")
# In capitals these are always missing. Among words, "na" is a syllable and "null" a condition.
_MISSING_AMONG_NUMBERS = ("na", "null")
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0+)?")
_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF]) | {0xA0: " "}
_DIGITS = "0123456789"
# Above this, float64 cannot hold every whole number.
_LARGEST_EXACT = 2**53


def plain_value(value: Any) -> Any:
    """Read a whole number as one. "01" is a name, and stays text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return int(match[1]) if (match := _WHOLE_NUMBER.fullmatch(value)) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return None if value is None or pd.isna(value) is True else value


def tidy(text: str) -> str:
    """Text without invisible characters, and with one encoding of each accent."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def warn_of_spellings(values: Iterable[Any], what: str) -> None:
    """Point out values that are probably one, without joining them: "a" may differ from "A"."""
    spellings = defaultdict(list)
    for value in dict.fromkeys(map(str, values)):
        folded = unicodedata.normalize("NFKD", tidy(value).casefold())
        letters = "".join(c for c in folded if not (c.isspace() or unicodedata.combining(c)))
        spellings[re.sub(r"^0+(?=\d+$)|(?<=\w)[.,;]$", "", letters)].append(value)
    if twins := [names for names in spellings.values() if len(names) > 1]:
        warn(
            f"The {what} {listing(sorted(twins[0]))} differ only in case, accents, spaces, "
            "a final stop or leading zeros, and are kept apart. If they are one, spell them alike."
        )


@dataclass(frozen=True)
class Column:
    """A column as its distinct texts, so that work and memory do not grow with repeats."""

    name: str
    texts: np.ndarray
    # For each row: the index of its text, and its line in the file.
    codes: np.ndarray
    lines: np.ndarray
    delimiter: str
    path: Path

    def as_text(self) -> pd.Categorical:
        return self._categories(self.texts != "")

    def as_numbers(self) -> np.ndarray:
        """Numbers, with NaN where a cell is missing. Any other text is an error."""
        present = self._is_present(_MISSING + _MISSING_AMONG_NUMBERS)
        if self._is_ambiguous(self.texts[present]):
            has_mark = _contains(self.texts, ",") | _contains(self.texts, ".")
            raise MegjaxError(
                f"{self._first(present & has_mark)} could have a decimal or a thousands separator. "
                "Save the table with decimal points, commas or tabs between cells, and no "
                "thousands separators."
            )
        numbers = self._convert(present)
        if (is_wrong := present & ~np.isfinite(numbers)).any():
            raise MegjaxError(f"{self._first(is_wrong)} is not a number.")
        return numbers[self.codes]

    def as_numbers_or_text(self) -> np.ndarray | pd.Categorical:
        present = self._is_present(_MISSING + _MISSING_AMONG_NUMBERS)
        cells = self.texts[present]
        if len(cells) and _look_like_numbers(cells) and not self._is_ambiguous(cells):
            numbers = self._convert(present)
            if (np.abs(numbers[present]) < _LARGEST_EXACT).all():
                return numbers[self.codes]
        self._warn_of_stray_text(present)
        return self._categories(self._is_present(_MISSING) & ~_is_among(self.texts, ("NA", "NULL")))

    def _warn_of_stray_text(self, present: np.ndarray) -> None:
        """One cell such as #DIV/0! turns a column of measurements into text."""
        is_fraction = _contains(self.texts, ".") | _contains(self.texts, ",")
        if 4 * is_fraction.sum() >= 3 * present.sum() > 0:
            is_text = present & ~np.isfinite(self._convert(present))
            if 0 < 4 * is_text.sum() <= present.sum():
                warn(f"{self._first(is_text)} is not a number, so that column is read as text.")

    def _is_present(self, missing: tuple[str, ...]) -> np.ndarray:
        is_short = np.strings.str_len(self.texts) <= max(map(len, missing))
        present = ~is_short
        present[is_short] = ~_is_among(np.strings.lower(self.texts[is_short]), missing)
        return present

    def _categories(self, present: np.ndarray) -> pd.Categorical:
        index = np.full(len(self.texts), -1, np.int32)
        index[present], names = pd.factorize(self.texts[present].astype(object))
        return pd.Categorical.from_codes(index[self.codes], pd.Index(names, dtype=object))

    def _convert(self, present: np.ndarray) -> np.ndarray:
        cells = np.strings.replace(self.texts[present], ",", ".")
        cells = np.strings.replace(cells, "\N{MINUS SIGN}", "-")
        numbers = np.full(len(self.texts), np.nan)
        try:
            numbers[present] = cells.astype(float)
        except ValueError:
            numbers[present] = pd.to_numeric(cells.astype(object), errors="coerce")
        return numbers

    def _is_ambiguous(self, cells: np.ndarray) -> bool:
        """Whether commas or points could be marking thousands. Semicolons imply decimal commas."""
        has = {mark: _contains(cells, mark) for mark in ",."}
        marked = cells[has["." if self.delimiter == ";" else ","]]
        return bool(has[","].any() and has["."].any()) or (
            len(marked) > 0 and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", t) for t in marked)
        )

    def _first(self, is_faulty: np.ndarray) -> str:
        row = np.argmax(is_faulty[self.codes])
        text = self.texts[self.codes[row]]
        return f"In {self.path}, {self.name} {text!r} on line {self.lines[row]}"


def _contains(texts: np.ndarray, part: str) -> np.ndarray:
    return np.strings.find(texts, part) >= 0


def _is_among(texts: np.ndarray, choices: tuple[str, ...]) -> np.ndarray:
    return np.asarray(np.any([texts == choice for choice in choices], axis=0))


def _look_like_numbers(cells: np.ndarray) -> bool:
    """Names such as "01", "1." and "2e1" do not, but 5.12E-01 does."""
    # NumPy 2.0 strips only ASCII characters.
    cells = np.strings.lstrip(np.strings.replace(cells, "\N{MINUS SIGN}", "-"), "-")
    rest = np.strings.lstrip(cells, _DIGITS)
    n_digits = np.strings.str_len(cells) - np.strings.str_len(rest)
    if (n_digits == 0).any() or ((n_digits > 1) & np.strings.startswith(cells, "0")).any():
        return False
    rest = rest[rest != ""]
    decimals = np.strings.lstrip(rest, ".,")
    is_decimal = np.strings.str_len(rest) == np.strings.str_len(decimals) + 1
    is_decimal &= np.strings.isdigit(decimals)
    return all(re.fullmatch(r"[.,]\d+[eE]\d+|([.,]\d+)?[eE][-+]\d+", t) for t in rest[~is_decimal])
