"""Importance by a plain loop of one forward pass a part, which every path must equal."""

import jax
import numpy as np
from scipy.special import log_softmax

from megjax.interpret import permutation_importance
from megjax.interpret.permutation import shuffles
from megjax.models import MODELS
from megjax.models.calling import initialize

GROUPS = [[0, 3], [1], [1, 2, 4]]
SUBJECT = np.array([0, 1, 1, 0, 1, 0, 1])
LABELS = np.array([0, 1, 2, 2, 1, 1, 0])


def shuffled_copy(x, subject, shuffle, over, permutation=0):
    if shuffle == "trials":
        return x[shuffles.other_trials(subject, np.random.default_rng([0, permutation]))]
    axis = 2 if over == "sensors" else 1
    orders = shuffles.orders([0, permutation], np.arange(len(x)), x.shape[axis])
    return np.stack([trial.take(order, axis - 1) for trial, order in zip(x, orders, strict=True)])


def plain_loop(cost, x, other, over, spans, groups, inverse=False):
    """The change in `cost`, as (groups, spans, ...)."""
    base, other = (other, x) if inverse else (x, other)
    forward, back = (
        (np.fft.rfft, lambda z: np.fft.irfft(z, x.shape[2]))
        if "frequency" in over
        else (np.copy, np.copy)
    )

    def one(group, span):
        changed = forward(base)
        changed[:, group, slice(*span)] = forward(other)[:, group, slice(*span)]
        return cost(back(changed).astype("f4")) - cost(base)

    changes = [[one(g, s) for s in spans or [(0, None)]] for g in groups or [slice(None)]]
    return np.array(changes) * (-1 if inverse else 1)


def losses(forward, labels):
    return lambda x: (
        -log_softmax(np.asarray(forward(x), float), axis=1)[np.arange(len(labels)), labels]
    )


def random_variables(model, shape):
    """Weights in which nothing is left at its start, such as a batch norm or a subject's matrix."""
    rng = np.random.default_rng(0)
    start = initialize(model, jax.random.key(0), shape)

    def move(path, value):
        noise = rng.uniform(0, 0.2, value.shape).astype("f4")
        if path[-1].key == "whiteners":  # These are symmetric and positive definite.
            return np.eye(value.shape[-1], dtype="f4") + noise @ noise.swapaxes(1, 2)
        if path[-1].key == "gain":  # It multiplies a closed form's logits.
            return 4 + noise
        return np.asarray(value) + noise

    return jax.tree.map_with_path(move, start)


def setting(name, n_times, **fields):
    """A model of three classes and two subjects with embeddings, its weights, and seven trials."""
    small = {
        "wavenet": {"layers": 2, "dense": (6,)},
        "seres": {"layers": 1, "blocks": 1},
        "setra": {"layers": 1},
        "shallow": {"filters": 4, "kernel": 5, "pool": 11, "stride": 3},
        "conformer": {"filters": 4, "kernel": 5, "pool": 11, "stride": 3, "layers": 1, "heads": 2},
        "deep4": {"filters": (3, 4), "kernel": 4, "pool": 3},
        "two-path": {"components": 4, "sfreq": 50.0},
        "riemann": {"components": 4},
        "eegnet": {"filters": 2, "kernel": 12},
    }
    embedding = 0 if hasattr(MODELS[name], "solve") else 2
    model = MODELS[name](3, 2, embedding, **small.get(name, {}) | fields)
    x = 2 * np.random.default_rng(n_times).standard_normal((7, 5, n_times), np.float32)
    return model, random_variables(model, x.shape[1:]), x


def assert_equals_plain_loop(
    model, variables, x, over, spans=None, shuffle="trials", inverse=False, fast=True
):
    """Compare the maps of all trials, each subject and each class, over two permutations."""
    groups = GROUPS if "sensors" in over else None
    forward = jax.jit(lambda x: model.apply(variables, x, SUBJECT))
    copies = [shuffled_copy(x, SUBJECT, shuffle, over, i) for i in range(2)]
    cost = losses(forward, LABELS)
    changes = np.array([plain_loop(cost, x, z, over, spans, groups, inverse) for z in copies])
    rows = [slice(None), SUBJECT == 0, SUBJECT == 1, *(np.equal(LABELS, k) for k in range(3))]
    means = np.array([changes[..., own].mean(axis=3) for own in rows])
    options = {"windows": spans, "groups": groups, "shuffle": shuffle, "inverse": inverse}
    result = permutation_importance(
        model,
        variables,
        x,
        LABELS,
        subject=SUBJECT,
        over=over,
        n_permutations=2,
        fast=fast,
        **options,
    )
    expected = np.reshape([means.mean(axis=1), means.std(axis=1, ddof=1)], (2, *result.means.shape))
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(
        [result.means, result.deviations], expected, atol=2e-6 * (1 + np.abs(forward(x)).max())
    )
    assert result.settings["accuracy"] == np.mean(np.array(forward(x)).argmax(axis=1) == LABELS)
    return result
