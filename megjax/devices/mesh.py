"""Spreading trials over devices and processes."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import joblib
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from megjax.progress import notice

AXIS = "trials"
# Past this, the threads mostly wait for Python's lock.
_MOST_CPU_WORKERS = 8


def make_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    """One axis over the given devices, or over those of all processes."""
    ordered = sorted(devices or jax.devices(), key=lambda device: (device.process_index, device.id))
    return Mesh(np.array(ordered), (AXIS,), axis_types=(AxisType.Auto,))


def announce_idle_accelerator() -> None:
    """Say so if a GPU or TPU was probably meant, and JAX fell back to the CPU."""
    if jax.default_backend() != "cpu" or jax.config.values["jax_platforms"]:
        return
    allotted = os.environ.get("CUDA_VISIBLE_DEVICES")
    has_gpu = Path("/dev/nvidia0").exists() if allotted is None else allotted not in ("", "-1")
    if has_gpu or Path("/dev/accel0").exists() or "TPU_ACCELERATOR_TYPE" in os.environ:
        notice(
            f"This machine seems to have a {'GPU' if has_gpu else 'TPU'}, but JAX cannot use it, "
            "so the CPU does the work. Install megjax with the extra for it: cuda12, cuda13 or "
            "tpu. Set JAX_PLATFORMS=cpu if you do want the CPU."
        )


def replicated(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def by_trial(mesh: Mesh, axis: int = 0) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(*[None] * axis, AXIS))


def replicate(tree: Any, mesh: Mesh, copy: bool = True) -> Any:
    """Put a tree that every process holds on each device. A copy is safe to donate."""
    on_host = jax.tree.map(lambda leaf: np.array(leaf, copy=copy or None), tree)
    return _from_local(replicated(mesh), on_host)


def own_share(array: np.ndarray, mesh: Mesh, axis: int = 0) -> np.ndarray:
    """The trials of a batch that belong to this process's devices."""
    is_own = [device.process_index == jax.process_index() for device in mesh.devices]
    return np.compress(np.repeat(is_own, array.shape[axis] // mesh.size), array, axis)


def from_shares(tree: Any, mesh: Mesh, axis: int = 0) -> Any:
    """Join each process's share into arrays that are sharded by trial."""
    return _from_local(by_trial(mesh, axis), tree)


def _from_local(sharding: NamedSharding, tree: Any) -> Any:
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    # JAX 0.7 takes no tree here.
    return jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(sharding, leaf), tree)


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


def from_each_process(mesh: Mesh, arrays: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """Every process's arrays. As bytes, they may differ in shape and keep all their digits."""
    if not mesh.is_multi_process:
        return [list(arrays)]
    np.savez(file := io.BytesIO(), *arrays)
    own = np.frombuffer(file.getvalue(), np.uint8)
    sizes = multihost_utils.process_allgather(np.int32(len(own)))
    room = 1 << int(sizes.max()).bit_length()  # Each new size would be compiled for.
    gathered = multihost_utils.process_allgather(np.pad(own, (0, room - len(own))))
    files = (io.BytesIO(row[:size].tobytes()) for row, size in zip(gathered, sizes, strict=True))
    return [list(np.load(file).values()) for file in files]


def wait_for_all(mesh: Mesh) -> None:
    in_any_process(mesh, True)
