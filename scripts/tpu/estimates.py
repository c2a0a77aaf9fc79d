"""Reading the compiler's estimates from the text of a compiled program."""

import math
import re
from collections import Counter
from functools import cache
from typing import NamedTuple

_COLLECTIVE = re.compile(
    r" = (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute(?:-done)?)\("
    r'(?:.*channel_id=(\d+))?(?:.*op_name="([^"]*)")?'
)
_ARRAY = re.compile(r"\b(?:[a-z]+(\d+)|pred)\[([\d,]*)\]")
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)


def collective_bytes(text: str) -> dict[str, int]:
    """For each kind of collective, the bytes that one call of each delivers to a chip."""
    moved = Counter[str]()
    # A collective that overlaps other work is printed once for each piece of that work.
    for result, kind, *_ in set(_COLLECTIVE.findall(re.sub(r"\{[\d,]*:\S*\}", "", text))):
        for bits, shape in _ARRAY.findall(result):
            moved[kind] += int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
    return dict(moved)


def estimated_cycles(text: str) -> int:
    """The sum over all operations. A loop whose length is not fixed counts as one pass."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def passes(condition: str) -> int:
        limits = re.findall(r"s32\[\]\S* constant\((\d+)\)", bodies[condition])
        return int(limits[0]) if len(limits) == 1 else 1

    @cache
    def of(name: str) -> int:
        body = bodies[name]
        loops = re.findall(r" while\(.*condition=%(\S+), body=%([^\s,]+)", body)
        calls = re.findall(r" call\(.*to_apply=%([^\s,]+)", body)
        own = sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', body)))
        return own + sum(map(of, calls)) + sum(passes(test) * of(loop) for test, loop in loops)

    return of(next(name for is_entry, name, _ in found if is_entry))


class Estimate(NamedTuple):
    """One program on one chip."""

    arguments: int
    scratch: int
    cycles: int
    collectives: dict[str, int]
