"""The variables of two fits' predictor, as axes along which both fits can be evaluated."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.analysis.effect_axes import Axis
from jaxglm.analysis.group_totals import Key
from jaxglm.analysis.outcomes import row_inputs
from jaxglm.analysis.refit import encoded_of, further_columns
from jaxglm.data.labels import MISSING_LEVEL, in_natural_order, match_levels
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression, quote
from jaxglm.design.fitted_range import fitted_ranges, warn_past_ranges
from jaxglm.design.terms import Design, Rows, Term
from jaxglm.design.variables import Factor, Numeric, Variable, atom_labels, is_factor
from jaxglm.errors import DataError, quoted, warn
from jaxglm.models.fit import Fit
from jaxglm.results.result import Result
from jaxglm.results.row_effects import RowEffects

# Without rows, a number's range is filled with up to so many values.
_MOST_VALUES = 1000
# The code of a grouping factor's level that has no experience.
NEW_LEVEL = -1


class Policies(NamedTuple):
    """The rows of one fit, with what they have of the other fit's columns."""

    table: Table
    exposure: np.ndarray

    @classmethod
    def of(cls, fit: Fit, data: Any, other: Fit) -> Policies | None:
        if data is None and not (fit.result.training and encoded_of(fit).in_memory):
            return None
        source, sample, values = row_inputs(fit, data, None, "base")
        names = [name for each in (fit, other) for name in each.result.columns_read if name in source.names]
        table = sample.table
        # A file may have gone since it was fitted.
        with suppress(DataError, OSError):
            table = further_columns(source, sample, [Expression.parse(quote(name)) for name in names])
        exposure = values["replicate"] * values.get(fit.result.spec.volume_column or "", 1.0)
        return cls(table, np.broadcast_to(exposure, len(table)))

    def has(self, columns: Iterable[str]) -> bool:
        return set(columns) <= set(self.table.frame.columns)


def terms_of(result: Result, predictor: str) -> list[Term]:
    """The terms of a predictor, with each random effect as its grouping times the variables of its slope."""
    random = [
        Term((*effect.term.variables, *levels.grouping.factors))
        for levels in result.random
        for effect in levels.grouping.effects
        if effect.predictor == predictor
    ]
    return [*result.designs[predictor].terms, *random]


def _identity(variable: Variable) -> tuple[Any, ...]:
    """What two variables share if the levels or the values of one settle those of the other."""
    atom = variable.atom
    return type(variable), atom.expression, str(atom.options) if atom.function == "cut" else ""


@dataclass(frozen=True)
class SharedAxes:
    """An axis for each variable that all its readers take in one way, and otherwise for each column.

    A point is a row of a frame, with a column for each axis: a number, or the position of a level.

    Attributes:
        offsets: What the offsets read, if they are to be counted.
    """

    results: Sequence[Result]
    predictor: str
    books: Sequence[Policies]
    offsets: Sequence[Expression]

    @cached_property
    def terms(self) -> list[Term]:
        return [term for result in self.results for term in terms_of(result, self.predictor)]

    @cached_property
    def _design(self) -> Design:
        return Design(tuple(self.terms))

    @cached_property
    def _grouping_factors(self) -> set[Factor]:
        return {factor for r in self.results for levels in r.random for factor in levels.grouping.factors}

    def _readers(self, columns: Collection[str]) -> list[Variable]:
        return [v for v in self._design.variables if set(columns) & set(v.atom.expression.columns)]

    def _is_alone(self, variable: Variable) -> bool:
        """Whether nothing else reads its columns."""
        columns = variable.atom.expression.columns
        return not any(set(columns) & set(offset.columns) for offset in self.offsets) and all(
            _identity(other) == _identity(variable) for other in self._readers(columns)
        )

    def _has_values(self, column: str) -> bool:
        """Whether a book or a fit knows a column's levels or range."""
        atom = Axis.of_values(column, self._design).atom
        readers = self._readers([column])
        return self._book([column]) is not None or any(v.atom.expression == atom.expression for v in readers)

    @cached_property
    def _own_axes(self) -> dict[Variable, str]:
        """The name of the axis of each variable that has one to itself."""
        names: dict[tuple[Any, ...], str] = {}
        unknown: dict[str, None] = {}
        for variable in self._design.variables:
            columns = variable.atom.expression.columns
            if self._is_alone(variable):
                is_own = isinstance(variable, Factor) or len(columns) != 1 or self._book(columns) is None
            else:
                lacking = [name for name in columns if not self._has_values(name)]
                unknown |= dict.fromkeys(lacking)
                is_own = bool(lacking)
            if is_own:
                name = Axis.of_variable(variable).name
                names.setdefault(_identity(variable), f"{name} (2)" if name in names.values() else name)
        if unknown:
            warn(
                f"movement shows each term that reads {quoted(unknown)} by itself, which is only part of the "
                "effect, as neither fit holds its rows in memory. For the whole, pass some rows as data=."
            )
        return {v: names[_identity(v)] for v in self._design.variables if _identity(v) in names}

    def names_of(self, variable: Variable) -> tuple[str, ...]:
        """The axes that settle a variable."""
        return (self._own_axes[variable],) if variable in self._own_axes else variable.atom.expression.columns

    def _book(self, columns: Collection[str]) -> Policies | None:
        return next((book for book in self.books if book.has(columns)), None)

    @cached_property
    def _bare_axes(self) -> dict[str, Axis]:
        axes: dict[str, Axis] = {}
        for variable in self._design.variables:
            for name in self.names_of(variable):
                is_own = variable in self._own_axes
                axes.setdefault(
                    name, Axis.of_variable(variable) if is_own else Axis.of_values(name, self._design)
                )
        for offset in self.offsets:
            for name in offset.columns:
                axes.setdefault(name, Axis.of_values(name, self._design))
        return axes

    @cached_property
    def axes(self) -> dict[str, Axis]:
        axes = {name: self.with_points(name, 1) for name in self._bare_axes}
        for name, axis in axes.items():
            readers = self._readers(axis.atom.expression.columns)
            if axis.is_numeric and any(isinstance(v, Factor) and MISSING_LEVEL in v.levels for v in readers):
                warn(
                    f"movement shows {name!r} along its values, so it leaves out the rows where that is "
                    "missing. Their rates may have moved too: compare them with each fit's predict()."
                )
        return axes

    def with_points(self, name: str, dimensions: int) -> Axis:
        """An axis with its reference, and with as many points as suit a grid of so many dimensions."""
        axis = self._bare_axes[name]
        readers = self._readers(axis.atom.expression.columns)
        factors = [
            v
            for v in readers
            if isinstance(v, Factor) and name in (self._own_axes.get(v), Axis.of_variable(v).column)
        ]
        if factors:
            return self._with_levels(axis, factors)
        book = self._book(axis.atom.expression.columns)
        if book is None:
            return self._without_rows(axis, readers, dimensions)
        kept = self._in_range(book.table, axis)
        key = _key(axis, book.table.without(~kept))
        return axis.over(key, book.exposure[kept], dimensions, readers)

    def _with_levels(self, axis: Axis, factors: list[Factor]) -> Axis:
        """The levels of all the factors. The reference is the first base level that both fits can rate."""
        levels = list(factors[0].levels)
        for factor in factors[1:]:
            by_number = factor.from_numbers or factors[0].from_numbers
            levels += np.array(factor.levels, object)[
                match_levels(factor.levels, levels, by_number) < 0
            ].tolist()
        if factors[0].from_numbers and MISSING_LEVEL not in levels:
            levels = in_natural_order(levels)
        bases = {f: base for r in self.results for f, base in r.effects[self.predictor].coding.bases.items()}
        fixed = [factor for factor in factors if factor in bases]
        if axis.variable and self._grouping_factors.issuperset(factors):
            return replace(axis, points=tuple(levels))
        choices = [*(factor.levels[bases[factor]] for factor in fixed), *levels]
        is_rated = np.all([_codes(factor, choices) >= 0 for factor in fixed or factors], axis=0)
        place = match_levels([choices[is_rated.argmax()]], levels, factors[0].from_numbers)[0]
        return replace(axis, points=tuple(levels), reference=levels[place])

    def _in_range(self, table: Table, axis: Axis) -> np.ndarray:
        """The rows whose value both fits were fitted on or, with a warning, all if there are none."""
        ranges = [
            (variable.atom.expression, fitted)
            for result in self.results
            for variable, fitted in fitted_ranges(result.designs[self.predictor].variables).items()
            if variable.atom.expression.columns == axis.atom.expression.columns
        ]
        kept = np.ones(len(table), bool)
        for expression, fitted in ranges:
            x = expression.numbers(table)
            kept &= (x >= fitted.trusted[0]) & (x <= fitted.trusted[1])
        if kept.any():
            return kept
        warn_past_ranges(ranges, table)
        return ~kept

    def _without_rows(self, axis: Axis, readers: list[Variable], dimensions: int) -> Axis:
        """Points over the range that the fits remember."""
        same = [v for v in readers if v.atom.expression == axis.atom.expression and v.extent]
        if not same:
            raise DataError(f"The fits do not hold the range of {axis.name!r}. Pass some rows as data=.")
        lows, highs = np.array([variable.extent for variable in same]).T
        low, high = sorted([lows.max(), highs.min()])
        is_whole = not (low % 1 or high % 1) and 1 < high - low < _MOST_VALUES
        values = np.linspace(low, high, int(high - low) + 1 if is_whole else _MOST_VALUES)
        axis = axis.over(values, np.ones(len(values)), dimensions, readers)
        medians = [v.median for v in same if isinstance(v, Numeric) and v.median]
        return replace(axis, reference=dict(medians[::-1]).get(axis.name, axis.reference))

    def reference(self, name: str) -> float:
        axis = self.axes[name]
        if axis.is_numeric:
            return axis.reference
        return NEW_LEVEL if axis.reference is None else axis.points.index(axis.reference)

    def points_of(self, book: Policies) -> pd.DataFrame:
        """Each row's point along the axes whose columns the book has. A level that is not shown is NaN."""
        points = {}
        for name, axis in self.axes.items():
            if book.has(axis.atom.expression.columns) and axis.is_numeric:
                points[name] = axis.atom.expression.numbers(book.table)
            elif book.has(axis.atom.expression.columns):
                places = axis.places(atom_labels(axis.atom, book.table))
                points[name] = np.where(places < 0, np.nan, places)
        return pd.DataFrame(points, range(len(book.table)))

    def lacking(self, result: Result, name: str) -> np.ndarray:
        """Which levels of an axis a fit has never seen."""
        axis = self.axes[name]
        factors = Design(tuple(terms_of(result, self.predictor))).factors
        own = [f for f in factors if name in (self._own_axes.get(f), Axis.of_variable(f).column)]
        return np.any([np.zeros(len(axis.points), bool), *(_codes(f, axis.points) < 0 for f in own)], axis=0)

    def rows_at(self, result: Result, points: pd.DataFrame) -> tuple[Table, Rows]:
        """The columns at some points, and a fit's variables there. A level that it lacks has the code −1."""
        columns = {}
        for name, axis in self.axes.items():
            if axis.variable is None and axis.is_numeric:
                columns[name] = axis.shown(points[name].to_numpy())
            elif axis.variable is None:
                columns[name] = axis.as_column()[points[name].to_numpy(int)]
        table = Table(pd.DataFrame(columns, range(len(points))))
        rows = Rows(len(points), {}, {})
        for variable in Design(tuple(terms_of(result, self.predictor))).variables:
            name = self._own_axes.get(variable, "")
            if isinstance(variable, Numeric):
                x = points[name].to_numpy() if name else variable.atom.expression.numbers(table)
                rows.columns[variable] = variable.columns_at(x)
                continue
            if name:
                codes = np.append(_codes(variable, self.axes[name].points), NEW_LEVEL)
                rows.codes[variable] = codes[points[name].to_numpy(int)]
            else:
                rows.codes[variable] = variable.codes(table, allow_unseen=True)
        return table, rows

    def predictor_at(self, result: Result, points: pd.DataFrame) -> np.ndarray:
        """A fit's predictor with its random effects, or NaN where it has none. The reference is last."""
        table, rows = self.rows_at(result, points)
        is_unrated = np.zeros(len(points), bool)
        for factor, codes in rows.codes.items():
            is_unrated |= (codes < 0) & (factor not in self._grouping_factors)
        eta, rests_on_alias = result.effects[self.predictor].evaluate(rows, result.estimates)
        if len(terms_of(result, self.predictor)) > len(result.designs[self.predictor].terms):
            random = RowEffects.of(result.random, rows, [self.predictor], result.estimates.values, "mean")
            is_rate = result.spec.is_rate(self.predictor)
            eta += random.log_mean_exp(self.predictor) if is_rate else random.mean(self.predictor)
        if self.offsets:
            eta += result.roles.offset(table, "base")
        return np.where(is_unrated | (rests_on_alias & ~rests_on_alias[-1]), np.nan, eta)


def _key(axis: Axis, table: Table) -> Key:
    has_levels = not isinstance(axis.variable, Numeric) and is_factor(axis.atom, table)
    return atom_labels(axis.atom, table) if has_levels else axis.atom.expression.numbers(table)


def _codes(factor: Factor, levels: Sequence[str]) -> np.ndarray:
    return match_levels(levels, factor.levels, factor.from_numbers)
