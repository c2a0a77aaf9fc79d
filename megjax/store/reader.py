"""Reading a store: a Zarr group with one array of trials per recording."""

import hashlib
import math
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import lazy_loader
import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError
from megjax.files import PathLike, absolute, check_format, digest, read_json
from megjax.progress import progress_bar
from megjax.store.classes import Label, sorted_labels
from megjax.store.layout import FORMAT_VERSION, Layout
from megjax.store.summary import summarize
from megjax.summaries import as_html, store_text

# TensorStore takes a second to import, and describing a store or a run does not need it.
ts = lazy_loader.load("tensorstore")

_CHUNK_BYTES = 8 * 2**20


def array_spec(path: Path) -> dict[str, Any]:
    return {
        "driver": "zarr3",
        "kvstore": {"driver": "file", "path": str(path)},
        # Without these two, a lost shard would read as zeros.
        "fill_missing_data_reads": False,
        "store_data_equal_to_fill_value": True,
    }


class TrialSource(Protocol):
    """What training and analysis need of a store, so that trials in memory can stand in."""

    @property
    def layout(self) -> Layout: ...

    @property
    def trials(self) -> pd.DataFrame: ...

    def read(self, indices: np.ndarray) -> np.ndarray: ...


def read_in_chunks(source: TrialSource, rows: np.ndarray) -> Iterator[np.ndarray]:
    size = max(1, _CHUNK_BYTES // (4 * math.prod(source.layout.shape)))
    for start in range(0, len(rows), size):
        yield source.read(rows[start : start + size])


class Store:
    """Prepared trials on disk, in physical units. Open one with `open_store`.

    Attributes
    ----------
    path : Path
        The store's folder.
    layout : Layout
        What all trials share: their channels, their times and how they were preprocessed.

    Examples
    --------
    >>> len(store), store.subjects, store.classes
    (180, ['01', '02', '03'], ['left', 'right'])
    >>> rows = store.trials.query("subject == '02' and label == 'left'").index
    >>> store.read(rows).shape
    (30, 6, 32)
    """

    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        self.path = path
        self.layout = Layout.from_json(header["layout"])
        self._folders = [path / "recordings" / name for name in header["recordings"]]
        self.entries = [read_json(folder / "zarr.json")["attributes"] for folder in self._folders]
        self._starts = np.cumsum([0, *(len(entry["labels"]) for entry in self.entries)])
        self._arrays: dict[int, Any] = {}

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __repr__(self) -> str:
        n_channels, n_times = self.layout.shape
        return (
            f"<Store {self.path.name}: {len(self)} trials of {n_channels} channels x {n_times} "
            f"times, {len(self.subjects)} subjects, {len(self.classes)} classes>"
        )

    def _repr_html_(self) -> str:
        return as_html(store_text(self.describe()))

    @property
    def info(self) -> mne.Info:
        """The channels, their positions and the sampling rate."""
        return self.layout.info

    @property
    def times(self) -> np.ndarray:
        """The time of each sample of a trial, in seconds from its event."""
        return self.layout.times

    @cached_property
    def trials(self) -> pd.DataFrame:
        """One row for each trial, with its `subject`, `session`, `label` and any metadata.

        `session` names the recording. The index holds the row numbers that `read` takes.
        """
        tables = []
        for entry in filter(lambda entry: entry["labels"], self.entries):
            names = {"subject": entry["subject"], "session": entry["session"]}
            tables.append(pd.DataFrame(names | {"label": entry["labels"]} | entry["metadata"]))
        return pd.concat(tables, ignore_index=True)

    @property
    def subjects(self) -> list[str]:
        """The names of the subjects that have trials, in the order of the store."""
        return list(dict.fromkeys(entry["subject"] for entry in self.entries if entry["labels"]))

    @property
    def classes(self) -> list[Label]:
        """The distinct labels as they were given: numbers in order, and then text."""
        return sorted_labels(label for entry in self.entries for label in entry["labels"])

    @property
    def planted(self) -> dict[str, Any] | None:
        """Where `simulate` put the class information, or None for real data.

        The keys are `time` in seconds, `frequency` in hertz, and the nearest `channels`.
        """
        return self.layout.origin.planted

    def fingerprint(self, n_trials: int | None = None) -> str:
        """A short hash of the trials' values, labels, channels and times.

        Parameters
        ----------
        n_trials : int, optional
            Hash only the recordings that hold the first `n_trials` trials, which gives the same
            result after more recordings are appended. By default all are hashed.

        Returns
        -------
        str
            Sixteen hexadecimal digits. A run keeps them, to recognise its store.
        """
        count = int(np.searchsorted(self._starts, len(self) if n_trials is None else n_trials))
        keys = ("subject", "session", "labels", "digest")
        entries = [[entry[key] for key in keys] for entry in self.entries[:count]]
        content = [self.info["ch_names"], self.layout.sfreq, self.layout.tmin, entries]
        return digest(content)

    def digests(self, rows: np.ndarray) -> list[str]:
        """Identify the recordings that hold some trials, in whichever store they are.

        Parameters
        ----------
        rows : array of int
            Row numbers of `trials`.

        Returns
        -------
        list of str
            The SHA-256 hash of each of those recordings' values.
        """
        recordings = np.unique(np.searchsorted(self._starts, rows, side="right") - 1)
        return [self.entries[recording]["digest"] for recording in recordings]

    def read(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """Read trials from disk.

        Parameters
        ----------
        indices : list of int
            Row numbers of `trials`, from 0, in any order. They may repeat.

        Returns
        -------
        ndarray of float32, shape (len(indices), n_channels, n_times)
            The values in the recordings' units: tesla, tesla per metre or volts.
        """
        rows = np.asarray(indices)
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise MegjaxError("Expected a list of trial numbers, such as [0, 5, 9].")
        if (outside := rows[(rows < 0) | (rows >= len(self))]).size:
            raise MegjaxError(f"Trial {outside[0]} is outside this store's 0 to {len(self) - 1}.")
        trials = np.empty((len(rows), *self.layout.shape), np.float32)
        target = ts.array(trials, copy=False, write=True)
        recordings = np.searchsorted(self._starts, rows, side="right") - 1
        # One asynchronous copy a trial is about twice as fast as one fancy index.
        copies = [
            target[position].write(self._array(recording)[row - self._starts[recording]])
            for position, (row, recording) in enumerate(zip(rows, recordings, strict=True))
        ]
        for error, recording in zip([copy.exception() for copy in copies], recordings, strict=True):
            if error is not None:
                raise self._damaged(recording) from error
        return trials

    def describe(self) -> dict[str, Any]:
        """Summarise the store, as `megjax info` does.

        Returns
        -------
        dict
            The counts of `trials` and `channels`, the `subjects`, `classes` and `trials_per_class`,
            the times, the `preprocessing` settings, the `dropped_trials` and `dropped_channels`
            with their reasons, and what was done to each of the `recordings`.
        """
        return {"path": str(self.path), **summarize(self.layout, self.entries)}

    def verify(self) -> None:
        """Read every trial, and compare it with its checksum.

        Raises
        ------
        MegjaxError
            If any recording is missing or damaged. The message names each.
        """
        faults = []
        with progress_bar("Verifying", len(self.entries)) as advance:
            for recording, entry in enumerate(self.entries):
                found = hashlib.sha256()
                try:
                    rows = np.arange(*self._starts[recording : recording + 2])
                    for trials in read_in_chunks(self, rows):
                        found.update(trials.data)
                    if entry["digest"] not in (None, found.hexdigest()):
                        raise self._damaged(recording)
                except MegjaxError as error:
                    faults.append(str(error))
                advance()
        if faults:
            raise MegjaxError("\n".join(faults))

    def _array(self, recording: int) -> Any:
        if recording not in self._arrays:
            try:
                spec = array_spec(self._folders[recording])
                self._arrays[recording] = ts.open(spec, read=True).result()
            except ValueError as error:
                raise self._damaged(recording) from error
        return self._arrays[recording]

    def _damaged(self, recording: int) -> MegjaxError:
        entry = self.entries[recording]
        return MegjaxError(
            f"Data of subject {entry['subject']!r}, session {entry['session']!r} is missing or "
            f"damaged in {self._folders[recording]}. Restore that folder, or prepare it again."
        )


def is_store(given: Any) -> bool:
    is_path = isinstance(given, str | os.PathLike)
    return isinstance(given, Store) or (is_path and (absolute(given) / "zarr.json").is_file())


def open_store(path: PathLike | Store) -> Store:
    """Open a store that `prepare` or `simulate` wrote. No trial is read until it is asked for.

    Parameters
    ----------
    path : path | Store
        The store's folder. A store that is already open is returned as it is.

    Returns
    -------
    Store
        Its table of trials, channels and times, and the means to read the trials.

    Examples
    --------
    >>> megjax.open_store(store.path)
    <Store store.zarr: 180 trials of 6 channels x 32 times, 3 subjects, 2 classes>
    """
    if isinstance(path, Store):
        return path
    folder = absolute(path)
    if not (folder / "zarr.json").is_file():
        state = "is not a megjax store" if folder.exists() else "does not exist"
        raise MegjaxError(f"{path} {state}. Make a store with `megjax prepare`.")
    header = read_json(folder / "zarr.json").get("attributes")
    check_format(header, "store", FORMAT_VERSION, folder)
    return Store(folder, header)
