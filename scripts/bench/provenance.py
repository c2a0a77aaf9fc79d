"""The commit and the machine that gave a result."""

import datetime
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import joblib
import psutil
import torch

from bench.timing import DEVICE

ROOT = Path(__file__).parents[2]


def git(*arguments: str) -> bytes | None:
    """The output of a git command in this checkout, or None without git or without its history."""
    try:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None


def _commit() -> str:
    head = git("rev-parse", "--short", "HEAD")
    if head is None:
        return f"version {metadata.version('megjax')}"
    # The benchmark itself edits the docs.
    is_edited = git("status", "--porcelain", "megjax", "scripts", "configs")
    return head.decode().strip() + (", edited" if is_edited else "")


def _processor() -> str:
    """With its family, since virtual machines give processors of many years one name."""
    path = Path("/proc/cpuinfo")
    details = dict(re.findall(r"(.*?)\s*: (.*)", path.read_text())) if path.exists() else {}
    name = details.get("model name") or platform.processor() or platform.machine()
    return f"{name} (family {details['cpu family']})" if "cpu family" in details else name


def provenance() -> dict[str, Any]:
    torch_device = torch.cuda.get_device_name() if DEVICE == "cuda" else "cpu"
    memory = psutil.virtual_memory().total / 2**30
    machine = {
        "cpu": f"{joblib.cpu_count()} x {_processor()}, {memory:.0f} GiB",
        "jax": f"{jax.__version__} on {jax.device_count()} {jax.devices()[0].device_kind}",
        "torch": f"{torch.__version__} on {torch_device}, {torch.get_num_threads()} threads",
    }
    return {"commit": _commit(), "date": datetime.date.today().isoformat(), "machine": machine}
