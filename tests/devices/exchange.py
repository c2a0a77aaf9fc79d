"""Compares `Held.take` with plain indexing on several devices. test_holding.py runs it."""

import jax
import numpy as np

from megjax import devices
from megjax.devices.holding import Held, Holding, deal

mesh, rng = devices.make_mesh(), np.random.default_rng(0)
x = rng.integers(1, 200, (120, 3, 5)).astype(np.float32)
take = jax.jit(Held.take, static_argnums=2)
for form, dtype, n_parts in (
    ("plain", "float32", 4),
    ("tiles", "bfloat16", 4),
    ("times first", "float32", 1),
):
    held = Held.zeros(Holding((3, 5), dtype, form, n_parts), len(x), mesh)
    for first in (0, 60):
        held = held.insert(jax.device_put(x[deal(np.arange(first, first + 60), mesh)]), first)
    assert held.values.addressable_data(0).shape[:2] == (1, len(x) // n_parts)
    # Where one device holds all that is asked for, the exchange takes several rounds.
    lopsided = [4 * rng.integers(0, 30, (2, 80)) + 1, np.full((2, 80), 7)]
    for positions in (*rng.integers(-1, len(x), (20, 2, 80)), *lopsided):
        found, is_real = np.asarray(take(held, positions, mesh)), positions >= 0
        np.testing.assert_array_equal(found[is_real], x[positions[is_real]])
        assert found.all()
