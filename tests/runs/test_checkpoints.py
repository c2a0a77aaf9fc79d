"""Snapshots come back as they were saved, also those that Orbax wrote for format 1."""

import jax.numpy as jnp
import numpy as np
import pytest

from megjax import devices, files
from megjax.runs.checkpoints import Checkpoints, _read_orbax_arrays

ARRAYS = {
    "count": np.array(3, np.int32),
    "empty": np.zeros((0, 2), np.float32),
    "half": np.arange(6).reshape(2, 3).T.astype(jnp.bfloat16),
}


def assert_same_arrays(found, expected):
    assert found.keys() == expected.keys()
    for name, array in expected.items():
        assert (found[name].dtype, found[name].tolist()) == (array.dtype, array.tolist())


def test_the_last_two_snapshots_are_kept_and_a_half_written_one_is_not(tmp_path):
    checkpoints = Checkpoints(tmp_path / "checkpoints", devices.make_mesh())
    assert checkpoints.latest_intact() is None
    files.write_text(checkpoints.folder / "12.tmp" / "notes" / "metadata", "{")
    for step in (8, 9, 10):
        checkpoints.save(step, (ARRAYS, {"step": step, "loss": float("inf")}))
    assert {path.name for path in checkpoints.folder.iterdir()} == {"9", "10"}
    arrays, notes = checkpoints.latest_intact()
    assert notes == {"step": 10, "loss": float("inf")}
    assert_same_arrays(arrays, ARRAYS)


@pytest.mark.slow
def test_every_kind_of_leaf_that_orbax_wrote_is_read(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    leaves = {name: ARRAYS[name] for name in ("count", "half")}
    with orbax.StandardCheckpointer() as writer:
        writer.save(tmp_path / "arrays", {"params": {"a.b": leaves}, "batch_stats": {}})
    found = _read_orbax_arrays(tmp_path)
    assert found["batch_stats"] == {}
    assert_same_arrays(found["params"]["a.b"], leaves)
