"""Time megjax beside PyTorch, braindecode, SciPy and MNE, and write the results.

    python scripts/benchmark.py --quick            # a few cases, into benchmark.json
    python scripts/benchmark.py                    # all but the long cases, into the docs
    python scripts/benchmark.py 'wavenet/*' 'pfi/time' --out mine.json

It needs the bench extra, and a machine that is doing nothing else.
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

# JAX would otherwise reserve most of a GPU, which PyTorch has to share.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Asking PyTorch for a GPU must not start CUDA, which a forked process could not then use.
os.environ.setdefault("PYTORCH_NVML_BASED_CUDA_CHECK", "1")

DOCS = Path(__file__).parents[1] / "docs"
_PRELOADED = ["torch._dynamo", "captum.attr", "megjax.studies", "megjax.interpret", "mne.decoding"]


def run_case(name: str, with_compile: bool) -> dict[str, Any]:
    import torch

    from bench.cases import all_cases
    from bench.provenance import provenance
    from bench.timing import DEVICE

    # XLA flushes tiny values to zero. Without the same, a long LSTM's gradient crawls in PyTorch.
    torch.set_flush_denormal(True)
    if DEVICE == "cuda":  # JAX multiplies in TF32 there, so PyTorch may too.
        torch.set_float32_matmul_precision("high")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MEGJAX_CACHE"] = cache
        return all_cases(with_compile)[name]() | provenance()


def run_apart(name: str, with_compile: bool, n_processes: int) -> dict[str, Any]:
    """Run a case in fresh processes, so that its compile time and memory are its own."""
    from bench.timing import median_of

    if sys.platform == "linux":  # Forking from a server spares each case the imports.
        multiprocessing.set_forkserver_preload(_PRELOADED)
    context = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
    start, results = time.perf_counter(), []
    for _ in range(n_processes):
        with ProcessPoolExecutor(1, context) as pool:
            results.append(pool.submit(run_case, name, with_compile).result())
    return median_of(results) | {"case_seconds": round(time.perf_counter() - start)}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    which = parser.add_mutually_exclusive_group()
    which.add_argument("patterns", nargs="*", default=[], help="names of cases, with * for any")
    which.add_argument("--quick", action="store_true", help="a few cases, in under 5 minutes")
    parser.add_argument("--long", action="store_true", help="let * match the long cases too")
    parser.add_argument("--out", type=Path, help="a JSON file to update, in place of the docs")
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    parser.add_argument("--list", action="store_true", help="print the names of the cases")
    return parser.parse_args()


def main() -> None:
    options = parse_arguments()
    from bench import tables
    from bench.cases import all_cases, choose_cases, count_processes

    chosen = choose_cases(options.patterns or ["*"], options.quick, options.long)
    if options.list:
        print(*chosen, sep="\n")
        return
    out = options.out or (Path("benchmark.json") if options.quick else None)
    path, failed = out or DOCS / "benchmarks.json", []
    results = json.loads(path.read_text()) if path.exists() else {}
    with_compile = not (options.no_compile or options.quick)
    for name in chosen:
        try:
            results[name] = run_apart(name, with_compile, count_processes(name, options.quick))
        except Exception:
            traceback.print_exc()
            failed.append(name)
            continue
        results = {known: results[known] for known in all_cases(False) if known in results}
        path.write_text(json.dumps(results, indent=1) + "\n")
        if out is None:
            tables.rewrite_page(DOCS / "benchmarks.md", results)
        print(tables.summary(name, results[name]), flush=True)
    if failed:
        sys.exit(f"These cases failed, and have no new result: {', '.join(failed)}")
    print(f"The results are in {path}.")


if __name__ == "__main__":
    main()
