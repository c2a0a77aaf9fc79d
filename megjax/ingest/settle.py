"""What happens to every recording as it is opened, whether from a file, from BIDS or in memory."""

import copy
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import mne

from megjax.errors import MegjaxError, listing
from megjax.ingest import sidecars
from megjax.ingest.channel_types import misnamed, set_types, types_of
from megjax.ingest.channels import own_names
from megjax.ingest.montage import match_electrodes, set_positions
from megjax.ingest.options import PrepareSettings
from megjax.ingest.readers.base import Epoched, Opened
from megjax.ingest.readers.segments import mark_breaks


def open_settled(
    read: Callable[[], Opened], path: Path | None, settings: PrepareSettings
) -> Opened:
    """A recording with its breaks marked, and its channels' types and positions settled."""
    opened = _with_own_header(read())
    if not isinstance(opened, Epoched):
        mark_breaks(opened)
    if path is not None and (not settings.is_format_1 or sidecars.bids_path(path)):
        sidecars.apply_sidecars(opened, path)
    if not settings.is_format_1:
        set_types(opened.info, _settled_types(opened.info, settings))
    if settings.montage is not None:
        set_positions(opened.info, settings.montage)
    return opened


def misnamed_channels(info: mne.Info, settings: PrepareSettings) -> dict[str, str]:
    """The channels whose names show that they are not what their type says, and what they are."""
    stated = stated_types(info, settings) if not isinstance(settings.channel_types, str) else {}
    return {name: kind for name, kind in misnamed(info).items() if name not in stated}


def stated_types(info: mne.Info, settings: PrepareSettings) -> dict[str, str]:
    """The types that the setting `channel_types` gives to this recording's channels."""
    stated = settings.channel_types or {}
    if isinstance(stated, str):
        return {name: stated for name, kind in types_of(info).items() if kind == "misc"}
    if isinstance(stated, dict):
        return {own: stated[name] for name, own in own_names(info, stated).items()}
    if len(stated) == info["nchan"]:
        return dict(zip(info["ch_names"], stated, strict=True))
    if settings.is_inherited:
        return {}
    raise MegjaxError(
        f"channel_types lists {len(stated)} types, but it has {info['nchan']} channels: "
        f"{listing(info['ch_names'], 4)}."
    )


def _settled_types(info: mne.Info, settings: PrepareSettings) -> dict[str, str]:
    types, shown = types_of(info), misnamed_channels(info, settings)
    untyped = [name for name, kind in types.items() if kind == "misc" and name not in shown]
    if settings.montage is not None and "eeg" not in types.values():
        types |= dict.fromkeys(match_electrodes(settings.montage, untyped), "eeg")
    types |= {k: kind for k, kind in stated_types(info, settings).items() if k not in shown}
    # ICA and `reject` need these by type. A marker channel is read only where no trigger is.
    types |= {name: kind for name, kind in shown.items() if kind in ("eog", "ecg", "emg")}
    return types | ({settings.stim_channel: "stim"} if settings.stim_channel in types else {})


def _with_own_header(opened: Opened) -> Opened:
    """A twin that shares the values, so that the user's Info and annotations are never changed."""
    if isinstance(opened, Epoched):
        return replace(opened, info=opened.info.copy())
    twin, marks = copy.copy(opened), opened.annotations
    twin.info = opened.info.copy()
    twin.set_annotations(None)
    if len(marks):
        notes = {"extras": marks.extras} if hasattr(marks, "extras") else {}  # From MNE 1.10.
        twin.annotations.append(
            marks.onset, marks.duration, marks.description, marks.ch_names, **notes
        )
    return twin
