"""The commands, as a user types them."""

import json
import re
import stat
import sys

import jax
import pandas as pd
import pytest
import typer.main

import megjax
from helpers import QUICK, assignments, finish, make_epochs, start
from megjax import MegjaxWarning, cli
from megjax.settings import builtin_configs

COMMANDS = list(typer.main.get_command(cli.app).commands)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, and returns its output, or its error if one is expected."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)

    def run(*words, code=0):
        monkeypatch.setattr(sys, "argv", ["megjax", "--no-cache", *map(str, words)])
        with pytest.raises(SystemExit) as exit:
            cli.main()
        out, err = capsys.readouterr()
        assert exit.value.code == code, err
        return json.loads(out) if "--json" in words else err if code else out

    return run


def test_help_imports_nothing_heavy():
    script = "import sys, megjax.cli; print({'jax', 'mne', 'pandas', 'numpy'} & set(sys.modules))"
    assert finish(start("-c", script)).strip() == "set()"


@pytest.mark.slow
def test_importing_changes_no_jax_setting():
    script = (
        "import jax, megjax; a = dict(jax.config.values); [getattr(megjax, n) for n in "
        "megjax.__all__]"
    )
    script += "; jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count())"
    script += "; print({k for k in a if a[k] != jax.config.values[k]})"
    assert finish(start("-c", script)).split() == ["3", "{'jax_num_cpu_devices'}"]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example(command, name):
    assert re.search(rf"Example:\s+megjax {name}", command(name, "--help"))


def test_from_files_to_predictions(command, tmp_path):
    for i in (1, 2, 3):
        make_epochs(i, {"=1+1": 1, "b": 2}).save(tmp_path / f"sub-0{i}-epo.fif")
    assert "dry run" in command("prepare", "sub-0[12]*", "--dry-run")
    assert not (tmp_path / "s").exists()
    assert "BIDS name (2)" in command(
        "prepare", "sub-0[12]*", "--out", "s", "--baseline", "none,0", "--reject", "eeg=1e-3"
    )
    assert command("info", "s", "--verify", "--json")["trials_per_class"] == {
        "01": [30, 30],
        "02": [30, 30],
    }
    trained = command("train", "s", "--out", "r", *assignments(QUICK), "--json")
    assert command("evaluate", "r", "--json") == trained["metrics"]
    assert "Largest class" in command("info", "r")

    assert "Unknown subject '03'" in command(
        "predict", "r", "sub-03-epo.fif", "--out", "p.csv", code=1
    )
    command("predict", "r", "sub-03-epo.fif", "--out", "p.csv", "--unseen", "mean")
    assert set(pd.read_csv(tmp_path / "p.csv")["predicted"]) == {"'=1+1", "b"}
    assert "already exists" in command("predict", "r", "sub-01-epo.fif", "--out", "p.csv", code=1)

    mapped = command(
        "importance",
        "r",
        "--over",
        "frequency",
        "--bands",
        "0,9",
        "--bands",
        "10,50",
        "--by",
        "class",
        "--json",
    )
    assert pd.read_csv(mapped["table"])["class"].tolist() == ["'=1+1"] * 2 + ["b"] * 2
    assert command("finetune", "r", "s", "--subject", "01", "--out", "f", "--json")["subjects"] == [
        "01"
    ]
    assert "different trials" in command("compare", "r", "f", code=1)
    assert "Embeddings of 2 subjects" in command("inspect", "r", "embeddings")
    command("export", "r", "--out", "weights.npz", "--to", "torch")
    assert (tmp_path / "weights.npz.json").is_file()


def test_configs_are_listed_and_can_be_copied(command, tmp_path, store):
    assert list(command("configs", "--json")) == list(builtin_configs())
    (tmp_path / "mine.toml").write_text(
        command("configs", "linear").replace("epochs = 300", "epochs = 2")
    )
    result = command(
        "study",
        store.path,
        "--config",
        "mine.toml",
        "--out",
        "study",
        "--set",
        "study.folds=2",
        "--json",
    )
    assert (result["runs"], result["comparisons"][0]["summary"][0]["n_trials"]) == (2, 180)


def test_a_mistake_has_no_traceback(tmp_path):
    message = finish(start("-m", "megjax", "info", tmp_path / "nothing"), 1)
    assert re.fullmatch(r"Error: .*nothing does not exist\. .*\n", message)


@pytest.mark.slow
def test_real_meg_goes_from_the_raw_file_to_a_topomap(command, shared, tmp_path):
    filters = ["--l-freq", 1, "--h-freq", 30, "--tmin", 0.05, "--tmax", 0.25, "--resample", 160]
    command(
        "prepare",
        shared / "data/audvis-meg",
        "--out",
        "s",
        "--events",
        "tone=1,2",
        "--events",
        "light=3,4",
        *filters,
    )
    assert (
        command("train", "s", "--out", "r", "--set", "train.epochs=40", "--json")["metrics"][
            "validation"
        ]["accuracy"]
        > 0.8
    )
    mapped = command("importance", "r", "--over", "sensors", "--json")
    assert len(mapped["rows"]) == 102
    assert (tmp_path / mapped["figure"]).stat().st_size > 50_000


@pytest.mark.slow
def test_real_wrist_movements_are_decoded(command, shared):
    command("prepare", shared / "data/wrist-meg", "--out", "s", "--h-freq", 8, "--resample", 64)
    runs = [
        command(
            "train",
            "s",
            "--out",
            seed,
            "--set",
            "split.test.session=test",
            "--set",
            f"train.seed={seed}",
            "--json",
        )
        for seed in range(3)
    ]
    assert sum(run["metrics"]["test"]["accuracy"] for run in runs) / 3 >= 0.55


def test_the_cache_is_private_or_unused(monkeypatch, tmp_path):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    for folder in ("open", "open/inside"):
        with pytest.warns(MegjaxWarning, match="others can change"):
            megjax.cache_compilations(tmp_path / folder)
    assert not settings
    megjax.cache_compilations(tmp_path / "own")
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "own")
    assert stat.S_IMODE((tmp_path / "own").stat().st_mode) == 0o700


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::megjax.MegjaxWarning")
def test_a_script_of_commands_runs_twice_on_a_view(command, tmp_path, store):
    make_epochs().save("sub-01-epo.fif")
    view = "--subjects", "01,02", "--picks", "Oz", "--picks", "Cz", "--tmin", 0
    script = [
        ("prepare", "sub-01-epo.fif", "--out", "s"),
        ("train", store.path, *view, "--config", "lda", "--out", "r"),
        ("predict", "r", store.path, "--subjects", "02", "--classes", "left", "--out", "p.csv"),
        ("importance", "r", "--over", "sensors", "--permutations", 2, "--out", "maps"),
    ]
    for words in script:
        command(*words)
        assert "--overwrite" in command(*words, code=1)
        command(*words, "--overwrite")
    result = command(*script[-1], "--overwrite", "--correction", "cluster", "--json")
    assert "cluster" in (tmp_path / result["table"]).read_text()
    assert result["peak"] == {"channel": "Oz"}
    assert pd.read_csv(result["table"])["channel"].tolist() == ["Cz", "Oz"]
    assert len(pd.read_csv("p.csv")) == 30
    assert command("info", store.path, *view, "--json")["n_times"] == 24
    scores = command("evaluate", "r", "--query", "subject == '01'", "--json")
    assert list(scores["validation"]["per_subject"]) == ["01"]
    (tmp_path / "p.csv").write_text("subject,age\n01,30\n")
    assert "not a megjax table" in command(*script[2], "--overwrite", code=1)
    assert not list(tmp_path.glob(".*"))


def test_a_dry_run_counts_a_views_parameters_and_writes_nothing(command, tmp_path, store):
    words = "train", store.path, "--config", "linear", "--picks", "Oz,Cz"
    report = command(*words, "--dry-run", "--json")
    assert report["parameters"] == 2 * 32 * 2 + 2
    assert "Fits:    yes" in command(*words, "--dry-run", "--out", "r")
    assert "--out" in command(*words, code=1)
    assert not list(tmp_path.iterdir())
