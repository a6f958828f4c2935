"""The rating plan."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import check_count
from jaxglm.analysis.refit import check_fit
from jaxglm.data.opening import open_source
from jaxglm.design.expression import Expression, quote
from jaxglm.errors import FormulaError, check_choice, counted, plain_memory_errors, warn
from jaxglm.models.fit import Fit
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.adjustments import adjusted, rebased
from jaxglm.pricing.plans.averaging import averaged
from jaxglm.pricing.plans.balancing import balanced
from jaxglm.pricing.plans.components import components_of, loaded, named
from jaxglm.pricing.plans.fit_tables import of_relativities, tariff_of
from jaxglm.pricing.plans.holding import held_at
from jaxglm.pricing.plans.plan_parts import default_notes
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.rated import Rated
from jaxglm.pricing.plans.tabulation import tabulated
from jaxglm.pricing.plans.tariff import Limit, Tariff
from jaxglm.results.scoring import UNSEEN_CHOICES
from jaxglm.results.sections import Section, as_html, as_section, as_text
from jaxglm.spec.arguments import is_number, is_positive
from jaxglm.spec.known_plan import KnownPlan
from jaxglm.spec.relativities import Relativities

if TYPE_CHECKING:
    from jaxglm.pricing.plans.impact import Impact


class RatingPlan(KnownPlan):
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

    tariff: Tariff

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
        part = Product(float(base_rate), {}).times(1.0, map(of_relativities, tables))
        self.tariff = Tariff({str(name): part}, (f"{name}: given tables",))

    @classmethod
    def from_fit(cls, fit: Fit, *, name: str | None = None, offsets: bool = True) -> RatingPlan:
        """Make the rating plan of a fit.

        Args:
            fit: A fitted GLM with the log link, or a `Likelihood` whose `mean` is a product of tables.
            name: The name of the plan as a component of a sum. By default it is that of the response.
            offsets: Whether to include the fit's offsets. Without them, the plan is only what this fit adds
                to them.

        Returns:
            The plan whose `rate` is the fit's `predict(kind="rate")`. A number's table gives the relativity
            exp(Σ coefficient × (value − origin) ** power). That of a random effect has each level's
            credibility premium, against a relativity of 1 for any level that it does not list.
        """
        if isinstance(fit, RatingPlan):
            raise FormulaError("from_fit takes a fit, and this is a plan already. Use it as it is.")
        if hasattr(fit, "smooth") or hasattr(fit, "frequency"):
            way = "its plan()" if hasattr(fit, "smooth") else "the plan of RiskPremium({'a': claim_type})"
            raise FormulaError(f"from_fit takes a fit, not a {type(fit).__name__}. Take {way}.")
        check_fit(fit, "RatingPlan.from_fit")
        return plan_of(tariff_of(fit.result, name, offsets))

    @classmethod
    def from_column(cls, column: str) -> RatingPlan:
        """Take the rates in a column of the book, such as today's, as a plan.

        Args:
            column: A column or an expression of rates for one unit of exposure. For premiums that are for
                part of a year, write "premium / exposure".

        Returns:
            A plan for `compare`, `limit` or a model's `offset=`. It refuses a row whose rate is missing or
            not positive.

        Example:
            >>> import jaxglm
            >>> today = jaxglm.RatingPlan.from_column("premium")
            >>> (today * 1.5).rate({"premium": [100, 250]}).tolist()
            [150.0, 375.0]
        """
        if not isinstance(column, str) or not column.strip():
            raise FormulaError("from_column takes the name of a column of rates, or an expression as text.")
        try:
            expression = Expression.parse(column)
        except FormulaError:
            expression = Expression.parse(quote(column))
        if not expression.columns:
            expression = Expression.parse(quote(column))
        part = Product(1.0, {}, columns=(expression,))
        return plan_of(Tariff({expression.name: part}, (f"{expression.name}: the rates in the book",)))

    @property
    def base_rate(self) -> float:
        """The rate where every relativity is 1, before any limits. In a sum, the sum of the base rates."""
        return sum(part.base_rate for part in self.tariff.parts.values())

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A copy of each table, by name. In a sum of plans, the component's name and a colon come first.

        A table's `attrs["default"]`, if it has one, is the relativity of any level that it does not list.
        """
        return {title: table.frame() for title, table in self.tariff.tables.items()}

    @property
    def components(self) -> dict[str, RatingPlan]:
        """The plans that add up to this one. Limits apply to the sum, so a plan with them is not split."""
        tariff = self.tariff
        components = components_of(tariff)
        if tariff.limits:
            return {" + ".join(components): self}
        # Only the sum is rounded.
        decimals = tariff.rate_decimals if len(components) == 1 else None
        return {
            name: plan_of(replace(tariff, parts=parts, total=None, rate_decimals=decimals))
            for name, parts in components.items()
        }

    @property
    def history(self) -> list[str]:
        """The fits that the plan came from, and what has been done to it since."""
        return list(self.tariff.history)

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
        rows, absent = self.tariff.complete_rows(source)
        rates = np.full(len(absent), np.nan)
        rates[~absent] = self.tariff.rate(rows, unseen)
        return rates

    def __mul__(self, other: RatingPlan | Relativities | float) -> RatingPlan:
        if isinstance(other, RatingPlan):
            return plan_of(self.tariff.times(other.tariff))
        if isinstance(other, Fit):
            raise FormulaError("A plan cannot be multiplied by a fit. Write RatingPlan.from_fit(fit).")
        if not (isinstance(other, Relativities) or is_number(other)):
            return NotImplemented
        self.tariff.check_unlimited("multiplied")
        if isinstance(other, Relativities):
            tables = [of_relativities(other)]
            return plan_of(self.tariff.changed(lambda part: part.times(1.0, tables)).noted(f"times {other}"))
        if not is_positive(factor := float(other)):
            raise FormulaError(f"A plan can be multiplied by a positive number, not by {other}.")
        return plan_of(self.tariff.changed(lambda part: part.times(factor)).noted(f"times {factor:.10g}"))

    def __truediv__(self, divisor: float) -> RatingPlan:
        if not is_number(divisor):
            return NotImplemented
        # Dividing by 0 is refused as multiplying by 0 is.
        return self * (1 / divisor if divisor else 0.0)

    __rmul__ = __mul__
    # So that a NumPy number on the left gives way to `__rmul__`.
    __array_ufunc__ = None

    def __add__(self, other: RatingPlan) -> RatingPlan:
        if is_number(other) and other == 0:
            return self
        if is_number(other):
            raise TypeError(f"Only a plan can be added to a plan. For a flat fee, add RatingPlan({other}).")
        if not isinstance(other, RatingPlan):
            return NotImplemented
        return plan_of(self.tariff.plus(other.tariff))

    __radd__ = __add__

    def named(self, name: str) -> RatingPlan:
        """Name the plan, as a component of a later sum.

        Args:
            name: Such as "damage". A sum becomes one component, with the parts "damage (part 1)" and so on.

        Returns:
            The plan with that name, and the same rates.
        """
        return plan_of(named(self.tariff, name))

    def loaded(self, factor: float, reason: str) -> RatingPlan:
        """Multiply every rate by a loading, and record why.

        Args:
            factor: The multiple: 1.17 is +17%.
            reason: Words for the history, such as "trend".

        Returns:
            The loaded plan.

        Example:
            >>> import jaxglm
            >>> jaxglm.RatingPlan(200, name="damage").loaded(1.17, "trend").history[-1]
            'loaded by 1.17 for trend: applies to damage'
        """
        return plan_of(loaded(self.tariff, factor, reason))

    def at(self, values: Mapping[str, Any]) -> RatingPlan:
        """Hold some columns at one value each, so that the plan no longer reads them.

        A level that a table lacks is refused, and a value past a curve's fitted range draws a warning.

        Args:
            values: Such as {"year": 2025}.

        Returns:
            The plan whose rate in any row is this plan's with those values in that row.

        Example:
            >>> import jaxglm
            >>> plan = jaxglm.RatingPlan(200, {"year": {2024: 1.0, 2025: 1.5}, "ncd": {0: 1.0, 1: 0.8}})
            >>> plan.at({"year": 2025}).rate({"ncd": [0, 1]}).tolist()
            [300.0, 240.0]
        """
        return plan_of(held_at(self.tariff, values))

    @plain_memory_errors()
    def without(self, column: str, book: Any, *, exposure: str | None) -> RatingPlan:
        """Average out a column that may not be rated. Do so before `limit`.

        Args:
            column: Such as "sex".
            book: The rows that give its mix, in any form that `GLM.fit` takes.
            exposure: The column or expression that weights the rows, or None if each row is one unit.

        Returns:
            The plan whose rate is Σ share × rate, over the column's values and their shares of the whole
            book's exposure. Its history has the shares, and the change in the book's total.

        Example:
            >>> import jaxglm
            >>> plan = jaxglm.RatingPlan(200, {"sex": {"F": 1.0, "M": 1.5}})
            >>> plan.without("sex", {"sex": ["F", "M"], "years": [3, 1]}, exposure="years").base_rate
            225.0
        """
        return plan_of(averaged(self.tariff, column, Book.of(book), exposure))

    @plain_memory_errors()
    def tabulate(
        self,
        book: Any,
        tolerance: float = 0.01,
        *,
        edges: Mapping[str, Sequence[float]] | None = None,
        exposure: str | None = None,
        like: RatingPlan | None = None,
    ) -> RatingPlan:
        """Turn the curves into look-up tables, one for each variable or interaction.

        A whole number gets a row for each value, and any other number gets bands with round edges. Past the
        ends of the book, a table is flat.

        Args:
            book: The rows that the tables must suit, in any form that `GLM.fit` takes.
            tolerance: How far a table may be from its curves in any row of the book: 0.01 is 1%.
            edges: Bands set by hand, such as {"age": [25, 40, 60]}. The tolerance does not bind them.
            exposure: The column or expression that weights the rows, and is added up in every table.
            like: Last year's tariff, whose bands and bases each table takes. The tolerance does not bind
                those bands, and `edges` prevail over them.

        Returns:
            A plan of look-up tables only. Its history says how far each is from its curves.

        Example:
            >>> import jaxglm
            >>> rows = {"age": [20, 21, 23], "claims": [8, 4, 1]}
            >>> curve = jaxglm.RatingPlan.from_fit(jaxglm.GLM("claims ~ age", "poisson").fit(rows))
            >>> curve.tabulate(rows).rate({"age": [18, 22, 90]}).round(3).tolist()
            [8.0, 2.0, 1.0]
        """
        if not (like is None or isinstance(like, RatingPlan)):
            raise FormulaError("like= takes last year's plan. For a file, write RatingPlan.load(path).")
        before = Rated.of(self.tariff, Book.of(book), exposure)
        weights = None if exposure is None else before.exposure
        tariff, step = tabulated(self.tariff, before.rows, weights, tolerance, edges, tariff_against(like))
        return plan_of(tariff.noted(f"{step}; {before.under(tariff).change_from(before)}"))

    def adjust(
        self,
        relativities: Mapping[str, Mapping[Any, float]],
        *,
        book: Any = None,
        exposure: str | None = None,
    ) -> RatingPlan:
        """Set some relativities by hand. No other number changes, so balance the plan afterwards.

        Args:
            relativities: The new ones by table and level, such as {"area": {"C": 1.05}}. A level of an
                interaction is a tuple, and a band is named by its label.
            book: Rows on which to measure the effect, for the history.
            exposure: The column or expression that multiplies each rate of that book.

        Returns:
            The adjusted plan.
        """
        tariff, step = adjusted(self.tariff, relativities)
        if book is not None:
            before = Rated.of(self.tariff, Book.of(book), exposure)
            step += f"; {before.under(tariff).change_from(before)}"
        return plan_of(tariff.noted(step))

    def when(self, condition: str) -> RatingPlan:
        """Charge only where a condition holds, as for a cover that some policies lack.

        Args:
            condition: A column of true and false or of 1 and 0, or a comparison such as "cover == 'COMP'".

        Returns:
            The plan whose rate is 0 in the other rows, whatever values they have or lack.
        """
        return plan_of(self.tariff.only_when(condition))

    def limit(
        self,
        against: RatingPlan | str | None = None,
        *,
        cap: float | None = None,
        collar: float | None = None,
        minimum: float | None = None,
        book: Any = None,
        exposure: str | None = None,
    ) -> RatingPlan:
        """Hold each rate near that of another plan, and then above a minimum.

        The limits stay with the plan. They hold after `adjust`, `round` and `balance`, and in its files and
        its SQL.

        Args:
            against: Today's plan, or the column of today's rates.
            cap: The largest rise from today's rate: 0.15 is +15%.
            collar: The largest fall: 0.10 is −10%.
            minimum: The least rate for one unit of exposure. It prevails over the cap.
            book: Rows on which to measure the effect, for the history.
            exposure: The column or expression that multiplies each rate of that book.

        Returns:
            The plan with those limits. A row with no cover at all stays at 0.

        Example:
            >>> import jaxglm
            >>> held = jaxglm.RatingPlan(100).limit("premium", cap=0.25, collar=0.5, minimum=60)
            >>> held.rate({"premium": [40, 60, 110, 400]}).tolist()
            [60.0, 75.0, 100.0, 200.0]
        """
        today = tariff_against(against)
        cap = None if is_number(cap) and cap == math.inf else cap
        minimum = None if is_number(minimum) and minimum == 0 else minimum
        if cap is None and collar is None and minimum is None:
            raise FormulaError("limit needs a cap=, a collar= or a minimum=.")
        is_relative = cap is not None or collar is not None
        limit = Limit(today if is_relative else None, cap, collar, minimum)
        tariff = self.tariff.limited(limit)
        step = f"limited by {limit}"
        if book is not None:
            after = Rated.of(tariff, Book.of(book), exposure)
            step += f"; {after.change_from(replace(after, tariff=self.tariff))}; {after.holds_in_words()}"
        return plan_of(tariff.noted(step))

    def rebase(self, levels: Mapping[str, Any] | None = None) -> RatingPlan:
        """Put the relativity 1 at other levels, without changing any rate.

        Args:
            levels: The new base levels, such as {"area": "C", "age": 40}. A key is a table or a variable, and
                an interaction moves if all its factors are named. By default each look-up table takes its
                level with the most exposure, and an interaction takes those of its factors.

        Returns:
            The rebased plan.
        """
        return plan_of(rebased(self.tariff, levels))

    def round(
        self, decimals: int = 3, *, base_digits: int = 5, rate_decimals: int | None = None
    ) -> RatingPlan:
        """Round the relativities and base rates. Curves stay as they are.

        Args:
            decimals: The decimals of a relativity.
            base_digits: The significant digits of a base rate.
            rate_decimals: The decimals of the final rate, after any limits: 2 for cents. Every export
                rounds alike.

        Returns:
            The rounded plan.
        """
        check_count("decimals", decimals, 0)
        check_count("base_digits", base_digits)

        def change(part: Product) -> Product:
            tables = {name: table.rounded(name, decimals) for name, table in part.tables.items()}
            return replace(part, base_rate=float(f"{part.base_rate:.{base_digits}g}"), tables=tables)

        tariff = self.tariff.changed(change).noted(f"rounded to {decimals} decimals")
        return plan_of(tariff if rate_decimals is None else tariff.rounding_rates(rate_decimals))

    def balance(
        self,
        data: Any,
        total: Any,
        *,
        exposure: str | EllipsisType | None = ...,
        hold: Sequence[str] | None = None,
    ) -> RatingPlan:
        """Set the base rate so that a book's premiums add up to a total, after any limits.

        If the final rate is rounded, they come as near to it as rounded rates can.

        Args:
            data: The rows, in any form that `GLM.fit` takes.
            total: A number; a column or expression, which is added up without the exposure; or another
                plan, whose premium on these rows is the total.
            exposure: The column or expression that multiplies each rate, or None if each row is one unit.
                If it is left out, each row is one unit too, with a warning.
            hold: Components that stay as they are, such as ["fee"]. A flat one that is scaled draws a
                warning, unless this is an empty list.

        Returns:
            The balanced plan.
        """
        remark = ""
        if exposure is ...:
            exposure, remark = None, "no exposure was given, so each row counts as one unit"
            warn(
                "balance has no exposure=, so each row counts as one unit. If some are for part of a year, "
                "the rates are wrong. Name the column of exposure, or write exposure=None."
            )
        book = Book.of(data)
        rated = Rated.of(self.tariff, book, exposure)
        target = book.total("total", total, rated.exposure)
        return plan_of(balanced(rated, target, exposure if isinstance(exposure, str) else None, hold, remark))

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

    def to_sql(
        self, table: str | None = None, *, dialect: str | None = None, form: str = "expression"
    ) -> str:
        """Write the rate in SQL.

        Args:
            table: The table or its alias, to qualify the columns. SQLite reads a bare name that it lacks as
                text.
            dialect: The database, by sqlglot's name for it: "postgres", "duckdb", "sqlite", "tsql", "spark",
                "bigquery", "snowflake", "mysql" and others. Without one it is standard SQL. One that no test
                has run draws a warning.
            form: "expression" is one expression. "tables" is statements that create and fill look-up tables,
                and then a short query that joins `table`, or else `book`, to them and gives its columns and
                `rate`.

        Returns:
            The SQL, whose value is NULL where `rate` would refuse the row.
        """
        from jaxglm.pricing.plans.sql import plan_sql

        return plan_sql(self.tariff, table, dialect, form)

    def save(
        self, path: str | os.PathLike[str], *, dialect: str | None = None, form: str | None = None
    ) -> None:
        """Write the plan to a file.

        Args:
            path: A .json, .csv, .xlsx or .sql file. `load` reads all but the last.
            dialect: The database of a .sql file, as for `to_sql`.
            form: The form of a .sql file, likewise.
        """
        from jaxglm.pricing.plans.plan_file import save_plan

        save_plan(self.tariff, path, dialect, form)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> RatingPlan:
        """Read a plan that `save` wrote, with any edits to its tables.

        Args:
            path: A .json, .csv or .xlsx file.

        Returns:
            The plan.
        """
        from jaxglm.pricing.plans.plan_file import load_plan

        return plan_of(load_plan(path))

    def _sections(self) -> list[Section]:
        tariff = self.tariff
        rates = [[name, f"{part.base_rate:,.6g}"] for name, part in tariff.parts.items()]
        notes = [
            f"The rate of {name} is multiplied by the book's {column.name!r}."
            for name, part in tariff.parts.items()
            for column in part.columns
        ]
        notes += [
            f"{name} is charged only where {condition.name} holds."
            for name, part in tariff.parts.items()
            for condition in part.conditions
        ]
        notes += [f"Rates are limited by {limit}." for limit in tariff.limits]
        if tariff.rate_decimals is not None:
            notes.append(f"The final rate is rounded to {counted(tariff.rate_decimals, 'decimal')}.")
        sections = [Section("Base rate", rows=rates, notes=notes)]
        for title, table in tariff.tables.items():
            sections.append(replace(as_section(title, table.frame()), notes=default_notes(table.default)))
        return sections

    def __str__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def __repr__(self) -> str:
        tariff = self.tariff
        contents = f"base rate {self.base_rate:.6g}, {len(tariff.tables)} tables"
        return f"<RatingPlan of {tariff.name}: {contents}{', with limits' if tariff.limits else ''}>"


def plan_of(tariff: Tariff) -> RatingPlan:
    plan = RatingPlan.__new__(RatingPlan)
    plan.tariff = tariff
    return plan


def tariff_against(against: RatingPlan | str | None) -> Tariff | None:
    """Today's tariff, from a plan or from the column of its rates."""
    if isinstance(against, str):
        return RatingPlan.from_column(against).tariff
    if not (against is None or isinstance(against, RatingPlan)):
        raise FormulaError("against= takes a plan or a column. For a fit, write RatingPlan.from_fit(fit).")
    return None if against is None else against.tariff
