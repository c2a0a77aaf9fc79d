"""The manual's examples run, and the code keeps the order of its folders."""

import ast
import re
import runpy
import sys

import numpy as np
import pytest

import megjax
from helpers import ROOT, make_epochs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FOLDERS = [
    "store",
    "ingest",
    "inputs",
    "models",
    "stats",
    "plots",
    "devices",
    "interpret",
    "studies",
    "report",
    "cli",
]


def examples(page):
    """A block that is marked `py` needs other hardware or files, and is not run."""
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_a_pages_examples_run(monkeypatch, tmp_path, store, run, page):
    monkeypatch.chdir(tmp_path)
    subjects = [make_epochs(seed, n_trials=30, n_times=64) for seed in range(3)]
    names = {
        "megjax": megjax,
        "store": store,
        "run": run,
        "all_epochs": subjects,
        "epochs": make_epochs(7),
    }
    for code in examples(page):
        exec(code, names)
    if page.name == "README.md":
        assert "Over sensors" in (tmp_path / "study" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore:The model scores at chance")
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


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_from_those_before_it(folder):
    nodes = [
        node
        for path in (ROOT / "megjax" / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
    ]
    imported = {
        node.module.split(".")[1]
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("megjax.")
    }
    assert not imported & set(FOLDERS[FOLDERS.index(folder) + 1 :])
