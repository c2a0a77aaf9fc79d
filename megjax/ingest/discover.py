"""Finding the recordings that paths, folders and globs stand for."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

import mne

from megjax.errors import MegjaxError, warn
from megjax.ingest.readers import edf
from megjax.ingest.readers.formats import header_of, is_bti, is_egi_binary, is_fif, stem

# What a search of a folder takes. A file given by name may be of any format that MNE reads.
_FILES = (
    *(".fif", ".fif.gz", ".con", ".sqd", ".edf", ".bdf", ".gdf", ".vhdr", ".set", ".cnt"),
    *(".nxe", ".nedf", ".cdt", ".lay", ".npy", ".npz", ".mat", ".h5", ".hdf5", "_meg.bin"),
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
        yield header_of(path)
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
    is_known = path.name.lower().endswith(_FILES + _FOLDERS) or is_bti(path) or is_egi_binary(path)
    if _PERHAPS_RECORDINGS.search(path.name):
        return bool(re.search("FIFFB_(RAW|IAS_RAW|CONTINUOUS)_DATA|MNE_EPOCHS", _outline(path)))
    return is_known and not _NOT_RECORDINGS.search(path.name)


def drop_scoring_files(paths: list[Path]) -> list[Path]:
    """An EDF file of annotations alone, such as a hypnogram, labels a recording and is none."""
    recordings = [path for path in paths if not edf.is_scoring(path)]
    for path in sorted(set(paths) - set(recordings)) if recordings else ():
        if path not in edf.scored_recordings(path.parent):
            warn(f"{path} holds only annotations, and no recording beside it matches its name.")
    return recordings or paths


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
