"""`prepare`: from recordings to a store."""

import inspect
from collections.abc import Callable
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

from megjax import outputs
from megjax.errors import MegjaxError, shown
from megjax.files import PathLike
from megjax.ingest.batch import Batch
from megjax.ingest.checks import check_entries
from megjax.ingest.options import RECORDING_CHOICE, PrepareSettings
from megjax.ingest.readers.opening import strict_reading
from megjax.progress import progress_bar
from megjax.settings import clauses, config_file, differences, read_config
from megjax.store.layout import Layout
from megjax.store.reader import Store, open_store
from megjax.store.summary import Entry, summarize
from megjax.store.writer import StoreWriter, creating, extending

_TEMPORARY_NAME = "temporary.zarr"


def prepare(
    sources: Any,
    out: PathLike | None = None,
    *,
    config: str | Path | None = None,
    append: bool = False,
    overwrite: bool = False,
    jobs: int | None = None,
    **settings: Any,
) -> Store:
    """Filter and cut recordings, and write their trials to a store.

    Parameters
    ----------
    sources : path | mne.io.Raw | mne.Epochs | tuple | list | dict
        Files, folders or globs; Raw, Epochs or ``(X, y)`` with X of (trials, channels, times); a
        list of those; or ``{subject: one or a list}``. Objects in memory are never changed.
    out : path, optional
        The new store. If an earlier call was stopped, its finished recordings are reused. By
        default the store is temporary, and lasts as long as it is in use.
    config : str | path, optional
        A data set's config, such as "datasets/camcan", or a TOML file. Its ``[prepare]`` table
        holds settings, which those given here override.
    append : bool, default False
        Add the recordings to the existing store at `out`, with that store's settings.
    overwrite : bool, default False
        Replace the store at `out`, once the new one is complete. Nothing else is ever replaced.
    jobs : int, optional
        The number of files to work on at once, each in its own process. By default up to 4, as
        cores and memory allow, if the work takes longer than starting the processes.
    **settings
        The settings below.

    Returns
    -------
    Store
        The trials. ``store.describe()`` tells what was inferred, kept and dropped.

    Other Parameters
    ----------------
    {settings}

    Examples
    --------
    >>> subjects = dict(zip(["01", "02", "03"], all_epochs))
    >>> prepared = megjax.prepare(
    ...     subjects, "study.zarr", reference="average", picks=["Oz", "Pz"], tmin=0, resample=50
    ... )
    >>> prepared
    <Store study.zarr: 90 trials of 2 channels x 28 times, 3 subjects, 2 classes>
    """
    if jobs is not None and not (isinstance(jobs, Integral) and jobs >= 1):
        raise MegjaxError(f"jobs must be 1 or more, not {shown(jobs)}.")
    if not append:
        claim = partial(
            outputs.claim, out, outputs.STORE, overwrite=overwrite, name=_TEMPORARY_NAME
        )
        claim(inputs=[config_file(config)])
        return _create(sources, claim, _resolve(config, settings, None), None, jobs)
    if overwrite or out is None:
        raise MegjaxError("append=True adds to the store at `out`: give `out`, and no overwrite.")
    existing = open_store(out).whole
    with strict_reading():
        resolved = _resolve(config, settings, existing.layout)
        batch = Batch(sources, resolved, existing.layout, existing)
        with extending(existing.path, batch.layout) as writer:
            # Another writer may have added to the store before this one got its turn.
            _write(batch, writer, open_store(existing.path).entries, jobs)
    return open_store(existing.path)


def _list_settings(function: Callable[..., Any]) -> None:
    """Show the settings in a function's help, so that they are written down in one place."""
    _, _, listed = inspect.cleandoc(PrepareSettings.__doc__ or "").partition("----------\n")
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{settings}", listed)


_list_settings(prepare)


def prepare_like(sources: Any, layout: Layout, subject: str | None) -> Store:
    """A temporary store with another's channels, times and preprocessing."""
    settings = _resolve(None, {"subject": subject, "pattern": None}, layout)
    claim = partial(outputs.claim, None, outputs.STORE, name=_TEMPORARY_NAME)
    return _create(sources, claim, settings, layout, jobs=None)


def _create(
    sources: Any,
    claim: Callable[..., outputs.Output],
    settings: PrepareSettings,
    layout: Layout | None,
    jobs: int | None,
) -> Store:
    output = claim()
    with strict_reading():
        batch = Batch(sources, settings, layout, None)
        if output.replaces:  # Only now is it known which files are read.
            read = (path for source in batch.sources for path in (source.path, *source.read_from))
            claim(inputs=[settings.table, *read])
        with output.building() as path, creating(path, batch.layout) as writer:
            _write(batch, writer, [], jobs)
    return open_store(output.path)


def _write(batch: Batch, writer: StoreWriter, earlier: list[Entry], jobs: int | None) -> None:
    entries = earlier + batch.run(writer, earlier, jobs)
    check_entries(entries, batch.settings)
    writer.commit(entries)


def preview(
    sources: Any,
    *,
    config: str | Path | None = None,
    append_to: PathLike | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Check the recordings and their events as `prepare` would, and write nothing.

    Parameters
    ----------
    sources : path | mne.io.Raw | mne.Epochs | tuple | list | dict
        The recordings, as for `prepare`.
    config : str | path, optional
        A data set's config or a TOML file, as for `prepare`.
    append_to : path, optional
        A store that the recordings are to be added to. Its settings and its trials then count too.
    **settings
        The settings of `prepare`.

    Returns
    -------
    dict
        What `Store.describe` would return. Nothing is filtered, so trials that only `reject` would
        drop are counted as kept.

    Examples
    --------
    >>> megjax.preview(all_epochs, events=["left", "right"])["trials_per_class"]
    {'01': [15, 15], '02': [15, 15], '03': [15, 15]}
    """
    existing = None if append_to is None else open_store(append_to).whole
    layout, entries = (existing.layout, existing.entries) if existing else (None, [])
    with strict_reading():
        batch = Batch(sources, _resolve(config, settings, layout), layout, existing)
        pending = batch.pending(entries)
        with progress_bar("Checking events", len(pending)) as advance:
            for source in pending:
                entries.append(batch.expect(source))
                advance()
    check_entries(entries, batch.settings)
    return summarize(batch.layout, entries)


def _resolve(
    config: str | Path | None, given: dict[str, Any], layout: Layout | None
) -> PrepareSettings:
    tables = {"prepare": {}} if config is None else read_config(config)
    if set(tables) != {"prepare"}:
        raise MegjaxError(f"{config} must hold the one table [prepare], but has {list(tables)}.")
    stored = layout.preprocessing if layout else {}
    free = (*RECORDING_CHOICE, "table")
    inherited = {key: value for key, value in stored.items() if key == "pattern" or key not in free}
    values = inherited | tables["prepare"] | given
    settings = (
        PrepareSettings.following(layout, values) if layout else PrepareSettings.parse(values)
    )
    changes = [c for c in differences(stored, settings.given()) if c.key not in free]
    if layout and changes:
        raise MegjaxError(f"Cannot add to a store with other settings: {clauses(changes)}.")
    return settings
