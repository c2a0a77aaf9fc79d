"""The code keeps the order of its folders, and no files import each other."""

import ast
import graphlib

import pytest

from helpers import ROOT, finish, start

ORDER = [
    *("store", "ingest", "inputs", "models", "stats", "plots", "devices", "training", "runs"),
    *("interpret", "studies", "estimators", "report", "cli", "__main__"),
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "megjax").rglob("*.py")
}


def imports_of(source):
    """The package's modules that this code imports, also inside functions or for type checking."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in FILES else node.module for name in names}
    return found & set(FILES) - {"megjax"}


IMPORTS = {name: imports_of(path.read_text("utf-8")) - {name} for name, path in FILES.items()}


def rank(module):
    """The small files at the top of the package come before every folder."""
    folder = f"{module}.".split(".")[1]
    assert folder in ORDER or not (ROOT / "megjax" / folder / "__init__.py").exists() or not folder
    return ORDER.index(folder) if folder in ORDER else -1


def test_hidden_imports_are_seen():
    code = "def plot():\n    from megjax.store import reader, Unknown\nimport megjax.files"
    assert imports_of(code) == {"megjax.store.reader", "megjax.store", "megjax.files"}


def test_a_folder_imports_only_from_those_before_it():
    pairs = [(name, other) for name, others in IMPORTS.items() for other in others]
    assert [(name, other) for name, other in pairs if rank(other) > rank(name)] == []


def test_there_is_no_circle_of_imports():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)


def test_training_touches_no_file():
    users = [name for name, others in IMPORTS.items() if "megjax.files" in others]
    assert [name for name in users if name.startswith(("megjax.training", "megjax.models"))] == []


@pytest.mark.parametrize("command", ["info", "compare", "configs"])
def test_commands_that_only_read_import_neither_jax_nor_flax(command):
    runs = [
        ROOT / "tests/fixtures/format-2/study/runs" / name / "fold1/seed0"
        for name in ("auto", "lda")
    ]
    words = {"info": runs[:1], "compare": runs, "configs": []}[command]
    script = (
        "import atexit, sys; atexit.register(lambda: print({'jax', 'flax'} & set(sys.modules))); "
        "import megjax.__main__"
    )
    assert finish(start("-c", script, command, *words)).splitlines()[-1] == "set()"


@pytest.mark.slow
def test_training_on_a_store_imports_no_reader_and_no_plotting(tmp_path):
    heavy = {"megjax.ingest.prepare", "mne.epochs", "mne_bids", "scipy.stats", "scipy.signal"}
    heavy |= {"sklearn", "matplotlib"}
    script = (
        f"import atexit, sys; atexit.register(lambda: print({heavy} & set(sys.modules))); "
        "import megjax.__main__"
    )
    store = ROOT / "tests/fixtures/format-1/store.zarr"
    words = "train", store, "--config", "linear", "--set", "train.epochs=1", "--out", tmp_path / "r"
    assert finish(start("-c", script, *words)).splitlines()[-1] == "set()"
