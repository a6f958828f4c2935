"""The warning that the best of many maxima is a spike with a top, and may say nothing about the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxglm.engine.rows import RowFunction, Values, second_order
from jaxglm.errors import first_few
from jaxglm.estimators.stages import State

# A parameter rests on few rows if no more than so many, and this share of all, hold its curvature.
_FEW_ROWS = 5
_FEW_SHARE = 0.06
# A maximum on a bound is a spike that the bound has stopped, if a curvature is this many times the usual.
_SHARPER = 100


def narrow_peak_notes(best: State, ordinary: State | None) -> list[str]:
    """`ordinary` is the fit from the ordinary start, if that has a maximum."""
    problem = best.problem
    sums, squares = _curvatures(best)
    most = min(_FEW_ROWS, _FEW_SHARE * problem.encoded.total())
    if narrow := [name for name in sums if 0 < sums[name] ** 2 < most * squares[name]]:
        fault = f"only a handful of rows bear on {first_few(narrow)}"
    elif ordinary is not None and (resting := _resting(best) - _resting(ordinary)):
        if not max(sums.values()) > _SHARPER * max(_curvatures(ordinary)[0].values()):
            return []
        fault = f"it is a narrow peak, which only the bound of {first_few(sorted(resting))} has stopped"
    else:
        return []
    return [
        f"The best maximum may be spurious: {fault}. A part of a mixture can win so, by fitting a few close "
        "or equal values. See fit.maxima for the others. Use fewer parts, or put a higher bound under the "
        "spreads."
    ]


def _resting(state: State) -> set[str]:
    problem = state.problem
    scalars = {name: scalar for name, scalar in problem.scalars.items() if name in problem.varying}
    return {x.label for name, x in scalars.items() if problem.scalar(name) in (x.lower, x.upper)}


def _curvatures(state: State) -> tuple[dict[str, float], dict[str, float]]:
    """Along each predictor and scalar, the sums of the rows' absolute curvatures and of their squares."""
    names = state.problem.without_variances().varying
    with np.errstate(all="ignore"):
        totals = state.problem.totals(_Curvatures(state.function, names))
    return {name: totals[f"1 {name}"] for name in names}, {name: totals[f"2 {name}"] for name in names}


@dataclass(frozen=True)
class _Curvatures:
    function: RowFunction
    names: tuple[str, ...]

    def __call__(self, values: Values) -> Values:
        hessian = second_order(self.function, self.names, values)[2]
        return {
            f"{power} {name}": abs(hessian[name, name]) ** power for name in self.names for power in (1, 2)
        }
