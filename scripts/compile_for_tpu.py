"""Compile megjax's programs for four TPU v5e chips, and check the compiler's estimates.

    python scripts/compile_for_tpu.py                 # every case
    python scripts/compile_for_tpu.py --quick         # the few that CI runs
    python scripts/compile_for_tpu.py 'train/lstm' 'importance/*' --out estimates.json

No TPU is needed, and nothing runs on one. The compiler is the package libtpu, which asks a cloud's
metadata server where it is. So it is installed away from the environment, and loaded only in an
empty network namespace. Where none can be made, the script says so and skips the checks.
"""

import argparse
import os
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import platformdirs

_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "127.0.0.1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
}


def why_no_namespace() -> str | None:
    if not shutil.which("unshare"):
        return "there is no unshare command"
    tried = subprocess.run(["unshare", "-n", "true"], capture_output=True, text=True)
    return (tried.stderr.strip() or "unshare failed") if tried.returncode else None


def install_compiler() -> Path:
    """The folder of the libtpu that goes with this JAX. In the environment, JAX would load it."""
    needs = (line.split(";")[0].strip() for line in metadata.requires("jax") or ())
    wanted = next(need for need in needs if need.startswith("libtpu"))
    folder = platformdirs.user_cache_path("megjax-libtpu") / f"jax-{metadata.version('jax')}"
    if not (folder / "libtpu/libtpu.so").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*pip, str(folder), wanted], check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", help="names of cases, with * for any")
    parser.add_argument("--quick", action="store_true", help="only the cases that CI runs")
    parser.add_argument("--out", type=Path, help="a JSON file for the figures")
    parser.add_argument("--text", type=Path, help="a folder for the compiled programs, as text")
    parser.add_argument("--libtpu", type=Path, help="a folder that libtpu is installed in")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        from tpu.checks import run_checks

        sys.exit(run_checks(options.patterns, options.quick, options.out, options.text))
    if reason := why_no_namespace():
        print(f"Skipped compiling for a TPU, since no network namespace can be made: {reason}")
        return
    library = (options.libtpu or install_compiler()) / "libtpu/libtpu.so"
    environment = os.environ | _SETTINGS | {"TPU_LIBRARY_PATH": str(library)}
    command = ["unshare", "-n", sys.executable, __file__, "--inside", *sys.argv[1:]]
    sys.exit(subprocess.run(command, env=environment).returncode)


if __name__ == "__main__":
    main()
