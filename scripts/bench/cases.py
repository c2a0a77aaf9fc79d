"""Every case of the benchmark, by name. The first word names its table in the docs."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bench import baselines, importance, scaling, steps, workflows
from bench.pairs import SIZES


def all_cases(with_compile: bool) -> dict[str, Callable[[], dict[str, Any]]]:
    others = [name for name in SIZES if name != "wavenet"]
    return {
        "wavenet/training step": partial(steps.training_step, "wavenet", 64, with_compile),
        "wavenet/forward pass": partial(steps.forward_pass, 64, with_compile),
        "wavenet/training step, published batch": partial(
            steps.training_step, "wavenet", 590, False
        ),
        "wavenet/forward pass, published batch": partial(steps.forward_pass, 590, False),
        "pfi/time": partial(importance.importance, "wavenet", "time"),
        "pfi/sensors": partial(importance.importance, "wavenet", "sensors", 32),
        "pfi/frequency": partial(importance.importance, "wavenet", "frequency", 32),
        "pfi/sensors x time": partial(importance.importance, "wavenet", "sensors_time", 8),
        "pfi/30 kernels": importance.kernel_importance,
        **{
            f"steps/{name}": partial(steps.training_step, name, None, with_compile)
            for name in others
        },
        **{
            f"models-pfi/{name}, {over}": partial(importance.importance, name, over)
            for name in others
            for over in ("time", "sensors")
            if name != "time-autoencoder" and (over == "sensors" or name not in importance.SLOW)
        },
        "jobs/a WaveNet epoch, PyTorch": workflows.epoch,
        "jobs/lfcnn in 10 folds and 3 seeds, PyTorch": workflows.study,
        "jobs/bootstrap, SciPy": baselines.bootstrap,
        "jobs/sliding decoder, MNE": partial(baselines.sliding, False),
        "jobs/temporal generalisation, MNE": partial(baselines.sliding, True),
        "jobs/prepare, MNE": workflows.prepare,
        "scaling/importance over time": scaling.importance_by_trials,
        "scaling/prepare": scaling.prepare_by_recordings,
        "scaling/bfloat16": scaling.bfloat16_error,
        "scaling/a command's first step": scaling.first_step,
        "scaling/reading the store": scaling.feeding,
        "scaling/a store of the published size": scaling.published_store,
        "scaling/killing and resuming": scaling.kills,
    }
