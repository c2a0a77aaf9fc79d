"""The commands for time-resolved decoding, and their sections in a report."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import megjax
from helpers import make_epochs
from megjax import MegjaxError, cli
from megjax.studies import ModelCorrelation, SlidingScores, pairwise_decoder, sliding_decoder


def command(*words):
    arguments = ["--no-cache", *map(str, words), "--json"]
    return json.loads(CliRunner().invoke(cli.app, arguments, catch_exceptions=False).stdout)


def test_sliding_writes_what_the_function_gives(tmp_path, store):
    out = tmp_path / "out"
    options = ["--model", "lda", "--score", "auc", "--only", "subject=01,03", "--patterns"]
    printed = command("sliding", store.path, "--out", out, *options)
    rows = store.trials["subject"] != "02"
    expected = sliding_decoder(store, model="lda", score="auc", trials=rows, patterns=True)
    np.testing.assert_array_equal(SlidingScores.load(out / "result.npz").scores, expected.scores)
    np.testing.assert_allclose(pd.read_csv(out / "summary.csv"), expected.summary())
    np.testing.assert_allclose(pd.read_csv(out / "scores.csv")["auc"], expected.scores.ravel())
    assert printed["peak"] == expected.peak_latency()._asdict()
    evoked = mne.read_evokeds(out / "patterns-ave.fif", "Pattern of right")
    assert evoked.get_peak(mode="pos")[0] == "Oz"
    np.testing.assert_allclose(evoked.times, store.times, atol=1e-6)
    with pytest.raises(MegjaxError, match="already exists"):
        command("sliding", store.path, "--out", out)
    with pytest.raises(MegjaxError, match="takes a run or a study"):
        command("sliding", store.path, "--out", tmp_path / "other", "--report-in", out)


@pytest.mark.slow
def test_pairs_and_their_similarity_to_a_model_reach_the_report(tmp_path):
    event_id = {"01": 1, "NA": 2, "b": 3, "c": 4}
    subjects = {str(seed): make_epochs(seed, event_id) for seed in range(2)}
    store = megjax.prepare(subjects, tmp_path / "store")
    run = megjax.train(store, "linear", tmp_path / "run", {"train.epochs": 1})
    model = pd.DataFrame(np.abs(np.arange(4)[:, None] - np.arange(4)), event_id, list(event_id))
    model.iloc[::-1].to_csv(tmp_path / "a&b.csv")
    keep = ["--report-in", run.path]
    command("pairwise", store.path, "--out", tmp_path / "pairs", "--score", "mahalanobis", *keep)
    inputs = [tmp_path / "pairs" / "result.npz", tmp_path / "a&b.csv"]
    command("similarity", *inputs, "--out", tmp_path / "model", *keep)
    command("sliding", store.path, "--out", tmp_path / "time", "--model", "lda", *keep)
    expected = pairwise_decoder(store, score="mahalanobis").correlate(model)
    found = ModelCorrelation.load(tmp_path / "model" / "result.npz")
    np.testing.assert_array_equal(found.scores, expected.scores)
    page = megjax.write_report(run).read_text(encoding="utf-8")
    for text in ("Pairwise decoding", "crossnobis", "those of a&amp;b", "Ledoit-Wolf"):
        assert text in page
