"""Bringing new data to the layout that a run was trained on."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from megjax.arrays import as_array, check_finite
from megjax.errors import MegjaxError, listing, warn, wrong_object
from megjax.ingest.labels import NOT_SELECTED, every_trial, select_trials
from megjax.ingest.naming import compile_pattern
from megjax.ingest.options import RECORDING_CHOICE, PrepareSettings
from megjax.ingest.preprocess import preprocess
from megjax.ingest.readers.base import Epoched, naming
from megjax.ingest.readers.opening import strict_reading
from megjax.ingest.sources import Source, find_sources
from megjax.ingest.stores import align_store
from megjax.ingest.survey import check_against, steps_for
from megjax.store.classes import Label
from megjax.store.layout import Layout
from megjax.store.reader import TrialSource, is_store, open_store
from megjax.store.views import View


def conform(
    data: Any,
    layout: Layout,
    classes: Sequence[Label] | None,
    subject: str | Sequence[str] | None,
    prepared: bool,
) -> Iterator[TrialSource]:
    """Each recording's trials, after the layout's preprocessing. An unknown subject is None."""
    expected = "subject to be a name, or one for each trial"
    if subject is not None and as_array(expected, subject).ndim > 1:
        raise wrong_object(expected, subject)
    if is_store(data):
        parts: Iterator[TrialSource] = iter([align_store(open_store(data), layout)])
    elif prepared or _has_only_prepared_shape(data, layout):
        parts = iter([_as_prepared(as_array("an array of prepared trials", data), layout)])
    else:
        parts = _preprocess_all(data, layout, classes)
    if subject is not None and np.ndim(subject) > 0:
        whole = list(parts)
        if len(whole) != 1 or len(whole[0].trials) != len(subject):
            raise MegjaxError("Give one subject, or one for each trial of a single recording.")
        parts = iter(whole)
    for part in parts:
        names = part.trials["subject"] if subject is None else np.asarray(subject, str)
        yield View(layout, part.trials.assign(subject=names), part.read)


def _has_only_prepared_shape(data: Any, layout: Layout) -> bool:
    return (
        getattr(data, "shape", ())[1:] == layout.shape and layout.origin.n_times != layout.n_times
    )


def _as_prepared(values: np.ndarray, layout: Layout) -> TrialSource:
    if values.shape[1:] != layout.shape or not len(values):
        raise MegjaxError(f"Expected prepared trials of {layout.shape}, not shape {values.shape}.")
    check_finite(values, layout.info["ch_names"])
    return View.of(layout, pd.DataFrame({"subject": [None] * len(values)}), values)


def _preprocess_all(
    data: Any, layout: Layout, classes: Sequence[Label] | None
) -> Iterator[TrialSource]:
    # The user's table and the choice of recordings were about the training data.
    skipped = [*RECORDING_CHOICE, "table"]
    if "table" in layout.preprocessing:
        skipped += ["label", "events", "where"]
    kept = {key: value for key, value in layout.preprocessing.items() if key not in skipped}
    # A bare array is taken to have the rate and times of the first one that was prepared.
    bare = {"sfreq": layout.origin.sfreq, "tmin": layout.origin.tmin}
    settings = PrepareSettings.following(layout, kept).model_copy(update=bare)
    with strict_reading():
        sources = _find_with_pattern(data, settings, layout.preprocessing.get("pattern"))
    for _, group in groupby(sources, lambda source: source.path or source.part_of or id(source)):
        own = list(group)
        with strict_reading(), naming(own[0].name, "prepare"):
            parts = [_preprocess_one(source, layout, classes, settings) for source in own]
        tables, values = zip(*parts, strict=True)
        if len(own) == 1:
            yield View.of(layout, tables[0], values[0])
            continue
        # Data of several subjects is read one subject at a time, and answered in its own order.
        order = np.argsort(np.hstack([np.asarray(source.rows) for source in own]))
        trials = pd.concat(tables).iloc[order].reset_index(drop=True)
        yield View.of(layout, trials, np.concatenate(values)[order])


def _find_with_pattern(data: Any, settings: PrepareSettings, pattern: str | None) -> list[Source]:
    """New files may follow the pattern of the training data's names, and need not."""
    sources = find_sources(data, settings)
    if pattern is not None and all(
        s.path and compile_pattern(pattern).search(s.path.as_posix()) for s in sources
    ):
        return find_sources(data, settings.model_copy(update={"pattern": pattern}))
    return sources


def _preprocess_one(
    source: Source, layout: Layout, classes: Sequence[Label] | None, settings: PrepareSettings
) -> tuple[pd.DataFrame, np.ndarray]:
    opened = source.open()
    layout, settings = steps_for(opened, layout, settings)
    check_against(opened, layout, source.name, settings)
    if isinstance(opened, Epoched):
        if not opened.states_tmin and opened.n_times != layout.origin.n_times:
            raise MegjaxError(
                f"An array has no times, so it needs the {layout.origin.n_times} samples of the "
                f"training recordings, or the {layout.n_times} of the store, not {opened.n_times}."
            )
        chosen, settings = every_trial(opened), settings.model_copy(update={"reject": None})
    else:
        has_label = settings.window is None or (settings.label or "label") in source.fields
        unlabelled: dict[str, Any] = (
            {} if has_label else {"label": None, "events": None, "where": {}}
        )
        chosen = select_trials(source, opened, settings.model_copy(update=unlabelled), None)
        is_alike = "table" not in layout.preprocessing and (
            classes is None or set(chosen.labels) & set(classes)
        )
        if settings.window is None and chosen.labels and not is_alike:
            warn(
                f"{source.name} is cut at the events {listing(dict.fromkeys(chosen.labels), 5)} of "
                f"its {chosen.events.origin}, which the run was not trained on. To cut it at "
                "others, prepare a store and predict from that."
            )
    values, _ = preprocess(opened, chosen, layout, settings)
    lost = {reason for _, reason in chosen.dropped if reason != NOT_SELECTED}
    if not len(values):
        raise MegjaxError("It has none of the events that the run was trained on.")
    if lost:
        warn(f"Some events of {source.name} got no prediction: {listing(sorted(lost))}.")
    trials = chosen.metadata().assign(
        subject=source.subject if source.has_subject else None, session=source.session
    )
    if "window_start" in trials:
        trials["onset"] = trials["window_start"] / opened.info["sfreq"]
    return trials, values
