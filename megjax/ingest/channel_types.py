"""Telling brain channels from the others, where a file's own types cannot be trusted.

EDF, BrainVision, EEGLAB and many other formats type nearly every channel as EEG.
"""

import re
from collections import Counter
from collections.abc import Mapping

import mne
import numpy as np

MEG = ("mag", "grad")
ELECTRODES = ("eeg", "seeg", "ecog", "dbs", "csd")
_IMPLANTED = ("seeg", "ecog", "dbs")


def _word(*words: str) -> str:
    """A pattern for any of these words, in any case, with no letter before or after."""
    return rf"(?<![A-Za-z])(?i:{'|'.join(words)})(?![a-z])(?!(?<=[A-Z])[A-Z]{{2}})"


def _abbreviation(letters: str) -> str:
    """In capitals it may stand within a word, but the parcels PreCG and PRECG are no ECG."""
    return rf"(?<!PR){letters}|(?<![A-Za-z])(?:[A-Za-z]?{letters.lower()}|{letters.capitalize()})"


_BY_NAME = {
    "eog": "(?i:EOG)",
    "ecg": "(?i:EKG)|" + _abbreviation("ECG"),
    "emg": _abbreviation("EMG") + "|" + _word("chin", "(chin|leg|arm)emg", "submental"),
    "stim": r"^(?i:STIM?(?![A-Z])|TRIG(?!EM|ON)|STATUS|STIMUL|MARKER|EVENT|ANNOTATION)|"
    + _word("trig(ger)?s?", "trg", "mark(er)?s?", "mrk", "mkr", "events?", "evt", "stim", "ttl")
    + "|"
    + _word("sync", "photo(diode|cell|sensor)?", "photic", "diode", "uppt", "udio", "digital"),
    "bio": _word("resp(iration)?", "(air)?flow", "thorax", "chest", "abdo(men)?", "snore", "gsr")
    + "|"
    + _word("eda", "s[ap]o2", "pleth?", "ppg", "bvp", "pulse", "heart(rate)?", "temperature")
    + r"|^(?i:temp)( rectal| body)?$",
    "syst": _word("acc(el(erometer)?)?[ _-]?[xyz]", "accel(erometer)?", "gyro(scope)?[xyz]?", "aux")
    + "|"
    + _word("battery", "counter", "packet", "timestamps?", "audio", "microphone")
    + r"|^(?i:time|label|target|class)$",
}
# On a scalp these are inputs for other sensors. In depth or source data they could be places.
_BY_NAME_BESIDE_EEG = {
    "eog": r"^(EEG )?[LR]OC(-|$)",
    "stim": r"^(POL )?(DC|DIN?) ?\d+$",
    "bio": r"^(EXG[1-8]|Erg[12])$",
}

_MOST_CODES = 256
_LEAST_SHARE_HELD = 0.75
# Even without plateaus, so few values among so many samples are no brain signal.
_FEW_LEVELS, _MANY_SAMPLES = 8, 200


def type_by_name(name: str, kind: str) -> str:
    """The type that a channel's name shows, or else `kind`, which is the type in its file."""
    if kind not in (*ELECTRODES, "misc"):
        return kind
    patterns = [*_BY_NAME.items(), *(_BY_NAME_BESIDE_EEG.items() if kind == "eeg" else ())]
    return next((found for found, pattern in patterns if re.search(pattern, name)), kind)


def types_of(info: mne.Info) -> dict[str, str]:
    return dict(zip(info["ch_names"], info.get_channel_types(), strict=True))


def misnamed(info: mne.Info) -> dict[str, str]:
    """The channels whose names show another type than the file gives, with the type shown."""
    types = types_of(info)
    # Implanted electrodes are named after places, by any letters, and have many numbered contacts.
    shafts = {k: k.rstrip("0123456789") for k, kind in types.items() if kind in _IMPLANTED}
    sizes = Counter(shafts.values())
    shown = {k: type_by_name(k, kind) for k, kind in types.items() if sizes[shafts.get(k, "")] < 5}
    return {name: kind for name, kind in shown.items() if kind != types[name]}


def set_types(info: mne.Info, types: Mapping[str, str]) -> None:
    """As MNE's `set_channel_types`, for any type, and also for channels in a projector."""
    own = types_of(info)
    changed = {name: kind for name, kind in types.items() if own[name] != kind}
    if changed:
        models = mne.create_info(list(changed), info["sfreq"], list(changed.values()))["chs"]
        for model in models:
            channel = info["chs"][info["ch_names"].index(model["ch_name"])]
            channel.update({key: model[key] for key in ("kind", "coil_type", "unit")})


def has_few_levels(values: np.ndarray) -> bool:
    """Whether a channel steps between a few values, as a trigger does. A flat one does too."""
    values = values[np.isfinite(values)]
    n_levels = len(np.unique(values))
    if n_levels <= _FEW_LEVELS and len(values) >= _MANY_SAMPLES:
        return True
    n_held = np.count_nonzero(values[1:] == values[:-1])
    return bool(n_levels <= _MOST_CODES and n_held >= _LEAST_SHARE_HELD * len(values))
