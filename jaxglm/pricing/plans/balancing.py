"""The factor on a tariff's base rates at which a book's premiums meet a total."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxglm.errors import DataError, FormulaError, collecting_warnings, suggest, warn
from jaxglm.pricing.plans.components import components_of
from jaxglm.pricing.plans.rated import Rated
from jaxglm.pricing.plans.tariff import Tariff, Total
from jaxglm.spec.arguments import frozen, is_positive

# A total this near to the end of what the limits allow is that end, but for rounding.
_ROUNDING = 1e-12
# A total that is this small, and so many times below the premiums, was probably meant as a ratio.
_LARGEST_RATIO = 2
_FAR_ABOVE = 100
# A factor for rounded rates is sought within this multiple of that for unrounded ones, and to this precision.
_SEARCHED = 2.0
_PRECISION = 1e-15


def held_parts(tariff: Tariff, hold: Any) -> list[str]:
    """The names of the products of the components that `hold` names."""
    names = (hold,) if isinstance(hold, str) else frozen(() if hold is None else hold)
    if not (isinstance(names, (tuple, set, frozenset)) and all(isinstance(name, str) for name in names)):
        raise FormulaError("hold= takes the names of components, such as ['fee'].")
    components = components_of(tariff)
    for name in names:
        if name not in components and name not in tariff.parts:
            raise FormulaError(f"hold= names {name!r}, which is no component. {suggest(name, components)}")
    held = [part for name, parts in components.items() for part in parts if name in names or part in names]
    if len(held) == len(tariff.parts):
        raise FormulaError("hold= names every component, so nothing is left to balance. Leave one out.")
    return held


def balanced(rated: Rated, target: float, exposure: str | None, hold: Any = None, remark: str = "") -> Tariff:
    """Scale the base rates that are not held, so that the premiums, after any limits, add up to the target.

    `remark` is for the history.
    """
    tariff = rated.tariff
    held = held_parts(tariff, hold)
    premiums = _Premiums.of(rated, held)
    premium = float(rated.unlimited @ rated.exposure)
    if not (is_positive(target) and is_positive(premium)):
        raise DataError(f"Premiums of {premium:g} cannot be balanced to {target:g}. Both must be positive.")
    factor = premiums.factor_for(target, held)
    if target < _LARGEST_RATIO and premium > _FAR_ABOVE * target:
        warn(
            f"Premiums of {premium:,.2f} are balanced to a total of {target:g}. For a loss ratio of "
            f"{target:g}, give the total as 'claims / {target:g}', with your column of claims."
        )
    if tariff.rate_decimals is not None:
        factor = _nearest_step(
            lambda x: float(tariff.rounded(premiums.rates(x)) @ rated.exposure), target, factor
        )
    parts = {name: part if name in held else part.times(factor) for name, part in tariff.parts.items()}
    after = replace(
        rated, tariff=replace(tariff, parts=parts), unlimited=premiums.fixed + factor * premiums.free
    )
    notes = [f"balanced to {target:,.2f}, by the factor {factor:.10g}"]
    if tariff.limits:
        notes[0] += f": {after.holds_in_words()}"
    if held:
        notes.append(f"not scaled: {' + '.join(held)}, which brings {premiums.fixed @ rated.exposure:,.2f}")
    notes += _scaled_fees(tariff, held, factor, is_meant=hold is not None and not held)
    reached = float(target)
    if tariff.rate_decimals is not None:
        reached = float(after.rates @ rated.exposure)
        notes.append(f"the rounded rates add up to {reached:,.2f}")
    step = "; ".join(filter(None, [*notes, remark]))
    return replace(after.tariff.noted(step), total=Total(reached, len(rated.rows), exposure))


def _scaled_fees(tariff: Tariff, held: Sequence[str], factor: float, is_meant: bool) -> list[str]:
    """Say which flat components of a sum are scaled, and warn unless that `is_meant`."""
    notes = []
    components = components_of(tariff)
    for name, parts in components.items() if len(components) > 1 and abs(factor - 1) > _ROUNDING else ():
        if not any(part.tables or part.columns or title in held for title, part in parts.items()):
            fee = sum(part.base_rate for part in parts.values())
            change = f"from {fee:,.6g} to {fee * factor:,.6g}"
            notes.append(f"the flat amount {name} is scaled too, {change}")
            if not is_meant:
                warn(
                    f"balance scales the flat fee {name!r} too, {change}. To keep it as it is, give "
                    f"hold={[*held, name]!r}."
                )
    return notes


@dataclass(frozen=True)
class _Premiums:
    """A book's rates as a function of the factor: fixed + factor × free, kept from `low` to `high`."""

    exposure: np.ndarray
    fixed: np.ndarray
    free: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, rated: Rated, held: Sequence[str]) -> _Premiums:
        tariff, count = rated.tariff, len(rated.rows)
        fixed, free = np.zeros(count), rated.unlimited
        with collecting_warnings():
            if held:
                rates = {name: part.rate(rated.rows, rated.unseen) for name, part in tariff.parts.items()}
                fixed = np.sum([rates.pop(name) for name in held], axis=0)
                free = np.sum(list(rates.values()), axis=0)
        low, high = (tariff.held(np.full(count, end), rated.rows, rated.unseen) for end in (0.0, np.inf))
        return cls(rated.exposure, fixed, free, low, high)

    def rates(self, factor: float) -> np.ndarray:
        return np.clip(self.fixed + factor * self.free, self.low, self.high)

    def factor_for(self, target: float, held: Sequence[str]) -> float:
        """The factor at which the premiums, before any rounding, add up to `target`.

        They rise with the factor until every row is at its limit, so the root is bracketed and solved for.
        """
        moves = (self.exposure > 0) & (self.free > 0)
        if not moves.any():
            raise DataError(
                "The components that are not held charge nothing on this book, so they cannot balance it. "
                "Check their conditions, or hold fewer."
            )
        is_limited = bool(self.low.any() or np.isfinite(self.high).any())
        least = float(self.rates(0.0) @ self.exposure)
        most = float(np.where(moves, self.high, self.rates(0.0)) @ self.exposure)
        # The factors at which the first row leaves its lower limit, and the last reaches its upper one.
        fixed, free = self.fixed[moves], self.free[moves]
        first, last = np.min((self.low[moves] - fixed) / free), np.max((self.high[moves] - fixed) / free)

        def excess(log_factor: float) -> float:
            return float(self.rates(math.exp(log_factor)) @ self.exposure) / target - 1

        if is_limited and abs(excess(0.0)) <= _ROUNDING:
            return 1.0
        is_least = target <= least * (1 + _ROUNDING)
        if not least * (1 - _ROUNDING) <= target <= most * (1 + _ROUNDING) or (is_least and first <= 0):
            raise _out_of_reach(target, least, most, held, is_limited)
        if not is_limited:
            return (target - least) / float(self.free @ self.exposure)
        # At an end of the range, every factor beyond some point meets the total. Take that point.
        if target >= most * (1 - _ROUNDING):
            return float(last)
        if is_least:
            return float(first)
        from scipy.optimize import brentq

        reach = 1.0
        while excess(-reach) > 0 or excess(reach) < 0:
            reach *= 2
        return math.exp(brentq(excess, -reach, reach, xtol=1e-15, maxiter=500))


def _out_of_reach(
    target: float, least: float, most: float, held: Sequence[str], is_limited: bool
) -> DataError:
    if not is_limited:
        return DataError(
            f"The held {' + '.join(held)} alone brings {least:,.2f} on this book, so it cannot be balanced "
            f"to {target:,.2f}. Choose a larger total, or hold less."
        )
    reach = f"from {least:,.2f} to {most:,.2f}" if most < math.inf else f"of {least:,.2f} or more"
    cause = f"With {' + '.join(held)} held, the" if held else "The"
    return DataError(
        f"{cause} limits allow only totals {reach} on this book, so it cannot be balanced to {target:,.2f}. "
        f"Choose a total in that range, or widen the limits{', or hold less' if held else ''}."
    )


def _nearest_step(total: Callable[[float], float], target: float, start: float) -> float:
    """A factor at which a total of rounded rates, which rises in steps, is nearest to the target.

    It is `start` if that will do, or else the middle of a step, so that no rate is left on half a cent.
    """

    def ends_of_rise(level: float) -> tuple[float, float]:
        """Factors just below and above the first at which the total reaches a level."""
        low, high = start / _SEARCHED, start * _SEARCHED
        while high - low > _PRECISION * high:
            middle = (low + high) / 2
            low, high = (low, middle) if total(middle) >= level else (middle, high)
        return low, high

    below, above = ends_of_rise(target)
    at_start, under, over = map(total, (start, below, above))
    if abs(at_start - target) <= min(abs(under - target), abs(over - target)):
        return start
    if abs(under - target) < abs(over - target):
        return (ends_of_rise(under)[1] + below) / 2
    return (above + ends_of_rise(math.nextafter(over, math.inf))[0]) / 2
