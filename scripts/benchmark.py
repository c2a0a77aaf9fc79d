"""Time megjax beside PyTorch, SciPy and MNE, and write the results and the docs' tables.

    python scripts/benchmark.py                    # all cases: about two hours on 2 cores
    python scripts/benchmark.py 'wavenet/*' 'pfi/time' --out mine.json

It needs the bench extra, and a machine that is doing nothing else.
"""

import argparse
import fnmatch
import json
import multiprocessing
import os
import platform
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

# JAX would otherwise reserve most of a GPU, which PyTorch has to share.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

DOCS = Path(__file__).parents[1] / "docs"


def run_case(name: str, with_compile: bool) -> dict[str, Any]:
    import jax
    import torch

    from bench.cases import all_cases
    from bench.timing import DEVICE

    # XLA flushes tiny values to zero. Without the same, a long LSTM's gradient crawls in PyTorch.
    torch.set_flush_denormal(True)
    warnings.simplefilter("ignore")
    machine = {
        "cpu": f"{os.cpu_count()} x {platform.machine()}",
        "jax": f"{metadata.version('jax')} on {jax.device_count()} {jax.default_backend()}",
        "torch": f"{metadata.version('torch')} on {DEVICE}, {torch.get_num_threads()} threads",
    }
    return all_cases(with_compile)[name]() | {"machine": machine}


def main() -> None:
    from bench import tables
    from bench.cases import all_cases

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", default=["*"], help="names of cases, with * for any")
    parser.add_argument("--out", type=Path, help="a JSON file to update, in place of the docs")
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    parser.add_argument("--list", action="store_true", help="print the names of the cases")
    options = parser.parse_args()
    known = list(all_cases(False))
    chosen = [name for pattern in options.patterns for name in fnmatch.filter(known, pattern)]
    if options.list or not chosen:
        parser.exit(0 if chosen else 2, "\n".join(["The cases are:", *known, ""]))

    path = options.out or DOCS / "benchmarks.json"
    for name in dict.fromkeys(chosen):
        # A fresh process for each case keeps its compile time and memory its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            result = pool.submit(run_case, name, not options.no_compile).result()
        saved = (json.loads(path.read_text()) if path.exists() else {}) | {name: result}
        results = {name: saved[name] for name in known if name in saved}
        path.write_text(json.dumps(results, indent=1) + "\n")
        if options.out is None:
            tables.rewrite_page(DOCS / "benchmarks.md", results)
        print(tables.table(name.partition("/")[0], {name: result}).splitlines()[2], flush=True)


if __name__ == "__main__":
    main()
