"""Constraints on a whole book, met through their multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxglm.pricing.prices.search import Choice, Market, Narrowed

# A larger book has its multipliers estimated on a sample first, and meets its constraints less tightly.
SAMPLE = 1 << 13
_TIGHT, _LOOSE = (1e-12, 1e-11), (1e-7, 1e-6)
_MOST_TRIALS, _TRIALS_BEFORE_DOUBT = 200, 4
_OVERSHOOT, _CLOSE = 1.3, 0.9


@dataclass(frozen=True)
class Amount:
    """A total over the book, Σ demand × (slope × price − level). As a constraint it is at least `target`."""

    slope: Any
    level: Any
    target: float = 0.0
    name: str = ""

    def by_policy(self, price: np.ndarray, demand: np.ndarray) -> np.ndarray:
        return demand * (self.slope * price - self.level)

    def total(self, choice: Choice) -> float:
        return float(self.by_policy(choice.price, choice.demand).sum())

    def surplus(self, choice: Choice) -> float:
        return self.total(choice) - self.target

    def plus(self, multiple: float, other: Amount) -> Amount:
        return Amount(self.slope + multiple * other.slope, self.level + multiple * other.level)

    def on_rows(self, rows: Any, share: float) -> Amount:
        slope, level = (x[rows] if np.ndim(x) else x for x in (self.slope, self.level))
        return Amount(slope, level, self.target * share, self.name)

    def size(self, choice: Choice) -> float:
        return float(choice.demand @ np.abs(self.slope * choice.price - self.level)) or 1.0


class OutOfReach(Exception):
    """`best` gets nearest to the constraint while keeping to the `others`."""

    def __init__(self, constraint: Amount, best: Choice, others: Sequence[Amount]) -> None:
        self.constraint = constraint
        self.best = best
        self.others = others


@dataclass(frozen=True)
class Settled:
    """`bound` is a value of the aim that no prices within the constraints can pass."""

    choice: Choice
    multipliers: tuple[float, ...]
    bound: float


def combined(aim: Amount, constraints: Sequence[Amount], multipliers: Sequence[float]) -> Amount:
    for multiplier, constraint in zip(multipliers, constraints, strict=True):
        aim = aim.plus(multiplier, constraint)
    return aim


def best_for(market: Market | Narrowed, aim: Amount) -> Choice:
    return market.best(*(np.broadcast_to(np.asarray(x, float), len(market)) for x in (aim.slope, aim.level)))


def settle(market: Market, aim: Amount, constraints: Sequence[Amount]) -> Settled:
    """The best prices under multipliers at which every constraint is met, or else does not bind."""
    hints: dict[str, _Hint] = {}
    if constraints and len(market) > 4 * SAMPLE:
        rows = np.sort(np.random.default_rng(0).choice(len(market), SAMPLE, replace=False))
        own, *others = (amount.on_rows(rows, SAMPLE / len(market)) for amount in (aim, *constraints))
        try:
            _settle(market.on_rows(rows), own, others, hints, _LOOSE)
        except OutOfReach:
            hints = {}
        hints = {name: replace(hint, rate=hint.rate * len(market) / SAMPLE) for name, hint in hints.items()}
    return _settle(market, aim, constraints, hints, _LOOSE if len(market) > 4 * SAMPLE else _TIGHT)


@dataclass(frozen=True)
class _Hint:
    """A multiplier that served before, and how fast the surplus rose with it."""

    multiplier: float = 0.0
    rate: float = 0.0


@dataclass(frozen=True)
class _Trial:
    multiplier: float
    surplus: float
    inner: Settled


def _settle(
    market: Market | Narrowed,
    aim: Amount,
    constraints: Sequence[Amount],
    hints: dict[str, _Hint],
    tolerances: tuple[float, float],
) -> Settled:
    """The first constraint's surplus rises with its multiplier. The others are settled for each trial."""
    if not constraints:
        return Settled(choice := best_for(market, aim), (), aim.total(choice))
    first, *others = constraints
    hint = hints.get(first.name, _Hint())
    (slack, width) = tolerances
    multiplier = hint.multiplier
    rate = hint.rate
    bound = np.inf
    is_large = len(market) > 4 * SAMPLE
    seen: list[tuple[float, float]] = []
    short: _Trial | None = None
    ample: _Trial | None = None
    for count in range(_MOST_TRIALS):
        inner = _settle(market, aim.plus(multiplier, first), others, hints, tolerances)
        trial = _Trial(multiplier, first.surplus(inner.choice), inner)
        enough = slack * first.size(inner.choice)
        short, ample = (short, trial) if trial.surplus >= 0 else (trial, ample)
        bound = min(bound, inner.bound - multiplier * first.target)
        if ample and (ample.multiplier == 0 or ample.surplus <= enough):
            break
        if short and ample and ample.multiplier - short.multiplier <= width * ample.multiplier:
            break
        if ample is None and count == _TRIALS_BEFORE_DOUBT:
            utmost = _settle(market, first, others, {}, tolerances).choice
            if first.surplus(utmost) < -1e-13 * first.size(utmost):
                raise OutOfReach(first, utmost, others)
            first = replace(first, target=min(first.target, first.total(utmost) - 1e-13 * first.size(utmost)))
        if is_large and not others and short and ample and short.multiplier > _CLOSE * ample.multiplier:
            market, is_large = Narrowed.of(market, short.inner.choice, ample.inner.choice), False  # type: ignore[arg-type]
        if seen and (own := (trial.surplus - seen[-1][1]) / (multiplier - seen[-1][0])) > 0:
            rate = own
        stalls = len(seen) > 1 and abs(trial.surplus) > 0.5 * min(abs(surplus) for _, surplus in seen)
        seen.append((multiplier, trial.surplus))
        # On a large book it pays to overshoot, since the search is quick once there is a bracket.
        reach = _OVERSHOOT if is_large and not (short and ample) else 1.0
        aimed = multiplier - reach * (trial.surplus - enough / 2) / rate if rate else np.nan
        multiplier = _next(
            aimed, short, ample, stalls, 0.05 * aim.size(inner.choice) / first.size(inner.choice), seen
        )
    if ample is None:
        raise OutOfReach(first, trial.inner.choice, others)
    # Over a wide stretch, since a banded book's surplus rises in steps.
    wide = [
        (ample.surplus - s) / (ample.multiplier - m)
        for m, s in seen
        if abs(m / (ample.multiplier or 1) - 1) > 0.01
    ]
    hints[first.name] = _Hint(ample.multiplier, wide[-1] if wide and ample.multiplier else rate)
    choice = (
        ample.inner.choice
        if short is None or ample.surplus <= enough
        else _ties_split(first, others, short, ample)
    )
    return Settled(choice, (ample.multiplier, *ample.inner.multipliers), bound)


def _next(
    aimed: float, short: _Trial | None, ample: _Trial | None, stalls: bool, scale: float, seen: list[Any]
) -> float:
    """The secant's aim, unless it leaves the bracket or has stopped making progress."""
    if short and ample:
        inside = short.multiplier < aimed < ample.multiplier
        return aimed if inside and not stalls else (short.multiplier + ample.multiplier) / 2
    now = seen[-1][0]
    stride = 3 * abs(now - seen[-2][0]) if stalls else 0.0
    if ample:
        return max(min(aimed, now - stride), 0.0) if aimed < now else 0.0
    most = 4 * now or scale
    return max(min(aimed, most), now + stride) if aimed > now else most


def _ties_split(constraint: Amount, others: Sequence[Amount], short: _Trial, ample: _Trial) -> Choice:
    """Policies that are alike jump together. Only as many of them jump as the constraint needs."""
    low = short.inner.choice
    high = ample.inner.choice
    losses = constraint.by_policy(*high[:2]) - constraint.by_policy(*low[:2])
    order = np.flatnonzero(losses > 1e-4 * losses.max())
    order = order[np.argsort(losses[order], kind="stable")]
    stays = np.zeros(len(losses), bool)
    stays[order[losses[order].cumsum() <= ample.surplus]] = True
    mixed = Choice(*(np.where(stays, a, b) for a, b in zip(low, high, strict=True)))
    return mixed if all(own.surplus(mixed) >= 0 for own in (constraint, *others)) else high
