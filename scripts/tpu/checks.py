"""The cases that are compiled for a TPU, and what each must satisfy."""

import fnmatch
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jax.experimental import topologies
from jax.sharding import Mesh

from megjax import devices
from megjax.models import MODELS
from megjax.training.memory import Member, members
from tpu import programs
from tpu.estimates import Estimate, collective_bytes, estimated_cycles

_MIB = 2**20
# Long enough for every model, and like most real trials no multiple of a tile.
_SHAPE, _N_TRIALS = (60, 266), 60_000
_PATHS = ("time", "sensors", "frequency", "sensors x time", "embedding", "kernels", "recomputing")
_QUICK = ("train/lstm", "train/lda", "train/feeding*", "train/vmapped*", "importance/linear, time")


class Case:
    """Compiles programs, and keeps their figures and what is wrong with them."""

    def __init__(self, name: str, chips: Sequence[Any], text_folder: Path | None) -> None:
        self.name, self.chips, self._text_folder = name, chips, text_folder
        self.estimates: dict[str, Estimate] = {}
        self.faults: list[str] = []

    def mesh(self, n_chips: int = 4) -> Mesh:
        return devices.make_mesh(self.chips[:n_chips])

    def estimate(self, label: str, program: jax.stages.Compiled) -> Estimate:
        text, used = program.as_text() or "", devices.program_bytes(program)
        if self._text_folder:
            name = f"{self.name} {label}.txt".replace("/", " ")
            (self._text_folder / name).write_text(text)
        figures = used["arguments"], used["scratch"], estimated_cycles(text), collective_bytes(text)
        self.estimates[label] = Estimate(*figures)
        return self.estimates[label]

    def require(self, holds: bool, fault: str) -> None:
        self.faults += [] if holds else [fault]

    def check_scratch(
        self,
        label: str,
        compile_for: Callable[[int], jax.stages.Compiled],
        n_trials: int,
        held: int,
    ) -> Estimate:
        """Scratch that is small beside the `held` bytes of trials cannot hold a copy of them."""
        full = self.estimate(label, compile_for(n_trials))
        if full.scratch > held / 3:
            half = self.estimate(f"{label}, half the trials", compile_for(n_trials // 2))
            self.require(full.scratch - half.scratch < held / 50, "scratch grows with the trials")
        return full

    def check_traffic(self, member: Member, found: Estimate) -> None:
        """Gradients and statistics are summed over the chips, and no batch is gathered."""
        moved = dict(found.collectives)
        weights = sum(leaf.nbytes for leaf in jax.tree.leaves(member.variables))
        share = member.placement.holding.bytes_on_each(member.batches.width)
        if member.placement.holding.n_parts > 1:
            # A chip is sent its own share, with room to spare, in a first round and maybe another.
            self.require(moved.pop("all-to-all", 0) < 4 * share, "more than a share is exchanged")
        else:
            share //= member.mesh.size
        summed = moved.pop("all-reduce", 0) + moved.pop("reduce-scatter", 0)
        self.require(summed < 2 * weights + share, "more than gradients are summed")
        self.require(sum(moved.values()) < share / 2, "whole batches cross chips")


def _training(name: str, case: Case) -> None:
    def fit(n_trials: int) -> list[Member]:
        return members(
            programs.spec_of(name, n_trials, _SHAPE, data="resident", batch_size=32), case.mesh()
        )

    for i, member in enumerate(fit(_N_TRIALS)):
        label, held = f"{i + 1}. {type(member.model).__name__}", member.placement.bytes_on_each
        found = case.check_scratch(label, lambda n, i=i: fit(n)[i].compile(), _N_TRIALS, held)  # type: ignore[misc]
        case.check_traffic(member, found)


def _solver_feeding(case: Case) -> None:
    def member(n_trials: int) -> Member:
        return members(programs.spec_of("lda", n_trials, _SHAPE, data="sharded"), case.mesh())[0]

    held = member(_N_TRIALS).placement.bytes_on_each
    case.check_scratch("feeding", lambda n: programs.solver_feeding(member(n)), _N_TRIALS, held)


def _vmapped(case: Case, n_runs: int = 4) -> None:
    def member(n_trials: int) -> Member:
        spec = programs.spec_of("lfcnn", n_trials, _SHAPE, data="resident")
        return members(spec, case.mesh(1))[0]

    count = _N_TRIALS // n_runs
    held = member(count).placement.bytes_on_each
    case.check_scratch(f"{n_runs} runs", lambda n: member(n).compile(n_runs), count, held)


def _published(n_chips: int, precision: str, case: Case) -> None:
    job = partial(programs.published, case.mesh(n_chips), precision=precision, data="sharded")
    member, held = job(), job().placement.bytes_on_each
    step = case.check_scratch(
        "step with feeding", lambda n: programs.one_step(job(n)), programs.PUBLISHED_TRIALS, held
    )
    feeding = case.estimate("feeding", programs.feeding(member))
    case.check_traffic(member, step)
    case.require(2 * feeding.cycles < step.cycles, "feeding takes more cycles than the step")


def _published_call(case: Case) -> None:
    job = partial(programs.published, case.mesh(), data="sharded")
    held = job().placement.bytes_on_each
    case.check_scratch("call", lambda n: job(n).compile(), programs.PUBLISHED_TRIALS, held)


def _importance(name: str, path: str, case: Case) -> None:
    if name == "wavenet":
        member = programs.published(case.mesh(), data="sharded")
    else:
        member = members(programs.spec_of(name, _N_TRIALS, _SHAPE, data="sharded"), case.mesh())[0]
    # A fifth of the published trials. The memory budget bounds the scratch, whatever their number.
    program, n_pairs = programs.importance(member, path, programs.PUBLISHED_TRIALS // 5)
    found = case.estimate(f"{n_pairs} shuffled trials", program)
    case.require(found.scratch < 2 * 2**30, "scratch exceeds the map's memory budget")
    own = 4 * n_pairs * member.spec.trial_shape[0] * member.spec.trial_shape[1] / member.mesh.size
    case.require(found.collectives.get("all-gather", 0) < own, "whole batches cross chips")


def _cases() -> Iterator[tuple[str, Callable[[Case], None]]]:
    # One chip cannot hold the published trials in float32.
    for n_chips, precision in ((1, "bfloat16"), (4, "float32"), (4, "bfloat16")):
        name = f"published/{n_chips} chip{'s' * (n_chips > 1)}, {precision}"
        yield name, partial(_published, n_chips, precision)
    yield "published/4 chips, the whole call", _published_call
    for name in (*MODELS, "time-autoencoder", "auto"):
        yield f"train/{name}", partial(_training, name)
    yield "train/feeding a closed form", _solver_feeding
    yield "train/vmapped runs", _vmapped
    for path in _PATHS:
        yield f"importance/wavenet, {path}", partial(_importance, "wavenet", path)
    for name in ("linear", "lfcnn", "eegnet", "riemann"):
        for path in _PATHS[:2]:
            yield f"importance/{name}, {path}", partial(_importance, name, path)


def _describe(case: Case) -> str:
    lines = [f"{case.name}: {'FAILED, ' + '; '.join(case.faults) if case.faults else 'ok'}"]
    for label, one in case.estimates.items():
        moved = ", ".join(f"{kind} {size / _MIB:.1f}" for kind, size in one.collectives.items())
        lines.append(
            f"  {label}: arguments {one.arguments / _MIB:,.0f} MiB, scratch "
            f"{one.scratch / _MIB:,.0f} MiB, {one.cycles:,} cycles, MiB moved: {moved or 'none'}"
        )
    return "\n".join(lines)


def run_checks(patterns: Sequence[str], quick: bool, out: Path | None, text: Path | None) -> int:
    """Compile the cases that match, print their figures, and return the number that failed."""
    if len(Path("/proc/net/route").read_text().splitlines()) > 1:
        raise SystemExit("libtpu may only be loaded in an empty network namespace.")
    warnings.simplefilter("ignore")
    cases, patterns = dict(_cases()), _QUICK if quick else patterns or ["*"]
    if unmatched := [one for one in patterns if not fnmatch.filter(cases, one)]:
        raise SystemExit(f"No case matches {unmatched[0]!r}. The cases: {'; '.join(cases)}.")
    chips, done = topologies.get_topology_desc("v5e:2x2", "tpu").devices, []
    for name in dict.fromkeys(name for one in patterns for name in fnmatch.filter(cases, one)):
        done.append(case := Case(name, chips, text))
        try:
            cases[name](case)
        except jax.errors.JaxRuntimeError as error:
            case.faults.append(f"it does not compile: {str(error).splitlines()[0]}")
        print(_describe(case), flush=True)
    if out:
        figures = {c.name: {k: one._asdict() for k, one in c.estimates.items()} for c in done}
        out.write_text(json.dumps(figures, indent=1) + "\n")
    return sum(bool(case.faults) for case in done)
