"""The user's own table of labels or events: which of its rows belong to which recording."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from megjax.errors import MegjaxError, listing
from megjax.ingest.cells import plain_value, tidy, warn_of_spellings
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import naming
from megjax.ingest.sources import Source
from megjax.ingest.tables import KEYS, as_python, read_compact

_MOST_NAMES_COMPARED = 100_000


@dataclass(frozen=True)
class LabelTable:
    """The rows of each recording, by subject and session. Other rows are not kept."""

    name: str
    rows: dict[tuple[str, str], pd.DataFrame]

    @classmethod
    def read(cls, settings: PrepareSettings, sources: Sequence[Source]) -> "LabelTable | None":
        if settings.table is None:
            return None
        name, label = settings.table, settings.label or "label"
        table = read_compact(Path(name).expanduser(), [label])
        if table.empty:
            raise MegjaxError(f"{name} has a header, and no rows.")
        for key in set(KEYS) & set(table):
            warn_of_spellings(table[key].cat.categories[:_MOST_NAMES_COMPARED], f"{key} names")
        rows, owners = {}, dict[int, Source]()
        for source in sources:
            with naming(source.name):
                own = as_python(_rows_of(source, table, name, label), name)
            owner = owners.setdefault(own.index[0], source)
            if owner is not source and not _is_about_recording(own):
                raise MegjaxError(
                    f"Line {own.index[0]} of {name} could belong to {owner.name} or to "
                    f"{source.name}. Tell them apart with a column subject, session or file."
                )
            rows[source.subject, source.session] = own
        return cls(name, rows)

    def own_rows(self, source: Source) -> pd.DataFrame:
        return self.rows[source.subject, source.session]

    def one_row_each(self, source: Source, count: int) -> pd.DataFrame:
        """Rows in the order of the trials. A single row is about the whole recording."""
        rows = self.own_rows(source)
        if _is_about_recording(rows):
            rows = rows.iloc[[0] * count]
        if len(rows) != count:
            raise MegjaxError(
                f"It has {count} trials or events, but {self.name} has {len(rows)} rows for it."
            )
        if "trial" in rows:
            rows = rows.sort_values("trial")
            if rows["trial"].tolist() not in (list(range(count)), list(range(1, count + 1))):
                raise MegjaxError(
                    f"The column 'trial' of {self.name} must count up once from 0 or from 1."
                )
        return rows.drop(columns=[*KEYS, "trial"], errors="ignore").reset_index(drop=True)


def _rows_of(source: Source, rows: pd.DataFrame, name: str, label: str) -> pd.DataFrame:
    for key, names in _names_of(source, label).items():
        if key not in rows:
            continue
        column = rows[key]
        wanted = names if column.dtype == "category" else [*map(plain_value, names)]
        is_own = column.isin(wanted)
        if not is_own.any():
            found = [plain_value(v) if key not in KEYS else v for v in column.unique()[:100]]
            raise MegjaxError(
                f"{name} has no row for {key} {listing(names[:1])}, only for {listing(found, 5)}. "
                "Names must match exactly, and spreadsheets drop leading zeros."
            )
        rows = rows[is_own]
    return rows


def _names_of(source: Source, label: str) -> dict[str, list[str]]:
    """What a recording may be called in each column that could identify it."""
    files = [source.path.name, str(source.path), source.session] if source.path else []
    names = {
        "subject": [source.subject, f"sub-{source.subject}"],
        "session": [source.session, source.fields.get("ses", source.session)],
        "file": files,
    }
    names |= {
        key: [value, f"{key}-{value}", value.lstrip("0") or "0"]
        for key, value in source.fields.items()
        if key != label
    }
    return {key: list(map(tidy, values)) for key, values in names.items()}


def _is_about_recording(rows: pd.DataFrame) -> bool:
    return len(rows) == 1 and "trial" not in rows and "onset" not in rows
