"""Programs that run side by side on a CPU give the values that they give alone."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax
from megjax import devices
from megjax.interpret.permutation import engine
from megjax.models import compiling
from megjax.models.convolution import xla_convolution
from megjax.training import descent

BRIEF = {"train.epochs": 1}
NETWORK = {"model": {"name": "linear"}}
ENSEMBLE = {"model": {"name": "auto", "candidates": {"one": NETWORK, "other": NETWORK}}}


@compiling.compiled()
def filtered_again_and_again(trials, kernel, shifts):
    """Each round has one operation that XLA would split, and its queue holds 1,024 tasks."""

    def one_round(shift):
        filtered = xla_convolution(trials + shift, kernel, 1, [(0, 0)])
        return jnp.sin(filtered).swapaxes(1, 2) @ jnp.ones((976, 2))

    return jax.lax.map(one_round, shifts)


@pytest.mark.slow
def test_convolutions_stay_right_while_every_core_runs_a_program():
    rng = np.random.default_rng(0)
    trials = rng.standard_normal((2, 1000, 22), np.float32)
    kernel = rng.standard_normal((25, 22, 40), np.float32) / 20
    windows = np.lib.stride_tricks.sliding_window_view(trials, 25, axis=1)
    expected = np.sin(np.einsum("btck,kcf->btf", windows, kernel, optimize=True)).sum(axis=1)

    def call(_):
        return np.array(filtered_again_and_again(trials, kernel, np.zeros(1300)))[..., 0]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for found in pool.map(call, range(os.cpu_count())):
            assert np.abs(found - expected).max() < 1e-2


def keeps_operations_whole():
    return "xla_disable_hlo_passes" in compiling.options_for(devices.make_mesh())


@pytest.mark.parametrize(
    ("job", "is_shared"),
    [
        (lambda store: megjax.train(store, "linear", overrides=BRIEF), False),
        (lambda store: megjax.study(store, "linear", overrides=BRIEF | {"study.folds": 2}), True),
        (lambda store: megjax.train(store, ENSEMBLE, overrides=BRIEF), True),
    ],
    ids=["one run", "a study", "an ensemble"],
)
def test_steps_are_split_only_where_one_program_has_the_cores(store, monkeypatch, job, is_shared):
    seen, call = set(), descent._call
    monkeypatch.setattr(devices, "n_cpu_workers", lambda: 2)
    monkeypatch.setattr(
        descent, "_call", lambda group: (seen.add(keeps_operations_whole()), call(group))
    )
    job(store)
    assert seen == {is_shared}
    assert not keeps_operations_whole()


def test_the_operations_of_a_map_are_never_split(monkeypatch):
    programs, compile_ = [], engine._compile
    monkeypatch.setattr(devices, "n_cpu_workers", lambda: 2)
    monkeypatch.setattr(
        engine, "_compile", lambda *given: programs.append(compile_(*given)) or programs[-1]
    )
    model, x = megjax.models.MODELS["shallow"](2), np.ones((8, 22, 1000), np.float32).cumsum(0)
    variables = model.init(jax.random.key(0), x[:1])
    with pytest.warns(megjax.MegjaxWarning, match="at chance"):
        megjax.interpret.permutation_importance(
            model, variables, x, np.arange(8) % 2, window=500, step=500, n_permutations=1
        )
    assert 'outer_dimension_partitions":["' not in programs[0][0].as_text()
