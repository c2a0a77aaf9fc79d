"""A trained run in forms that need no megjax."""

from pathlib import Path

import jax
import jax.numpy as jnp

from megjax import files
from megjax.errors import check_choice
from megjax.files import PathLike
from megjax.models.calling import infer
from megjax.models.decoder import UNSEEN
from megjax.models.torch_weights import to_torch
from megjax.runs.run import Run, load_run


def export(run: Run | PathLike, out: PathLike, *, to: str = "jax") -> Path:
    """Write a run for inference elsewhere, and a description of its input to ``OUT.json``.

    Parameters
    ----------
    run : Run | path
    out : path
    to : "jax" | "torch"
        "jax" writes a `jax.export` program for CPU, CUDA and TPU, with the scaler and weights
        inside. It takes preprocessed float32 trials in physical units and int32 subject indices,
        and returns probabilities. "torch" writes a WaveNet's ``state_dict`` as an .npz file.
    """
    check_choice("export format", to, ("jax", "torch"))
    run = load_run(run)
    run.require_classifier()
    path = files.new_path(out)
    described = files.new_path(path.with_name(f"{path.name}.json"))
    if to == "torch":
        files.write_arrays(path, to_torch(run.model, run.variables))  # type: ignore[arg-type]
    else:
        with files.atomic(path) as scratch:
            scratch.write_bytes(_exported(run).serialize())
    description = {
        "classes": run.classes,
        "subjects": run.subjects,
        "channels": run.layout.info["ch_names"],
        "sfreq": run.layout.sfreq,
        "tmin": run.layout.tmin,
        "n_times": run.layout.n_times,
        "preprocessing": run.layout.preprocessing,
        "model": run.config.model,
    }
    files.write_json(described, description)
    return path


def _exported(run: Run) -> jax.export.Exported:
    def one_trial(x: jax.Array, subject: jax.Array) -> jax.Array:
        scaled = run.scaler(x[None], subject[None])
        logits = infer(run.model, run.variables, scaled, subject[None])[0]
        # A program cannot raise, and must not take an unknown index for a known one.
        is_known = (subject >= UNSEEN) & (subject < len(run.subjects))
        return jnp.where(is_known, jax.nn.softmax(logits), jnp.nan)

    (trials,) = jax.export.symbolic_shape("trials")
    x = jax.ShapeDtypeStruct((trials, *run.layout.shape), jnp.float32)
    subject = jax.ShapeDtypeStruct((trials,), jnp.int32)
    decode = jax.jit(jax.vmap(one_trial))
    return jax.export.export(decode, platforms=("cpu", "cuda", "tpu"))(x, subject)
