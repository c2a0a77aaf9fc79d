"""`write_report`: the answer first, then the details, and last the Methods."""

import os
from pathlib import Path
from typing import Any

from megjax import files, outputs
from megjax.errors import MegjaxError, wrong_object
from megjax.files import PathLike
from megjax.interpret.runs import kept_results
from megjax.references import cited_in
from megjax.report import maps
from megjax.report.document import REPORT, Document
from megjax.report.of_runs import RunParts
from megjax.report.of_studies import StudyParts
from megjax.runs.folder import read_header
from megjax.runs.run import Run, load_run
from megjax.store import records
from megjax.store.reader import Store
from megjax.studies.overview import overview
from megjax.studies.results import Study, load_study
from megjax.summaries import as_html, store_text


def write_report(
    source: Run | Study | PathLike,
    out: PathLike | None = None,
    *,
    store: Store | PathLike | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the report of a run or a study, with every analysis that was kept with it.

    It opens with the score beside chance, the warnings and the main maps. It ends with Methods
    that you can paste into a paper, and their references.

    Parameters
    ----------
    source : Run | Study | path
        What to report on.
    out : path | None, default None
        A new .html file. By default it is report.html, or the next free report-N.html, in the
        source's folder, or in the current folder if the source has not been saved.
    store : Store | path | None, default None
        Where the store is, if it has moved. Without it the page has no figures of the data.
    overwrite : bool, default False
        Replace the report at `out`, or without `out` report.html, once the new one is complete.

    Returns
    -------
    Path
        The HTML page, which needs no other file.

    Examples
    --------
    >>> megjax.write_report(run, "report.html").name
    'report.html'
    """
    source = _opened(source)
    parts = StudyParts(source) if isinstance(source, Study) else RunParts(_folder_of(source))
    path = _claim(out, parts.path, overwrite)
    record = read_header(parts.first_run)["store"]
    if store is None:
        found = records.find_store(record, parts.first_run)
    else:
        found = records.own_store(record, parts.first_run, store)
    results = maps.without_repeats(kept_results(parts.path))
    main = maps.main_maps(results)
    warned = parts.warnings() + [text for one in results for text in maps.warnings_of(one)]
    warned += ["The store has moved or changed, so the data is not shown."] * (found is None)

    page = Document(parts.path.name)
    page.text("Answer", "Score", parts.answer(), "lead fw-normal")
    look = "alert alert-warning py-2 mb-2" * bool(warned)
    page.text("Answer", "Warnings", dict.fromkeys(warned or ["None."]), look)
    parts.add_overview(page)
    for result in main:
        maps.add_result(page, "Answer", result)
    if not results:
        how = "study.importance()" if isinstance(source, Study) else "megjax.importance(run)"
        page.text("Answer", "Maps", [f"None yet. Make one with {how}, and write the report again."])
    parts.add_scores(page)
    for result in results:
        if result not in main:
            maps.add_result(page, "Further analyses", result)
    parts.add_training(page)
    if found is not None:
        _add_data(page, found)
    _add_methods(page, parts.methods(), results)
    page.save(path)
    return path


def _opened(source: Any) -> Study | Run | Path:
    """A run's folder is not loaded, so that one with the user's own module needs no code."""
    if isinstance(source, str | os.PathLike):
        folder = files.absolute(source)
        return load_study(folder) if (folder / "study.json").exists() else folder
    if isinstance(source, Study):
        return source
    if isinstance(source, Run) or hasattr(source, "fit"):
        return load_run(source)
    advice = "A map is shown in the report of the run or the study that it was made of."
    raise wrong_object("a run, a study or its folder", source, advice * hasattr(source, "plot"))


def _folder_of(run: Run | Path) -> Path:
    return run if isinstance(run, Path) else run.current_path()


def _claim(out: PathLike | None, folder: Path, overwrite: bool) -> Path:
    if out is None:
        out = (Path.cwd() if outputs.temporary_folder(folder) else folder) / "report.html"
        out = out if overwrite else files.next_free(out)
    path = files.absolute(out, "the path to write the report to")
    # MNE chooses its format by the ending, and would pickle for another.
    if path.suffix != ".html":
        raise MegjaxError(f"The report's name must end in .html, not {path.name!r}.")
    return outputs.claim(out, REPORT, overwrite=overwrite).path


def _add_data(page: Document, store: Store) -> None:
    data = overview(store)
    note = f"Means of up to 300 trials, for {len(data.classes)} of {len(store.classes)} classes."
    page.figure("Data", "Evoked fields", data.plot_evoked, note)
    if data.bands:
        page.figure("Data", "Band powers", data.plot_band_powers, note)
    page.html("Data", "The store", as_html(store_text(_described(store))))


def _described(store: Store) -> dict[str, Any]:
    place = "in memory" if outputs.temporary_folder(store.path) else outputs.final_place(store.path)
    return store.describe() | {"path": str(place)}


def _add_methods(page: Document, own: list[str], results: list[Any]) -> None:
    *analysis, software = own
    paragraphs = list(dict.fromkeys([*analysis, *(one.methods() for one in results), software]))
    page.text("Methods", "Methods", paragraphs)
    page.text("References", "References", cited_in(*paragraphs), "small mb-2")
