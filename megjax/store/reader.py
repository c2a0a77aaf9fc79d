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

from megjax.arrays import as_array
from megjax.errors import MegjaxError, wrong_object
from megjax.files import PathLike, absolute, check_format, digest, read_json
from megjax.outputs import temporary_folder
from megjax.progress import progress_bar
from megjax.store.classes import Label, sorted_labels
from megjax.store.epochs import as_epochs
from megjax.store.layout import FORMAT_VERSION, Layout
from megjax.store.selection import Selection, as_ranges
from megjax.store.summary import summarize
from megjax.summaries import store_html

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
    return map(source.read, _chunks(source, rows))


def _chunks(source: TrialSource, rows: np.ndarray) -> Iterator[np.ndarray]:
    size = max(1, _CHUNK_BYTES // (4 * math.prod(source.layout.shape)))
    return (rows[start : start + size] for start in range(0, len(rows), size))


class Store:
    """Prepared trials on disk, in physical units. Open one with `open_store`.

    `select` gives a view of some of its trials, channels and times, which is a `Store` too.

    Attributes
    ----------
    path : Path
        The store's folder, which its views share.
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
        self._temporary = temporary_folder(path)
        self._checked_at: tuple[int, int] | None = None
        self.selection = Selection.everything(int(self._starts[-1]), self.layout)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        n_channels, n_times = self.layout.shape
        kind = "Store" if self.whole is self else "View of"
        return (
            f"<{kind} {self.path.name}: {len(self)} trials of {n_channels} channels x {n_times} "
            f"times, {len(self.subjects)} subjects, {len(self.classes)} classes>"
        )

    def _repr_html_(self) -> str:
        return store_html(self.describe())

    @property
    def whole(self) -> "Store":
        """The store that this is a view of, or else this store itself."""
        return self

    @property
    def rows(self) -> np.ndarray:
        """The number that each trial has in the `whole` store."""
        return self.selection.rows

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

    def select(
        self,
        *,
        subjects: str | Sequence[str] | None = None,
        classes: Label | Sequence[Label] | None = None,
        picks: str | Sequence[str] | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        query: str | None = None,
    ) -> "Store":
        """Choose some trials, channels and times. Nothing is read or copied.

        The view goes wherever a store goes. A run that is trained on it remembers the choice, and
        takes the same channels and times from any data that it decodes later.

        Parameters
        ----------
        subjects : str | list of str | None, default None
            The subjects to keep. Like every other argument, None keeps all.
        classes : label | list | None, default None
            The labels of the trials to keep.
        picks : str | list of str | None, default None
            The channel types, such as "grad", "mag", "meg" or "eeg", or the channel names to keep.
        tmin, tmax : float | None, default None
            The first and the last time to keep, in seconds. Each goes to the nearest sample.
        query : str | None, default None
            A condition on the columns of `trials`, as for `pandas.DataFrame.query`.

        Returns
        -------
        Store
            The view. Its trials and channels keep their order. Its trials are numbered from 0, and
            ``view.rows`` gives their numbers in ``view.whole``.

        Examples
        --------
        >>> store.select(subjects=["01", "02"], picks=["Pz", "Oz"], tmin=0.1, tmax=0.2)
        <View of store.zarr: 120 trials of 2 channels x 11 times, 2 subjects, 2 classes>
        >>> len(store.select(query="label == 'left' and subject != '03'"))
        60
        """
        request = {"subjects": subjects, "classes": classes, "query": query}
        selection = self.selection.narrowed(
            self.trials, self.layout, **request, picks=picks, tmin=tmin, tmax=tmax
        )
        if selection.shape == self.selection.shape:
            return self
        view = StoreView(self.whole, selection)
        # Columns that the user has added to this table stay.
        view.trials = self.trials[np.isin(self.rows, view.rows)].reset_index(drop=True)
        return view

    def to_epochs(self) -> "mne.EpochsArray":
        """Read all the trials into MNE. To read only some, `select` them first.

        Returns
        -------
        mne.EpochsArray
            The trials, with the store's `info` and times, its labels as the names of the events,
            and `trials` as the metadata. Labels that are all positive whole numbers are the event
            codes too. Otherwise the codes count the whole store's classes from 1.

        Examples
        --------
        >>> epochs = store.select(subjects="01").to_epochs()
        >>> epochs["left"].average().data.shape
        (6, 32)
        """
        values = np.empty((len(self), *self.layout.shape))
        for rows in _chunks(self, np.arange(len(self))):
            values[rows] = self.read(rows)
        return as_epochs(values, self.layout, self.trials, self.whole.classes)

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
        rows = as_array("a list of trial numbers", indices)
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise MegjaxError("Expected a list of trial numbers, such as [0, 5, 9].")
        if (outside := rows[(rows < 0) | (rows >= len(self))]).size:
            raise MegjaxError(f"Trial {outside[0]} is outside this store's 0 to {len(self) - 1}.")
        return self._read(rows.astype(int))

    def _read(self, rows: np.ndarray) -> np.ndarray:
        self._check_not_replaced()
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
            with their reasons, and what was done to each of the `recordings`. A view also has what
            was `selected`.
        """
        selected = {"selected": list(self.selection.requests)} if self.whole is not self else {}
        return {"path": str(self.path), **selected, **summarize(self.layout, self.entries)}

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

    def _check_not_replaced(self) -> None:
        """Or this object would give another store's values with its own labels."""
        try:
            status = (self.path / "zarr.json").stat()
        except OSError:
            return  # Reading names what is missing.
        if (stamp := (status.st_ino, status.st_mtime_ns)) != self._checked_at:
            if open_store(self.path).fingerprint(len(self)) != self.fingerprint(len(self)):
                raise MegjaxError(
                    f"{self.path} has been overwritten with other trials since it was opened. Open "
                    "it again with megjax.open_store."
                )
            self._checked_at = stamp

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


class StoreView(Store):
    """Some trials, channels and times of a store, as `Store.select` gives them."""

    def __init__(self, whole: Store, selection: Selection) -> None:
        self._whole, self.path, self.selection = whole, whole.path, selection
        self.layout = selection.of_layout(whole.layout)
        self.entries = selection.of_entries(whole.entries)

    @property
    def whole(self) -> Store:
        return self._whole

    @cached_property
    def trials(self) -> pd.DataFrame:
        return self.whole.trials.iloc[self.rows].reset_index(drop=True)

    def fingerprint(self, n_trials: int | None = None) -> str:
        rows, selection = self.rows[:n_trials], self.selection
        parts = rows, selection.channels, selection.samples
        return digest([self.whole.fingerprint(int(rows[-1]) + 1), *map(as_ranges, parts)])

    def verify(self) -> None:
        self.whole.verify()

    def _read(self, rows: np.ndarray) -> np.ndarray:
        trials = np.empty((len(rows), *self.layout.shape), np.float32)
        # Trials are read whole, so many small ones at once could fill the memory.
        for part in _chunks(self.whole, np.arange(len(rows))):
            trials[part] = self.selection.of_values(self.whole.read(self.rows[rows[part]]))
        return trials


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
    if not isinstance(path, str | os.PathLike):
        advice = "megjax.prepare makes a store of Epochs, Raw or arrays."
        raise wrong_object("a store or its path", path, advice)
    folder = absolute(path)
    if not (folder / "zarr.json").is_file():
        state = "is not a megjax store" if folder.exists() else "does not exist"
        raise MegjaxError(f"{path} {state}. Make a store with `megjax prepare`.")
    header = read_json(folder / "zarr.json").get("attributes")
    check_format(header, "store", FORMAT_VERSION, folder)
    return Store(folder, header)
