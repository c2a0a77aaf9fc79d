"""The manual and the docstrings are complete, and their examples run."""

import doctest
import inspect
import re
import runpy
import sys

import numpy as np
import pytest

import megjax
from helpers import ROOT, make_epochs
from megjax.inputs.augmentation import AugmentSettings
from megjax.inputs.scaling import ScaleSettings
from megjax.inputs.splits import SplitSettings
from megjax.studies.config import StudySettings, VariantSettings
from megjax.training.config import TrainSettings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """A block that is marked `py` needs other hardware or files, and is not run."""
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def names(monkeypatch, tmp_path, store, run):
    """What the examples take for granted, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("megjax.training.config._AUTO_STEPS", 30)
    subjects = [make_epochs(seed, n_trials=30, n_times=64) for seed in range(3)]
    modules = {"megjax": megjax, "np": np}
    return modules | {"store": store, "run": run, "all_epochs": subjects, "epochs": make_epochs(7)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_a_pages_examples_run(tmp_path, names, page):
    for code in examples(page):
        exec(code, names)
    if page.name == "README.md":
        assert "Over sensors" in (tmp_path / "study" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore:The model scores at chance")
@pytest.mark.slow
def test_the_authors_weights_give_maps(monkeypatch, tmp_path, shared):
    saved = np.load(shared / "reference" / "wavenet-group.npz")
    np.savez(
        tmp_path / "w.npz",
        **{k.removeprefix("state/"): saved[k] for k in saved if k.startswith("state/")},
    )
    np.savez(
        tmp_path / "t.npz",
        X=saved["input"],
        y=saved["output"].argmax(axis=1),
        subject=[0, 0, 1, 1, 1],
    )
    monkeypatch.setattr(
        sys,
        "argv",
        ["", *(str(tmp_path / name) for name in ("w.npz", "t.npz", "maps")), "--permutations=1"],
    )
    runpy.run_path(str(ROOT / "scripts" / "importance_from_torch.py"), run_name="__main__")
    assert megjax.interpret.Importance.load(tmp_path / "maps" / "time.npz").values.shape == (232,)


def public_objects():
    """The functions and classes that docs/api.md lists."""
    modules = megjax, megjax.models, megjax.interpret, megjax.stats, megjax.studies
    found = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {name: one for name, one in found.items() if callable(one)}


PUBLIC = public_objects()
WITH_EXAMPLES = {name: one for name, one in PUBLIC.items() if ">>>" in (one.__doc__ or "")}
METHODS = {
    method.__qualname__: method
    for method in (
        megjax.Run.predict,
        megjax.Run.save,
        megjax.Classifier.importance,
        megjax.Classifier.to_run,
    )
}
MAIN = ["prepare", "train", "load_run", "evaluate", "finetune", "importance", "study", "export"]


def entries(docstring):
    """The names that a numpydoc docstring explains, with the text under each."""
    found = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?\n((?: {4}.*\n?)+)", docstring, re.MULTILINE)
    return {name: text for names, text in found for name in names.split(", ")}


@pytest.mark.parametrize("name", [name for name, one in PUBLIC.items() if inspect.isfunction(one)])
def test_a_function_explains_its_arguments_and_its_result(name):
    signature, text = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name])
    assert set(signature.parameters) - set(entries(text)) == set()
    assert ("Returns\n---" in text) == (signature.return_annotation is not None)
    assert ">>>" in text or name not in MAIN


@pytest.mark.parametrize(
    "table",
    [SplitSettings, ScaleSettings, AugmentSettings, TrainSettings, StudySettings, VariantSettings],
)
def test_every_config_key_is_explained_in_the_code_and_named_in_the_manual(table):
    assert set(table.model_fields) - set(entries(inspect.getdoc(table))) == set()
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [key for key in table.model_fields if f"`{key}" not in manual] == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "documented",
    [
        pytest.param(one, id=name, marks=() if name in MAIN else pytest.mark.slow)
        for name, one in (WITH_EXAMPLES | METHODS).items()
    ],
)
def test_a_docstrings_examples_run(names, documented):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(documented, globs=names):
        runner.run(test)
    assert (runner.failures, runner.tries > 0) == (0, True)
