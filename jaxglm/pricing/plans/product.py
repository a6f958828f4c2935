"""A base rate times tables: one component of a rating plan."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from jaxglm.data.table import Table
from jaxglm.design.comparisons import warn_of_near_misses
from jaxglm.design.expression import Expression
from jaxglm.encoding.roles import merged_reads
from jaxglm.encoding.sample import missing_rows
from jaxglm.pricing.plans.tables import RateTable


@dataclass(frozen=True, eq=False)
class Product:
    """A base rate times rating tables.

    `fits` has the formula and log-likelihood of each fit that went into it, so that none is counted twice
    unnoticed. `columns` are further factors, which each row brings itself. With `is_ground_up`, one of
    the fits is of claims before their deductibles and limits. Where any of the `conditions` is false, the
    rate is 0 and the row needs no other value.
    """

    base_rate: float
    tables: dict[str, RateTable]
    fits: frozenset[tuple[str, float]] = frozenset()
    columns: tuple[Expression, ...] = ()
    is_ground_up: bool = False
    conditions: tuple[Expression, ...] = ()

    @property
    def needs(self) -> list[Expression]:
        """What its tables read that must have a value in each row that it covers."""
        reads = merged_reads(*(table.reads for table in self.tables.values()))
        return list(filter(reads.get, reads))

    def only_when(self, *conditions: Expression) -> Product:
        return replace(self, conditions=tuple(dict.fromkeys((*self.conditions, *conditions))))

    def times(self, factor: float, tables: Iterable[tuple[str, RateTable]] = ()) -> Product:
        """Multiply by a number and by more tables. Tables over the same variables become one."""
        result = dict(self.tables)
        for name, table in tables:
            match = next((known for known in result if result[known].merges_with(table)), None)
            if match:
                result[match] = result[match].merged(match, table)
            else:
                result[unused_name(name, result)] = table
        return replace(self, base_rate=self.base_rate * factor, tables=result)

    def times_product(self, other: Product) -> Product:
        product = self.times(other.base_rate, other.tables.items()).only_when(*other.conditions)
        columns = (*self.columns, *other.columns)
        is_ground_up = self.is_ground_up or other.is_ground_up
        return replace(product, fits=self.fits | other.fits, columns=columns, is_ground_up=is_ground_up)

    def covered(self, rows: Table) -> np.ndarray:
        """A mask of the rows in which no condition is false."""
        covered = np.ones(len(rows), bool)
        # The last comes first, as a row that fails it may have anything in the columns of the others.
        for condition in reversed(self.conditions):
            covered[covered] = condition.numbers(rows.without(~covered)) != 0
        return covered

    def absent(self, rows: Table, missing: str) -> np.ndarray:
        """A mask of the rows that lack a value which they need. Unless to be dropped, they are refused."""
        absent = self.covered(rows)
        absent[absent] = missing_rows(rows.without(~absent), [*self.conditions, *self.needs], missing)
        return absent

    def rate(self, rows: Table, unseen: str) -> np.ndarray:
        if not self.conditions:
            return self._product(rows, unseen)
        covered = self.covered(rows)
        charged = rows.without(~covered)
        # A fit with this plan as its offset has not looked for these, as not every row needs them.
        for name in (name for x in (*self.conditions, *self.needs) for name in x.columns):
            charged.refuse(charged.missing(name), f"Column {name!r} is missing", "Fill it in, or remove them.")
        for condition in self.conditions:
            charged.refuse(
                condition.numbers(charged) != 1,
                f"The condition {condition.name!r} is neither true nor false",
                "Give it true and false, or 1 and 0, or write a comparison such as 'excess > 0'.",
            )
        warn_of_near_misses(self.conditions[-1], rows)
        rate = np.zeros(len(rows))
        if covered.any():
            rate[covered] = self._product(charged, unseen)
        return rate

    def _product(self, rows: Table, unseen: str) -> np.ndarray:
        rate = np.full(len(rows), self.base_rate)
        for column in self.columns:
            rate *= _rates_in(column, rows)
        for name, table in self.tables.items():
            rate *= table.relativity(name, rows, unseen)
        return rate


def _rates_in(column: Expression, rows: Table) -> np.ndarray:
    remedy = "Give each row its rate, or leave out the rows that have none, such as new business."
    rows.refuse(column.absent(rows), f"The current rate {column.name!r} is missing", remedy)
    rates = column.numbers(rows)
    is_usable = (rates > 0) & np.isfinite(rates)
    rows.refuse(~is_usable, f"The current rate {column.name!r} is not a positive number", remedy)
    return rates


def unused_name(name: str, taken: Collection[str]) -> str:
    """The name, or else the first of "name (2)", "name (3)" and so on that is not taken."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name} ({number})"
    return candidate
