"""What `params=` says of coefficients and standard deviations, and the order of a vector's elements."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from jaxglm.design.coding import Coding
from jaxglm.design.groupings import Grouping
from jaxglm.errors import FormulaError, suggest
from jaxglm.problem.restrictions import Restrictions
from jaxglm.problem.variances import entries, variance_labels
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.params import Param, range_of, starts_of
from jaxglm.spec.spec import Spec


def stated_in(spec: Spec) -> Mapping[str, Param]:
    return spec.stated if isinstance(spec, LikelihoodSpec) else {}


def ordered_pairs(spec: Spec) -> list[tuple[str, str]]:
    """The scalars of which the second is at least the first."""
    chains = spec.chains if isinstance(spec, LikelihoodSpec) else ()
    return [pair for chain in chains for pair in pairwise(chain)]


def restrict_coefficients(
    spec: Spec, codings: Mapping[str, Coding], restrictions: Mapping[str, Restrictions], variances: list[str]
) -> None:
    """Fix or bound the coefficients that are named. Unlike `fixed` and `bounds`, this moves no base level."""
    if not (stated := {name: x for name, x in stated_in(spec).items() if name not in variances}):
        return
    cells = {
        spec.prefix(name) + label: (name, cell)
        for name, coding in codings.items()
        for cell, label in enumerate(coding.cell_names)
    }
    for label, param in stated.items():
        if label not in cells:
            known = [spec.prefix(name) + each for name, coding in codings.items() for each in coding.names]
            known += [*variances, *spec.scalar_names]
            raise FormulaError(f"params= names {label!r}, which is not a parameter. {suggest(label, known)}")
        name, cell = cells[label]
        coding, restricted = codings[name], restrictions[name]
        if (column := coding.column[cell]) < 0:
            raise FormulaError(
                f"params= names {label!r}, which is a base level, and so is 0. Choose another in base=."
            )
        if coding.first_cells[column] != cell:
            first = spec.prefix(name) + coding.names[column]
            raise FormulaError(
                f"params= names {label!r}, which is grouped with {first!r}. Name that instead."
            )
        shared = coding.column == column
        low, high = range_of(param)
        if restricted.is_fixed[cell] or (
            restricted.is_bounded[cell] and (low, high) != (-math.inf, math.inf)
        ):
            raise FormulaError(f"{label!r} is in params=, and also under fixed= or bounds=. Keep one.")
        if not param.fixed:
            restricted.lower[shared] = np.maximum(restricted.lower[shared], low)
            restricted.upper[shared] = np.minimum(restricted.upper[shared], high)
        else:
            restricted.given[shared] = low


def variance_ranges(spec: Spec, grouping: Grouping) -> list[tuple[float, float]]:
    """The range of each of a grouping's τ. That of a lone effect is its standard deviation, or minus that."""
    ranges = []
    for label, (effect, _) in zip(variance_labels(spec, grouping), entries(grouping), strict=True):
        param = stated_in(spec).get(label)
        low, high = (-math.inf, math.inf) if param is None else range_of(param)
        if param is not None and len(starts_of(param)) > 1:
            raise FormulaError(
                f"params= gives {label!r} a grid, but it takes one start. Use starts= for more."
            )
        if (effect,) in grouping.blocks:
            if param is not None and starts_of(param)[0] < 0:
                raise FormulaError(f"params= puts {label!r} below 0, which a standard deviation cannot be.")
            ranges.append((low if low > 0 or low == high else -high, high))
        elif low <= (-1 if "cor(" in label else 0) and high >= (1 if "cor(" in label else math.inf):
            ranges.append((-math.inf, math.inf))
        else:
            raise FormulaError(
                f"params= can start {label!r}, but cannot fix or bound it, as it belongs to correlated "
                "random effects. Give the effects predictors of their own, each with a standard deviation "
                "fixed at 1, and combine them in the function: u + rho * v."
            )
    return ranges
