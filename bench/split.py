"""Show where the time of a later fit goes, as shares of the whole.

    python bench/split.py               motor, tariff, dense and french
    python bench/split.py territory     any of the cases of one fit in run.py

A pass is one for the gradient or the Hessian, from the coefficients to the finished derivatives.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

from books import Absent
from cases import Side, all_cases

from jaxglm.engine.objective import Objective
from jaxglm.estimators import fit
from jaxglm.estimators.glm import data

_FITS = 7
_PASSES = ("gradients", "Hessians")
_OTHERS = ("encoding", "set-up", "statistics")
spent = Counter[str]()


def watch(owner: Any, name: str, part_of: Callable[..., str]) -> None:
    function = getattr(owner, name)

    def watched(*arguments: Any) -> Any:
        started = time.perf_counter()
        try:
            return function(*arguments)
        finally:
            spent[part_of(*arguments)] += time.perf_counter() - started

    setattr(owner, name, watched)


def row_of(name: str, side: Side) -> str:
    side.prepared(side.book(0))()
    spent.clear()
    whole = 0.0
    for seed in range(1, 1 + _FITS):
        work = side.prepared(side.book(seed))
        started = time.perf_counter()
        work()
        whole += time.perf_counter() - started
    outside = whole - sum(spent[part] for part in _PASSES)
    rest = whole - spent.total()
    shares = [f"{x / whole:.0%}" for x in (*(spent[part] for part in _PASSES + _OTHERS), rest, outside)]
    return f"| {' | '.join([name, *shares])} |"


def main() -> None:
    warnings.simplefilter("ignore")
    watch(Objective, "_pass", lambda _, theta, curvature: _PASSES[curvature])
    watch(Objective, "totals", lambda *_: "statistics")
    watch(data, "encode", lambda *_: "encoding")
    watch(fit, "_set_up", lambda *_: "set-up")
    print(f"| case | {' | '.join(_PASSES + _OTHERS)} | the rest | all but the passes |\n|---|{'--:|' * 7}")
    cases = all_cases(1_000_000, 0)
    for name in sys.argv[1:] or ("motor", "tariff", "dense", "french"):
        try:
            print(row_of(name, cases[name].ours), flush=True)
        except Absent as reason:
            print(f"| {name} | skipped: {reason} |")


if __name__ == "__main__":
    main()
