"""The user's own table of labels or events: which of its rows belong to which recording."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from megjax.errors import MegjaxError, listing
from megjax.ingest.options import PrepareSettings
from megjax.ingest.sources import Source
from megjax.ingest.tables import KEYS, read_table


@dataclass(frozen=True)
class LabelTable:
    name: str
    label: str
    rows: pd.DataFrame

    @classmethod
    def read(cls, settings: PrepareSettings) -> "LabelTable | None":
        if settings.table is None:
            return None
        label = settings.label or "label"
        rows = read_table(Path(settings.table).expanduser(), [label])
        if rows.empty:
            raise MegjaxError(f"{settings.table} has a header, and no rows.")
        return cls(settings.table, label, rows)

    def own_rows(self, source: Source) -> pd.DataFrame:
        rows = self.rows
        for key, names in self._names_of(source).items():
            if key not in rows:
                continue
            own = rows[rows[key].astype(str).isin(names)]
            if own.empty:
                raise MegjaxError(
                    f"{self.name} has no row for {key} {listing(names[:1])}, only for "
                    f"{listing(rows[key].unique(), 5)}. Names must match exactly, and spreadsheets "
                    "drop leading zeros."
                )
            rows = own
        return rows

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

    def check_owners(self, sources: Sequence[Source]) -> None:
        """Refuse rows about single trials that several recordings would claim."""
        owners: dict[Any, Source] = {}
        for source in sources:
            rows = self.own_rows(source)
            owner = owners.setdefault(rows.index[0], source)
            if owner is not source and not _is_about_recording(rows):
                raise MegjaxError(
                    f"Line {rows.index[0]} of {self.name} could belong to {owner.name} or to "
                    f"{source.name}. Tell them apart with a column subject, session or file."
                )

    def _names_of(self, source: Source) -> dict[str, list[str]]:
        """What a recording may be called in each column that could identify it."""
        files = [source.path.name, str(source.path), source.session] if source.path else []
        names = {
            "subject": [source.subject, f"sub-{source.subject}"],
            "session": [source.session, source.fields.get("ses", source.session)],
            "file": files,
        }
        return names | {
            key: [value, f"{key}-{value}", value.lstrip("0") or "0"]
            for key, value in source.fields.items()
            if key != self.label
        }


def _is_about_recording(rows: pd.DataFrame) -> bool:
    return len(rows) == 1 and "trial" not in rows and "onset" not in rows
