"""Users' own modules, which must be analysed rightly or refused."""

from dataclasses import replace

import flax.linen as nn
import jax.numpy as jnp
import pytest

from megjax import MegjaxError, MegjaxWarning, importance, interpret
from megjax.models import LFCNN, Factors, Level, WaveNet
from plain_maps import assert_equals_plain_loop, random_variables, setting

pytestmark = pytest.mark.filterwarnings("ignore:The model scores at chance")

X = setting("linear", 16)[2]


class ReversedSensors(LFCNN):
    def embed(self, x, subject=None):
        return super().embed(x[:, ::-1], subject)


class RarelyClipped(LFCNN):
    """No comparison on a few trials is sure to notice this."""

    def temporal(self, x, train=False):
        return super().temporal(jnp.clip(x, -50, 50), train)


class ReversedTime(WaveNet):
    def __call__(self, x, subject=None, train=False):
        return super().__call__(x[:, :, ::-1], subject, train)


class ReversedTimeCNN(LFCNN):
    def __call__(self, x, subject=None, train=False):
        return super().__call__(x[:, :, ::-1], subject, train)


class EmbeddingFirst(LFCNN):
    def embed(self, x, subject=None):
        return jnp.roll(super().embed(x, subject), self.embedding, axis=1)


class Renamed(LFCNN):
    components: int = 4


class Peaks(nn.Module):
    """Its factors are right, or else forget the activation, or have one that mixes times."""

    fault: str = ""

    @nn.compact
    def __call__(self, x, subject):
        return self.activation(nn.Dense(3, name="mix")(x.swapaxes(1, 2))).max(axis=1)

    @nn.nowrap
    def activation(self, x):
        return jnp.tanh(x - (self.fault == "not local") * x.mean(axis=1, keepdims=True))

    def factorize(self, variables):
        mix = variables["params"]["mix"]
        level = Level(mix["kernel"][None], mix["bias"])
        if self.fault != "forgotten":
            level = level._replace(activation=self.activation)
        return Factors([level], lambda x: x.max(axis=1))


def compare(model, over):
    variables = random_variables(model, X.shape[1:])
    spans = None if over == "sensors" else [(0, 4), (3, 9), (9, 16)]
    return assert_equals_plain_loop(model, variables, X, over, spans)


@pytest.mark.parametrize(
    ("model", "over", "message"),
    [
        (ReversedSensors(3), "sensors", "overrides embed"),
        (RarelyClipped(3), "sensors", "overrides temporal"),
        (ReversedTime(3, layers=2, dense=()), "time", "overrides __call__"),
        (Peaks("forgotten"), "sensors", "does not give the model's own outputs"),
        (Peaks("not local"), "time", "does not give the model's own outputs"),
    ],
)
def test_a_shortcut_that_may_be_wrong_gives_way_to_the_plain_path(model, over, message):
    with pytest.warns(MegjaxWarning, match=message):
        result = compare(model, over)
    assert any(message in text for text in result.warnings)


@pytest.mark.filterwarnings("error:.*recomputed in full")
@pytest.mark.parametrize("model", [Peaks(), Renamed(3)], ids=["own factors", "new default"])
def test_right_factors_are_used_without_a_warning(model):
    compare(model, "time")


def with_model(run, model):
    return replace(run, model=model, variables=random_variables(model, run.scaler.shape))


@pytest.mark.slow
def test_analyses_of_layers_refuse_a_model_that_bypasses_them(run):
    wavenet = with_model(run, ReversedTime(2, 3, 2, layers=2, dense=()))
    with pytest.raises(MegjaxError, match="its kernels would be wrong"):
        importance(wavenet, kernels=1, save=False)
    with pytest.raises(MegjaxError, match="its kernels would be wrong"):
        interpret.kernel_spectra(wavenet, 1, save=False)
    with pytest.raises(MegjaxError, match="its patterns would be wrong"):
        interpret.activation_patterns(with_model(run, ReversedTimeCNN(2)), save=False)


@pytest.mark.parametrize("model", [ReversedTimeCNN(2, 3, 2), EmbeddingFirst(2, 3, 2)])
def test_an_embedding_that_cannot_be_told_apart_is_not_shuffled(run, model):
    with pytest.raises(MegjaxError, match="embedding cannot be shuffled"):
        importance(with_model(run, model), "embedding", save=False)


def test_patterns_follow_a_subclass_that_overrides_embed(run):
    plain = with_model(run, LFCNN(2, components=2))
    params = plain.variables["params"]
    flipped = params | {
        "spatial": params["spatial"] | {"kernel": params["spatial"]["kernel"][::-1]}
    }
    same = replace(run, model=ReversedSensors(2, components=2), variables={"params": flipped})
    found, expected = (interpret.activation_patterns(r, save=False).patterns for r in (same, plain))
    assert found == pytest.approx(expected, abs=1e-11)


def test_a_subject_that_a_model_has_no_weights_for_is_pointed_out(run):
    shared = with_model(run, WaveNet(2, layers=1, dense=()))
    with pytest.warns(MegjaxWarning, match="subject is ignored"):
        interpret.kernel_spectra(shared, 1, subject="01", n_trials=1, save=False)
