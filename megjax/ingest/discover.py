"""Finding the recordings that paths, folders and globs stand for."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne

from megjax.errors import MegjaxError

# What a search of a folder takes. A file given by name may be of any format that MNE reads.
_FILES = (
    *(".fif", ".fif.gz", ".con", ".sqd", ".edf", ".bdf", ".gdf", ".vhdr", ".set", ".cnt"),
    *(".nxe", ".nedf", ".cdt", ".lay", ".npy", ".npz", ".mat", ".h5", ".hdf5"),
)
_FOLDERS = (".ds", ".mff", ".mefd")
_NOT_RECORDINGS = re.compile(
    r"^\.|^__MACOSX$|^hz\d*\.ds$|^sub-emptyroom|_acq-(crosstalk|calibration)|_markers\.|^ct_sparse"
    r"|[-_](eve|ave|cov|fwd|inv|src|bem|sol|annot|fiducials|head)\.fif(\.gz)?$"
)
# MNE's names for transforms, ICA and projectors, which labs also give to processed recordings.
_PERHAPS_RECORDINGS = re.compile(r"[-_](trans|ica|proj)\.fif(\.gz)?$")
_NOT_RAW_BIDS = ("derivatives", "sourcedata", "code", "stimuli")


def natural_key(path: Path) -> list[tuple[int, str]]:
    """Sorts subj2 before subj10."""
    parts = re.findall(r"\d+|\D+", path.as_posix())
    return [(int(part) if part.isdecimal() else -1, part) for part in parts]


def is_fif(path: Path) -> bool:
    return path.name.lower().endswith((".fif", ".fif.gz"))


def is_bti(path: Path) -> bool:
    return bool(re.match(r"[ce],rf", path.name))


def stem(path: Path) -> str:
    return path.name if is_bti(path) else Path(path.name.removesuffix(".gz")).stem


def bids_path(path: Path) -> Any:
    """The BIDSPath of a raw recording in a BIDS data set, or None."""
    recording = path.parent if is_bti(path) else path
    if not re.match(r"sub-.*_(meg|eeg|ieeg)(\.\w+)?$", recording.name):
        return None
    depth = 3 if "_ses-" in recording.name else 2
    root = recording.parents[min(depth, len(recording.parents) - 1)]
    if not (root / "dataset_description.json").is_file():
        return None
    import mne_bids

    located = mne_bids.get_bids_path_from_fname(recording, check=False)
    return located.update(extension=".pdf") if is_bti(path) else located


def expand(given: str | os.PathLike[str]) -> list[Path]:
    """A name that exists is never taken for a pattern, whatever characters it holds."""
    # Links stay unresolved: in a DataLad data set only the link has the recording's name.
    path = Path(os.path.abspath(Path(given).expanduser()))  # noqa: PTH100
    if path.exists():
        return [path]
    if path.is_symlink():
        raise MegjaxError(f"{given} is a link to a file that is missing. Download it first.")
    known = next(parent for parent in path.parents if parent.exists())
    matches = glob.glob(str(path.relative_to(known)), root_dir=known, recursive=True)  # noqa: PTH207
    if not matches:
        fault = (
            "matches no file" if glob.has_magic(str(path.relative_to(known))) else "does not exist"
        )
        raise MegjaxError(f"{given} {fault}.")
    found = sorted((known / match for match in matches), key=natural_key)
    return [path for path in found if _is_wanted(path) or path.is_dir()] or found


def recordings_in(path: Path, derivatives: bool) -> Iterator[Path]:
    """The path itself if it is a recording, or else all recordings below it."""
    if not path.is_dir() or path.name.lower().endswith(_FOLDERS):
        yield path
        return
    is_bids = (path / "dataset_description.json").is_file()
    for child in sorted(path.iterdir(), key=natural_key):
        is_store = (child / "zarr.json").exists() or (child / "run.json").exists()
        is_derived = is_bids and not derivatives and child.name in _NOT_RAW_BIDS
        if not (is_store or is_derived or _NOT_RECORDINGS.search(child.name)) and (
            child.is_dir() or _is_wanted(child)
        ):
            yield from recordings_in(child, derivatives)


def _is_wanted(path: Path) -> bool:
    is_known = path.name.lower().endswith(_FILES + _FOLDERS) or is_bti(path)
    if _PERHAPS_RECORDINGS.search(path.name):
        return bool(re.search("FIFFB_(RAW|IAS_RAW|CONTINUOUS)_DATA|MNE_EPOCHS", _outline(path)))
    return is_known and not _NOT_RECORDINGS.search(path.name)


def events_file(path: Path) -> Path | None:
    recording = path.parent if is_bti(path) and "_meg" in path.parent.name else path
    full = re.sub(r"_split-\d+", "", stem(recording))
    short = re.sub(r"[-_](raw|meg|eeg|ieeg)$", "", full)
    # Processed copies share the events of the original.
    bases = dict.fromkeys([full, short, re.sub(r"_proc-[A-Za-z0-9]+", "", short)])
    endings = ("_events.tsv", "-eve.fif", "_eve.fif", "-eve.fif.gz")
    candidates = [recording.with_name(base + ending) for ending in endings for base in bases]
    return next(filter(Path.is_file, [*candidates, *_bids_tables(path, "events")]), None)


def files_of(path: Path) -> list[Path]:
    """The files that a recording's values, events and bad channels are read from."""
    own = list(path.rglob("*")) if path.is_dir() else [path]
    beside = [path.with_suffix(suffix) for suffix in (".eeg", ".vmrk", ".fdt", ".dat")]
    found = [*own, *beside, events_file(path), *_bids_tables(path, "channels")]
    return [file for file in found if file is not None and file.is_file()]


def _bids_tables(path: Path, kind: str) -> list[Path]:
    located = bids_path(path)
    found = located and located.find_matching_sidecar(kind, ".tsv", on_error="ignore")
    return [Path(found)] if found else []


def drop_later_parts(paths: list[Path]) -> list[Path]:
    """MNE reads all parts of a split FIF file from its first, so the others would repeat trials."""
    kept = []
    for path in paths:
        first = _first_part(path)
        if first is None:
            kept.append(path)
        elif first not in paths:
            raise MegjaxError(
                f"{path} is a later part of a split FIF file. Its first part, {first.name}, is "
                f"{'not among the inputs' if first.exists() else 'missing'}."
            )
    return kept


def _first_part(path: Path) -> Path | None:
    if not is_fif(path):
        return None
    if (numbered := re.search(r"_split-(\d+)", path.name)) and int(numbered[1]) > 1:
        number = "1".zfill(len(numbered[1]))
        return path.with_name(path.name.replace(numbered[0], f"_split-{number}"))
    first = path.with_name(re.sub(r"-\d+(?=\.fif(\.gz)?$)", "", path.name))
    if first == path:
        return None
    if first.exists():
        return first if _links_to_a_part(first) else None
    # Later parts of raw data link back, and those of epochs do not.
    return first if stem(first).endswith("epo") or _links_to_a_part(path) else None


def _links_to_a_part(path: Path) -> bool:
    return "FIFF_REF_ROLE" in _outline(path)


def _outline(path: Path) -> str:
    """The names of a FIF file's blocks and tags."""
    try:
        return str(mne.io.show_fiff(path, verbose="error"))
    except Exception:  # Opening the recording will name the damage.
        return ""
