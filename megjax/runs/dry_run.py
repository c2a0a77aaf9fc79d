"""What training would take, found by compiling it. Nothing is trained or written."""

from typing import Any

import jax
from jax.sharding import Mesh

from megjax import devices
from megjax.training.fitting import MEMORY_ADVICE
from megjax.training.memory import USABLE_SHARE, bytes_on_each_device, members
from megjax.training.spec import RunSpec

_FEEDINGS = {
    "resident": "each device holds all trials",
    "sharded": "each device holds its own part of the trials",
    "streamed": "the trials are read from the store as they are needed",
}


def dry_run(spec: RunSpec, mesh: Mesh | None = None) -> dict[str, Any]:
    """The size of a run's model and of its training, and whether the devices have room for it."""
    mesh, first = mesh or devices.make_mesh(), spec.first_fit()
    fit, free, refit = members(first, mesh), devices.free_bytes(mesh), first.for_refit()
    again = members(refit, mesh, fit[0].placement) if refit else []
    used: dict[str, int] | None
    try:
        with devices.explaining_memory(""):
            used = bytes_on_each_device(fit)
    except devices.OutOfMemory:  # A TPU's compiler refuses a program that cannot fit.
        used = None
    total = None if used is None else sum(used.values())
    weights = jax.tree.leaves([member.variables.get("params", {}) for member in fit])
    return {
        "model": spec.config.model["name"],
        "parameters": sum(leaf.size for leaf in weights),
        "trials": {name: len(rows) for name, rows in spec.split.items()},
        "steps": sum(member.n_steps for member in (*fit, *again)),
        "backend": devices.platform(mesh),
        "devices": mesh.size,
        "feeding": fit[0].placement.feeding,
        "bytes_per_device": total,
        "bytes_by_use": used,
        "free_bytes_per_device": free,
        "fits": total is not None and total <= USABLE_SHARE * free,
    }


def dry_run_text(report: dict[str, Any]) -> str:
    trials = ", ".join(f"{count:,} {name}" for name, count in report["trials"].items())
    steps = f"at most {report['steps']:,}" if report["steps"] else "none, as it is a closed form"
    memory = "more than the compiler can place"
    if used := report["bytes_by_use"]:
        memory = (
            f"{_size(report['bytes_per_device'])} on each device: {_size(used['trials'])} of "
            f"trials, {_size(used['weights'])} of weights, optimiser state and other inputs, and "
            f"{_size(used['scratch'])} of scratch"
        )
    rows = {
        "Model": f"{report['model']}, with {report['parameters']:,} parameters",
        "Trials": trials,
        "Steps": steps,
        "Devices": f"{report['devices']} {report['backend'].upper()}",
        "Feeding": f"{report['feeding']} ({_FEEDINGS[report['feeding']]})",
        "Memory": memory,
        "Free": f"{_size(report['free_bytes_per_device'])} on each device",
        "Fits": "yes" if report["fits"] else f"no. {MEMORY_ADVICE}",
    }
    return "\n".join(f"{name + ':':9}{value}" for name, value in rows.items())


def _size(n_bytes: int) -> str:
    return f"{n_bytes / 2**30:.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:.1f} MiB"
