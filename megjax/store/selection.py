"""Which of a store's trials, channels and times a view holds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Real
from typing import Any, Self

import mne
import numpy as np
import pandas as pd

from megjax.errors import MegjaxError, check_choice, listing, unknown, wrong_object
from megjax.settings import as_list
from megjax.store.layout import Layout
from megjax.store.summary import Entry


@dataclass(frozen=True, eq=False)
class Selection:
    """Ascending positions along a whole store's three axes, and the requests that chose them."""

    rows: np.ndarray
    channels: np.ndarray
    samples: np.ndarray
    requests: tuple[dict[str, Any], ...] = ()

    @classmethod
    def everything(cls, n_trials: int, layout: Layout) -> Self:
        n_channels, n_times = layout.shape
        return cls(np.arange(n_trials), np.arange(n_channels), np.arange(n_times))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), len(self.channels), len(self.samples)

    def narrowed(self, trials: pd.DataFrame, layout: Layout, **request: Any) -> Self:
        """What a request leaves of this selection, whose own trials and layout are given."""
        asked = {name: value for name, value in request.items() if value is not None}
        for name in asked.keys() & {"subjects", "classes", "picks"}:
            asked[name] = _as_names(name, asked[name])
        narrowed = replace(
            self,
            rows=self.rows[_chosen_trials(trials, asked)],
            channels=self.channels[_chosen_channels(layout.info, asked.get("picks"))],
            samples=self.samples[_chosen_samples(layout, asked.get("tmin"), asked.get("tmax"))],
        )
        asked |= {name: float(asked[name]) for name in asked.keys() & {"tmin", "tmax"}}
        return replace(narrowed, requests=(*self.requests, asked))

    def to_json(self) -> dict[str, Any]:
        """The positions are kept, so that no query from a file is ever evaluated."""
        axes = {"rows": self.rows, "channels": self.channels, "samples": self.samples}
        return {"selected": list(self.requests)} | {k: as_ranges(v) for k, v in axes.items()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        rows, channels, samples = (from_ranges(saved[k]) for k in ("rows", "channels", "samples"))
        return cls(rows, channels, samples, tuple(saved["selected"]))

    def of_layout(self, whole: Layout) -> Layout:
        """The layout with which new recordings are treated as the store's were, and then cut."""
        info = mne.pick_info(whole.info, self.channels, verbose="error")
        types = zip(whole.info["ch_names"], whole.info.get_channel_types(), strict=True)
        others = {name: kind for name, kind in types if name not in info["ch_names"]}
        first, last = int(self.samples[0]), int(self.samples[-1])
        before, after = whole.origin.cropped
        origin = replace(
            whole.origin,
            dropped_channels=whole.origin.dropped_channels | dict.fromkeys(others, "not selected"),
            unpicked=others | whole.origin.unpicked,
            cropped=(before + first, after + whole.n_times - 1 - last),
        )
        tmin = float(whole.times[first])
        return replace(whole, info=info, tmin=tmin, n_times=len(self.samples), origin=origin)

    def of_entries(self, whole: list[Entry]) -> list[Entry]:
        """The entries of the recordings that hold any of the trials, with only those."""
        entries, start = [], 0
        for entry in whole:
            stop = start + len(entry["labels"])
            own = self.rows[slice(*np.searchsorted(self.rows, [start, stop]))] - start
            if len(own):
                metadata = {k: [cells[i] for i in own] for k, cells in entry["metadata"].items()}
                labels = [entry["labels"][i] for i in own]
                entries.append(entry | {"labels": labels, "metadata": metadata})
            start = stop
        return entries

    def of_values(self, trials: np.ndarray) -> np.ndarray:
        """The channels and times of whole trials."""
        cut = trials[:, :, self.samples[0] : self.samples[-1] + 1]
        return cut if len(self.channels) == trials.shape[1] else cut[:, self.channels]


def as_ranges(numbers: np.ndarray) -> str:
    """Ascending numbers in short, such as "0-59,62"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ",".join(f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs if len(run))


def from_ranges(text: str) -> np.ndarray:
    ends = (part.split("-") for part in text.split(",") if part)
    return np.fromiter(chain(*(range(int(end[0]), int(end[-1]) + 1) for end in ends)), int)


def _as_names(option: str, given: Any) -> list[Any]:
    names = as_list(given)
    if not names or isinstance(given, Mapping) or not all(isinstance(k, str | Real) for k in names):
        raise wrong_object(f"{option} to be a name or a list of names", given)
    return list(names)


def _chosen_trials(trials: pd.DataFrame, asked: Mapping[str, Any]) -> np.ndarray:
    mask = np.ones(len(trials), bool)
    for option, column, what in (("subjects", "subject", "subject"), ("classes", "label", "class")):
        if option in asked:
            mask &= _has_value(trials[column], asked[option], what)
    if "query" in asked:
        mask &= _matches_query(trials, asked["query"])
    if not mask.any():
        terms = [f"{k}={asked[k]!r}" for k in ("subjects", "classes", "query") if k in asked]
        raise MegjaxError(
            f"No trial is left by {' and '.join(terms)}. store.trials shows the values. In a "
            "query, a subject's name is text, as in \"subject == '01'\"."
        )
    return mask


def _has_value(column: pd.Series, wanted: list[Any], what: str) -> np.ndarray:
    """Values match as they are, or as they are written, which is all that a command line has."""
    mask = np.zeros(len(column), bool)
    texts = column.astype(str)
    for value in wanted:
        if not (own := ((column == value) | (texts == str(value))).to_numpy()).any():
            check_choice(what, value, column.unique().tolist())
        mask |= own
    return mask


def _matches_query(trials: pd.DataFrame, query: Any) -> np.ndarray:
    if not isinstance(query, str):
        raise wrong_object('query to be text, such as "rt < 1"', query)
    advice = f'Write a condition such as "rt < 1" on the columns {listing(trials.columns, 20)}.'
    try:
        found = trials.eval(query, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # pandas passes on whatever the expression raises.
        raise MegjaxError(f"The query {query!r} failed: {error}. {advice}") from error
    is_mask = isinstance(found, pd.Series) and found.index.equals(trials.index)
    if not is_mask or pd.api.types.infer_dtype(found.dropna()) != "boolean":
        raise MegjaxError(f"The query {query!r} is not true or false for each trial. {advice}")
    return np.asarray(found.astype("boolean").fillna(False), bool)


def _chosen_channels(info: mne.Info, picks: list[Any] | None) -> np.ndarray:
    names, types = np.array(info["ch_names"]), np.array(info.get_channel_types())
    mask = np.full(len(names), picks is None)
    for pick in map(str, picks or ()):
        kinds = {"meg": ["mag", "grad"], "data": list(types)}.get(pick, [pick])
        if not (own := np.isin(types, kinds) | (names == pick)).any():
            raise unknown(
                "channel or type", pick, [*dict.fromkeys(types.tolist()), *names.tolist()]
            )
        mask |= own
    return mask


def _chosen_samples(layout: Layout, tmin: Any, tmax: Any) -> slice:
    """The samples nearest to these times and those between, as in `mne.Epochs.crop`."""
    ends = []
    for name, time, edge in (("tmin", tmin, 0), ("tmax", tmax, layout.n_times - 1)):
        if time is not None and not (isinstance(time, Real) and math.isfinite(time)):
            raise wrong_object(f"{name} to be a time in seconds", time)
        ends.append(edge if time is None else round((float(time) - layout.tmin) * layout.sfreq))
        if not 0 <= ends[-1] < layout.n_times:
            raise MegjaxError(
                f"{name} = {time:g} s is outside the trials, which run from {layout.tmin:g} to "
                f"{layout.times[-1]:g} s."
            )
    if ends[0] > ends[1]:
        raise MegjaxError(f"tmin = {tmin:g} s must not be later than tmax = {tmax:g} s.")
    return slice(ends[0], ends[1] + 1)
