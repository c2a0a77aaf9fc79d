"""Opening a recording of any format. Only its header is read, where the format allows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mne

from megjax.errors import MegjaxError
from megjax.ingest.discover import bids_path, is_bti, is_fif
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers import arrays, cichy, fieldtrip
from megjax.ingest.readers.base import Opened, from_epochs

# MNE reads on after these, with the end of the recording lost.
_DAMAGE = (
    "Invalid tag",
    "Number of records from the header does not match",
    "FIF tag directory missing",
    "Last time point of the data is not",
)
_HARMLESS = (
    "This filename .* does not conform",
    "Importing FieldTrip data without an info",
    "Cannot guess the correct type of channel",
    "Did not find any .* associated with",
    "Unable to map the following column",
    "participants.tsv file not found",
    "Omitted .* annotation",
    "The unit for channel",
    "All epochs were dropped",
    "Complex objects",
)


@contextmanager
def strict_reading() -> Iterator[None]:
    """Keep MNE quiet but for real warnings, and make its hints of a damaged file errors."""
    with warnings.catch_warnings(), mne.use_log_level("warning"):
        for message in _HARMLESS:
            warnings.filterwarnings("ignore", message)
        for message in _DAMAGE:
            warnings.filterwarnings("error", message)
        yield


def open_file(path: Path, settings: PrepareSettings) -> Opened:
    suffix = path.suffix.lower()
    if settings.reader == "cichy":
        return cichy.read_session(path, settings)
    if suffix == ".mat" and (structure := fieldtrip.find_structure(path, settings.variable)):
        return fieldtrip.read_fieldtrip(path, structure)
    if suffix in arrays.SUFFIXES:
        return arrays.from_variables(arrays.list_variables(path), settings)
    if suffix in (".pkl", ".pickle"):
        raise MegjaxError("Pickles can run code, and are never loaded. Save it as FIF or .npz.")
    if (located := bids_path(path)) is not None:
        import mne_bids

        return mne_bids.read_raw_bids(located)
    if is_bti(path):
        shape = path.with_name("hs_file")
        return mne.io.read_raw_bti(
            path, path.with_name("config"), shape if shape.exists() else None
        )
    if is_fif(path):
        return _open_fif(path, settings)
    try:
        return mne.io.read_raw(path)
    except TypeError:
        if suffix != ".set":
            raise
        return from_epochs(mne.read_epochs_eeglab(path))


def _open_fif(path: Path, settings: PrepareSettings) -> Opened:
    try:
        return mne.io.read_raw_fif(path, allow_maxshield="yes" if settings.maxwell else False)
    except ValueError as error:
        if "Internal Active Shielding" in str(error):
            raise MegjaxError(
                "It was recorded with active shielding, which distorts it until it is Maxwell "
                "filtered. Set maxwell=true, or give the file that MaxFilter wrote."
            ) from error
        if "No raw data" not in str(error):
            raise
    # Lazy epochs share one open file between reads, and are slow to seek in when gzipped.
    return from_epochs(mne.read_epochs(path, proj=settings.proj, preload=path.suffix == ".gz"))
