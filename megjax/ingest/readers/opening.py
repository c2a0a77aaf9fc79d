"""Opening a recording of any format. Only its header is read, where the format allows."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import mne

from megjax.errors import MegjaxError, check_choice, listing
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers import arrays, cichy, edf, eeglab, fieldtrip, fil, matlab, neuroscan, spm
from megjax.ingest.readers.base import Opened, explain, from_epochs
from megjax.ingest.readers.formats import check_readable, format_of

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
    "The supplied FieldTrip structure does not have",
    "Cannot guess the correct type of channel",
    "The data contains 'boundary' events",
    "No fiducials found in files",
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
    check_readable(path)
    if settings.reader == "cichy" or path.suffix.lower() in arrays.SUFFIXES:
        refuse_reader_options(settings)
        return _open_without_mne(path, settings)
    found = format_of(path)
    if (reader := getattr(mne.io, found.reader, None)) is None:
        raise MegjaxError(
            f"MNE {mne.__version__} cannot read {found.name} files. Upgrade it with `pip install "
            "--upgrade mne`."
        )
    options = _options_for(reader, found.name, settings)
    open_with = _SPECIAL_READERS.get(found.reader, _open_plainly)
    if settings.is_format_1 and found.reader == "read_raw_fif":
        open_with = partial(_open_fif, open_epochs=partial(_open_epochs_as_format_1, settings.proj))
    try:
        opened = open_with(partial(reader, **options), path)
    except MegjaxError:
        raise
    except Exception as error:
        raise MegjaxError(f"Could not read it as {found.name}: {explain(error)}") from error
    arrays.check_array_settings(opened.info, settings)
    # Curry's reader gives either.
    return from_epochs(opened) if isinstance(opened, mne.BaseEpochs) else opened


def refuse_reader_options(settings: PrepareSettings) -> None:
    if settings.reader_options and not settings.is_inherited:
        raise MegjaxError("reader_options are for MNE's file readers, and none reads this input.")


def _open_without_mne(path: Path, settings: PrepareSettings) -> Opened:
    if settings.reader == "cichy":
        return cichy.read_session(path, settings)
    structures = matlab.list_structures(path) if path.suffix.lower() == ".mat" else {}
    if spm.is_spm(structures):
        opened = spm.read_spm(path)
    elif name := fieldtrip.find_structure(structures, settings.variable):
        opened = fieldtrip.read_fieldtrip(path, name)
    elif {"srate", "chanlocs", "data"} <= structures.get("EEG", set()):
        opened = eeglab.read_eeglab(partial(mne.io.read_raw_eeglab), path)
    else:
        variables = arrays.list_variables(path)
        if not (plain := {k: v for k, v in variables.items() if k not in structures}) and variables:
            raise MegjaxError(
                f"It holds only the MATLAB structures {listing(structures)}, which are not those "
                "of FieldTrip, SPM or EEGLAB. Save the trials as an array X, with labels y."
            )
        return arrays.from_variables(plain, settings)
    arrays.check_array_settings(opened.info, settings)
    return opened


def _options_for(
    reader: Callable[..., Any], name: str, settings: PrepareSettings
) -> dict[str, Any]:
    """The user's options. A run's options for one format do not bind files of another."""
    _, *parameters = inspect.signature(reader).parameters
    if "kwargs" in parameters:
        return settings.reader_options
    for key in () if settings.is_inherited else settings.reader_options:
        check_choice(f"{name} option in reader_options", key, parameters)
    return {key: value for key, value in settings.reader_options.items() if key in parameters}


def _open_plainly(read: partial[Any], path: Path) -> Opened:
    return read(path)


def _open_bti(read: partial[Any], path: Path) -> Opened:
    shape = path.with_name("hs_file")
    beside = {"config_fname": path.with_name("config"), "head_shape_fname": shape}
    return read(
        path, **beside | ({} if shape.exists() else {"head_shape_fname": None}) | read.keywords
    )


def _open_fif(
    read: partial[Any], path: Path, open_epochs: Callable[[Path], Opened] | None = None
) -> Opened:
    try:
        # Active shielding is checked later, in one place for every kind of input.
        return read(path, allow_maxshield="yes")
    except ValueError as error:
        failure = error
    try:
        return (open_epochs or _open_epochs)(path)
    except ValueError as error:
        failure = error if "epo" in path.name else failure
    content = mne.what(path)
    # MNE calls any measurement that it cannot read as raw data an average.
    if content not in ("raw", "epochs", "unknown") and (
        content != "evoked" or mne.read_evokeds(path)
    ):
        raise MegjaxError(
            f"This FIF file holds MNE's {content!r}, and neither raw data nor epochs."
        )
    raise failure


def _open_epochs(path: Path) -> Opened:
    # Lazy epochs share one open file between reads, and are slow to seek in when gzipped.
    epochs = mne.read_epochs(path, proj=False, preload=path.suffix == ".gz")
    if epochs.preload or not any(projector["active"] for projector in epochs.info["projs"]):
        return from_epochs(epochs)
    # Lazy epochs apply their projectors again, which is wrong once channels have been dropped.
    load = cache(partial(mne.read_epochs, path, proj=False, preload=True))
    return replace(from_epochs(epochs), read=lambda rows: load().get_data(item=rows))


def _open_epochs_as_format_1(proj: bool, path: Path) -> Opened:
    return from_epochs(mne.read_epochs(path, proj=proj, preload=path.suffix == ".gz"))


_SPECIAL_READERS: dict[str, Callable[[partial[Any], Path], Opened]] = {
    "read_raw_bdf": edf.read_edf,
    "read_raw_bti": _open_bti,
    "read_raw_cnt": neuroscan.read_cnt,
    "read_raw_edf": edf.read_edf,
    "read_raw_eeglab": eeglab.read_eeglab,
    "read_raw_fif": _open_fif,
    "read_raw_fil": fil.read_fil,
}
