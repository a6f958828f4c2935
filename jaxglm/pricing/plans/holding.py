"""A tariff with some columns held at one value, so that it no longer reads them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import MISSING_LEVEL, folded, label
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.errors import DataError, FormulaError, quoted, suggest, warn
from jaxglm.pricing.plans.components import component_name
from jaxglm.pricing.plans.held_values import HeldValues
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff


@dataclass(frozen=True)
class Split:
    """A product as three, by what their tables, columns and conditions read. `rest` has the base rate.

    `own` reads only the held columns, `shared` reads those and others, and `rest` reads only others.
    """

    own: Product
    shared: Product
    rest: Product

    @classmethod
    def of(cls, part: Product, values: HeldValues) -> Split:
        def place_of(read: Iterable[Expression]) -> str:
            if not any(map(values.is_in, read)):
                return "rest"
            return "own" if all(map(values.settles, read)) else "shared"

        def picked(place: str, base_rate: float) -> Product:
            return replace(
                part,
                base_rate=base_rate,
                tables={name: table for name, table in part.tables.items() if place_of(table.reads) == place},
                columns=tuple(x for x in part.columns if place_of([x]) == place),
                conditions=tuple(x for x in part.conditions if place_of([x]) == place),
            )

        return cls(picked("own", 1.0), picked("shared", 1.0), picked("rest", part.base_rate))

    def own_factors(self, values: HeldValues, remedy: str) -> np.ndarray:
        """What each value multiplies the rate by: 0 if it fails a condition. One with no rate is refused."""
        for condition in self.own.conditions:
            values.numbers(condition)
        applies = Product(1.0, {}, conditions=self.own.conditions).rate(values.rows, "error") > 0
        factors = np.zeros(len(values))
        if applies.any():
            values = values.taken(applies)
            for name, table in (self.own.tables | self.shared.tables).items():
                for expression in filter(values.settles, table.variables):
                    values.numbers(expression)
                if (lacking := values.unrated(table)).any():
                    raise unrated_error(name, table, values, lacking, remedy)
            factors[applies] = self.own.rate(values.rows, "error")
        return factors

    def held(self, value: HeldValues, factor: float, remedy: str) -> Product:
        """`rest` times a factor, and times `shared` at one value."""
        tables = []
        for name, table in self.shared.tables.items():
            if (held := value.held_table(table)) is None:
                raise unrated_error(name, table, value, None, remedy)
            tables.append(with_name(held))
        return replace(
            self.rest.times(factor, tables),
            columns=(*self.rest.columns, *map(value.substituted, self.shared.columns)),
            conditions=(*self.rest.conditions, *map(value.substituted, self.shared.conditions)),
        )


def reads(part: Product, values: HeldValues) -> bool:
    """Whether a product reads any of the held columns."""
    in_tables = [x for table in part.tables.values() for x in table.reads]
    return any(map(values.is_in, (*in_tables, *part.columns, *part.conditions)))


def readers(tariff: Tariff, values: HeldValues) -> str:
    """The components that read any of the held columns, in words."""
    names = (component_name(name) for name, part in tariff.parts.items() if reads(part, values))
    return " + ".join(dict.fromkeys(names))


def with_name(table: RateTable) -> tuple[str, RateTable]:
    """A new table, named for what it reads."""
    return ":".join(expression.name for expression in table.reads), table


def unrated_error(
    name: str, table: RateTable, values: HeldValues, lacking: np.ndarray | None, remedy: str
) -> DataError:
    levels = [level for key in table.keys if values.settles(key.expression) for level in key.levels]
    listed = f" It lists {quoted(levels, 12)}." if levels else ""
    return DataError(f"The table {name!r} has no relativity for {values.in_words(lacking)}.{listed} {remedy}")


def columns_called(tariff: Tariff, name: Any, action: str) -> list[str]:
    """A column as the tariff spells it. As in a book, the letter case counts only if it must."""
    columns = tariff.columns
    found = [name] if name in columns else [x for x in columns if folded(x) == folded(str(name))]
    if not found:
        raise FormulaError(
            f"The plan reads no column {name!r}, so it cannot be {action}. {suggest(name, columns)}"
        )
    return found


def held_at(tariff: Tariff, given: Any) -> Tariff:
    """The tariff whose rate in any row is that which it now has with the given values in that row."""
    if not (isinstance(given, Mapping) and given):
        raise FormulaError("at takes a dict from columns to values, such as {'year': 2025}.")
    by_column: dict[str, Any] = {}
    for name, value in given.items():
        if not (value is None or pd.api.types.is_scalar(value)):
            raise FormulaError(
                f"{name!r} can be held at one value, not at {value!r:.60}. For a mean over several, use "
                "without()."
            )
        by_column |= dict.fromkeys(columns_called(tariff, name, "held"), value)
    rows = Table(pd.DataFrame({name: [value] for name, value in by_column.items()}))
    value = HeldValues(rows, frozenset(by_column))
    notes: list[str] = []
    held = _held(tariff, value, notes)
    shown = " and ".join(
        f"{name} at {MISSING_LEVEL if pd.isna(x) else label(x)}" for name, x in given.items()
    )
    step = f"held {shown} for every policy: applies to {readers(tariff, value) or 'the limits'}"
    return held.noted("; ".join([step, *dict.fromkeys(notes)]))


_REMEDY = "Hold it at a value that the table has, such as the latest year, and add any trend with loaded()."


def _held(tariff: Tariff, value: HeldValues, notes: list[str]) -> Tariff:
    """Hold the value in a tariff and in those that limit it, and add to `notes` what that did."""
    parts = {}
    for name, part in tariff.parts.items():
        split = Split.of(part, value)
        factor = float(split.own_factors(value, _REMEDY)[0])
        if not factor:
            notes.append(f"{name} is then never charged, and is left out")
            continue
        if not np.isfinite(factor):
            raise DataError(f"The rate of {name!r} is infinite at {value.in_words()}. Check that value.")
        parts[name] = split.held(value, factor, _REMEDY)
        notes += _effects(name, split, factor, parts[name].base_rate)
        notes += _cautions(split.own.tables | split.shared.tables, value)
    if not parts:
        raise FormulaError(
            f"At {value.in_words()}, the rate of {tariff.name!r} is 0 in every row, which is no plan. Hold a "
            "value at which it is charged."
        )
    limits = []
    for limit in tariff.limits:
        against = limit.against
        if against is not None and not value.columns.isdisjoint(against.columns):
            against = _held(against, value, [])
            notes.append(f"it is held in {against.name} too, against which the rates are limited")
            warn(
                f"The plan is limited against {against.name!r}, which is now held at {value.in_words()} too. "
                "To keep the limits against the rates really charged, call at() before limit()."
            )
        limits.append(replace(limit, against=against))
    return replace(tariff, parts=parts, limits=tuple(limits), total=None)


def _effects(name: str, split: Split, factor: float, base_rate: float) -> list[str]:
    effects = []
    if split.own.tables or split.own.columns:
        # Under a straight line in the year, the old base rate is that of year 0: the factor says nothing.
        change = f"is multiplied by {factor:.10g}" if 1e-3 < factor < 1e3 else f"becomes {base_rate:.10g}"
        effects.append(f"the base rate of {name} {change}")
    shared = [*split.shared.tables, *(x.name for x in (*split.shared.columns, *split.shared.conditions))]
    if shared:
        effects.append(f"{name} has {', '.join(shared)} as at that value")
    if split.own.conditions:
        effects.append(f"{name} no longer depends on {' and '.join(x.name for x in split.own.conditions)}")
    return effects


def _cautions(tables: Mapping[str, RateTable], value: HeldValues) -> list[str]:
    """Warn of a value that the data says nothing about, and give the words for the history."""
    cautions = {}
    for name, table in tables.items():
        if table.default and value.unlisted(table).any():
            words = f"the table {name} does not list {value.in_words()}, and gives it its default"
            cautions[name] = words, "Check the spelling, if it is not a new level."
        for variable, fitted in zip(table.variables, table.ranges, strict=False):
            if fitted and value.settles(variable):
                x = value.numbers(variable)[0]
                if not fitted.trusted[0] <= x <= fitted.trusted[1]:
                    ends = f"from {fitted.low:.7g} to {fitted.high:.7g}"
                    words = f"{variable.name} was fitted {ends}, and is {x:.7g}"
                    remedy = (
                        "Its effect there is a guess: hold it in that range, and add any trend with loaded()."
                    )
                    cautions.setdefault(str(variable.columns), (words, remedy))
    for words, remedy in cautions.values():
        warn(f"In the held plan, {words}. {remedy}")
    return [words for words, _ in cautions.values()]
