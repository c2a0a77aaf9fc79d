"""Spreading trials over devices and processes."""

from collections.abc import Sequence
from typing import Any

import jax
import joblib
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

AXIS = "trials"
# Past this, the threads mostly wait for Python's lock.
_MOST_CPU_WORKERS = 8


def make_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    """One axis over the given devices, or over those of all processes."""
    ordered = sorted(devices or jax.devices(), key=lambda device: (device.process_index, device.id))
    return Mesh(np.array(ordered), (AXIS,), axis_types=(AxisType.Auto,))


def replicated(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def by_trial(mesh: Mesh, axis: int = 0) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(*[None] * axis, AXIS))


def replicate(tree: Any, mesh: Mesh, copy: bool = True) -> Any:
    """Put a tree that every process holds on each device. A copy is safe to donate."""
    on_host = jax.tree.map(lambda leaf: np.array(leaf, copy=copy or None), tree)
    return jax.make_array_from_process_local_data(replicated(mesh), on_host)


def own_share(array: np.ndarray, mesh: Mesh, axis: int = 0) -> np.ndarray:
    """The trials of a batch that belong to this process's devices."""
    is_own = [device.process_index == jax.process_index() for device in mesh.devices]
    return np.compress(np.repeat(is_own, array.shape[axis] // mesh.size), array, axis)


def from_shares(tree: Any, mesh: Mesh, axis: int = 0) -> Any:
    """Join each process's share into arrays that are sharded by trial."""
    return jax.make_array_from_process_local_data(by_trial(mesh, axis), tree)


def to_host(tree: Any) -> Any:
    """NumPy copies of replicated arrays, which outlive a donation of the originals."""
    return jax.tree.map(np.array, tree)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def platform(mesh: Mesh) -> str:
    """The back end of the devices: "cpu", "gpu" or "tpu"."""
    return str(mesh.devices.flat[0].platform)


def n_cpu_workers() -> int:
    """How many small programs to run side by side on one CPU device."""
    return min(_MOST_CPU_WORKERS, joblib.cpu_count())


def is_primary(mesh: Mesh | None = None) -> bool:
    """Whether this is the process that writes results: the first of the mesh's, or of all."""
    return bool(
        jax.process_index() == (mesh.devices.flat[0].process_index if mesh is not None else 0)
    )


def in_any_process(mesh: Mesh, *flags: bool) -> list[bool]:
    """Each flag, or-ed over the mesh's processes."""
    if not mesh.is_multi_process:
        return list(flags)
    return multihost_utils.process_allgather(np.array(flags)).any(axis=0).tolist()


def wait_for_all(mesh: Mesh) -> None:
    in_any_process(mesh, True)
