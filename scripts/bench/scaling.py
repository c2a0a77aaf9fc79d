"""How time and memory grow, each measured in a process of its own."""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

import megjax
from bench.data import noise_store, write_recordings
from bench.timing import peak_memory, timed
from bench.workflows import PREPARE


def run_python(code: str, **environment: str) -> tuple[float, float, str]:
    """The seconds, the peak GiB and the output of a script that has `megjax` and `time`."""
    command = [sys.executable, "-W", "ignore", "-c", f"import time, megjax\n{code}"]
    start = time.perf_counter()
    process = psutil.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | environment)
    with peak_memory(process, with_children=True) as peak:
        output, _ = process.communicate()
    if process.returncode:
        raise RuntimeError(f"This failed: {code}")
    return time.perf_counter() - start, peak[0] / 1024, output


def costs(*runs: tuple[float, float, str]) -> str:
    return "; ".join(f"{seconds:.0f} s and {peak:.2f} GiB" for seconds, peak, _ in runs)


def _train_code(store: Path, out: Path, **overrides: Any) -> str:
    settings = {"train.epochs": 1} | {f"train.{key}": value for key, value in overrides.items()}
    return f"run = megjax.train({str(store)!r}, 'papers/wavenet-group', {str(out)!r}, {settings})"


def importance_by_trials() -> dict[str, Any]:
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        store, out = noise_store(Path(folder, "store"), 2, 944), Path(folder, "run")
        order = np.random.default_rng(0).permutation(len(store))
        split = {"train": np.r_[:118, 944:1062]}
        rest = np.setdiff1d(order, split["train"], assume_unique=True)
        split |= {"few": rest[:140], "many": rest[140:1540]}
        overrides = {"train.epochs": 1, "train.batch_size": 64}
        megjax.train(store, "papers/wavenet-group", out, overrides, split=split)
        for name in ("few", "many"):
            _, peak, seconds = run_python(
                f"run, start = megjax.load_run({str(out)!r}), time.time()\n"
                f"megjax.importance(run, on={name!r}, n_permutations=1)\n"
                "print(time.time() - start)"
            )
            runs.append((float(seconds), peak, ""))
    return {"size": "140 and 1,400 trials, compilation included", "figures": costs(*runs)}


def prepare_by_recordings() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(path) for path in write_recordings(Path(folder), 30)]
        options = PREPARE | {"jobs": 2}
        runs = [
            run_python(f"megjax.prepare({paths[:n]}, {folder!r} + '/{n}.zarr', **{options})")
            for n in (3, 30)
        ]
    return {"size": "3 and 30 recordings, 2 jobs", "figures": costs(*runs)}


def bfloat16_error() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        store = megjax.simulate(Path(folder, "store"), n_trials=100)
        run, mixed = (
            megjax.train(
                store, "wavenet", Path(folder, p), {"split.test": 0.3, "train.precision": p}
            )
            for p in ("float32", "bfloat16")
        )
        errors = []
        for over in ("time", "sensors"):
            exact, rounded = (
                megjax.importance(run, over, n_permutations=2, precision=p).values
                for p in ("float32", "bfloat16")
            )
            errors.append(f"{np.abs(rounded - exact).max() / exact.max():.2%} over {over}")
    accuracies = " and ".join(f"{one.metrics['test']['accuracy']:.3f}" for one in (mixed, run))
    figures = (
        f"test accuracy in bfloat16 and float32 {accuracies}; largest error of a map, as a share "
        f"of its peak, {' and '.join(errors)}"
    )
    return {"size": "600 simulated trials, the wavenet config", "figures": figures}


def first_step() -> dict[str, Any]:
    """A run of one step, so the time is that of starting, compiling, one step and saving."""
    with tempfile.TemporaryDirectory() as folder:
        store = noise_store(Path(folder, "store"), 1, 64, n_classes=2)
        codes = [
            "megjax.cache_compilations(); " + _train_code(store.path, Path(folder, name))
            for name in "ab"
        ]
        cold, warm = (run_python(code, MEGJAX_CACHE=f"{folder}/cache")[0] for code in codes)
    return {
        "size": "the published WaveNet, 64 trials",
        "figures": f"{cold:.1f} s cold, and {warm:.1f} s warm",
    }


def feeding() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        store = noise_store(Path(folder, "store"), 4, 512)
        batches = np.random.default_rng(0).permutation(len(store)).reshape(-1, 64)
        seconds = np.median(
            [timed(lambda: [store.read(rows).size for rows in batches])[1] for _ in range(3)]
        )
    return {
        "size": "random trials of 306 x 256, from the page cache",
        "figures": f"{len(store) / seconds:,.0f} trials a second",
    }


def published_store() -> dict[str, Any]:
    """A tenth of the subjects' trials, and then all 16 GB. It needs that much free disk."""
    figures = []
    for n_trials in (354, 3540):
        with tempfile.TemporaryDirectory() as folder:
            store, out = Path(folder, "store"), Path(folder, "run")
            # Subjects are views of one array from other starts, so the input is one subject's size.
            make = (
                f"import numpy as np; n = {n_trials}\n"
                "x = np.random.default_rng(0).standard_normal((n + 15, 306, 256), np.float32)\n"
                "subjects = {str(i): (x[i : i + n], np.arange(n) % 118) for i in range(15)}\n"
                f"megjax.prepare(subjects, {str(store)!r}, sfreq=250, jobs=1)"
            )
            prepared = run_python(make)
            trained = run_python(_train_code(store, out, batch_size=64, data="streamed"))
            figures.append(
                f"{15 * n_trials:,} trials: prepare {costs(prepared)}; an epoch and its "
                f"evaluation {costs(trained)}"
            )
    return {
        "size": "15 subjects, 306 x 256, streamed in batches of 64",
        "figures": ". ".join(figures),
    }


def kills(count: int = 20) -> dict[str, Any]:
    """Kill one run at random moments, and resume it each time. It saves after every step."""
    rng = random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        store = noise_store(Path(folder, "store"), 2, 80, n_channels=6, n_times=32, n_classes=2)
        overrides = {"train.epochs": 600, "train.patience": 0}
        expected = megjax.train(store, "wavenet", Path(folder, "unbroken"), overrides)
        out, saving = Path(folder, "killed"), overrides | {"train.checkpoint_seconds": 0}
        command = [sys.executable, "-m", "megjax", "train", str(store.path), f"--out={out}"]
        command += ["--resume", *(f"--set={key}={value}" for key, value in saving.items())]
        in_a_checkpoint = 0
        for _ in range(count):
            before, process = set(out.glob("checkpoints/*[0-9]")), subprocess.Popen(command)
            while not set(out.glob("checkpoints/*[0-9]")) - before and process.poll() is None:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.5))
            process.kill()
            if process.wait() >= 0:
                raise RuntimeError("The run ended before it was killed.")
            in_a_checkpoint += any(out.glob("checkpoints/*tmp*"))
        found = megjax.train(store, "wavenet", out, overrides, resume=True)
    is_same = found.history.equals(expected.history) and jax.tree.all(
        jax.tree.map(np.array_equal, found.variables, expected.variables)
    )
    verdict = "identical" if is_same else "DIFFERENT"
    return {
        "size": f"{count} kills, {in_a_checkpoint} of them inside a checkpoint",
        "figures": f"weights and history {verdict} to an unbroken run's",
    }
