"""What a GPU would do for one compiled program, read from XLA's text of it."""

from __future__ import annotations

import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*? ([a-z][\w-]*)\(")
_CALLED = re.compile(r"(?:calls|body|condition|to_apply|computation)=%?([\w.-]+)|computations=\{(.*?)\}")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
# These only name memory, or end what another operation has started.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}
_STEERING = {"while", "conditional", "call"}


class Program(NamedTuple):
    """The counts for one call.

    Attributes:
        launches: Kernels and copies. A loop whose length depends on the data is counted for one round.
        loops: All its loops.
        waits: Its loops and branches that wait for the host to read a flag.
    """

    launches: int = 0
    loops: int = 0
    waits: int = 0

    @classmethod
    def of(cls, text: str) -> Program:
        found = _COMPUTATION.findall(text)
        bodies = {name: body for _, name, body in found}
        return _counts(next(name for is_entry, name, _ in found if is_entry), bodies)


def _called(line: str) -> list[str]:
    return [
        name.strip(" %") for one, several in _CALLED.findall(line) for name in (one or several).split(",")
    ]


def _counts(name: str, bodies: dict[str, str]) -> Program:
    parts = []
    for line in bodies[name].splitlines():
        kind = found[1] if (found := _OPERATION.search(line)) else "tuple"
        if kind not in _STEERING:
            parts.append(Program(launches=int(kind not in _FREE and not kind.endswith("-done"))))
            continue
        inner = _sum([_counts(each, bodies) for each in _called(line)])
        trips = _TRIPS.search(line)
        waits = inner.waits + (kind == "conditional" or (kind == "while" and not trips))
        parts.append(
            Program(inner.launches * (int(trips[1]) if trips else 1), inner.loops + (kind == "while"), waits)
        )
    return _sum(parts)


def _sum(parts: list[Program]) -> Program:
    return Program(*map(sum, zip(*parts, strict=True)))
