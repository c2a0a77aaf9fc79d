"""Each paper's study, scaled down, on simulated data."""

import mne
import numpy as np
import pandas as pd
import pytest

import megjax
from megjax.settings import builtin_configs, read_config
from megjax.studies.config import load_study_config
from megjax.studies.folds import make_folds
from megjax.studies.planning import plan_runs

pytestmark = pytest.mark.filterwarnings("ignore::megjax.MegjaxWarning")

TINY_WAVENET = {"model.width": 4, "model.dense": [4], "model.layers": 2, "scale.n_times": 16}
TEMPORAL = {"scale.decimate": 1, "scale.n_times": 8}
LONG = {"scale.n_times": 16}
# Each study's overrides, the models that are trained here, and a figure that it must draw. The
# others are slow to compile, so they are only planned. The registry's suite trains every model.
PAPERS = {
    "wavenet-variants": (TINY_WAVENET, ["subject", "group-emb", "group-emb-finetuned"], "accuracy"),
    "wavenet-new-subject": (
        TINY_WAVENET | {"study.fractions": [1.0]},
        ["group-emb", "group-emb-finetuned"],
        "new-subject",
    ),
    "temporal-models": (TEMPORAL | {"study.seeds": 2}, ["lfcnn", "varcnn"], "accuracy-2"),
    "temporal-subsets": (
        TEMPORAL | {"study.seeds": 1, "split.development": 0},
        ["lfcnn"],
        "accuracy-3",
    ),
    "temporal-encoders": (
        TEMPORAL | {"study.seeds": 1},
        ["autoencoder", "lfcnn-frozen", "lfcnn-uninitialised"],
        "accuracy-1",
    ),
    "asrcnet": ({"study.folds": 2, "split.only.subject": "01"}, ["cnn2d", "lstm"], "band-powers"),
    "cnn-vs-rnn-within": (LONG, ["cnn", "feature-mlp"], "training"),
    "cnn-vs-rnn-across": (LONG, ["cnn"], "domain-shift"),
}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("papers")
    whole = megjax.simulate(folder / "whole", n_subjects=6, n_classes=2, n_trials=12, n_times=264)
    subjects = {}
    for i, (subject, own) in enumerate(whole.trials.groupby("subject")):
        metadata = pd.DataFrame(
            {"modality": "AV"[i % 2], "split": ["train"] * 8 + ["test1", "test2"] * 2}
        )
        events = np.column_stack([own.index, 0 * own.index, own["label"]])
        subjects[subject] = mne.EpochsArray(
            whole.read(own.index), whole.info, events, whole.times[0], metadata=metadata
        )
    return megjax.prepare(subjects, folder / "store", picks=whole.planted["channels"][:12])


def test_every_paper_is_covered():
    studies = [name for name in builtin_configs() if "study" in read_config(name)]
    assert sorted(studies) == sorted(f"papers/{name}" for name in PAPERS)


@pytest.mark.parametrize("paper", PAPERS)
@pytest.mark.slow
def test_a_papers_study_runs_scaled_down(tmp_path, simulated, paper):
    overrides, models, figure = PAPERS[paper]
    tables = read_config(f"papers/{paper}")
    whole = load_study_config(tables, overrides)
    folds = make_folds(simulated.trials, whole.study, whole.split, None)[:1]
    assert {run.entry["model"] for run in plan_runs(tmp_path, simulated, whole, folds)} == set(
        tables["study"]["models"]
    )

    tables["study"]["models"] = {name: tables["study"]["models"][name] for name in models}
    study = megjax.study(simulated, tables, tmp_path / "study", overrides | {"train.epochs": 1})
    assert set(study.summary["model"]) == set(models) - {"autoencoder"}
    assert (study.path / "figures" / f"{figure}.png").is_file()
    assert models[-1] in (study.path / "summary.md").read_text()
