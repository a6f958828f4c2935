"""The rating plan."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import check_count
from jaxglm.analysis.refit import check_fit
from jaxglm.data.opening import open_source
from jaxglm.design.expression import Expression
from jaxglm.design.fitted_range import warn_past_ranges
from jaxglm.encoding.roles import merged_reads
from jaxglm.encoding.sample import missing_rows
from jaxglm.errors import DataError, FormulaError, check_choice, first_few, plain_memory_errors, suggest, warn
from jaxglm.estimators.exposure import warn_if_rate_holds_exposure
from jaxglm.models.fit import Fit
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.plan_parts import default_notes
from jaxglm.pricing.plans.product import Product, unused_name
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tabulate import of_relativities, tabulate
from jaxglm.results.estimates import plain_count
from jaxglm.results.offsets import nested_results
from jaxglm.results.scoring import UNSEEN_CHOICES
from jaxglm.results.sections import Section, as_html, as_section, as_text
from jaxglm.spec.arguments import is_number, is_positive
from jaxglm.spec.relativities import Relativities

if TYPE_CHECKING:
    from jaxglm.pricing.plans.impact import Impact


class RatingPlan:
    """A base rate times tables of relativities, or a sum of such.

    `RatingPlan.from_fit(fit)` makes one from a fit. Plans multiply by plans, numbers and `Relativities`, and
    add to plans. A plan never changes: its methods give a new one.

    Args:
        base_rate: The rate where every relativity is 1.
        tables: Known tables: a dict from each column to its relativities, or a list of `Relativities`.
        name: The name of the plan as a component of a sum.

    Example:
        >>> import jaxglm
        >>> plan = jaxglm.RatingPlan(200, {"ncd": {0: 1.0, 1: 0.8}})
        >>> (plan * 1.1).rate({"ncd": [0, 1]}).round(2).tolist()
        [220.0, 176.0]
    """

    _parts: dict[str, Product]
    _history: tuple[str, ...]
    _missing: str

    def __init__(
        self, base_rate: float, tables: Mapping[str, Any] | Sequence[Relativities] = (), *, name: str = "rate"
    ) -> None:
        if not is_positive(base_rate):
            raise FormulaError(
                f"A base rate is a positive number, not {base_rate!r:.60}. For a fit, use from_fit."
            )
        if isinstance(tables, Mapping):
            tables = [Relativities(by, table) for by, table in tables.items()]
        if not (isinstance(tables, Sequence) and all(isinstance(table, Relativities) for table in tables)):
            raise FormulaError(
                "tables= takes a dict such as {'ncd': {0: 1.0, 1: 0.8}}, or a list of Relativities."
            )
        self._parts = {str(name): Product(float(base_rate), {}).times(1.0, map(of_relativities, tables))}
        self._history = (f"{name}: given tables",)
        self._missing = "error"

    @classmethod
    def _of(cls, parts: Iterable[tuple[str, Product]], history: Iterable[str], missing: str) -> RatingPlan:
        plan = cls.__new__(cls)
        plan._history = tuple(history)  # noqa: SLF001
        plan._missing = missing  # noqa: SLF001
        plan._parts = {}  # noqa: SLF001
        for name, part in parts:
            plan._parts[unused_name(name, plan._parts)] = part  # noqa: SLF001
        return plan

    def _named(self, name: str) -> RatingPlan:
        """The plan with its only component renamed. A sum of plans is returned as it is."""
        if len(self._parts) > 1:
            return self
        return self._of([(name, part) for part in self._parts.values()], self._history, self._missing)

    def _changed(self, change: Callable[[Product], Product], step: str) -> RatingPlan:
        """The plan with `change` applied to each component, and `step` added to its history."""
        return self._of(
            ((name, change(part)) for name, part in self._parts.items()),
            (*self._history, step),
            self._missing,
        )

    @classmethod
    def from_fit(cls, fit: Fit, *, name: str | None = None, offsets: bool = True) -> RatingPlan:
        """Make the rating plan of a fit.

        Args:
            fit: A fitted GLM with the log link.
            name: The name of the plan as a component of a sum. By default it is that of the response.
            offsets: Whether to include the fit's offsets. Without them, the plan is only what this fit adds
                to them.

        Returns:
            The plan whose `rate` is the fit's `predict(kind="rate")`. A number's table gives the relativity
            exp(Σ coefficient × (value − origin) ** power). That of a random effect has each level's
            credibility premium, against a relativity of 1 for any level that it does not list.
        """
        check_fit(fit, "RatingPlan.from_fit", glm_only=True)
        if str(fit.result.glm.link) != "log":
            raise FormulaError(
                f"A rating plan multiplies, so it needs the log link, not {fit.result.glm.link}. Fit with "
                "link='log'."
            )
        constant, tables = tabulate(fit.result, offsets)
        if offsets:
            warn_if_rate_holds_exposure(fit.result, "the plan's rate is not for one unit")
        results = list(nested_results(fit.result)) if offsets else [fit.result]
        name = name or fit.result.glm.response.name
        if aliased := [parameter for result in results for parameter in result.estimates.aliased_names]:
            warn(
                f"The data does not determine {first_few(aliased)}, so the plan has 1 there. Check those "
                "entries."
            )
        part = Product(math.exp(constant), {}).times(
            1.0, tables, [(result.glm.formula, result.statistics.loglik) for result in results]
        )
        history = [
            f"{name}: {result.glm.family} fit of {result.glm.formula} to "
            f"{plain_count(result.statistics.nobs):,} rows"
            for result in results
        ]
        return cls._of([(name, part)], history, "drop" if fit.model.missing == "drop" else "error")

    @property
    def base_rate(self) -> float:
        """The rate where every relativity is 1. For a sum of plans it is the sum of their base rates."""
        return sum(part.base_rate for part in self._parts.values())

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A copy of each table, by name. In a sum of plans, the component's name and a colon come first.

        A table's `attrs["default"]`, if it has one, is the relativity of any level that it does not list.
        """
        return {
            f"{component}: {name}" if len(self._parts) > 1 else name: table.frame()
            for component, part in self._parts.items()
            for name, table in part.tables.items()
        }

    @property
    def components(self) -> dict[str, RatingPlan]:
        """The plans that add up to this one."""
        return {
            name: self._of([(name, part)], self._history, self._missing) for name, part in self._parts.items()
        }

    @property
    def history(self) -> list[str]:
        """The fits that the plan came from, and what has been done to it since."""
        return list(self._history)

    @property
    def _reads(self) -> dict[Expression, bool]:
        """Each expression that the tables read, with whether it must have a value in every row."""
        return merged_reads(*(table.reads for part in self._parts.values() for table in part.tables.values()))

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys(name for expression in self._reads for name in expression.columns))

    @plain_memory_errors()
    def rate(self, data: Any, *, unseen: str = "error") -> np.ndarray:
        """Rate each row of some data.

        Args:
            data: The rows, in any form that `GLM.fit` takes.
            unseen: What a level that the fit never saw does: "error", or be rated as the "base" level. A
                table with a default, as that of a random effect has, always gives it that.

        Returns:
            Each row's rate for one unit of exposure, as an array.
        """
        check_choice("unseen", unseen, UNSEEN_CHOICES)
        source = open_source(data)
        source.warn_if_unordered()
        all_rows = source.read(self._columns)
        reads = self._reads
        absent = missing_rows(all_rows, filter(reads.get, reads), self._missing)
        if absent.any():
            warn(f"A missing value makes the rate NaN in {all_rows.describe(absent)}.")
        rates = np.full(len(all_rows), np.nan)
        complete_rows = all_rows.without(absent)
        rates[~absent] = sum(part.rate(complete_rows, unseen) for part in self._parts.values())
        ranges = [
            (variable, fitted)
            for part in self._parts.values()
            for curve in part.tables.values()
            for variable, fitted in zip(curve.variables, curve.ranges, strict=False)
            if fitted
        ]
        warn_past_ranges(ranges, complete_rows)
        return rates

    def __mul__(self, other: RatingPlan | Relativities | float) -> RatingPlan:
        if isinstance(other, Relativities):
            return self._changed(lambda part: part.times(1.0, [of_relativities(other)]), f"times {other}")
        if is_number(other):
            if not is_positive(factor := float(other)):  # type: ignore[arg-type]
                raise FormulaError(f"A plan can be multiplied by a positive number, not by {other}.")
            return self._changed(lambda part: part.times(factor), f"times {factor:.10g}")
        if isinstance(other, Fit):
            raise FormulaError("A plan cannot be multiplied by a fit. Write RatingPlan.from_fit(fit).")
        if not isinstance(other, RatingPlan):
            return NotImplemented
        pairs = product(self._parts.values(), other._parts.values())
        if twice := [formula for left, right in pairs for formula, _ in left.fits & right.fits]:
            warn(
                f"The fit of {twice[0]!r} is in both plans, so their product counts it twice. A plan carries "
                "its fit's offsets: use it alone, or make it with offsets=False."
            )
        parts = [
            (f"{left_name} x {right_name}", left.times(right.base_rate, right.tables.items(), right.fits))
            for left_name, left in self._parts.items()
            for right_name, right in other._parts.items()  # noqa: SLF001
        ]
        return self._combined(other, parts, "multiplied")

    def __truediv__(self, divisor: float) -> RatingPlan:
        if not is_number(divisor):
            return NotImplemented
        # Dividing by 0 is refused as multiplying by 0 is.
        return self * (1 / divisor if divisor else 0.0)

    __rmul__ = __mul__
    # So that a NumPy number on the left gives way to `__rmul__`.
    __array_ufunc__ = None

    def __add__(self, other: RatingPlan) -> RatingPlan:
        if not isinstance(other, RatingPlan):
            return self if is_number(other) and other == 0 else NotImplemented
        return self._combined(other, [*self._parts.items(), *other._parts.items()], "added")

    __radd__ = __add__

    def _combined(self, other: RatingPlan, parts: list[tuple[str, Product]], verb: str) -> RatingPlan:
        step = f"{verb}: {' + '.join(self._parts)}, and {' + '.join(other._parts)}"
        missing = "drop" if "drop" in (self._missing, other._missing) else "error"
        return self._of(parts, (*self._history, *other._history, step), missing)

    def rebase(self, levels: Mapping[str, Any] | None = None) -> RatingPlan:
        """Put the relativity 1 at other levels, without changing any rate.

        Args:
            levels: The new base levels, such as {"area": "C", "age": 40}. A key is a table or a variable, and
                an interaction moves if all its factors are named. By default each table of one factor takes
                its level with the most exposure.

        Returns:
            The rebased plan.
        """
        if levels is not None and not isinstance(levels, Mapping):
            raise FormulaError("rebase takes a dict from tables to levels, such as {'area': 'C'}.")
        tables = [(name, table) for part in self._parts.values() for name, table in part.tables.items()]
        known = {key for name, table in tables for keys in _ways_to_name(name, table) for key in keys}
        used = {key for name, table in tables for key in _named_by(name, table, levels or {})}
        if unknown := [key for key in levels or () if key not in known]:
            raise FormulaError(f"The plan has no table {unknown[0]!r}. {suggest(unknown[0], sorted(known))}")
        if unused := [key for key in levels or () if key not in used]:
            raise FormulaError(
                f"{unused[0]!r} is only in an interaction. Name a level for each of its factors."
            )

        def change(part: Product) -> Product:
            rate = part.base_rate
            tables = dict(part.tables)
            for name, table in part.tables.items():
                bases = [levels[key] for key in _named_by(name, table, levels)] if levels else []
                if levels is None and len(table.keys) == 1 and not np.isnan(table.exposure).all():
                    bases = [table.keys[0].levels[np.nanargmax(table.exposure)]]
                if bases:
                    tables[name], divisor = table.rebased(name, bases if len(bases) > 1 else bases[0])
                    rate *= divisor
            return replace(part, base_rate=rate, tables=tables)

        return self._changed(change, f"rebased at {dict(levels) if levels else 'the largest levels'}")

    def round(self, decimals: int = 3, *, base_digits: int = 5) -> RatingPlan:
        """Round the relativities and base rates. Curves stay as they are.

        Args:
            decimals: The decimals of a relativity.
            base_digits: The significant digits of a base rate.

        Returns:
            The rounded plan.
        """
        check_count("decimals", decimals, 0)
        check_count("base_digits", base_digits)

        def change(part: Product) -> Product:
            tables = {name: table.rounded(name, decimals) for name, table in part.tables.items()}
            return replace(part, base_rate=float(f"{part.base_rate:.{base_digits}g}"), tables=tables)

        return self._changed(change, f"rounded to {decimals} decimals")

    def balance(self, data: Any, total: Any, *, exposure: str | None) -> RatingPlan:
        """Set the base rate so that a book's premiums add up to a total.

        Args:
            data: The rows, in any form that `GLM.fit` takes.
            total: A number, or a column whose sum is the total.
            exposure: The column or expression that multiplies each rate, or None if each row is one unit.

        Returns:
            The balanced plan.
        """
        book = Book.of(data)
        premium = float(book.amounts("plan", self) @ book.exposure(exposure, self))
        target = total if is_number(total) else float(book.amounts("total", total).sum())
        if not (is_positive(target) and is_positive(premium)):
            raise DataError(
                f"Premiums of {premium:g} cannot be balanced to {target:g}. Both must be positive."
            )
        step = f"balanced to {target:,.2f}, by the factor {target / premium:.10g}"
        return self._changed(lambda part: part.times(target / premium), step)

    def compare(self, new: RatingPlan | str, data: Any, *, exposure: str | None) -> Impact:
        """Measure what moving from this plan to a new one does to a book.

        Args:
            new: The new plan, or a column of new rates.
            data: The rows, in any form that `GLM.fit` takes.
            exposure: The column or expression that multiplies each rate, or None if each row is one unit.

        Returns:
            The impact, by row and in total.
        """
        from jaxglm.pricing.plans.impact import Impact

        return Impact.of(self, new, Book.of(data), exposure)

    def to_sql(self, table: str | None = None, *, dialect: str | None = None) -> str:
        """Write the rate as one SQL expression.

        Args:
            table: The table or its alias, to qualify the columns. SQLite reads a bare name that it lacks as
                text.
            dialect: The database, by sqlglot's name for it: "postgres", "duckdb", "sqlite", "tsql", "spark",
                "bigquery", "snowflake", "mysql" and others. Without one it is standard SQL.

        Returns:
            The SQL, whose value is NULL where `rate` would refuse the row.
        """
        from jaxglm.pricing.plans.sql import plan_sql

        return plan_sql(list(self._parts.values()), table, dialect)

    def save(self, path: str | os.PathLike[str], *, dialect: str | None = None) -> None:
        """Write the plan to a file.

        Args:
            path: A .json, .csv, .xlsx or .sql file. `load` reads all but the last.
            dialect: The database of a .sql file, as for `to_sql`.
        """
        from jaxglm.pricing.plans.plan_file import save_plan

        save_plan(self, path, dialect)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> RatingPlan:
        """Read a plan that `save` wrote, with any edits to its tables.

        Args:
            path: A .json, .csv or .xlsx file.

        Returns:
            The plan.
        """
        from jaxglm.pricing.plans.plan_file import load_plan

        return load_plan(path)

    def _sections(self) -> list[Section]:
        rates = Section(
            "Base rate", rows=[[name, f"{part.base_rate:,.6g}"] for name, part in self._parts.items()]
        )
        notes = [
            default_notes(table.default) for part in self._parts.values() for table in part.tables.values()
        ]
        sections = (as_section(name, table) for name, table in self.tables.items())
        return [rates, *(replace(section, notes=note) for section, note in zip(sections, notes, strict=True))]

    def __str__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def __repr__(self) -> str:
        count = sum(len(part.tables) for part in self._parts.values())
        return f"<RatingPlan of {' + '.join(self._parts)}: base rate {self.base_rate:.6g}, {count} tables>"


def _ways_to_name(name: str, table: RateTable) -> list[list[str]]:
    """The lists of keys by which `rebase` may be told of a table: its name, or all of its variables."""
    variables = [expression.name for expression in table.reads]
    if len(variables) == 1 or not table.variables:
        return [[name], variables]
    return [[name]]


def _named_by(name: str, table: RateTable, levels: Mapping[str, Any]) -> list[str]:
    """The keys of `levels` that name this table, or none."""
    return next((keys for keys in _ways_to_name(name, table) if all(key in levels for key in keys)), [])
