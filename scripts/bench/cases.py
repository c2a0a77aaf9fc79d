"""Every case of the benchmark, by name. The first word names its table in the docs."""

import fnmatch
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bench import baselines, closed_forms, commands, importance, scaling, steps, studies, workflows
from bench.pairs import SIZES

_QUICK = (
    *("wavenet/training step", "wavenet/forward pass", "pfi/time"),
    *("steps/lfcnn", "steps/eegnet", "steps/shallow", "models-pfi/lfcnn, time", "jobs/lfcnn*"),
)
_LONG = ("*, published batch", "scaling/*")
# These count their compilation, so one process can time them only once.
_TIMED_ONCE = (
    "jobs/lfcnn in 10 folds and 3 seeds",
    "jobs/wavenet in 5 folds, and its map",
)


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
        "jobs/a WaveNet epoch": workflows.epoch,
        "jobs/lfcnn in 10 folds and 3 seeds": studies.lfcnn_study,
        "jobs/wavenet in 5 folds, and its map": studies.wavenet_study,
        "libraries/bootstrap, SciPy": baselines.bootstrap,
        "libraries/sliding decoder, MNE": partial(baselines.sliding, False),
        "libraries/temporal generalisation, MNE": partial(baselines.sliding, True),
        "libraries/pairwise decoding, scikit-learn": baselines.pairwise,
        "libraries/lda, scikit-learn": partial(closed_forms.fit_and_predict, "ridge", 306, 64),
        "libraries/riemann, pyRiemann": partial(
            closed_forms.fit_and_predict, "tangent space", 64, 160
        ),
        "libraries/xDAWN, pyRiemann": partial(
            closed_forms.fit_and_predict, "xDAWN tangent space", 306, 64
        ),
        "libraries/prepare, MNE": workflows.prepare,
        "commands/all": commands.fixed_costs,
        "scaling/importance over time": scaling.importance_by_trials,
        "scaling/prepare": scaling.prepare_by_recordings,
        "scaling/pairwise decoding of 118 classes": baselines.pairwise_at_published_size,
        "scaling/closed forms": closed_forms.many_trials,
        "scaling/bfloat16": scaling.bfloat16_error,
        "scaling/a command's first step": scaling.first_step,
        "scaling/reading the store": scaling.feeding,
        "scaling/a store of the published size": scaling.published_store,
        "scaling/killing and resuming": scaling.kills,
    }


def count_processes(name: str, quick: bool) -> int:
    """In how many fresh processes to run a case."""
    return 3 if name in _TIMED_ONCE and not quick else 1


def choose_cases(patterns: Sequence[str], quick: bool, with_long: bool) -> list[str]:
    """The cases that match. A long one must be named in full, unless `with_long` is set."""
    known, chosen = list(all_cases(False)), []
    long = [] if with_long else [name for one in _LONG for name in fnmatch.filter(known, one)]
    for pattern in _QUICK if quick else patterns:
        matched = [n for n in fnmatch.filter(known, pattern) if n == pattern or n not in long]
        if not matched:
            raise SystemExit(f"No case matches {pattern!r}. --list --long names them all.")
        chosen += matched
    return list(dict.fromkeys(chosen))
