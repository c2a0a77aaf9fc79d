"""Checking the recordings of one call to `prepare`, and then cutting each."""

from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np

from megjax import files
from megjax.errors import MegjaxError, warn
from megjax.ingest import probe
from megjax.ingest.channels import match_channels
from megjax.ingest.consensus import Consensus
from megjax.ingest.label_table import LabelTable
from megjax.ingest.labels import ChosenTrials, select_trials
from megjax.ingest.options import PrepareSettings
from megjax.ingest.preprocess import drop_unusable, preprocess
from megjax.ingest.readers.base import Epoched, Opened, naming
from megjax.ingest.sources import Source, find_sources
from megjax.ingest.survey import check_against, steps_for
from megjax.ingest.workers import map_recordings
from megjax.memory import host_free_bytes
from megjax.progress import progress_bar
from megjax.store.layout import Layout
from megjax.store.reader import Store
from megjax.store.summary import Entry
from megjax.store.writer import Recording, StoreWriter

_MAX_JOBS = 4
# Working on a recording takes about this many times its size as float64.
_MEMORY_FACTOR = 3
_ONLY_FOR_RAW = ("trigger_mask", "events_from", "min_duration", "consecutive")


def _report(source: Source, chosen: ChosenTrials) -> dict[str, Any]:
    return {
        "source": source.path and str(source.path),
        "subject_from": source.subject_from,
        "events_from": chosen.events.origin,
        "label_column": chosen.events.column,
        "matched": sorted(set(chosen.matched)),
        "dropped": [[label, reason, count] for (label, reason), count in chosen.dropped.items()],
    }


class Batch:
    """The recordings of one call to `prepare`. Making it checks them all, and finds the layout."""

    def __init__(
        self, given: Any, settings: PrepareSettings, layout: Layout | None, store: Store | None
    ) -> None:
        self.settings = settings
        self.sources = find_sources(given, settings)
        self.table = LabelTable.read(settings, self.sources)
        self._largest = 1
        self._has_raw = False
        if layout is None:
            self.layout = self._agree_on_layout()
        else:
            self.layout = layout
            self._check_fit(layout, store)
        given_for_raw = [name for name in _ONLY_FOR_RAW if name in settings.given()]
        if given_for_raw and not (self._has_raw or settings.is_inherited):
            message = f"{given_for_raw[0]} is for continuous recordings, but all these hold trials."
            if settings.trigger_mask is not None:
                raise MegjaxError(message)
            warn(f"{message} It has no effect.")

    def _agree_on_layout(self) -> Layout:
        found: list[Consensus] = []

        def add(source: Source, opened: Opened) -> None:
            if not found:
                found.append(Consensus(source.name, opened, self.settings))
            found[0].add(source.name, opened)

        self._check_each(add)
        return found[0].layout()

    def _check_fit(self, layout: Layout, store: Store | None) -> None:
        types = layout.info.get_channel_types()
        expected = layout.origin.amplitudes
        if store is not None and not expected:
            some = store.read(np.linspace(0, len(store) - 1, 4).astype(int))
            expected = probe.amplitudes(
                dict(zip(layout.info["ch_names"], types, strict=True)), some
            )

        def check(source: Source, opened: Opened) -> None:
            own_layout, settings = steps_for(opened, layout, self.settings)
            check_against(opened, own_layout, source.name, settings)
            own = dict(zip(match_channels(opened.info, layout.info), types, strict=True))
            found = probe.amplitudes(own, probe.sample_values(opened, list(own)))
            probe.check_units(found, expected, source.name, "the recordings prepared before")

        self._check_each(check)

    def _check_each(self, check: Callable[[Source, Opened], None]) -> None:
        """Open every header in turn, and keep none, so that memory does not grow."""
        with progress_bar("Checking headers", len(self.sources)) as advance:
            for source in self.sources:
                with naming(source.name):
                    opened = source.open()
                    check(source, opened)
                    self._inspect(source, opened)
                advance()

    def _inspect(self, source: Source, opened: Opened) -> None:
        """Note a recording's size, and check its labels unless that means reading its triggers."""
        is_cut = isinstance(opened, Epoched)
        n_values = opened.info["nchan"] * opened.n_times * (opened.n_trials if is_cut else 1)
        self._largest = max(self._largest, 8 * int(n_values))
        self._has_raw |= not is_cut
        if is_cut or "stim" not in opened or self.table is not None:
            is_set = self.settings.is_inherited
            settings = steps_for(opened, self.layout, self.settings)[1] if is_set else self.settings
            select_trials(source, opened, settings, self.table)

    def run(self, writer: StoreWriter, earlier: list[Entry], jobs: int | None) -> list[Entry]:
        """Write the recordings that are not yet written, and return the new entries in order."""
        pending = {(source.subject, source.session): source for source in self.pending(earlier)}
        done = {
            names: entry
            for names, source in pending.items()
            if (entry := writer.find(*names)) and self._is_current(entry, source)
        }
        left = [source for names, source in pending.items() if names not in done]
        stamps = {(source.subject, source.session): self._stamp(source) for source in left}
        cut = partial(_cut, self.layout, self.settings, self.table)
        with progress_bar("Preparing", len(left)) as advance:
            for recording in map_recordings(cut, left, jobs or self._most_jobs(), jobs is None):
                names = recording.subject, recording.session
                recording.report["stamp"] = stamps[names]
                done[names] = writer.add(recording)
                del recording  # Or it would be held while the next is cut.
                advance()
        return [done[names] for names in pending]

    def _most_jobs(self) -> int:
        by_memory = host_free_bytes() // (_MEMORY_FACTOR * self._largest)
        return int(np.clip(by_memory, 1, min(_MAX_JOBS, joblib.cpu_count())))

    def expect(self, source: Source) -> Entry:
        """The entry that a recording would get, as far as its events tell."""
        with naming(source.name):
            opened = source.open()
            layout, settings = steps_for(opened, self.layout, self.settings)
            chosen = select_trials(source, opened, settings, self.table)
            drop_unusable(opened, chosen, layout, settings)
        names = {"subject": source.subject, "session": source.session}
        metadata = chosen.metadata().to_dict("list")
        return {
            **names,
            "labels": chosen.labels,
            "metadata": metadata,
            "report": _report(source, chosen),
        }

    def pending(self, earlier: list[Entry]) -> list[Source]:
        """The recordings that a store with these entries lacks."""
        taken = {(entry["subject"], entry["session"]): entry for entry in earlier}
        pending = []
        for source in self.sources:
            twin = taken.get((source.subject, source.session))
            if twin is not None and self._is_current(twin, source):
                continue
            if earlier and not source.has_subject:
                raise MegjaxError(f"Nothing tells whose {source.name} is. Give subject=.")
            if twin is not None:
                raise MegjaxError(
                    f"The store already has another recording {source.session!r} of subject "
                    f"{source.subject!r}. Give {source.name} another subject or file name."
                )
            pending.append(source)
        return pending

    def _stamp(self, source: Source) -> list[Any] | None:
        rows = self.table and files.digest(self.table.own_rows(source).to_dict("records"))
        return None if (stamp := source.stamp()) is None else [*stamp, rows]

    def _is_current(self, entry: Entry, source: Source) -> bool:
        return (stamp := self._stamp(source)) is not None and entry["report"].get("stamp") == stamp


def _cut(
    layout: Layout, settings: PrepareSettings, table: LabelTable | None, source: Source
) -> Recording:
    with naming(source.name, "prepare"):
        opened = source.open()
        layout, settings = steps_for(opened, layout, settings)
        if not isinstance(opened, Epoched) and 2 * layout.shape[0] > opened.info["nchan"]:
            opened.load_data()  # Or the file would be read twice, first for its triggers.
        chosen = select_trials(source, opened, settings, table)
        trials, notes = preprocess(opened, chosen, layout, settings)
    names, report = (source.subject, source.session), _report(source, chosen) | notes
    return Recording(*names, trials, chosen.labels, chosen.metadata(), report)
