"""What a rating plan holds: components that add up, and the limits that then hold their sum."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression, quote
from jaxglm.design.fitted_range import warn_past_ranges
from jaxglm.encoding.roles import merged_reads
from jaxglm.errors import FormulaError, counted, warn
from jaxglm.pricing.book import GROUND_UP_SEVERITY
from jaxglm.pricing.plans.product import Product, unused_name
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.spec.arguments import is_number, is_positive

# A cap in this range is more likely a factor or a percentage than a share.
_SLIPPED_CAPS = (1, 100)
# A float holds 1.005 as a little less, and each export multiplies in its own order. So every rate is raised
# by this factor before it is rounded, which is far more than those errors and far less than a cent.
HALVES_UP = 1 + 1e-13
_MOST_DECIMALS = 8


class Total(NamedTuple):
    """The premium of the book that a plan was balanced on, and the exposure that multiplied its rates."""

    premium: float
    rows: int
    exposure: str | None


@dataclass(frozen=True)
class Limit:
    """Holds rates from (1 − collar) to (1 + cap) times those of another tariff, and then above a minimum."""

    against: Tariff | None
    cap: float | None
    collar: float | None
    minimum: float | None

    def __post_init__(self) -> None:
        for name, share in (("cap", self.cap), ("collar", self.collar)):
            if share is not None and not (is_number(share) and math.isfinite(share)):
                raise FormulaError(f"The {name} is {share!r}. It must be a share, such as 0.15 for 15%.")
        if self.minimum is not None and not is_positive(self.minimum):
            raise FormulaError(f"The minimum is {self.minimum!r}. It must be a positive rate.")
        if self.against is None and (self.cap is not None or self.collar is not None):
            raise FormulaError(
                "A cap or a collar needs against=: today's plan, or the column of today's rates."
            )
        collar = 1.0 if self.collar is None else self.collar
        if collar > 1:
            raise FormulaError(f"The collar is {collar:g}. It is a share, so write 0.10 for a fall of 10%.")
        if self.cap is not None and (self.cap < -collar or self.cap <= -1):
            raise FormulaError(
                f"The collar is above the cap: no rate can change by at least {percent(-collar)} and at most "
                f"{percent(self.cap)}. For changes from -10% to +15%, write collar=0.10 and cap=0.15."
            )
        if collar < 0:
            raise FormulaError(
                f"The collar is {collar:g}, but it is the largest fall and takes no sign: write {-collar:g}. "
                "To make every rate rise, limit against today's plan times that rise."
            )

    def warn_of_wide_cap(self) -> None:
        if self.cap is not None and _SLIPPED_CAPS[0] < self.cap <= _SLIPPED_CAPS[1]:
            warn(f"The cap allows a rise of {percent(self.cap)}. It is a share: for +15%, write 0.15.")

    def band(self, rows: Table, unseen: str) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Each row's rate at the collar and at the cap."""
        if self.against is None:
            return 0.0, math.inf
        today = self.against.rate(rows, unseen)
        rows.refuse(
            today == 0,
            f"No cap or collar can be set against {self.against.name!r}, whose rate is 0",
            "Limit against a plan that charges for those rows, or rate them without the limit.",
        )
        return (
            0.0 if self.collar is None else today * (1 - self.collar),
            math.inf if self.cap is None else today * (1 + self.cap),
        )

    def is_tighter_than(self, other: Limit) -> bool:
        """Whether this limit makes the other's cap, collar or minimum redundant."""
        pairs = [(other.minimum, self.minimum)]
        if self.against and other.against and self.against.name == other.against.name:
            pairs += [(self.cap, other.cap), (self.collar, other.collar)]
        return any(low is not None and high is not None and low < high for low, high in pairs)

    def __str__(self) -> str:
        parts = []
        if self.cap is not None:
            parts.append(f"a cap of {percent(self.cap)}")
        if self.collar is not None:
            parts.append(f"a collar of {percent(-self.collar)}")
        if parts and self.against is not None:
            parts = [f"{' and '.join(parts)} against {self.against.name}"]
        if self.minimum is not None:
            parts.append(f"a minimum of {self.minimum:,.10g}")
        return ", then ".join(parts)


def percent(share: float) -> str:
    return f"{100 * share + 0.0:+.6g}%"


@dataclass(frozen=True, eq=False)
class Tariff:
    """The contents of a `RatingPlan`.

    Attributes:
        missing: Whether a missing value is refused ("error"), or gives no rate ("drop").
        limits: In the order in which they apply to the sum of the `parts`. A row that no part covers
            stays at 0.
        total: Known from a `balance` until a rate changes.
        rate_decimals: Those to which the rate is rounded after the limits, if any.
    """

    parts: dict[str, Product]
    history: tuple[str, ...]
    missing: str = "error"
    limits: tuple[Limit, ...] = ()
    total: Total | None = None
    rate_decimals: int | None = None

    @property
    def name(self) -> str:
        return " + ".join(self.parts)

    def renamed(self, name: str) -> Tariff:
        """The tariff with its only component renamed. A sum is returned as it is."""
        if len(self.parts) > 1:
            return self
        return replace(self, parts={name: self.parts[self.name]})

    def changed(self, change: Callable[[Product], Product]) -> Tariff:
        """The tariff with `change` applied to each component."""
        return replace(self, parts={name: change(part) for name, part in self.parts.items()}, total=None)

    def noted(self, step: str) -> Tariff:
        return replace(self, history=(*self.history, step))

    def only_when(self, condition: str) -> Tariff:
        """The tariff whose rate is 0 where a condition is false."""
        expression = _condition_in(condition)
        holds = f"{expression.name} is true" if expression.column else expression.name
        step = f"{self.name}: charged only where {holds}, and 0 elsewhere"
        return self.changed(lambda part: part.only_when(expression)).noted(step)

    def rounding_rates(self, decimals: int) -> Tariff:
        """The tariff whose final rate is rounded, whatever steps follow."""
        decimals = checked_decimals(decimals)
        step = f"the final rate is rounded to {counted(decimals, 'decimal')}, with halves going up"
        return replace(self, rate_decimals=decimals, total=None).noted(step)

    def title_of(self, component: str, table: str) -> str:
        """What users call a table."""
        return f"{component}: {table}" if len(self.parts) > 1 else table

    @property
    def tables(self) -> dict[str, RateTable]:
        """Its own tables, by their titles."""
        return {
            self.title_of(component, name): table
            for component, part in self.parts.items()
            for name, table in part.tables.items()
        }

    @property
    def against(self) -> Tariff | None:
        """The tariff against which the last cap or collar is set, if there is one."""
        return next((limit.against for limit in reversed(self.limits) if limit.against), None)

    def nested(self) -> Iterator[Tariff]:
        """This tariff, and those that it is limited against, at any depth."""
        yield self
        for limit in self.limits:
            if limit.against is not None:
                yield from limit.against.nested()

    @property
    def all_tables(self) -> list[RateTable]:
        return [table for tariff in self.nested() for table in tariff.tables.values()]

    @property
    def table_reads(self) -> dict[Expression, bool]:
        """Each expression that the tables read, with whether it must have a value in every row."""
        own = [
            dict.fromkeys(table.reads, False) if part.conditions else table.reads
            for part in self.parts.values()
            for table in part.tables.values()
        ]
        others = [limit.against.table_reads for limit in self.limits if limit.against]
        return merged_reads(*own, *(dict.fromkeys(x, False) if self.is_optional else x for x in others))

    @property
    def reads(self) -> dict[Expression, bool]:
        """All the expressions that the tariff reads: `table_reads`, conditions and columns of rates."""
        others = (
            {expression: not (self.is_optional or part.conditions)}
            for tariff in self.nested()
            for part in tariff.parts.values()
            for expression in (*part.columns, *part.conditions)
        )
        return merged_reads(self.table_reads, *others)

    @property
    def is_optional(self) -> bool:
        """Whether every component has a condition, so that a row may have no cover at all."""
        return all(part.conditions for part in self.parts.values())

    def covered(self, rows: Table) -> np.ndarray:
        """A mask of the rows that some component covers."""
        if not self.is_optional:
            return np.ones(len(rows), bool)
        return np.logical_or.reduce([part.covered(rows) for part in self.parts.values()])

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for expression in self.reads for name in expression.columns))

    @property
    def offset_expressions(self) -> list[Expression]:
        """The expressions x that a fit's offset has left in it as exp(x)."""
        return [
            table.variables[0]
            for table in self.tables.values()
            if table.powers == ((1,),) and table.values.tolist() == [[0.0, 1.0]]
        ]

    def complete_rows(self, source: Source) -> tuple[Table, np.ndarray]:
        """Read the rows that can be rated, and return them with a mask of the rows that lack a value."""
        rows = source.read(self.columns)
        absent = self.absent(rows, self.missing)
        if absent.any():
            warn(f"A missing value makes the rate NaN in {rows.describe(absent)}.")
        return rows.without(absent), absent

    def absent(self, rows: Table, missing: str) -> np.ndarray:
        """A mask of the rows that lack a value which they need. Unless to be dropped, they are refused."""
        absent = np.logical_or.reduce([part.absent(rows, missing) for part in self.parts.values()])
        for against in filter(None, (limit.against for limit in self.limits)):
            covered = self.covered(rows)
            absent[covered] |= against.absent(rows.without(~covered), missing)
        return absent

    def unlimited_rate(self, rows: Table, unseen: str) -> np.ndarray:
        rates = np.sum([part.rate(rows, unseen) for part in self.parts.values()], axis=0)
        for conditions, first in {part.conditions: part for part in self.parts.values()}.items():
            ranges = [
                (variable, fitted)
                for part in self.parts.values()
                if part.conditions == conditions
                for curve in part.tables.values()
                for variable, fitted in zip(curve.variables, curve.ranges, strict=False)
                if fitted
            ]
            if ranges:
                warn_past_ranges(ranges, rows.without(~first.covered(rows)))
        return rates

    def bands(self, rows: Table, unseen: str) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each limit in turn, each row's rate at the collar, at the cap and at the minimum."""
        for limit in self.limits:
            covered = self.covered(rows)
            low, high = np.zeros(len(rows)), np.full(len(rows), math.inf)
            if covered.any():
                low[covered], high[covered] = limit.band(rows.without(~covered), unseen)
            yield low, high, covered * (limit.minimum or 0.0)

    def held(self, rates: np.ndarray, rows: Table, unseen: str) -> np.ndarray:
        """Apply the limits to some rates."""
        for low, high, minimum in self.bands(rows, unseen):
            rates = np.maximum(np.clip(rates, low, high), minimum)
        return rates

    def rounded(self, rates: np.ndarray) -> np.ndarray:
        """Round some rates to `rate_decimals`, by the same arithmetic as SQL and the workbook."""
        if self.rate_decimals is None:
            return rates
        scale = 10.0**self.rate_decimals
        return np.floor(rates * (scale * HALVES_UP) + 0.5) / scale

    def rate(self, rows: Table, unseen: str) -> np.ndarray:
        return self.rounded(self.held(self.unlimited_rate(rows, unseen), rows, unseen))

    def limited(self, limit: Limit) -> Tariff:
        limit.warn_of_wide_cap()
        if tighter := [earlier for earlier in self.limits if earlier.is_tighter_than(limit)]:
            warn(
                f"The plan already has {tighter[0]}, which still holds. To widen a limit, start from the "
                "plan without it, or edit it in the workbook."
            )
        drops = limit.against is not None and limit.against.missing == "drop"
        return replace(
            self, limits=(*self.limits, limit), missing="drop" if drops else self.missing, total=None
        )

    def check_unlimited(self, action: str) -> None:
        if self.limits:
            raise FormulaError(
                f"A plan with limits cannot be {action}, as its rates would then pass them. Do that first, "
                "and call limit() afterwards."
            )

    def times(self, other: Tariff) -> Tariff:
        pairs = [(left, right) for left in self.parts.items() for right in other.parts.items()]
        if twice := [formula for (_, left), (_, right) in pairs for formula, _ in left.fits & right.fits]:
            warn(
                f"The fit of {twice[0]!r} is in both plans, so their product counts it twice. A plan carries "
                "its fit's offsets: use it alone, or make it with offsets=False."
            )
        if any(x.fits and y.fits and (x.is_ground_up or y.is_ground_up) for (_, x), (_, y) in pairs):
            warn(GROUND_UP_SEVERITY)
        parts = [(f"{left[0]} x {right[0]}", left[1].times_product(right[1])) for left, right in pairs]
        return self._combined(other, parts, "multiplied")

    def plus(self, other: Tariff) -> Tariff:
        return self._combined(other, [*self.parts.items(), *other.parts.items()], "added")

    def _combined(self, other: Tariff, parts: list[tuple[str, Product]], verb: str) -> Tariff:
        self.check_unlimited(verb)
        other.check_unlimited(verb)
        step = f"{verb}: {self.name}, and {other.name}"
        missing = "drop" if "drop" in (self.missing, other.missing) else "error"
        named: dict[str, Product] = {}
        for name, part in parts:
            named[unused_name(name, named)] = part
        decimals = max((x.rate_decimals for x in (self, other) if x.rate_decimals is not None), default=None)
        if decimals is not None:
            step += f"; only the result is rounded, to {counted(decimals, 'decimal')}"
        return Tariff(named, (*self.history, *other.history, step), missing, rate_decimals=decimals)

    def document(self) -> dict[str, Any]:
        """The plain values that a file keeps."""
        # Imported here, as that module builds tariffs too.
        from jaxglm.pricing.plans.plan_document import document_of

        return document_of(self)

    def __str__(self) -> str:
        limits = ", with limits" if self.limits else ""
        return f"the plan {self.name!r} ({counted(len(self.tables), 'table')}{limits})"


def checked_decimals(decimals: Any) -> int:
    if not (is_number(decimals) and decimals in range(_MOST_DECIMALS + 1)):
        raise FormulaError(
            f"rate_decimals is {decimals!r}. Give a whole number from 0 to {_MOST_DECIMALS}: 2 for cents."
        )
    return int(decimals)


def _condition_in(text: Any) -> Expression:
    if isinstance(text, str) and text.strip():
        try:
            condition = Expression.parse(text)
        except FormulaError:
            if set(text) & set("=<>!&|~*`") or {"and", "or", "not", "in"} & set(text.split()):
                raise
            condition = Expression.parse(quote(text))
        if condition.columns:
            return condition
    raise FormulaError(
        f"when takes, as text, a column of true and false or a comparison such as \"cover == 'COMP'\", not "
        f"{text!r:.60}."
    )
