"""Telling a recording's format from its name, and what reading it needs."""

import importlib
import re
from dataclasses import dataclass
from pathlib import Path

from megjax.errors import MegjaxError

# The other files of a recording, and the headers that MNE reads them through.
_HEADERS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".fdt": (".set",),
    ".dat": (".vhdr", ".lay", ".mat"),
}
_UNREAD = {
    ".xdf": "XDF (Lab Streaming Layer)",
    ".nwb": "NWB",
    ".trc": "Micromed",
    ".ncs": "Neuralynx",
    ".e": "Nicolet",
    ".csv": "CSV",
    ".tsv": "TSV",
    ".xlsx": "Excel",
    ".zip": "ZIP",
    ".stc": "MNE's source estimate",
}
_POINTERS = (b"version https://git-lfs", b"/annex/objects/", b"../../.git/annex", b"../../../.git")


@dataclass(frozen=True)
class Format:
    """A format's name, its reader in `mne.io`, and the packages that the reader needs."""

    name: str
    reader: str
    packages: tuple[str, ...] = ()


_CURRY = Format("Curry", "read_raw_curry", ("curryreader",))
_BY_SUFFIX = {
    ".edf": Format("EDF", "read_raw_edf"),
    ".bdf": Format("BDF", "read_raw_bdf"),
    ".gdf": Format("GDF", "read_raw_gdf"),
    ".set": Format("EEGLAB", "read_raw_eeglab"),
    ".cnt": Format("Neuroscan", "read_raw_cnt"),
    ".raw": Format("EGI simple binary", "read_raw_egi"),
    ".mff": Format("EGI MFF", "read_raw_egi", ("mffpy", "defusedxml")),
    ".mefd": Format("MEF3", "read_raw_mef", ("pymef",)),
    ".nedf": Format("NEDF", "read_raw_nedf", ("defusedxml",)),
    ".eeg": Format("Nihon Kohden (it has no BrainVision .vhdr beside it)", "read_raw_nihon"),
    ".bin": Format("Artemis123", "read_raw_artemis123"),
    ".dat": Format("BCI2000", "read_raw_bci2k"),
    ".lay": Format("Persyst", "read_raw_persyst"),
    ".ds": Format("CTF", "read_raw"),
    **dict.fromkeys([".vhdr", ".ahdr"], Format("BrainVision", "read_raw_brainvision")),
    **dict.fromkeys([".con", ".sqd"], Format("KIT", "read_raw_kit")),
    **dict.fromkeys([".ns2", ".ns3", ".ns4", ".ns5", ".ns6"], Format("NSx", "read_raw_nsx")),
    **dict.fromkeys([".cdt", ".dap", ".rs3", ".cef", ".dpa"], _CURRY),
}


def is_fif(path: Path) -> bool:
    return path.name.lower().endswith((".fif", ".fif.gz"))


def is_bti(path: Path) -> bool:
    return bool(re.match(r"[ce],rf", path.name))


def stem(path: Path) -> str:
    return path.name if is_bti(path) else Path(path.name.removesuffix(".gz")).stem


def first_bytes(path: Path, count: int) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(count)


def is_egi_binary(path: Path) -> bool:
    """Many programs write .raw files. EGI's start with a version from 2 to 7."""
    return path.suffix.lower() == ".raw" and 2 <= int.from_bytes(first_bytes(path, 4)) <= 7


def header_of(path: Path) -> Path:
    """The file or folder to open for a recording, given any of its files."""
    if path.parent.suffix == ".ds" and path.suffix in (".meg4", ".res4"):
        return path.parent
    headers = [path.with_suffix(suffix) for suffix in _HEADERS.get(path.suffix.lower(), ())]
    return next(filter(Path.is_file, headers), path)


def format_of(path: Path) -> Format:
    suffix = path.suffix.lower()
    if is_fif(path):
        return Format("FIF", "read_raw_fif")
    if is_bti(path):
        return Format("BTi", "read_raw_bti")
    if path.name.endswith("_meg.bin"):
        return Format("FIL OPM", "read_raw_fil")
    if suffix == ".cnt" and first_bytes(path, 4) in (b"RIFF", b"RF64"):
        return Format("ANT Neuro", "read_raw_ant", ("antio",))
    if suffix == ".dat" and path.with_suffix(".dap").exists():
        return _CURRY
    return _BY_SUFFIX.get(suffix, Format(f"a {suffix or 'recording'} file", "read_raw"))


def check_readable(path: Path) -> None:
    """Name what keeps a file from being read, where its name or its first bytes show it."""
    suffix = path.suffix.lower()
    if suffix in (".pkl", ".pickle"):
        raise MegjaxError("Pickles can run code, and are never loaded. Save it as FIF or .npz.")
    if suffix in _UNREAD:
        raise MegjaxError(
            f"The {_UNREAD[suffix]} format is not read from a path. Load it in Python, and give "
            "prepare the mne.io.Raw, the Epochs or the arrays."
        )
    if path.is_file() and not path.stat().st_size:
        raise MegjaxError("The file is empty.")
    if first_bytes(path, 32).startswith(_POINTERS):
        raise MegjaxError("It is a pointer of Git LFS or git-annex. Download the file first.")
    found = format_of(path)
    for package in found.packages:
        try:
            importlib.import_module(package)
        except ImportError:
            raise MegjaxError(
                f"MNE needs the package {package} to read {found.name} files. Install it with "
                f"`pip install {' '.join(found.packages)}`."
            ) from None
