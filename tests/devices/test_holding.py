"""Trials come back from the devices as they went in, in whatever form they are held."""

from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import finish, start
from megjax import devices
from megjax.devices import cluster
from megjax.devices.holding import Held, Holding
from megjax.progress import _said


@settings(max_examples=8)
@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from(["plain", "times first", "tiles"]))
def test_packing_loses_nothing(n_channels, n_times, form):
    x = np.random.default_rng(0).standard_normal((2, n_channels, n_times), np.float32)
    holding = Holding(x.shape[1:], form=form)
    packed = holding.pack(x)
    assert packed.nbytes == holding.bytes_on_each(2)
    assert form != "tiles" or (packed.shape[1] % 8, packed.shape[2]) == (0, 128)
    np.testing.assert_array_equal(holding.unpack(packed), x)


def test_vmapped_runs_each_take_their_own_trials():
    x, rows = np.arange(60.0).reshape(2, 1, 5, 2, 3), np.array([[4, 0], [1, 4]])
    held, mesh = Held(tuple(map(jax.device_put, x)), Holding((2, 3))), devices.make_mesh()
    found = jax.vmap(lambda own: held.take(own, mesh))(rows)
    np.testing.assert_array_equal(found, [x[0, 0, [4, 0]], x[1, 0, [1, 4]]])


@pytest.mark.slow
def test_four_devices_exchange_the_right_trials():
    finish(start(Path(__file__).with_name("exchange.py"), devices=4))


@pytest.mark.parametrize(
    ("host", "resolved", "bound"),
    [
        ("node1", "127.0.1.1", "[::]"),
        ("node1", "10.0.0.5", "node1"),
        ("localhost", "127.0.0.1", "localhost"),
    ],
)
def test_the_coordinator_listens_where_other_hosts_can_reach_it(monkeypatch, host, resolved, bound):
    monkeypatch.setattr(cluster.socket, "gethostbyname", {host: resolved}.get)
    assert cluster._bind_address(f"{host}:5000") == f"{bound}:5000"


@pytest.mark.parametrize(("allotted", "count"), [("0", 1), ("", 0)])
def test_a_fall_back_to_the_cpu_is_said_once(monkeypatch, capsys, allotted, count):
    if jax.default_backend() != "cpu" or jax.config.values["jax_platforms"]:
        pytest.skip("JAX did not fall back to the CPU")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", allotted)
    _said.clear()
    for _ in range(2):
        devices.announce_idle_accelerator()
    assert capsys.readouterr().err.count("seems to have a GPU") == count
