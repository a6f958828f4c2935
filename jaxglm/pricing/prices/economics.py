"""What a policy costs, and what it is worth if it is written."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxglm.analysis.grouping import check_count
from jaxglm.errors import FormulaError, suggest, warn
from jaxglm.models.fit import Fit
from jaxglm.pricing.book import Book
from jaxglm.pricing.prices.multipliers import BookTotal

# At a commission of 1 the price would earn nothing.
_MOST_COMMISSION = 0.99


@dataclass(frozen=True)
class Economics:
    """The costs and credits of a policy, as the user gave them. `optimize_prices` describes each."""

    cost: Any
    expenses: Any = 0.0
    commission: Any = 0.0
    cross_sell: Any = 0.0
    years: int = 1
    retention: Any = None
    discount: Any = 0.0
    later_profit: Any = None

    @classmethod
    def of(cls, cost: Any, given: dict[str, Any]) -> Economics:
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise FormulaError(f"{unknown[0]}= is not an argument here. {suggest(unknown[0], known)}")
        if cost is None:
            raise FormulaError("A profit needs cost=: the expected claims of each policy.")
        economics = cls(cost, **given)
        check_count("years", economics.years)
        if economics.years > 1:
            is_consistent = economics.retention is not None
        else:
            is_consistent = economics.retention is None and economics.later_profit is None
        if not is_consistent:
            raise FormulaError(
                "Value over several years needs both years= above 1 and retention=, the chance of each "
                "renewal."
            )
        return economics

    def on(self, book: Book, demand: Fit, price: str) -> Costs:
        """Read each amount for the policies of a book."""
        if self.cost is demand:
            raise FormulaError("cost= is the demand model. Give the expected claims of each policy.")
        if book.columns_in("expenses", self.expenses) & book.columns_in("price", price):
            warn(f"expenses= stays at today's {price!r}. For a share of the new price, use commission=.")
        cost = book.amounts("cost", self.cost, least=0)
        expenses = book.amounts("expenses", self.expenses)
        commission = book.amounts("commission", self.commission, 0, _MOST_COMMISSION)
        profit = BookTotal(1 - commission, cost + expenses, name="min_profit")
        value = BookTotal(profit.slope, profit.deduction - book.amounts("cross_sell", self.cross_sell))
        if self.years > 1:
            retention = book.amounts("retention", self.retention, 0, 1)
            discount = book.amounts("discount", self.discount, -0.5, 1)
            annuity = sum((retention / (1 + discount)) ** year for year in range(1, self.years))
            later_profit = profit
            if self.later_profit is not None:
                later_profit = BookTotal(0.0, -book.amounts("later_profit", self.later_profit))
            value = value.plus(annuity, later_profit)
        return Costs(cost, expenses, commission, profit, value)


@dataclass(frozen=True)
class Costs:
    """Each policy's claims and expenses, and what it earns if it is written.

    `profit` is this year's, and `value` adds later years and the cross-sell credit.
    """

    claims: np.ndarray
    expenses: np.ndarray
    commission: np.ndarray
    profit: BookTotal
    value: BookTotal

    def direct_expenses(self, prices: np.ndarray) -> np.ndarray:
        return self.expenses + self.commission * prices
