"""What a policy costs, and what it is worth if it is written."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxglm.analysis.grouping import check_count
from jaxglm.errors import FormulaError, suggest, warn
from jaxglm.models.fit import Fit
from jaxglm.pricing.book import Book
from jaxglm.pricing.prices.multipliers import Amount


@dataclass(frozen=True)
class Economics:
    """As the user gave them. `optimize_prices` describes each."""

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
        own = cls(cost, **given)
        check_count("years", own.years)
        if (own.years > 1) != (own.retention is not None) or (
            own.years == 1 and own.later_profit is not None
        ):
            raise FormulaError(
                "Value over several years needs both years= above 1 and retention=, the chance of each "
                "renewal."
            )
        return own

    def on(self, book: Book, demand: Fit, price: str) -> Costs:
        if self.cost is demand:
            raise FormulaError("cost= is the demand model. Give the expected claims of each policy.")
        if book.columns_in("expenses", self.expenses) & book.columns_in("price", price):
            warn(f"expenses= stays at today's {price!r}. For a share of the new price, use commission=.")
        cost = book.amounts("cost", self.cost, least=0)
        expenses = book.amounts("expenses", self.expenses)
        commission = book.amounts("commission", self.commission, 0, 0.99)
        profit = Amount(1 - commission, cost + expenses, name="min_profit")
        value = Amount(profit.slope, profit.level - book.amounts("cross_sell", self.cross_sell))
        if self.years > 1:
            stays = book.amounts("retention", self.retention, 0, 1) / (
                1 + book.amounts("discount", self.discount, -0.5, 1)
            )
            later = sum(stays**year for year in range(1, self.years))
            each = (
                profit
                if self.later_profit is None
                else Amount(0.0, -book.amounts("later_profit", self.later_profit))
            )
            value = Amount(value.slope + later * each.slope, value.level + later * each.level)
        return Costs(cost, expenses, commission, profit, value)


@dataclass(frozen=True)
class Costs:
    """By policy. `profit` is this year's, and `value` adds later years and the cross-sell credit."""

    claims: np.ndarray
    expenses: np.ndarray
    commission: np.ndarray
    profit: Amount
    value: Amount

    def direct_expenses(self, prices: np.ndarray) -> np.ndarray:
        return self.expenses + self.commission * prices
