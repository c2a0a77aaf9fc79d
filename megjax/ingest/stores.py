"""Whatever a user passes as data, as a store. MNE's readers are imported only if needed."""

import os
from typing import Any

import numpy as np

from megjax import files, outputs
from megjax.errors import MegjaxError, wrong_object
from megjax.ingest.channels import channel_key, match_channels
from megjax.settings import clauses, differences
from megjax.store.layout import Layout
from megjax.store.reader import Store, TrialSource, is_store, open_store
from megjax.store.views import View


def as_store(data: Any, sfreq: float | None = None) -> Store:
    """A store or a view as it is, and anything that `prepare` takes as a temporary store."""
    if not _is_meant_as_store(data):
        from megjax.ingest.prepare import prepare

        return prepare(data, sfreq=sfreq)
    if sfreq is not None:
        raise MegjaxError("sfreq is for bare arrays, and a store has a sampling rate of its own.")
    return open_store(data)


def as_store_like(data: Any, layout: Layout, subject: str | None = None) -> Store:
    """As `as_store`, but recordings get the preprocessing of `layout`."""
    if _is_meant_as_store(data):
        return open_store(data)
    from megjax.ingest.prepare import prepare_like

    return prepare_like(data, layout, subject)


def path_of(data: Any) -> Any:
    """A store's folder, or else the data itself, which may be a path."""
    return data.path if isinstance(data, Store) else data


def _is_meant_as_store(data: Any) -> bool:
    """Also a path that holds no recordings, so that the error is about a store."""
    if data is None:
        raise wrong_object("a store, its path, or trials such as Epochs or (X, y)", data)
    if not isinstance(data, str | os.PathLike) or is_store(data):
        return is_store(data)
    path = files.absolute(data)
    if not path.exists():
        return not set(os.fspath(data)) & set("*?[")
    return path.suffix == ".zarr" or outputs.RUN.matches(path) or outputs.STUDY.matches(path)


def align_store(store: Store, layout: Layout) -> TrialSource:
    """A store with the channels and times of `layout`, if it was prepared in the same way."""
    try:
        names, samples = match_channels(store.info, layout.info), _samples(store.layout, layout)
        _check_steps(store.layout, layout)
    except MegjaxError as error:
        raise MegjaxError(f"{store.path}: {error}") from error
    order = [store.info["ch_names"].index(name) for name in names]
    if order == list(range(store.info["nchan"])) and store.layout.n_times == layout.n_times:
        return store
    return View(layout, store.trials, lambda rows: store.read(rows)[:, order, samples])


def _samples(found: Layout, wanted: Layout) -> slice:
    """Where the wanted times are. Longer trials will do only if the wanted ones are a view's."""

    def are_alike(times: np.ndarray, others: np.ndarray) -> bool:
        half = 0.5 / wanted.sfreq
        return len(times) == len(others) and np.allclose(times, others, rtol=0, atol=half)

    if are_alike(found.times, wanted.times):
        return slice(None)
    start = wanted.origin.cropped[0] - found.origin.cropped[0]
    samples = slice(max(start, 0), start + wanted.n_times)
    if are_alike(found.uncropped().times, wanted.uncropped().times) and are_alike(
        found.times[samples], wanted.times
    ):
        return samples
    has, needs = (
        f"{one.n_times} samples at {one.sfreq:g} Hz from {one.tmin:g} s" for one in (found, wanted)
    )
    raise MegjaxError(f"Its trials have {has}, but the run needs {needs}.")


def _check_steps(found: Layout, wanted: Layout) -> None:
    old, new = (
        one.signal_steps | {"CTF grade": one.origin.compensation} for one in (wanted, found)
    )
    if new["reference"] == "average":
        old["averaged channels"], new["averaged channels"] = map(_brain, (wanted, found))
    if changes := differences(old, new):
        raise MegjaxError(f"It was not prepared as the run's store was: {clauses(changes)}.")


def _brain(layout: Layout) -> list[str]:
    return sorted(map(channel_key, [*layout.info["ch_names"], *layout.origin.unpicked]))
