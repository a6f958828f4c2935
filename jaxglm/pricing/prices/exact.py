"""Closing the duality gap that multipliers leave on a small book.

Where a policy's price jumps from one band or peak to another, no multiplier meets a constraint exactly, and
the best choice of who jumps is a knapsack problem. It is solved for the policies that are nearest to jumping.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jaxglm.pricing.prices.multipliers import BookTotal, Infeasible, Optimum, lagrangian, maximise
from jaxglm.pricing.prices.search import Market, demand_at, rounded

# A larger book keeps the prices that its multipliers give.
_MOST_POLICIES = 20_000
# These bound the work of the integer program: the policies in it, and the nodes of its branch and bound.
_MOST_CANDIDATES = 100
_MOST_NODES = 5_000
# A gap below this share of the objective's size is not worth closing.
_NEGLIGIBLE_GAP = 1e-8
# Where demand may have several peaks, a policy's range of prices is cut into about this many pieces.
_PIECES = 12
# A smooth demand is evaluated at this many prices in each piece.
_POINTS = 9
# A price within this share of a piece's end is in that piece, but for rounding.
_ROUNDING = 1e-12


def close_gap(
    market: Market, objective: BookTotal, constraints: Sequence[BookTotal], optimum: Optimum
) -> Optimum:
    """Improve on an optimum by integer programming, or give it back if nothing better is found."""
    choice = optimum.choice
    achieved = objective.total(choice)
    gap = optimum.bound - achieved
    if len(market) > _MOST_POLICIES or gap <= _NEGLIGIBLE_GAP * objective.size(choice):
        return optimum
    starts, stops = _pieces(market)
    if len(starts) < 2:
        return optimum
    # Prices and demand are by point, piece and policy.
    shares = np.linspace(0, 1, _POINTS if market.demand.program.is_smooth else 2)[:, None, None]
    prices = np.where(starts <= stops, starts * (1 - shares) + stops * shares, np.nan)
    demand, _ = demand_at(market.demand, prices.reshape(-1, len(market)), market.placement)
    demand = demand.reshape(prices.shape)
    gains = lagrangian(objective, constraints, optimum.multipliers).by_policy(prices, demand)
    best_gains = np.nan_to_num(gains, nan=-np.inf).max(axis=0)
    regrets = best_gains.max(axis=0) - best_gains
    # No better choice can have a piece that gives up more than the whole gap.
    eligible = regrets <= 2 * gap
    runner_up_regret = np.nan_to_num(np.sort(regrets, axis=0)[1], nan=np.inf)
    candidates = np.argsort(runner_up_regret, kind="stable")[:_MOST_CANDIDATES]
    candidates = candidates[eligible[:, candidates].any(axis=0)]
    piece, candidate = np.nonzero(eligible[:, candidates])
    policy = candidates[candidate]
    changes = [
        total.by_policy(prices, demand)[:, piece, policy]
        - total.by_policy(choice.price, choice.demand)[policy]
        for total in (objective, *constraints)
    ]
    chosen = _knapsack(candidate, changes, [-constraint.surplus(choice) for constraint in constraints])
    if chosen is None:
        return optimum
    # Within their pieces the prices are smooth, so multipliers finish the work.
    contains = (starts <= choice.price * (1 + _ROUNDING)) & (choice.price * (1 - _ROUNDING) <= stops)
    lower, upper = (
        np.where(contains.any(axis=0), ends[contains.argmax(axis=0), np.arange(len(market))], choice.price)
        for ends in (starts, stops)
    )
    lower[policy[chosen]] = starts[piece[chosen], policy[chosen]]
    upper[policy[chosen]] = stops[piece[chosen], policy[chosen]]
    within_pieces = replace(market, lower=lower, upper=upper, breakpoints=market.breakpoints[:0])
    try:
        better = maximise(within_pieces, objective, constraints).choice
    except Infeasible:
        return optimum
    return replace(optimum, choice=better) if objective.total(better) > achieved else optimum


def _pieces(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The starts and stops of the segments, cut finer where a smooth demand might have several peaks."""
    starts, stops = market.segments()
    count = max(_PIECES // len(starts), 1) if market.demand.bends else 1
    with np.errstate(invalid="ignore"):
        ends = np.linspace(starts, stops, count + 1)
    starts, stops = (
        np.where(starts <= stops, x, np.nan).reshape(-1, len(market)) for x in (ends[:-1], ends[1:])
    )
    return rounded(np, starts, market.scale, up=True), rounded(np, stops, market.scale, up=False)


def _knapsack(policy: np.ndarray, changes: list[np.ndarray], least: list[float]) -> np.ndarray | None:
    """Choose one piece for each policy, with any blend of that piece's points.

    `changes` are by point and piece: the objective's, and then each constraint's, which must reach `least`.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    points, pieces = changes[0].shape
    # The solver's tolerances are absolute, so every row is brought to one size.
    sizes = [1e-3 * np.abs(change).max() or 1.0 for change in changes]
    gain, *rows = (
        np.append(np.zeros(pieces), change.ravel() / size)
        for change, size in zip(changes, sizes, strict=True)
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
