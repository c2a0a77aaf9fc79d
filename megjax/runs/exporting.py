"""A trained run in forms that need no megjax."""

from dataclasses import asdict
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp

from megjax import files, outputs
from megjax.errors import MegjaxError, check_choice, warn
from megjax.files import PathLike
from megjax.models.calling import infer
from megjax.models.decoder import UNSEEN
from megjax.models.subjects import subject_use
from megjax.models.torch_weights import to_torch
from megjax.runs.run import Run, load_run


def _beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


_DESCRIPTION = outputs.Kind(
    "description of an export",
    lambda path: {"classes", "subjects", "channels", "model"} <= set(files.read_json(path)),
)
_EXPORT = outputs.Kind(
    "export", lambda path: path.is_file() and _DESCRIPTION.matches(_beside(path))
)


def export(run: Run | PathLike, out: PathLike, *, to: str = "jax", overwrite: bool = False) -> Path:
    """Write a run for inference elsewhere, and a description of its input to ``OUT.json``.

    Parameters
    ----------
    run : Run | path
        The trained run.
    out : path
        A new file.
    to : "jax" | "torch", default "jax"
        "jax" writes a `jax.export` program for CPU, CUDA and TPU, with the scaler and weights
        inside. It takes preprocessed float32 trials in physical units and int32 subject indices,
        and returns probabilities, or a regression's values.
        "torch" writes a WaveNet's ``state_dict`` as an .npz file.
    overwrite : bool, default False
        Replace an earlier export at `out`, and its description.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> megjax.export(run, "decoder").name
    'decoder'
    """
    check_choice("export format", to, ("jax", "torch"))
    run = load_run(run)
    run.objective.require_predictions()
    if getattr(run.model, "subject_layer", 0) and to == "torch":
        raise MegjaxError(
            'The authors\' WaveNet has no subject layer. Export this run with to="jax".'
        )
    if to == "jax" and run.recordings:
        warn("The program scales each trial by its subject's statistics, and not its recording's.")
    path = outputs.claim(out, _EXPORT, overwrite=overwrite).path
    described = outputs.claim(_beside(path), _DESCRIPTION, overwrite=overwrite).path
    if to == "torch":
        files.write_arrays(path, to_torch(run.model, run.variables))  # type: ignore[arg-type]
    else:
        with files.atomic(path) as scratch:
            scratch.write_bytes(_exported(run).serialize())
    description = {
        "classes": run.classes,
        "objective": asdict(run.objective),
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
    use = subject_use(run.model, run.scaler.shape, len(run.subjects))
    variables = jax.tree.map(jnp.asarray, run.variables)
    lowest = UNSEEN if use.allows_unseen else 0

    def one_trial(x: jax.Array, subject: jax.Array) -> jax.Array:
        scaled = run.scaler(x[None], subject[None])
        logits = infer(run.model, variables, scaled, subject[None])[0]
        # A program cannot raise, and must not take an unknown index for a known one.
        is_known = (subject >= lowest) & (subject < len(run.subjects))
        return jnp.where(is_known, run.objective.require_predictions().exported(logits), jnp.nan)

    (trials,) = jax.export.symbolic_shape("trials")
    x = jax.ShapeDtypeStruct((trials, *run.layout.shape), jnp.float32)
    subject = jax.ShapeDtypeStruct((trials,), jnp.int32)
    decode = jax.jit(jax.vmap(one_trial))
    return jax.export.export(decode, platforms=("cpu", "cuda", "tpu"))(x, subject)
