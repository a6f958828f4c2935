"""Some values of a few columns, and what tables and expressions come to at them."""

from __future__ import annotations

import ast
import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from jaxglm.data.labels import MISSING_LEVEL
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.errors import DataError, quoted
from jaxglm.pricing.plans.keys import STEPS, Key, finest
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.unlisted import grid_codes, grid_shape

# So many relativities are worked out at once.
_CHUNK = 1_000_000


@dataclass(frozen=True)
class HeldValues:
    """Values of the `columns`, one to a row. An expression is *settled* if it reads no other column."""

    rows: Table
    columns: frozenset[str]

    def __len__(self) -> int:
        return len(self.rows)

    def taken(self, places: Any) -> HeldValues:
        return replace(self, rows=Table(self.rows.frame.iloc[places]))

    def is_in(self, expression: Expression) -> bool:
        return not self.columns.isdisjoint(expression.columns)

    def settles(self, expression: Expression) -> bool:
        return self.is_in(expression) and self.columns.issuperset(expression.columns)

    def in_words(self, picked: np.ndarray | None = None) -> str:
        """Such as "year = '2024', '2025'"."""
        shown = []
        for name in sorted(self.columns):
            found = self.rows.labels(name)
            codes = np.unique(found.codes if picked is None else found.codes[picked])
            shown.append(f"{name} = {quoted(np.array([*found.levels, MISSING_LEVEL], object)[codes])}")
        return " and ".join(shown)

    def unrated(self, table: RateTable) -> np.ndarray:
        """The values for which a table has no relativity, whatever the other columns hold."""
        lacking = np.zeros(len(self), bool)
        for expression, is_needed in table.reads.items():
            for name in self.columns.intersection(expression.columns) if is_needed else ():
                lacking |= self.rows.missing(name)
        if lacking.any() or table.default or table.is_interpolated:
            return lacking
        return lacking | self.unlisted(table)

    def unlisted(self, table: RateTable) -> np.ndarray:
        """The values that a table's settled keys do not list."""
        lacking = [key.codes(self.rows) < 0 for key in table.keys if self.settles(key.expression)]
        return np.any([np.zeros(len(self), bool), *lacking], axis=0)

    def numbers(self, expression: Expression) -> np.ndarray:
        """The values of a settled expression."""
        values = expression.numbers(self.rows)
        if (wrong := ~np.isfinite(values)).any():
            raise DataError(
                f"{expression.name!r} is infinite or undefined at {self.in_words(wrong)}. Use a value that "
                "the plan can rate."
            )
        return values

    def settled_parts(self, expression: Expression) -> list[np.ndarray]:
        """The values of each largest part of an expression that is settled."""
        found: list[np.ndarray] = []

        def noted(part: Expression) -> ast.expr:
            found.append(self.numbers(part))
            return part.tree

        self._rewritten(expression.tree, noted)
        return found

    def substituted(self, expression: Expression) -> Expression:
        """An expression that reads other columns too, with the first value written into it."""
        if self.settles(expression) or not self.is_in(expression):
            return expression
        return Expression.of(self._rewritten(expression.tree, lambda part: _literal(self.numbers(part)[0])))

    def _rewritten(self, node: Any, rewrite: Callable[[Expression], ast.expr]) -> Any:
        if isinstance(node, list):
            return [self._rewritten(item, rewrite) for item in node]
        if not isinstance(node, ast.expr) or isinstance(node, ast.Constant):
            return node
        expression = Expression.of(node)
        if not self.is_in(expression):
            return node
        if self.settles(expression):
            return rewrite(expression)
        changed = copy.copy(node)
        for field, child in ast.iter_fields(node):
            if field != "func":
                setattr(changed, field, self._rewritten(child, rewrite))
        return changed

    def leaves_look_up(self, table: RateTable) -> bool:
        """Whether a table comes to a look-up table on the same other keys at every value."""
        others = [expression for expression in table.reads if not self.settles(expression)]
        return not any(map(self.is_in, others)) and all(map(self.settles, table.variables))

    def held_table(self, table: RateTable) -> RateTable | None:
        """A table that reads other columns too, at the first value. None if it then rates nothing."""
        table = self._with_substitutes(table)
        if table.is_interpolated:
            return table
        held = self.mean_table([table], np.ones(1)) if self.leaves_look_up(table) else self._held_curve(table)
        return self._trimmed(held) if held and len(held.listed) else None

    def _trimmed(self, table: RateTable) -> RateTable:
        """A step that has lost its relativity must not just go, as the one below would then stand for it."""
        trimmed = table.trimmed()
        for before, after in zip(table.keys, trimmed.keys, strict=True):
            if before.type == STEPS and (lost := [x for x in before.levels if x not in after.levels]):
                raise DataError(
                    f"{before.expression.name!r} has no relativity for {quoted(lost)} at {self.in_words()}. "
                    "Give its table the combinations that it lacks."
                )
        return trimmed

    def _with_substitutes(self, table: RateTable) -> RateTable:
        def changed(keys: Sequence[Key]) -> tuple[Key, ...]:
            return tuple(replace(key, expression=self.substituted(key.expression)) for key in keys)

        keys = changed(table.keys)
        return replace(
            table,
            keys=keys,
            variables=tuple(map(self.substituted, table.variables)),
            unlisted=table.unlisted and replace(table.unlisted, keys=changed(table.unlisted.keys)),
            # Rows change their levels under a new expression.
            exposure=table.exposure if keys == table.keys else np.full(len(table.values), np.nan),
        )

    def _held_curve(self, table: RateTable) -> RateTable:
        """The pieces of a curve at the settled keys, with the settled variables in their coefficients."""
        places = [
            key.codes(self.rows)[0] if self.settles(key.expression) else slice(None) for key in table.keys
        ]
        cells = np.arange(len(table.values)).reshape(table.shape)[tuple(places)].ravel()
        values = table.values[cells]
        distances = {
            axis: self.numbers(variable)[0] - values[:, axis]
            for axis, variable in enumerate(table.variables)
            if self.settles(variable)
        }
        kept = [axis for axis in range(len(table.variables)) if axis not in distances]
        coefficients: dict[tuple[int, ...], np.ndarray] = {}
        for column, powers in enumerate(table.powers, len(table.variables)):
            left = tuple(powers[axis] for axis in kept)
            term = values[:, column] * math.prod(x ** powers[axis] for axis, x in distances.items())
            coefficients[left] = coefficients.get(left, 0.0) + term
        return replace(
            table,
            keys=tuple(self.other_keys(table.keys)),
            values=np.column_stack([values[:, kept], *coefficients.values()]),
            exposure=table.exposure[cells],
            variables=tuple(table.variables[axis] for axis in kept),
            powers=tuple(coefficients),
            ranges=tuple(fitted for axis, fitted in enumerate(table.ranges) if axis in kept),
        )

    def other_keys(self, keys: Sequence[Key]) -> list[Key]:
        """The keys that are not settled, and are left to be looked up."""
        return [key for key in keys if not self.settles(key.expression)]

    def joint_keys(self, tables: Sequence[RateTable]) -> list[Key]:
        return finest(key for table in tables for key in self.other_keys(table.keys))

    def mean_table(self, tables: Sequence[RateTable], shares: np.ndarray) -> RateTable | None:
        """The mean over the values of the product of some tables, as one table on their other keys.

        It is None if levels that are not listed would need more than one default.
        """
        keys = self.joint_keys(tables)
        means = self._means(tables, shares, keys, "error")
        is_inside = np.all([codes >= 0 for codes in grid_codes(keys)], axis=0)
        can_occur = [
            codes >= 0 for key, codes in zip(keys, grid_codes(keys), strict=True) if key.holds_every_value
        ]
        outside = means[~is_inside & np.all(can_occur, axis=0)]
        default = None
        if not np.isnan(outside).all():
            if np.isnan(means[is_inside]).any() or not np.allclose(outside, outside[0], rtol=1e-13, atol=0):
                return None
            default = float(outside[0])
        table = RateTable(tuple(keys), means[is_inside, None], self._exposure(tables, keys), default=default)
        if default or not len(table.listed):
            return table
        grid = finest([*keys, *(key for each in tables for key in self.other_keys(each.all_keys))])
        wanted = self._means(tables, shares, grid, "base").reshape(grid_shape(grid))
        return self._trimmed(table).charging_unlisted(grid, wanted)

    def _means(
        self, tables: Sequence[RateTable], shares: np.ndarray, grid: list[Key], unseen: str
    ) -> np.ndarray:
        """That mean in each cell of an `Unlisted` grid, in a flat array."""
        on_grid = {key.reading: (key, codes) for key, codes in zip(grid, grid_codes(grid), strict=True)}
        size = math.prod(grid_shape(grid))

        def sum_over(values: HeldValues, weights: np.ndarray) -> np.ndarray:
            @cache
            def codes_of(key: Key) -> np.ndarray:
                if self.settles(key.expression):
                    return np.repeat(key.codes(values.rows), size)
                finer, codes = on_grid[key.reading]
                return np.tile(np.append(key.positions_of(finer), -1)[codes], len(values))

            product = np.ones(len(values) * size)
            for table in tables:
                xs = [np.repeat(values.numbers(variable), size) for variable in table.variables]
                product *= table.looked_up(codes_of, xs, unseen)
            return (weights[:, None] * product.reshape(len(values), size)).sum(axis=0)

        step = max(_CHUNK // size, 1)
        chunks = (slice(start, start + step) for start in range(0, len(self), step))
        return sum((sum_over(self.taken(chunk), shares[chunk]) for chunk in chunks), np.zeros(size))

    def _exposure(self, tables: Sequence[RateTable], keys: list[Key]) -> np.ndarray:
        """The exposure on some other keys, if one of the tables has just those."""
        for table in tables:
            if self.other_keys(table.keys) == keys and not np.isnan(table.exposure).all():
                axes = tuple(axis for axis, key in enumerate(table.keys) if self.settles(key.expression))
                return np.nansum(table.exposure.reshape(table.shape), axes).ravel()
        return np.full(math.prod(len(key.levels) for key in keys), np.nan)


def _literal(value: float) -> ast.expr:
    """A number as the parser would give it. A negative constant would be written without its brackets."""
    size = abs(float(value))
    constant = ast.Constant(int(size) if size.is_integer() and size < 2**31 else size)
    return ast.UnaryOp(ast.USub(), constant) if value < 0 else constant
