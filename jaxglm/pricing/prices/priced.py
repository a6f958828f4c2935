"""A book at given prices, and what follows from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import FormulaError, check_choice
from jaxglm.models.fit import Fit
from jaxglm.pricing.book import Book
from jaxglm.pricing.prices.demand import Demand
from jaxglm.pricing.prices.economics import Costs, Economics
from jaxglm.pricing.prices.search import demand_at
from jaxglm.spec.arguments import is_number


def assess_prices(
    book: Any,
    demand: Fit,
    price: str = "premium",
    cost: Any = "cost",
    proposed: Any = None,
    *,
    unseen: str = "error",
    **economics: Any,
) -> PricedBook:
    """Work out the demand and profit of a book at its current prices, or at proposed ones.

    Args:
        book: One row for each policy, in any form that `GLM.fit` takes.
        demand: A binomial fit of conversion or renewal, with the column `price` in one or more of its terms.
        price: The column of current prices.
        cost: The expected claims of each policy.
        proposed: The new prices: a column, an expression, an array or a plan.
        unseen: What a level that the fit never saw does: "error", or be rated as the "base" level.
        economics: Expenses, commission and later years, as for `optimize_prices`.

    Returns:
        The priced book. Its `table()` is what the change costs in volume and profit, and its `ranking()`
        orders the customers by value.
    """
    rows = Book.of(book)
    own = Demand.of(demand, price, rows, unseen)
    costs = Economics.of(cost, economics).on(rows, demand, price)
    prices = positive_prices(
        rows, "price" if proposed is None else "proposed", price if proposed is None else proposed
    )
    own.warn_beyond(prices, "The prices")
    own.check_known(chances := demand_at(own, prices, Placement.of(None, None))[0])
    return PricedBook(rows, own, costs, prices, chances)


def positive_prices(book: Book, argument: str, given: Any) -> np.ndarray:
    prices = book.amounts(argument, given)
    book.rows.refuse(prices <= 0, f"{argument}= is not positive", "Correct them.")
    return prices


@dataclass(frozen=True, eq=False, repr=False)
class PricedBook:
    """Totals are expectations over who buys. They are before fixed expenses."""

    _book: Book
    _demand: Demand
    _costs: Costs
    _prices: np.ndarray
    _chances: np.ndarray

    @cached_property
    def quotes(self) -> pd.DataFrame:
        """By policy: the `price`, the `demand` at it, the `cost` of claims and the `direct_expenses` if it is
        written, and the expected `profit` and `value`.
        """
        costs = self._costs
        columns = {"price": self._prices, "demand": self._chances, "cost": costs.claims}
        columns["direct_expenses"] = costs.direct_expenses(self._prices)
        own = self._by_policy(self._prices, self._chances)
        return pd.DataFrame(
            columns | {name: own[name] for name in ("profit", "value")}, self._book.rows.frame.index
        )

    @property
    def volume(self) -> float:
        """The expected number of policies written."""
        return float(self._chances.sum())

    @property
    def profit(self) -> float:
        """This year's expected premium, less claims and direct expenses."""
        return float(self._costs.profit.by_policy(self._prices, self._chances).sum())

    @property
    def value(self) -> float:
        """The profit, with that of later years and the cross-sell credit."""
        return float(self._costs.value.by_policy(self._prices, self._chances).sum())

    def _by_policy(self, prices: np.ndarray, chances: np.ndarray) -> dict[str, np.ndarray]:
        costs = self._costs
        return {
            "volume": chances,
            "premium": chances * prices,
            "claims": chances * costs.claims,
            "expenses": chances * costs.direct_expenses(prices),
            "profit": costs.profit.by_policy(prices, chances),
            "value": costs.value.by_policy(prices, chances),
        }

    @cached_property
    def _current(self) -> dict[str, np.ndarray] | None:
        if (name := self._demand.price) not in self._book.source.names:
            return None
        prices = self._book.source.read([name]).numbers(name)
        chances = demand_at(self._demand, prices, Placement.of(None, None))[0]
        return self._by_policy(prices, chances)

    def table(self) -> pd.DataFrame:
        """Totals at the `new` prices and, if the book has them, at the `current` ones, with the `change`."""
        sides = {"current": self._current, "new": self._by_policy(self._prices, self._chances)}
        table = pd.DataFrame(
            {side: {name: x.sum() for name, x in own.items()} for side, own in sides.items() if own}
        )
        table.loc["loss_ratio"] = table.loc["claims"] / table.loc["premium"]
        return table.assign(change=table["new"] - table["current"]) if "current" in table else table

    def forecast(self, by: str | Sequence[str], *, bins: int = 10) -> pd.DataFrame:
        """The totals by period of renewal, or by any one or two columns. `bins` is as for `experience`."""
        columns = {"rows": np.ones(len(self._prices))} | self._by_policy(self._prices, self._chances)
        table = self._book.totals(by, bins, columns)
        return table.assign(loss_ratio=table["claims"] / table["premium"])

    def ranking(self) -> pd.DataFrame:
        """The quotes with the most valuable customer first: `value_if_written`, `rank` and the running
        `share`.
        """
        table = self.quotes.assign(value_if_written=self._costs.value.by_policy(self._prices, np.ones(1)))
        table = table.sort_values("value", ascending=False, kind="stable")
        return table.assign(
            rank=np.arange(1, len(table) + 1), share=table["value"].cumsum() / table["value"].sum()
        )

    def components(self, fixed_expenses: float = 0.0, loading: str = "flat") -> pd.DataFrame:
        """Each price as `risk_premium` + `direct_expenses` + `fixed_expenses` + `profit_load`.

        The book's total `fixed_expenses` are expected back in full: the same from each policy written
        ("flat"), or the same from each quote, so that the load is "inverse" to the chance of writing it.
        """
        check_choice("loading", loading, ("flat", "inverse"))
        if not (is_number(fixed_expenses) and 0 <= fixed_expenses < np.inf):
            raise FormulaError(
                f"fixed_expenses={fixed_expenses!r:.40} must be the book's total, a number of 0 or more."
            )
        costs = self._costs
        count = len(self._prices)
        payers = np.full(count, self.volume) if loading == "flat" else count * self._chances
        self._book.rows.refuse(
            payers == 0, "There is no chance of a sale to load expenses on", "Lower those prices."
        )
        direct = costs.direct_expenses(self._prices)
        fixed = fixed_expenses / payers
        columns = {"risk_premium": costs.claims, "direct_expenses": direct, "fixed_expenses": fixed}
        columns |= {"profit_load": self._prices - costs.claims - direct - fixed, "price": self._prices}
        return pd.DataFrame(columns, self.quotes.index)

    def __repr__(self) -> str:
        return (
            f"<{len(self._prices):,} quotes: expected volume {self.volume:,.1f}, profit {self.profit:,.0f}>"
        )
