"""Users' own modules, which must be trained and analysed rightly or refused."""

import flax.linen as nn
import jax
import numpy as np
import pytest

import megjax

SHORT = {"train": {"epochs": 2}}
X = np.random.default_rng(0).standard_normal((3, 40, 4, 16)).astype("float32")
Y = np.arange(40) % 2


@pytest.fixture
def store(tmp_path):
    return megjax.prepare(
        {name: (x, Y) for name, x in zip("abc", X, strict=True)}, tmp_path / "s", sfreq=100
    )


class MeanPower(megjax.models.Decoder):
    @nn.compact
    def decode(self, x, train=False):
        return nn.Dense(self.n_classes)((x**2).mean(axis=2))


class OwnTable(nn.Module):
    n_subjects: int = 3

    @nn.compact
    def __call__(self, x, subject):
        return nn.Dense(2)(x.mean(axis=2)) + nn.Embed(self.n_subjects, 2)(subject)


def test_own_decoder_with_embeddings_is_fine_tuned(store, tmp_path):
    model = MeanPower(n_classes=2, n_subjects=3, embedding=4)
    run = megjax.train(store, SHORT, tmp_path / "run", model=model)
    tuned = megjax.finetune(run, store, tmp_path / "tuned", subject="b")
    assert np.isfinite(tuned.predict_proba(X[1], subject="b")).all()
    reopened = megjax.load_run(tuned.path, model)
    np.testing.assert_array_equal(reopened.predict_proba(X[1]), tuned.predict_proba(X[1]))


class Clamped(megjax.models.Decoder):
    """A Decoder that indexes a table of its own, which starts at zero."""

    @nn.compact
    def __call__(self, x, subject=None, train=False):
        table = self.param("table", nn.initializers.zeros, (3, 2))
        return nn.Dense(2)(x.mean(axis=2)) + table[subject]


@pytest.mark.parametrize("model", [OwnTable(), Clamped(2, 3)], ids=["module", "decoder"])
def test_unseen_subject_is_not_taken_for_the_last_one(store, tmp_path, model):
    config = SHORT | {"scale": {"per_subject": False}}
    run = megjax.train(store, config, tmp_path / "run", model=model)
    with pytest.raises(megjax.MegjaxError, match="another subject's weights"):
        run.predict_proba(X[0], subject="new", unseen="mean")
    with pytest.raises(megjax.MegjaxError, match="'c' is held out whole"):
        megjax.train(store, config, tmp_path / "other", {"split.test.subject": "c"}, model=model)
    program = jax.export.deserialize(bytearray(megjax.export(run, tmp_path / "out").read_bytes()))
    assert np.isnan(program.call(X[0, :2], np.int32([2, -1]))).any(axis=1).tolist() == [False, True]


@pytest.mark.slow
def test_a_study_takes_an_own_module_beside_built_in_ones(store, tmp_path):
    model = MeanPower(n_classes=2, n_subjects=3, embedding=4)
    overrides = {"train.epochs": 2, "study.protocol": "loso"}
    with pytest.warns(megjax.MegjaxWarning, match="Held-out subjects"):
        study = megjax.study(
            store, ["linear"], tmp_path / "study", overrides, model={"mine": model}
        )
    assert study.summary["model"].tolist() == ["linear", "mine"]
    assert study.load_run(study.runs["path"].iloc[-1]).variables["params"]["embedding"].shape == (
        2,
        4,
    )
    opened = megjax.load_study(study.path, {"mine": model})
    with pytest.warns(megjax.MegjaxWarning, match="at chance"):
        result = opened.importance("sensors", model="mine", n_permutations=1)
    assert result.settings["n_trials"] == 120


@pytest.mark.parametrize(
    "model",
    [
        MeanPower(2, 2, 4),
        MeanPower(2, 1, subject_layer=2),
        OwnTable(2),
        megjax.models.Linear(2, 2, 4),
    ],
)
def test_too_few_subjects_in_the_model_is_named(store, tmp_path, model):
    with pytest.raises(megjax.MegjaxError, match="n_subjects"):
        megjax.train(store, SHORT, tmp_path / "run", model=model)


def test_fine_tuning_starts_from_the_runs_batch_statistics(tmp_path):
    """One step on a few trials moves the running statistics a little, and does not replace them."""

    class Normed(nn.Module):
        @nn.compact
        def __call__(self, x, train=False):
            x = nn.BatchNorm(use_running_average=not train, momentum=0.9)(x.mean(axis=2))
            return nn.Dense(2)(x)

    sources = {"a": (X[0], Y), "b": (X[1] + 4, Y)}
    store = megjax.prepare(sources, tmp_path / "s", sfreq=100)
    config = {"scale": {"per_subject": False}, "split": {"validation": 0}, "train": {"epochs": 20}}
    run = megjax.train(store, config, tmp_path / "run", model=Normed())
    overrides = {"train.epochs": 1, "split.validation": 0}
    tuned = megjax.finetune(run, store, tmp_path / "tuned", subject="b", overrides=overrides)
    before, after = (r.variables["batch_stats"]["BatchNorm_0"]["mean"] for r in (run, tuned))
    assert np.abs(after - before).max() < 0.3
