import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import megjax
from helpers import QUICK, make_epochs

MARKUP = "<script>document.title='run'+'ning'</script>"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    names = {MARKUP: 1, "=1+1 $x^$": 2}
    store = megjax.prepare(
        {"<img src=x>": make_epochs(1, names), "@b": make_epochs(2, names)}, folder / "store"
    )
    run = megjax.train(store, "wavenet", folder / "<b>run", QUICK | {"split.test": 0.2})
    megjax.importance(run, n_permutations=2)
    return megjax.write_report(run)


def test_the_page_is_whole_and_self_contained(page):
    text = page.read_text(encoding="utf-8")
    for title in (
        "Warnings",
        "Evoked fields",
        "Band powers",
        "Learning curves",
        "By subject",
        "Over time",
        "Methods",
    ):
        assert title in text
    assert f"megjax {megjax.__version__}" in text
    assert not re.search(r"<(script|link|img)[^>]* (src|href)=\"(?!data:)", text)
    assert megjax.write_report(page.parent).name == "report-2.html"


def test_users_text_stays_text(page):
    run = megjax.load_run(page.parent)
    for text in (
        page.read_text(encoding="utf-8"),
        run._repr_html_(),
        run.find_store()._repr_html_(),
    ):
        assert "&lt;img src=x&gt;" in text
        assert not re.search("<script>document.title|<img src=x>|<b>run", text)
    table = pd.read_csv(page.with_name("predictions.csv"))
    assert set(table["subject"]) == {"<img src=x>", "'@b"}
    assert set(table["label"]) == {MARKUP, "'=1+1 $x^$"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_it_and_runs_no_label(page, tmp_path):
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "dump-dom",
    ]
    flags += [f"user-data-dir={tmp_path}", "host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags), page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert re.search(r"<title>\s*megjax: &lt;b&gt;run\s*</title>", dom)
    assert dom.count('<img class="figure-img') == 6
