"""Price optimisation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import check_count, for_plot
from jaxglm.engine.settings import fitting
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import DataError, FormulaError, check_choice, warn
from jaxglm.models.fit import Fit
from jaxglm.pricing.book import Book
from jaxglm.pricing.prices.demand import Demand
from jaxglm.pricing.prices.economics import Costs, Economics
from jaxglm.pricing.prices.exact import improved
from jaxglm.pricing.prices.multipliers import SAMPLE, Amount, OutOfReach, best_for, combined, settle
from jaxglm.pricing.prices.priced import PricedBook, positive_prices
from jaxglm.pricing.prices.search import Choice, Market, rounded
from jaxglm.spec.arguments import is_number

_VOLUME = Amount(0.0, -1.0, name="min_volume")
_MOST_RATIO_STEPS = 30


@fitting()
def optimize_prices(
    book: Any,
    demand: Fit,
    price: str = "premium",
    cost: Any = "cost",
    lower: Any = None,
    upper: Any = None,
    min_volume: float | None = None,
    *,
    max_loss_ratio: float | None = None,
    min_profit: float | None = None,
    objective: str = "profit",
    volume_value: float = 0.0,
    multipliers: Mapping[str, float] | None = None,
    decimals: int | None = None,
    unseen: str = "error",
    devices: Any = None,
    **economics: Any,
) -> OptimalPrices:
    """Find each policy's best price between its limits, under constraints on the whole book.

    An amount by policy may be a column, an expression, a number, an array, a plan or a fit.

    Args:
        book: One row for each policy, in any form that `fit` takes.
        demand: A binomial fit of conversion or renewal, with the column `price` in one or more of its terms.
        price: The column of current prices.
        cost: The expected claims of each policy.
        lower: The least price of each policy, such as "0.9 * last_year". It is an amount, not a ratio.
        upper: The greatest.
        min_volume: The least expected number of policies written.
        max_loss_ratio: The most that expected claims may be of expected premium.
        min_profit: The least expected profit this year.
        objective: "profit", with any value in later years; or "volume", which needs `min_profit` or
            `max_loss_ratio`.
        volume_value: The profit that one more policy written is worth giving up.
        multipliers: Those of an earlier result, to be used as they are, however the constraints then turn
            out.
        decimals: Quote prices to so many decimals. Rounding them afterwards could move them into the next
            band.
        unseen: What a level that the fit never saw does: "error", or be rated as the "base" level.
        devices: "cpu" or "gpu" for all of that kind, "gpu:0,2" for some, a number, or JAX devices.
        economics: `expenses` for each policy written, `commission` as a share of its price, and a
            `cross_sell` credit. For value over several `years`: the `retention` at each renewal, the yearly
            `discount` rate, and `later_profit` for each later year, which by default is the same as this
            year's.

    Returns:
        The book at those prices.
    """
    check_choice("objective", objective, ("profit", "volume"))
    given = {"max_loss_ratio": max_loss_ratio, "min_profit": min_profit, "min_volume": min_volume}
    bounds = {name: value for name, value in given.items() if value is not None}
    for name, value in {**bounds, "volume_value": volume_value, **(multipliers or {})}.items():
        if not (is_number(value) and math.isfinite(value)):
            raise FormulaError(f"{name}={value!r:.40} must be a number.")
    if objective == "volume" and not bounds.keys() - {"min_volume"}:
        raise FormulaError(
            "objective='volume' needs min_profit= or max_loss_ratio=, or it just gives the least prices."
        )
    if multipliers is not None and set(multipliers) != set(bounds):
        raise FormulaError(
            f"multipliers= has {', '.join(multipliers) or 'none'}, and the constraints given are "
            f"{', '.join(bounds) or 'none'}. Repeat the constraints of the result that they came from."
        )
    if decimals is not None:
        check_count("decimals", decimals, 0)
    rules = _Rules(
        demand,
        price,
        lower,
        upper,
        Economics.of(cost, economics),
        bounds,
        objective,
        volume_value,
        decimals,
        unseen,
    )
    rows = Book.of(book)
    if multipliers is None and 0 < (min_volume or 0) < 1 < len(rows) / 10:
        warn(
            f"min_volume={min_volume:g} is a number of policies, not a share. Multiply it by the book's size."
        )
    if (max_loss_ratio or 0) > 10:
        warn(f"max_loss_ratio={max_loss_ratio:g} is a ratio, not a percentage. Divide it by 100.")
    return rules.applied(rows, multipliers, Placement.of(None, devices))


@dataclass(frozen=True)
class _Rules:
    demand: Fit
    price: str
    lower: Any
    upper: Any
    economics: Economics
    bounds: dict[str, float]
    objective: str
    volume_value: float
    decimals: int | None
    unseen: str

    def market(self, book: Book, placement: Placement) -> Market:
        demand = Demand.of(self.demand, self.price, book, self.unseen)
        if self.lower is None or self.upper is None:
            raise FormulaError(
                f"Give each price its limits, as in lower='0.9 * {self.price}', upper='1.2 * {self.price}'."
            )
        lower = positive_prices(book, "lower", self.lower)
        upper = positive_prices(book, "upper", self.upper)
        book.rows.refuse(
            lower > upper, "lower= is above upper=", "Widen one of them, as with minimum(lower, upper)."
        )
        if self.decimals is not None:
            none = rounded(np, lower, 10.0**self.decimals, True) > rounded(
                np, upper, 10.0**self.decimals, False
            )
            book.rows.refuse(
                none, f"No price with {self.decimals} decimals lies between the limits", "Widen them."
            )
        return Market.of(demand, lower, upper, self.decimals, placement)

    def constraints(self, costs: Costs) -> list[Amount]:
        amounts = {"min_volume": _VOLUME, "min_profit": costs.profit}
        return [
            replace(amounts[name], target=value)
            if name in amounts
            else Amount(value, costs.claims, name=name)
            for name, value in self.bounds.items()
        ]

    def applied(
        self, book: Book, multipliers: Mapping[str, float] | None, placement: Placement
    ) -> OptimalPrices:
        market = self.market(book, placement)
        costs = self.economics.on(book, self.demand, self.price)
        aim = _VOLUME if self.objective == "volume" else costs.value.plus(self.volume_value, _VOLUME)
        constraints = self.constraints(costs)
        if multipliers is not None:
            found = [multipliers[own.name] for own in constraints]
            gap = math.nan
            choice = best_for(market, combined(aim, constraints, found))
        else:
            try:
                settled = settle(market, aim, constraints)
            except OutOfReach as failure:
                raise DataError(_out_of_reach(failure, market, costs, self.bounds)) from None
            rises = settled.choice.rises
            settled = improved(market, aim, constraints, settled)
            choice = settled.choice._replace(rises=rises)
            found = list(settled.multipliers)
            gap = max(settled.bound - aim.total(choice), 0.0)
        if choice.rises.any():
            warn(
                "Demand rises with the price somewhere between the limits in "
                f"{book.rows.describe(choice.rises)}, which invites prices that are too high. Order the "
                "bands with monotone=, or use a simpler curve."
            )
        market.demand.warn_beyond(choice.price, "The best prices")
        named = dict(zip(self.bounds, map(float, found), strict=True))
        return OptimalPrices(
            book, market.demand, costs, choice.price, choice.demand, named, gap, self, market
        )


def _out_of_reach(failure: OutOfReach, market: Market, costs: Costs, bounds: Mapping[str, float]) -> str:
    name = failure.constraint.name
    choice = failure.best
    if name == "max_loss_ratio":
        best = f"lowest loss ratio is {_least_loss_ratio(market, costs, failure.others, choice):.6g}"
    else:
        best = f"most {name.removeprefix('min_')} is {failure.constraint.total(choice):.8g}"
    others = "".join(f" and with {own.name}={bounds[own.name]:.8g}" for own in failure.others)
    remedy = "Ask for less, or widen the limits."
    return f"{name}={bounds[name]:.8g} cannot be met. Within the limits{others}, the {best}. {remedy}"


def _least_loss_ratio(market: Market, costs: Costs, others: Sequence[Amount], choice: Choice) -> float:
    """By Dinkelbach's method: each step maximises ratio × premium − claims at the last step's ratio."""
    ratio = math.inf
    for _ in range(_MOST_RATIO_STEPS):
        last = ratio
        ratio = min(ratio, float(choice.demand @ costs.claims / (choice.demand @ choice.price)))
        if last - ratio < 1e-9:
            break
        choice = settle(market, Amount(ratio, costs.claims), others).choice
    return ratio


@dataclass(frozen=True, eq=False, repr=False)
class OptimalPrices(PricedBook):
    """A book at its best prices.

    Attributes:
        multipliers: For each constraint, how much of the objective one more unit of it costs; 0 if it does
            not bind.
        gap: No prices within the constraints can beat these by more than this much of the objective.
    """

    multipliers: dict[str, float]
    gap: float
    _rules: _Rules
    _market: Market

    @fitting()
    def quote(self, policies: Any) -> pd.DataFrame:
        """The `quotes` for new policies, by the same rules and multipliers."""
        given = {"lower": self._rules.lower, "upper": self._rules.upper, **vars(self._rules.economics)}
        if arrays := [
            name for name, own in given.items() if isinstance(own, (np.ndarray, pd.Series, list, tuple))
        ]:
            raise FormulaError(
                f"{arrays[0]}= was given as an array, so it has no value for new policies. Name a column."
            )
        return self._rules.applied(Book.of(policies), self.multipliers, self._market.placement).quotes

    @fitting()
    def frontier(self, points: int = 11) -> pd.DataFrame:
        """The most `profit` at each `volume`, from the most profitable prices to those that sell most.

        It is this year's profit within the price limits, without the constraints on the book.
        """
        check_count("points", points, 2)
        market = self._market
        profit = self._costs.profit
        rows = np.sort(np.random.default_rng(0).permutation(len(market))[:SAMPLE])
        sample = market.on_rows(rows)
        aim = profit.on_rows(rows, 1.0)
        least, most = (_VOLUME.total(best_for(sample, own)) for own in (aim, _VOLUME))
        found = [
            settle(sample, aim, [replace(_VOLUME, target=x)]).multipliers[0]
            for x in np.linspace(least, most, points)[1:-1]
        ]
        results = {}
        for multiplier in dict.fromkeys([0.0, *found, math.inf]):
            choice = best_for(market, profit.plus(multiplier, _VOLUME) if multiplier < math.inf else _VOLUME)
            results[multiplier] = {name: x.sum() for name, x in self._by_policy(*choice[:2]).items()}
        table = pd.DataFrame.from_dict(results, orient="index").rename_axis("multiplier")[
            ["volume", "premium", "profit"]
        ]
        marks = {"chosen": (self.volume, self.profit)}
        if self._current:
            marks["current"] = float(self._current["volume"].sum()), float(self._current["profit"].sum())
        return for_plot(table, "frontier", "Profit against volume", marks=marks)
