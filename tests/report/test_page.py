import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import made_up_results as made_up
import pandas as pd
import pytest

import megjax
from helpers import QUICK, make_epochs
from megjax.report.maps import without_repeats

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


def words_of(page):
    text = page.read_text(encoding="utf-8").partition('id="content"')[2]
    return " ".join(unescape(re.sub("<[^>]*>", " ", text)).split())


def test_it_opens_with_the_answer_and_ends_with_the_references_that_it_cites(page):
    run, text = megjax.load_run(page.parent), words_of(page)
    scores = run.metrics["test"]
    low, high = scores["accuracy_interval"]
    answer = (
        f"is {scores['accuracy']:.3f} (95% interval {low:.3f} to {high:.3f}) on 24 trials (test), "
        "where chance is 0.500"
    )
    parts = [answer, "Warnings", "Over time", "Overall", "Evoked fields", "Permutation importance"]
    places = [text.index(part) for part in (*parts, "References")]
    assert places == sorted(places)
    assert places[0] < 100
    methods, _, listed = text.partition("Methods")[2].partition("References")
    cited = set(re.findall(r"[(;] ?([\w ]+?)(?: et al\.| and \w+)?, (\d{4})", methods))
    assert {("Csaky", "2023"), ("Kingma", "2015"), ("Wilson", "1927")} <= cited
    assert len(re.findall(r"\(\d{4}\)\. ", listed)) == len(cited)
    assert all(re.search(rf"{name}, [^()]*\({year}\)", listed) for name, year in cited)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_run_without_a_folder_reports_into_the_current_one(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    run = megjax.train([make_epochs(1)], "lda")
    path = megjax.write_report(run)
    assert path == tmp_path / "report.html"
    assert "megjax-" not in words_of(path)
    with pytest.raises(megjax.MegjaxError, match="overwrite=True"):
        megjax.write_report(run, path)
    megjax.importance(run, "sensors", n_permutations=2)
    assert megjax.write_report(run, overwrite=True) == path
    assert "Importance is highest at Oz" in words_of(path)


def test_wrong_objects_and_outputs_are_refused(page, tmp_path):
    run, own = megjax.load_run(page.parent), tmp_path / "mine.html"
    own.write_text("<title>My page</title>")
    for source, options, message in [
        (make_epochs(), {}, "a run, a study or its folder.*EpochsArray"),
        ([run], {}, "a list of Run"),
        (made_up.sliding(1), {}, "shown in the report of the run"),
        (run.find_store().path, {}, "not a megjax run"),
        (run, {"out": 3}, "the path to write the report to"),
        (run, {"out": tmp_path / "a.pdf"}, "must end in .html"),
        (run, {"out": own, "overwrite": True}, "not a megjax report"),
    ]:
        with pytest.raises(megjax.MegjaxError, match=message):
            megjax.write_report(source, **options)
    assert own.read_text() == "<title>My page</title>"


def test_a_curve_that_a_generalisation_shows_is_not_shown_again():
    matrix, other = made_up.sliding(4, generalize=True), made_up.sliding(4)
    diagonal = replace(matrix, scores=matrix.diagonal)
    assert without_repeats([diagonal, other, matrix, replace(other)]) == [other, matrix]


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
