"""The manual and the docstrings are complete, and their examples run and print what they show."""

import ast
import doctest
import inspect
import re
import runpy
import sys
from contextlib import suppress

import numpy as np
import pytest

import manual
import megjax
from helpers import ROOT, make_epochs
from megjax.models.registry import resolve_fields

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A reader can paste these into an empty notebook.
SELF_CONTAINED = ("tutorial.md", "recipes.md")
DECIMAL = re.compile(r"(-?\d+\.\d+)")


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Each block of code, with the output that is shown under it, or None.

    A block that is marked `py` needs other hardware or files, and is not run.
    """
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return [match.groups() for match in re.finditer(pattern, text_of(page), re.DOTALL | re.M)]


def agrees(shown, printed):
    """Words and whole numbers must match, and a decimal may be off by 3 in its last digit."""
    shown, printed = (DECIMAL.split(text) for text in (shown, printed))
    if [part.split() for part in shown[::2]] != [part.split() for part in printed[::2]]:
        return False
    return all(
        abs(float(a) - float(b)) < 3.5 * 10 ** -max(len(n.partition(".")[2]) for n in (a, b))
        for a, b in zip(shown[1::2], printed[1::2], strict=True)
    )


def test_outputs_may_differ_only_in_their_last_digits():
    shown = "lda 0.85 on 120 trials"
    assert agrees(shown, "lda  0.88 on 120 trials\n")
    for wrong in ("lda 0.89 on 120 trials", "lda 0.85 on 121 trials", "lda nan on 120 trials", ""):
        assert not agrees(shown, wrong)


@pytest.fixture
def empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("megjax.training.config._AUTO_STEPS", 30)
    return tmp_path


@pytest.fixture
def names(empty_folder, store, run):
    """What the examples take for granted."""
    subjects = [make_epochs(seed, n_trials=30, n_times=64) for seed in range(3)]
    modules = {"megjax": megjax, "np": np}
    return modules | {"store": store, "run": run, "all_epochs": subjects, "epochs": make_epochs(7)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_a_pages_examples_run(request, capsys, empty_folder, page):
    names = {} if page.name in SELF_CONTAINED else request.getfixturevalue("names")
    for code, shown in examples(page):
        capsys.readouterr()
        exec(code, names)
        printed = capsys.readouterr().out
        assert shown is None or agrees(shown, printed), f"{code}\nprints\n{printed}"
    if page.name == "README.md":
        assert "Over sensors" in text_of(empty_folder / "study" / "report.html")


def test_every_recipe_shows_its_output():
    assert all(shown for _, shown in examples(ROOT / "docs" / "recipes.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", text_of(PAGES[0]), re.MULTILINE))
    assert listed == {page.name for page in PAGES[1:]} - {"index.md"}


def test_the_generated_pages_are_up_to_date():
    stale = [page.name for page, text in manual.pages().items() if text_of(page) != text]
    assert stale == [], "Run `python scripts/manual.py`."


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


def test_the_manual_names_every_public_name():
    text = "".join(text_of(ROOT / "docs" / name) for name in ("api.md", "model-settings.md"))
    assert [name for name in PUBLIC if not re.search(rf"[`.]{name}`", text)] == []


@pytest.mark.parametrize("name", manual.TABLES)
def test_every_config_key_is_explained_with_its_true_default(name):
    table = manual.TABLES[name][0]
    explained = manual.entries(table)
    assert set(explained) == set(table.model_fields)
    stated = {}
    for key, entry in explained.items():
        assert entry.default, key
        with suppress(ValueError, SyntaxError):  # Some defaults are given in words.
            stated[key] = ast.literal_eval(entry.default)
    assert len(stated) > len(explained) / 2
    assert table.parse(stated).model_dump() == table().model_dump()


@pytest.mark.parametrize("name", megjax.models.MODELS)
def test_every_key_of_a_model_is_in_its_section_or_the_shared_one(name):
    sections = text_of(ROOT / "docs" / "model-settings.md").split("\n## ")
    text = sections[1] + next(one for one in sections if one.startswith(f"`{name}`"))
    assert [key for key in resolve_fields({"name": name}) if f"`model.{key}`" not in text] == []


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
