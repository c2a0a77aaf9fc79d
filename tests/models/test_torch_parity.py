"""Our models beside the authors' outputs, and beside PyTorch twins in outputs and gradients."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

from megjax import MegjaxError, models
from megjax.models import MODELS, TimeAutoencoder, WaveNet, from_torch, to_torch

GROUP = {"n_subjects": 3, "embedding": 4, "layers": 6, "dense": (40, 20)}
SUBJECT = {"layers": 3, "dense": (40, 20)}
REFERENCES = {
    "wavenet-group": ("wavenet", GROUP),
    "wavenet-subject": ("wavenet", SUBJECT),
    "wavenet-subject-70-samples": ("wavenet", SUBJECT),
    **{name: (name, {}) for name in ("lfcnn", "varcnn", "timeconv", "seres", "setra")},
    "time-autoencoder": ("time-autoencoder", {}),
}
SHAPES = {"asrcnet": (3, 320), "googlenet": (33, 40), "cnn-attention": (5, 301)}
SHAPES |= {"shallow": (5, 140), "deep4": (5, 530), "conformer": (5, 140)}
WITH_TWINS = [name for name in MODELS if name not in ("lda", "riemann", "two-path")]
QUICK = ("wavenet", "wavenet-group", "wavenet-subject-70-samples", "lfcnn", "shallow", "linear")

pytestmark = pytest.mark.filterwarnings("ignore:A WaveNet of")


def mostly_slow(names):
    return [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in names]


def build(name, n_classes, **fields):
    return TimeAutoencoder() if name == "time-autoencoder" else MODELS[name](n_classes, **fields)


def read_reference(shared, file):
    saved = dict(np.load(shared / "reference" / f"{file}.npz"))
    return saved, {k.removeprefix("state/"): v for k, v in saved.items() if k.startswith("state/")}


def assert_close(found, expected, share=1e-4):
    expected = np.asarray(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.fixture
def torch():
    module = pytest.importorskip("torch", reason="the twins need the bench extra")
    module.manual_seed(0)
    return module


@pytest.fixture
def twins(torch):
    from bench.twins import TWINS

    return TWINS


@pytest.mark.parametrize("file", mostly_slow(REFERENCES))
def test_authors_outputs_are_reproduced(shared, file):
    saved, state = read_reference(shared, file)
    name, fields = REFERENCES[file]
    model = build(name, saved["output"].shape[1], **fields)
    variables = from_torch(model, state)
    assert_close(
        jax.jit(model.apply)(variables, saved["input"], saved.get("subject")), saved["output"]
    )
    if "latent" in saved:
        assert_close(model.apply(variables, saved["input"], method="encode"), saved["latent"])


@pytest.mark.parametrize("file", REFERENCES)
def test_twins_reproduce_the_authors_outputs(shared, torch, twins, file):
    saved, state = read_reference(shared, file)
    name, fields = REFERENCES[file]
    inputs = [torch.tensor(saved[key]) for key in ("input", "subject") if key in saved]
    for options in [{}, {"strided": True}] if name == "wavenet" else [{}]:
        twin = twins[name](*saved["input"].shape[1:], saved["output"].shape[1], **fields, **options)
        twin.load_state_dict({key: torch.tensor(state[key]) for key in twin.state_dict()})
        assert_close(twin.eval()(*inputs).detach(), saved["output"])


@pytest.mark.parametrize("name", mostly_slow([*WITH_TWINS, "time-autoencoder"]))
@pytest.mark.slow
def test_training_mode_agrees_with_the_twin(torch, twins, name):
    fields = {"layers": 3, "dense": (9,), "dropout": 0.0} if name == "wavenet" else {}
    model = build(name, 3, **fields)
    rates = [field.name for field in dataclasses.fields(model) if "dropout" in field.name]
    model = model.clone(**dict.fromkeys(rates, 0.0))
    shape = SHAPES.get(name, (5, 40))
    twin = twins[name](*shape, 3, **fields).double()
    for module in twin.modules():
        if isinstance(module, torch.nn.modules.dropout._DropoutNd):
            module.p = 0.0
        elif isinstance(module, torch.nn.MultiheadAttention):
            module.dropout = 0.0
    variables = from_torch(model, twin.state_dict())
    x = torch.randn(6, *shape)
    output = twin(x.double())
    direction = torch.randn_like(output)
    (output * direction).sum().backward()

    def objective(params):
        ours, updates = model.apply(
            {**variables, "params": params}, x.numpy(), train=True, mutable=["batch_stats"]
        )
        return (ours * direction.numpy()).sum(), (ours, updates)

    gradients, (ours, updates) = jax.jit(jax.grad(objective, has_aux=True))(variables["params"])
    assert_close(ours, output.detach(), 1e-3 if name == "googlenet" else 1e-4)
    after = from_torch(model, twin.state_dict() | {k: p.grad for k, p in twin.named_parameters()})
    error = optax.tree.norm(optax.tree.sub(gradients, after["params"])) / optax.tree.norm(gradients)
    # Rounding flips a few ReLUs and pooling winners in the deepest network.
    assert error < (3e-2 if name == "googlenet" else 1e-3)
    for path, mean in jax.tree.leaves_with_path(updates.get("batch_stats", {})):
        if path[-1].key == "mean":
            expected = dict(jax.tree.leaves_with_path(after["batch_stats"]))[path]
            np.testing.assert_allclose(mean, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shallow", "deep4", "conformer"])
def test_braindecodes_outputs_are_reproduced(torch, twins, name):
    from bench.peers import braindecode_model

    x = torch.randn(6, *SHAPES[name])
    theirs = braindecode_model(name, *x.shape[1:], 3)
    if theirs is None:
        pytest.skip("braindecode cannot be imported")
    with torch.no_grad():
        # Biases start at 0 and batch statistics at 0 and 1, which would hide a mistake in them.
        for weights in theirs.parameters():
            weights += 0.05 * torch.randn_like(weights)
        theirs.train()(2 * x + 1)
        expected = theirs.eval()(x).numpy()
    model, twin = build(name, 3), twins[name](*x.shape[1:], 3)
    assert_close(jax.jit(model.apply)(from_torch(model, theirs.state_dict()), x.numpy()), expected)
    twin.load_state_dict(theirs.state_dict())
    assert_close(twin.eval()(x).detach(), expected)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"layers": 5}, "no place for the weights"),
        ({"layers": 7}, "state_dict lacks"),
        ({"dense": (41, 20)}, "does not fit"),
        ({"n_subjects": 4}, "does not fit"),
        ({"embedding": 0}, "no place for the weights"),
    ],
)
def test_weights_of_another_size_are_refused(fields, message):
    model = WaveNet(5, **GROUP)
    variables = models.calling.initialize(model, jax.random.key(0), (2, 128))
    with pytest.raises(MegjaxError, match=message):
        from_torch(model.clone(**fields), to_torch(model, variables))


def test_a_subject_layer_is_not_dropped_on_the_way_to_pytorch():
    model = WaveNet(2, 2, layers=1, dense=(), subject_layer=3)
    with pytest.raises(MegjaxError, match="no subject layer"):
        to_torch(model, models.calling.abstract_init(model, (3, 4))[1])


def test_a_wavenet_goes_back_to_the_authors_state_dict(shared):
    _, state = read_reference(shared, "wavenet-group")
    model = WaveNet(5, **GROUP)
    back = to_torch(model, from_torch(model, state))
    assert {k: v.shape for k, v in back.items()} == {k: v.shape for k, v in state.items()}
    for name in (name for name in state if "last_conv" not in name):
        np.testing.assert_array_equal(back[name], state[name])
