"""Closing the gap that multipliers leave on a small book.

Where a policy's price jumps from one band or peak to another, no multiplier meets a constraint exactly, and
the best choice of who jumps is a knapsack problem. It is solved for the policies that are nearest to jumping.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jaxglm.pricing.prices.multipliers import Amount, OutOfReach, Settled, combined, settle
from jaxglm.pricing.prices.search import Market, demand_at, rounded

_MOST_POLICIES, _MOST_IN_DOUBT, _MOST_NODES = 20_000, 100, 5_000
_NEGLIGIBLE = 1e-8
_PIECES, _POINTS = 12, 9


def improved(market: Market, aim: Amount, constraints: Sequence[Amount], settled: Settled) -> Settled:
    gap = settled.bound - aim.total(settled.choice)
    if len(market) > _MOST_POLICIES or gap <= _NEGLIGIBLE * aim.size(settled.choice):
        return settled
    starts, stops = _pieces(market)
    shares = np.linspace(0, 1, _POINTS if market.demand.program.is_smooth else 2)[:, None, None]
    prices = np.where(starts <= stops, starts * (1 - shares) + stops * shares, np.nan)
    demand = demand_at(market.demand, prices.reshape(-1, len(market)), market.placement)[0].reshape(
        prices.shape
    )
    gains = np.nan_to_num(
        combined(aim, constraints, settled.multipliers).by_policy(prices, demand), nan=-np.inf
    ).max(axis=0)
    regrets = gains.max(axis=0) - gains
    if len(regrets) < 2:
        return settled
    # No better choice can have a piece that gives up more than the whole gap.
    hopeful = regrets <= 2 * gap
    doubt = np.argsort(np.nan_to_num(np.sort(regrets, axis=0)[1], nan=np.inf), kind="stable")[:_MOST_IN_DOUBT]
    doubt = doubt[hopeful[:, doubt].any(axis=0)]
    piece, place = np.nonzero(hopeful[:, doubt])
    current = [own.by_policy(*settled.choice[:2])[doubt] for own in (aim, *constraints)]
    changes = [
        own.by_policy(prices, demand)[:, piece, doubt[place]] - now[place]
        for own, now in zip((aim, *constraints), current, strict=True)
    ]
    chosen = _knapsack(place, changes, [-own.surplus(settled.choice) for own in constraints])
    if chosen is None:
        return settled
    # Within their pieces the prices are smooth, so multipliers finish the work.
    price = settled.choice.price
    holds = (starts <= price * (1 + 1e-12)) & (price * (1 - 1e-12) <= stops)
    lower, upper = (
        np.where(holds.any(axis=0), x[holds.argmax(axis=0), np.arange(len(price))], price)
        for x in (starts, stops)
    )
    policies = doubt[place[chosen]]
    lower[policies], upper[policies] = starts[piece[chosen], policies], stops[piece[chosen], policies]
    try:
        choice = settle(
            replace(market, lower=lower, upper=upper, cuts=market.cuts[:0]), aim, constraints
        ).choice
    except OutOfReach:
        return settled
    return replace(settled, choice=choice) if aim.total(choice) > aim.total(settled.choice) else settled


def _pieces(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The segments, cut finer where a smooth demand might have several peaks in one."""
    starts, stops = market.segments()
    count = max(_PIECES // len(starts), 1) if market.demand.bends else 1
    with np.errstate(invalid="ignore"):
        ends = np.linspace(starts, stops, count + 1)
    starts, stops = (
        np.where(starts <= stops, x, np.nan).reshape(-1, len(market)) for x in (ends[:-1], ends[1:])
    )
    return rounded(np, starts, market.scale, True), rounded(np, stops, market.scale, False)


def _knapsack(policy: np.ndarray, changes: list[np.ndarray], least: list[float]) -> np.ndarray | None:
    """Which pieces to take, one for each policy, with any blend of a piece's points.

    `changes` are by point and piece: of the aim, and then of each constraint, which must come to `least`.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    points, pieces = changes[0].shape
    # The solver's tolerances are absolute, so every row is brought to one size.
    sizes = [1e-3 * np.abs(own).max() or 1.0 for own in changes]
    gain, *rows = (
        np.append(np.zeros(pieces), own.ravel() / size) for own, size in zip(changes, sizes, strict=True)
    )
    one_each = sp.csr_array(
        (np.ones(pieces), (policy, np.arange(pieces))), shape=(policy.max() + 1, len(gain))
    )
    blends = sp.hstack([-sp.eye_array(pieces), *[sp.eye_array(pieces)] * points])
    result = milp(
        -gain,
        integrality=np.arange(len(gain)) < pieces,
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(one_each, 1, 1),
            LinearConstraint(blends, 0, 0),
            LinearConstraint(np.array(rows), np.divide(least, sizes[1:])),
        ],
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 1e-9},
    )
    return None if result.x is None else np.flatnonzero(result.x[:pieces] > 0.5)
