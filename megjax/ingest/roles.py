"""What each of a recording's channels is needed for, on its way to a layout."""

from dataclasses import dataclass

import mne

from megjax.errors import MegjaxError, listing
from megjax.ingest.channel_types import MEG, types_of
from megjax.ingest.channels import can_interpolate, family, match_channels, own_names
from megjax.ingest.options import PrepareSettings
from megjax.store.layout import Layout


@dataclass(frozen=True)
class Roles:
    """A recording's own channel names, by what they are for.

    Attributes
    ----------
    features
        Those that the store keeps, in its order.
    brain
        The features, and then the unpicked channels that ICA, interpolation or the reference need.
    watched
        Those of other types that ICA and `reject` look at.
    bads
        Those that are to be interpolated.
    references
        Pairs of some features, and the channels whose mean is subtracted from them.
    """

    features: list[str]
    brain: list[str]
    watched: list[str]
    bads: list[str]
    references: list[tuple[list[str], list[str]]]

    @property
    def needed(self) -> list[str]:
        references = [name for _, names in self.references for name in names]
        return list(dict.fromkeys([*self.brain, *references, *self.watched]))


def assign_roles(info: mne.Info, layout: Layout, settings: PrepareSettings) -> Roles:
    features = match_channels(info, layout.info)
    types = types_of(info)
    references = _references(info, features, layout, settings)
    used = list(dict.fromkeys([*features, *(name for _, names in references for name in names)]))
    bads = [name for name in used if name in info["bads"] and settings.bads != "keep"]
    if settings.is_format_1:
        bads = [name for name in bads if can_interpolate(types[name])]
    mended = {family(types[name]) for name in bads}
    unpicked = [
        name
        for name in own_names(info, layout.origin.unpicked).values()
        if name in used
        or (name not in info["bads"] and (settings.ica or family(types[name]) in mended))
    ]
    kinds = {*(settings.reject or ()), *(("eog", "ecg") if settings.ica else ())}
    kinds -= {types[name] for name in features}
    watched = [name for name, kind in types.items() if kind in kinds]
    return Roles(features, [*features, *unpicked], watched, bads, references)


def _references(
    info: mne.Info, features: list[str], layout: Layout, settings: PrepareSettings
) -> list[tuple[list[str], list[str]]]:
    if settings.reference is None:
        return []
    own = dict(zip(layout.info["ch_names"], features, strict=True))
    types = {name: kind for name, kind in types_of(layout.info).items() if kind not in MEG}
    if not types and not settings.is_inherited:  # A view may have left the electrodes out.
        raise MegjaxError("reference is for electrodes, but all the picked channels are MEG.")
    if isinstance(settings.reference, list):
        groups = [(list(types), settings.reference)]
    else:
        everyone = types | layout.origin.unpicked
        groups = [
            ([k for k in types if types[k] == kind], [k for k in everyone if everyone[k] == kind])
            for kind in dict.fromkeys(types.values())
        ]
    wanted = [name for _, names in groups for name in names]
    own = own_names(info, wanted) | own
    if missing := [name for name in wanted if name not in own]:
        raise MegjaxError(
            f"The reference needs the channels {listing(missing)}, which it lacks. It has "
            f"{listing(info['ch_names'], 4)}."
        )
    # As in MNE, a bad channel that is kept neither joins an average nor gets the reference.
    skipped = info["bads"] if settings.bads == "keep" else ()
    is_average = settings.reference == "average"
    return [
        (
            [own[k] for k in targets if own[k] not in skipped],
            [own[k] for k in names if not (is_average and own[k] in skipped)],
        )
        for targets, names in groups
    ]
