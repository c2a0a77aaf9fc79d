"""Attribution beside captum's on a PyTorch twin, and on planted effects."""

from dataclasses import replace

import numpy as np
import pytest

import megjax
from megjax import MegjaxError, MegjaxWarning
from megjax.interpret import Attribution, attribution


@pytest.fixture(scope="module")
def whitened(store, tmp_path_factory):
    config = {"train": {"epochs": 3}, "scale": {"whiten": True, "components": 5}}
    model = megjax.models.WaveNet(2, 3, 2, layers=2, dense=(6,))
    return megjax.train(store, config, tmp_path_factory.mktemp("whitened") / "run", model=model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model scores at chance")
@pytest.mark.parametrize("method", ["saliency", "gradient_x_input", "integrated_gradients"])
def test_maps_are_captums(monkeypatch, store, whitened, method):
    torch, captum = pytest.importorskip("torch"), pytest.importorskip("captum.attr")
    from bench.twins.wavenet import WaveNet

    run = whitened
    twin = WaveNet(5, 32, 2, 3, 2, layers=2, dense=(6,)).eval()
    state = megjax.models.to_torch(run.model, run.variables)
    twin.load_state_dict({name: torch.tensor(np.array(state[name])) for name in twin.state_dict()})
    examples = run.examples(store, run.split["validation"])
    scaler, rows = examples.scaler, examples.scaler_row
    x = torch.tensor(np.array(scaler.standardize(store.read(examples.rows), rows)))
    extra = torch.tensor(scaler.projection[rows]), torch.tensor(examples.subject)

    def forward(x, projection, subject):
        logits = twin(projection @ x, subject)
        return logits - logits.mean(dim=1, keepdim=True)

    kind, options = {
        "saliency": (captum.Saliency, {}),
        "gradient_x_input": (captum.InputXGradient, {}),
        "integrated_gradients": (captum.IntegratedGradients, {"n_steps": 32}),
    }[method]
    options |= {"target": examples.target.tolist(), "additional_forward_args": extra}
    maps = kind(forward).attribute(x.requires_grad_(), **options).detach().numpy()
    expected = [maps[examples.target == k].mean(axis=0) for k in range(2)]
    monkeypatch.setattr("megjax.store.reader._CHUNK_BYTES", 10 * x[0].numel() * 4)
    result = attribution(run, method, save=False)
    np.testing.assert_allclose(result.per_class, expected, atol=1e-4 * np.abs(expected).max())
    np.testing.assert_allclose(result.values, maps.mean(axis=0), atol=1e-4 * np.abs(expected).max())


def test_the_planted_effect_is_found_saved_and_drawn(tmp_path, run):
    result = attribution(run, steps=8, save=False)
    assert result.peak["channel"] == "Oz"
    assert 0.075 < result.peak["time"] < 0.155
    assert (result.warnings, result.at_chance) == ([], False)
    np.testing.assert_allclose(result.to_evoked("right").data, result.per_class[1])
    np.testing.assert_allclose(result.to_evoked().times, run.times, atol=1e-9)

    result.save(tmp_path / "map.npz")
    table = Attribution.load(tmp_path / "map.npz").to_frame().set_index(["class", "channel"])
    np.testing.assert_array_equal(table["attribution"]["right"]["Oz"], result.per_class[1, 3])

    course, head, _ = result.plot().axes
    lines = [line.get_ydata() for line in course.lines if line.get_label()[0] != "_"]
    np.testing.assert_allclose(lines, result.per_class.sum(axis=1))
    assert head.collections[0].get_clim()[1] == pytest.approx(result.values[3].sum())
    assert "at chance" in replace(result, at_chance=True).plot().get_suptitle()


@pytest.mark.slow
def test_too_few_steps_are_pointed_out(run):
    params = run.variables["params"]
    steep = params | {"input": params["input"] | {"kernel": 50 * params["input"]["kernel"]}}
    with pytest.warns(MegjaxWarning, match="Raise steps"):
        attribution(replace(run, variables={"params": steep}), steps=1, save=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "salience"}, "Did you mean 'saliency'"),
        ({"method": "saliency", "steps": 4}, "steps has no meaning"),
        ({"steps": 0}, "1 or more"),
        ({"on": "tset"}, "Did you mean 'test'"),
    ],
)
def test_bad_requests_are_named(run, options, message):
    with pytest.raises(MegjaxError, match=message):
        attribution(run, **options)
