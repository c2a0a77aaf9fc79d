"""The files beside a recording that give its events, channel types, bad channels and positions.

They are read in the same way inside a BIDS data set and outside one.
"""

import json
import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from megjax.errors import MegjaxError, listing, warn
from megjax.ingest.channel_types import MEG, set_types, types_of
from megjax.ingest.channels import channel_key
from megjax.ingest.marks import add_breaks
from megjax.ingest.montage import as_montage, read_positions, set_positions
from megjax.ingest.readers import edf
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.readers.formats import is_bti, stem
from megjax.ingest.tables import read_table
from megjax.text import read_text

_LIMIT_MIB = 16
# The types in channels.tsv. Any other is "misc", but a recording knows its own MEG sensors best.
_TYPES = {kind.upper(): kind for kind in ("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg")} | {
    "VEOG": "eog",
    "HEOG": "eog",
    "EKG": "ecg",
    "TRIG": "stim",
    "STIM": "stim",
    "RESP": "resp",
    "GSR": "gsr",
    "TEMP": "temperature",
}
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_X_TO_NOSE = ("CTF", "4DBti", "KitYokogawa", "EEGLAB", "EEGLAB-HJ")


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


def _recording(path: Path) -> Path:
    return path.parent if is_bti(path) and "_meg" in path.parent.name else path


def _find(path: Path, kind: str, suffix: str, other_endings: tuple[str, ...] = ()) -> Path | None:
    """The sidecar with the recording's name, or else one that it inherits in BIDS."""
    recording = _recording(path)
    full = re.sub(r"_split-\d+", "", stem(recording))
    short = re.sub(r"[-_](raw|meg|eeg|ieeg)$", "", full)
    # Processed copies share the sidecars of the original.
    bases = dict.fromkeys([full, short, re.sub(r"_proc-[A-Za-z0-9]+", "", short)])
    endings = (f"_{kind}{suffix}", *other_endings)
    candidates = [recording.with_name(base + ending) for ending in endings for base in bases]
    if found := next(filter(Path.is_file, candidates), None):
        return found
    located = bids_path(path)
    inherited = located and located.find_matching_sidecar(kind, suffix, on_error="ignore")
    return Path(inherited) if inherited else None


def events_file(path: Path) -> Path | None:
    endings = ("-eve.fif", "_eve.fif", "-eve.fif.gz")
    return _find(path, "events", ".tsv", endings) or edf.find_scoring(path)


def files_of(path: Path) -> list[Path]:
    """The files that a recording's values, events and bad channels are read from."""
    own = list(path.rglob("*")) if path.is_dir() else [path]
    beside = [path.with_suffix(suffix) for suffix in (".eeg", ".vmrk", ".fdt", ".dat")]
    found = [*own, *beside, events_file(path), _find(path, "channels", ".tsv")]
    return [file for file in found if file is not None and file.is_file()]


def apply_sidecars(opened: Opened, path: Path) -> None:
    """Change a recording's Info as its sidecars say. Its events are read elsewhere."""
    if table := _find(path, "channels", ".tsv"):
        _apply_channels(opened.info, table)
    if table := _find(path, "electrodes", ".tsv"):
        system = _read_json(_find(path, "coordsystem", ".json"))
        prefix = "iEEG" if "iEEGCoordinateSystem" in system else "EEG"
        unit = _METRES.get(system.get(f"{prefix}CoordinateUnits", ""))
        x_to_nose = system.get(f"{prefix}CoordinateSystem") in _X_TO_NOSE
        set_positions(opened.info, as_montage(read_positions(table, unit, x_to_nose)))
    if datatype := re.search("_(meg|eeg|ieeg)$", stem(_recording(path))):
        _apply_description(opened, _read_json(_find(path, datatype[1], ".json")))


def _read_json(path: Path | None) -> dict[str, Any]:
    try:
        return {} if path is None else dict(json.loads(read_text(path, _LIMIT_MIB)))
    except (ValueError, TypeError) as error:
        raise MegjaxError(f"Its sidecar {path} is not valid JSON: {error}.") from error


def _apply_description(opened: Opened, description: dict[str, Any]) -> None:
    numbers = {k: v for k, v in description.items() if isinstance(v, int | float) and v > 0}
    opened.info["line_freq"] = numbers.get("PowerLineFrequency", opened.info["line_freq"])
    sfreq = opened.info["sfreq"]
    if not np.isclose(numbers.get("SamplingFrequency", sfreq), sfreq, rtol=0.01):
        warn(
            f"A JSON sidecar gives a rate of {numbers['SamplingFrequency']:g} Hz, but its "
            f"recording has {sfreq:g} Hz, which is used."
        )
    is_joined = description.get("RecordingType") == "epoched" and not isinstance(opened, Epoched)
    if is_joined and (length := round(numbers.get("EpochLength", 0) * sfreq)):
        # A length may be counted from the first sample to the last, and so be one sample short.
        length += opened.n_times % length != 0 and opened.n_times % (length + 1) == 0
        add_breaks(opened, np.arange(length, opened.n_times, length) / sfreq)


def _loose_key(name: str) -> str:
    """CTF adds its site's number to the name of every channel, and sidecars often leave it out."""
    return re.sub(r"-\d{3,}$", "", channel_key(name)).lower()


def _apply_channels(info: mne.Info, path: Path) -> None:
    table = read_table(path, texts=["name", "type", "status"])
    if "name" not in table:
        raise MegjaxError(f"{path} needs a column 'name', but has {listing(table.columns)}.")
    table = table.dropna(subset="name")
    types = types_of(info)
    own = {_loose_key(name): name for name in types}
    names = [name if name in types else own.get(_loose_key(name)) for name in table["name"]]
    rows = table.reindex(columns=["type", "status"]).astype(object).fillna("n/a").set_axis(names)
    is_unknown = rows.index.isna()
    if is_unknown.any() and (unlisted := [name for name in types if name not in names]):
        message = (
            f"The sidecar {path} lists the channels {listing(table['name'][is_unknown], 5)}, but "
            f"its recording has {listing(unlisted, 5)}. Give them the same names."
        )
        if is_unknown.all() or (rows["status"][is_unknown].map(str.lower) == "bad").any():
            raise MegjaxError(message)
        warn(message)
    rows = rows[rows.index.notna()].map(str.upper)
    if rows.index.has_duplicates:
        repeated = rows.index[rows.index.duplicated()]
        raise MegjaxError(f"Its sidecar {path} lists {listing(repeated)} more than once.")
    for name, kind in rows["type"].items():
        if kind.startswith("MEGREF") and types[name] in MEG:
            types[name] = "ref_meg"
        elif not kind.startswith(("MEG", "HLU", "N/A")):
            types[name] = _TYPES.get(kind, "misc")
    set_types(info, types)
    if odd := set(rows["status"]) - {"GOOD", "BAD", "N/A"}:
        warn(f"In {path}, the status {listing(sorted(odd))} is neither good nor bad, and ignored.")
    stated = rows["status"][rows["status"].isin(["GOOD", "BAD"])]
    unstated = [name for name in info["bads"] if name not in stated.index]
    info["bads"] = [*unstated, *stated.index[stated == "BAD"]]
