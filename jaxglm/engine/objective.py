"""A total log-likelihood and its derivatives, from one pass over the blocks.

The engine knows no family. A model is a row function of named linear predictors, scalars, constants and
columns; the parameter vector θ is the predictors' coordinates and then the scalars.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxglm.design.products import Block, Columns, Footprint, Sums, Weights, add_on_host, times
from jaxglm.engine.constraints import Constraints
from jaxglm.engine.derivative_sums import DerivativeSums, LevelCurvature
from jaxglm.engine.fused import PassPlan, fused_pass
from jaxglm.engine.linalg.information import Factorisation, InformationSum
from jaxglm.engine.penalty import Penalty
from jaxglm.engine.rows import (
    RowDerivatives,
    RowFunction,
    Values,
    for_row_functions,
    row_derivatives,
    row_totals,
    row_values,
)
from jaxglm.engine.storage.devices import OnEachDevice
from jaxglm.engine.storage.store import Adder, Store
from jaxglm.engine.surface import NO_INFORMATION, Point
from jaxglm.engine.wide_vectors import widened

# How far off its bound a scalar is moved, as a share of its size, where the likelihood is undefined on it.
_JUST_INSIDE = 1e-9
# No coordinate's unit is below this share of the largest in its predictor.
_LEAST_UNIT = 0.01
# A factor with this many levels has thin ones, whose curvature is worth following between Hessians.
_MANY_LEVELS = 128
# The time to factorise a dense matrix, over the cube of its width.
_NANOSECONDS_PER_CUBE = 0.01


@dataclass(frozen=True)
class Predictor:
    """A linear predictor, η = Xθ + Z @ fixed.

    `footprint` is that of its whole design, which no constraint changes, so that refits compile nothing.
    `diagonal` lists coordinates that no row has two of, such as the levels of one factor.
    `typical` is the largest change in η that could count as moderate.
    `gram` is XᵀX over the number of rows: but for a factor, a first guess at the information.
    `is_map` says that `diagonal` lists the zones of the model's sparse map.
    """

    columns: Columns
    footprint: Footprint
    fixed: np.ndarray
    diagonal: np.ndarray
    typical: float = 1.0
    gram: Factorisation | None = None
    is_map: bool = False

    def fixed_at(self, theta: np.ndarray) -> Predictor:
        none = Columns(self.columns.layout, self.columns.matrix[:, :0])
        return Predictor(none, self.footprint, self.fixed + self.columns.matrix @ theta, self.diagonal[:0])


@dataclass(frozen=True)
class Objective:
    """A row function summed over a store's rows, less any penalty. It is a `Surface`.

    `scalars` maps each scalar's name to a size that is typical of it.
    """

    store: Store
    function: RowFunction
    predictors: Mapping[str, Predictor]
    scalars: Mapping[str, float]
    constants: Mapping[str, float]
    constraints: Constraints
    penalty: Penalty | None = None

    @cached_property
    def spans(self) -> dict[str, slice]:
        sizes = {name: p.columns.size for name, p in self.predictors.items()} | dict.fromkeys(self.scalars, 1)
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @property
    def size(self) -> int:
        return sum(span.stop - span.start for span in self.spans.values())

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The largest set of unconstrained coordinates whose block of the Hessian is diagonal, or a map's."""
        blocks = [self.spans[name].start + p.diagonal for name, p in self.predictors.items()]
        if maps := [block for block, p in zip(blocks, self.predictors.values(), strict=True) if p.is_map]:
            blocks.append(np.concatenate(maps))
        return np.setdiff1d(max(blocks, key=len, default=np.zeros(0, int)), self.constraints.matrix.indices)

    @cached_property
    def _levels(self) -> LevelCurvature | None:
        """That of the largest factor, if it has many levels."""
        name = max(self.predictors, key=lambda name: len(self.predictors[name].diagonal), default=None)
        if name is None or len(levels := self.predictors[name].diagonal) < _MANY_LEVELS:
            return None
        return LevelCurvature.of(name, self.predictors[name].columns, levels)

    @cached_property
    def _varying(self) -> tuple[str, ...]:
        return tuple(name for name, span in self.spans.items() if span.stop > span.start)

    @cached_property
    def derivatives(self) -> DerivativeSums:
        columns = {name: self.predictors[name].columns for name in self._varying if name in self.predictors}
        return DerivativeSums(columns, {name: self.spans[name] for name in self._varying})

    @cached_property
    def curvature_cost(self) -> float:
        """About how many passes for the gradient take as long as one for the Hessian."""
        rows = max(self.store.count, 1024)
        gradient = 15 * len(self._varying) ** 2 + sum(p.columns.cost for p in self.predictors.values())
        inner = self.size - len(self.diagonal)
        on_host = 10 * self.size * inner + _NANOSECONDS_PER_CUBE * inner**3
        hessian = sum(cross.cost for cross in self.derivatives.crosses.values()) + on_host / rows
        return 1 + hessian / max(gradient, 1)

    @property
    def gram(self) -> Factorisation | None:
        """The predictor's XᵀX, as a first guess at the information, if nothing else varies."""
        alone = len(self._varying) == 1 and self._varying[0] in self.predictors
        return self.predictors[self._varying[0]].gram if alone and not self.penalty else None

    def on(self, store: Store) -> Objective:
        """The objective on the same layout with other columns. What it knows of its design is kept."""
        other = replace(self, store=store)
        other.__dict__.update(derivatives=self.derivatives, diagonal=self.diagonal)
        return other

    def _numbers(self, theta: np.ndarray) -> dict[str, float]:
        return {**self.constants, **{name: theta[self.spans[name]][0] for name in self.scalars}}

    def _weights(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: p.columns.matrix @ theta[self.spans[name]] + p.fixed for name, p in self.predictors.items()
        }

    def values(self, theta: np.ndarray) -> Callable[[Block], Values]:
        """What the row function is given in each block, at θ."""
        scalars = {name: np.float64(value) for name, value in self._numbers(theta).items()}
        weights = {name: Weights.of(self.store.layout, b) for name, b in self._weights(theta).items()}
        return partial(_values, OnEachDevice((scalars, weights)))

    def plan(self, function: RowFunction, names: tuple[str, ...] | None) -> PassPlan:
        footprints = tuple((name, predictor.footprint) for name, predictor in self.predictors.items())
        return PassPlan(function, names, footprints, tuple(sorted({*self.constants, *self.scalars})))

    def _packed(self, plan: PassPlan, theta: np.ndarray) -> OnEachDevice:
        return OnEachDevice(plan.packed(self.store.layout, self._weights(theta), self._numbers(theta)))

    def evaluate(self, theta: np.ndarray, curvature: bool = True) -> Point:
        """Evaluate at θ. Without `curvature`, the pass is cheaper and the point's `information` is empty.

        A likelihood is often undefined exactly on a scalar's bound. It is then taken just inside.
        """
        point = self._pass(theta, curvature)
        if not point.finite and ((inside := self.just_inside(theta)) != theta).any():
            return replace(self._pass(inside, curvature), theta=theta)
        return point

    def just_inside(self, theta: np.ndarray) -> np.ndarray:
        """θ, with each scalar that rests on a bound moved a little off it."""
        inside = theta.copy()
        for name, typical in self.scalars.items():
            index = self.spans[name].start
            for change in np.array([1, -1]) * _JUST_INSIDE * max(typical, abs(theta[index])):
                if not self.constraints.are_met(theta - change * (np.arange(self.size) == index)):
                    inside[index] += change
        return inside

    def _pass(self, theta: np.ndarray, curvature: bool) -> Point:
        adder = self._fused if self.store.placement.is_accelerator else self._in_steps
        return self.point_from(theta, self.store.sum(adder(theta, curvature)), curvature)

    def _in_steps(self, theta: np.ndarray, curvature: bool) -> Adder:
        values = self.values(theta)
        function = self.function
        derivatives = self.derivatives
        levels = None if curvature else self._levels

        def add(sums: Sums, block: Block) -> None:
            rows = widened(row_derivatives, 2)(function, derivatives.names, values(block))
            if levels:
                levels.add(sums, block, rows.information)
            derivatives.add(sums, block, rows if curvature else rows.gradient_only())

        return add

    def _fused(self, theta: np.ndarray, curvature: bool) -> Adder:
        derivatives = self.derivatives
        plans = {pair: cross.plan for pair, cross in derivatives.crosses.items()} if curvature else {}
        crosses = tuple((pair, plan) for pair, plan in plans.items() if not plan.has_sparse_table)
        plan = self.plan(self.function, derivatives.names)
        plan = plan._replace(curvature=curvature, crosses=crosses, levels=None if curvature else self._levels)
        numbers = self._packed(plan, theta)

        def add(sums: Sums, block: Block) -> None:
            found, by_row = fused_pass(
                plan, block, numbers.here(), derivatives.maps.here() if plan.crosses else None
            )
            add_on_host(sums, found)
            derivatives.add(sums, block, RowDerivatives(None, {}, by_row))

        return add

    @np.errstate(all="ignore")
    def point_from(self, theta: np.ndarray, sums: Sums, curvature: bool, with_gradient: bool = True) -> Point:
        """Read the sums of a pass, and take off the penalty."""
        value, magnitude, first_curvature = self.derivatives.totals(sums)
        gradient = self.derivatives.gradient(sums) if with_gradient else np.zeros(self.size)
        information = NO_INFORMATION
        if self.penalty:
            value -= self.penalty.value(theta)
            gradient -= self.penalty.gradient(theta)
        if curvature:
            total = InformationSum(self.size, self.diagonal)
            self.derivatives.write_information(sums, total)
            information = total.result().plus(self.penalty.matrix) if self.penalty else total.result()
        of_scalars = information.core[len(information.core) - len(self.scalars) :]
        finite = all(np.isfinite(x).all() for x in (magnitude, gradient, information.diagonal(), of_scalars))
        by_level = self._level_curvature(sums)
        return Point(theta, value, magnitude, first_curvature, gradient, information, finite, by_level)

    def _level_curvature(self, sums: Sums) -> np.ndarray | None:
        if self._levels is None or (by_code := self._levels.summed(sums)) is None:
            return None
        predictor = self.predictors[self._levels.predictor]
        places = self.spans[self._levels.predictor].start + predictor.diagonal
        curvature = np.zeros(self.size)
        curvature[places] = self._levels.in_levels(by_code, predictor.columns, predictor.diagonal)
        if self.penalty:
            curvature[places] += self.penalty.matrix.diagonal()[places]
        return curvature

    def totals(self, function: RowFunction, theta: np.ndarray) -> dict[str, float]:
        """The sums over rows of the named quantities that another row function gives."""
        if not self.store.placement.is_accelerator:
            return totals_over(self.store, function, self.values(theta))
        plan = self.plan(function, None)
        numbers = self._packed(plan, theta)
        with np.errstate(all="ignore"):
            sums = self.store.sum(
                lambda sums, block: add_on_host(sums, fused_pass(plan, block, numbers.here())[0])
            )
        return {str(name): float(total) for name, total in sums.items()}

    def by_row(self, function: RowFunction, theta: np.ndarray) -> Any:
        """Another row function's value in each row."""
        values = self.values(theta)
        return self.store.by_row(lambda block: row_values(function, values(block)))

    def units(self, point: Point, curvature: np.ndarray | None = None) -> np.ndarray:
        """A step for each coordinate that is neither negligible nor wild.

        It is the coordinate's size, or else the distance over which the log-likelihood would change by its
        own magnitude. Neither depends on the units of the data or on the number of rows.
        """
        units = np.abs(point.theta)
        curvature = np.abs(point.information.diagonal()) if curvature is None else curvature
        for name in self._varying:
            span = self.spans[name]
            typical = self.predictors[name].typical if name in self.predictors else self.scalars[name]
            steepest = float(curvature[span].max())
            natural = np.sqrt(point.magnitude / steepest) if steepest > 1e-300 * point.magnitude else np.inf
            floor = max(min(natural, typical), _LEAST_UNIT * units[span].max())
            units[span] = np.maximum(units[span], floor if 0 < floor < np.inf else 1.0)
        return units


def _values(shared: OnEachDevice, block: Block) -> Values:
    scalars, weights = shared.here()
    return for_row_functions(block) | scalars | {name: times(block, b) for name, b in weights.items()}


def totals_over(store: Store, function: RowFunction, values: Callable[[Block], Values]) -> dict[str, float]:
    def add(sums: Sums, block: Block) -> None:
        add_on_host(sums, widened(row_totals, 1)(function, values(block)))

    sums = store.sum(add)
    return {str(name): float(total) for name, total in sums.items()}


def compile_ahead(
    store: Store,
    function: RowFunction,
    names: tuple[str, ...] | None,
    predictors: Collection[str],
    scalars: Collection[str],
) -> None:
    """Have another core compile a function's derivatives along `names` or, with None, its totals."""
    numbers = dict.fromkeys(scalars, np.float64(0))

    def compile_for(block: Block) -> None:
        values = for_row_functions(block) | numbers | dict.fromkeys(predictors, block.columns["replicate"])
        if names is None:
            widened(row_totals, 1).compile(function, values)
        else:
            widened(row_derivatives, 2).compile(function, names, values)

    store.in_background((function, names, *predictors, *scalars), compile_for)
