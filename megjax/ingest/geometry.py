"""Which channels share a place on the head, and which places are near each other."""

from collections.abc import Sequence

import mne
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from megjax.ingest.channels import has_position

# A share of the array's extent, so that the unit of the positions does not matter.
_SAME_PLACE = 0.01
_NEIGHBOURHOOD = 4

Sites = Sequence[Sequence[int]]


def _distances(info: mne.Info, sites: Sites) -> np.ndarray:
    """Infinite between MEG and electrodes, whose positions are in different frames."""
    positions = np.array(
        [np.mean([info["chs"][i]["loc"][:3] for i in site], axis=0) for site in sites]
    )
    kinds = np.array([info["chs"][site[0]]["kind"] for site in sites])
    return np.where(kinds[:, None] == kinds[None], cdist(positions, positions), np.inf)


def locations(info: mne.Info) -> list[list[int]] | None:
    """The channels at each location, such as Neuromag's triplets. None without positions."""
    if not all(map(has_position, info["chs"])):
        return None
    distances = _distances(info, [[i] for i in range(info["nchan"])])
    extents = np.max(distances, axis=1, where=np.isfinite(distances), initial=0, keepdims=True)
    count, places = connected_components(distances <= _SAME_PLACE * extents)
    return [np.flatnonzero(places == place).tolist() for place in range(count)]


def _nearest(info: mne.Info, sites: Sites) -> list[np.ndarray]:
    distances = _distances(info, sites)
    ranked = np.argsort(distances, axis=1, kind="stable")[:, :_NEIGHBOURHOOD]
    return [near[np.isfinite(row[near])] for near, row in zip(ranked, distances, strict=True)]


def neighbourhoods(info: mne.Info, sites: Sites) -> list[list[int]]:
    """The channels of each site and of its three nearest."""
    return [sorted(i for j in near for i in sites[j]) for near in _nearest(info, sites)]


def site_adjacency(info: mne.Info, sites: Sites) -> scipy.sparse.csr_array:
    """Each site is linked with its three nearest. Without positions, none is linked."""
    linked = np.eye(len(sites), dtype=bool)
    if all(map(has_position, info["chs"])):
        for row, near in zip(linked, _nearest(info, sites), strict=True):
            row[near] = True
    return scipy.sparse.csr_array(linked | linked.T)
