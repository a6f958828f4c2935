"""Each policy's best price, found globally.

Every aim and constraint adds up demand × (slope × price − level), so that is what is maximised. The limits
are first cut into *segments*, at the exact prices where demand jumps or has a corner. A grid over each
segment has both its ends, and every peak that the grid brackets is refined.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.storage.devices import OnEachDevice, Placement
from jaxglm.pricing.prices.demand import Demand, Inputs, Program, Tree, chance, value_of

# A price stays this share away from a seam, so that rounding cannot put it in the next band.
MARGIN = 1e-10
_ROOT_TOLERANCE, _MOST_ROOT_STEPS = 2e-12, 120
_PLAIN_CELLS, _CELLS_PER_BEND, _FEWEST_CELLS = 8, 2, 2
# An expression that may turn is searched for its seams in this many stretches.
_STRETCHES = 16
# A price that moves by less than this share of its range has not gone to another peak.
_SLIDE = 0.03
_NUMBERS_IN_BLOCK, _SHORT_BLOCK = 1 << 18, 1 << 8


class Choice(NamedTuple):
    """By policy. `rises` marks those whose demand was seen to rise with the price."""

    price: np.ndarray
    demand: np.ndarray
    rises: np.ndarray


@dataclass(frozen=True)
class Market:
    """A book's demand between its limits.

    `cuts` has the sorted seams of each policy, padded with infinity.
    """

    demand: Demand
    lower: np.ndarray
    upper: np.ndarray
    cuts: np.ndarray
    decimals: int | None
    placement: Placement
    one_peak: bool = False

    @classmethod
    def of(
        cls, demand: Demand, lower: np.ndarray, upper: np.ndarray, decimals: int | None, placement: Placement
    ) -> Market:
        cuts = np.zeros((0, len(lower)))
        if demand.seams:
            seams = tuple((tree, _STRETCHES if _may_turn(tree) else 1) for tree in demand.seams)
            width = sum(len(values) * n for values, (_, n) in zip(demand.seams.values(), seams, strict=True))
            values = [np.array(own) for own in demand.seams.values()]
            parts = _in_blocks(
                partial(_cuts, seams),
                values,
                (demand.inputs.columns, lower, upper),
                width,
                placement,
                _trimmed,
            )
            most = max(len(part) for part in parts)
            cuts = np.hstack(
                [np.pad(part, ((0, most - len(part)), (0, 0)), constant_values=np.inf) for part in parts]
            )
        return cls(demand, lower, upper, cuts[:, : len(lower)], decimals, placement)

    def __len__(self) -> int:
        return len(self.lower)

    def on_rows(self, rows: Any) -> Market:
        return replace(
            self,
            demand=self.demand.on_rows(rows),
            lower=self.lower[rows],
            upper=self.upper[rows],
            cuts=self.cuts[:, rows],
        )

    def between(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Market:
        """Some policies, within limits so narrow that they hold no seam and one peak."""
        return replace(
            self,
            demand=self.demand.on_rows(rows),
            lower=lower,
            upper=upper,
            cuts=np.zeros((0, len(rows))),
            one_peak=True,
        )

    @property
    def scale(self) -> np.float64 | None:
        return None if self.decimals is None else np.float64(10.0**self.decimals)

    @property
    def _cells(self) -> int:
        """In the grid of each segment. A policy may have only a few of the segments."""
        if self.one_peak or not self.demand.program.is_smooth:
            return 1
        sharing = min(len(self.cuts) + 1, 2 if self.demand.bends else 4)
        return max((_PLAIN_CELLS + _CELLS_PER_BEND * self.demand.bends) // sharing, _FEWEST_CELLS)

    def best(self, slope: np.ndarray, level: np.ndarray) -> Choice:
        demand = self.demand
        segments = len(self.cuts) + 1
        cells = self._cells
        shared = demand.tables, self.scale
        rows = demand.inputs, self.lower, self.upper, self.cuts, slope, level
        parts = _in_blocks(
            partial(_best, demand.program, cells), shared, rows, segments * (cells + 1), self.placement
        )
        price, chances, rises = (np.concatenate(own)[: len(self)] for own in zip(*parts, strict=True))
        self.demand.check_known(chances)
        return Choice(price if self.decimals is None else price.round(self.decimals), chances, rises)

    def segments(self) -> tuple[np.ndarray, np.ndarray]:
        """By segment and policy. One that a policy lacks ends before it starts."""
        return _segments(np, self.lower, self.upper, self.cuts)


@dataclass(frozen=True)
class Narrowed:
    """A market for multipliers between two close ones, whose best prices are known.

    Most prices stay put or slide a little. Only those that jump need the whole search.
    """

    known: Choice
    groups: list[tuple[np.ndarray, Market]]

    @classmethod
    def of(cls, market: Market, one: Choice, other: Choice) -> Narrowed:
        low = np.minimum(one.price, other.price)
        high = np.maximum(one.price, other.price)
        jumps = ((low < market.cuts) & (market.cuts < high)).any(axis=0) | (
            high - low > _SLIDE * (market.upper - market.lower)
        )
        sliding = np.flatnonzero(~jumps & (low < high))
        jumping = np.flatnonzero(jumps)
        groups = [
            (sliding, market.between(sliding, low[sliding], high[sliding])),
            (jumping, market.on_rows(jumping)),
        ]
        return cls(one, [group for group in groups if len(group[0])])

    def __len__(self) -> int:
        return len(self.known.price)

    def best(self, slope: np.ndarray, level: np.ndarray) -> Choice:
        price = self.known.price.copy()
        demand = self.known.demand.copy()
        for rows, market in self.groups:
            price[rows], demand[rows], _ = market.best(slope[rows], level[rows])
        return Choice(price, demand, self.known.rises)


def demand_at(demand: Demand, prices: np.ndarray, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Demand and its slope along the price. `prices` may have one more axis in front."""
    kernel = partial(_with_slope, demand.program)
    parts = _in_blocks(
        kernel, demand.tables, (demand.inputs, prices), prices.size // prices.shape[-1], placement
    )
    value, slope = (np.concatenate(own, axis=-1)[..., : prices.shape[-1]] for own in zip(*parts, strict=True))
    return value, slope


def _in_blocks(
    kernel: Any, shared: Any, rows: Any, width: int, placement: Placement, then: Any = None
) -> list[Any]:
    count = jax.tree.leaves(rows)[0].shape[-1]
    on_devices = OnEachDevice(shared)
    longest = _NUMBERS_IN_BLOCK * (1 if placement.platform == "cpu" else 64) // width
    length = (
        _SHORT_BLOCK
        if count <= 4 * _SHORT_BLOCK
        else max(1 << max(longest, 1).bit_length() - 1, _SHORT_BLOCK)
    )

    def cut(start: int, x: np.ndarray) -> np.ndarray:
        part = x[..., start : start + length]
        return (
            part
            if part.shape[-1] == length
            else x.take(np.arange(start, start + length), axis=-1, mode="clip")
        )

    def run(start: int) -> Any:
        result = jax.device_get(
            kernel(on_devices.here(), *jax.device_put(jax.tree.map(partial(cut, start), rows)))
        )
        return then(result) if then else result

    return placement.map(run, range(0, count, length))


def _trimmed(cuts: np.ndarray) -> np.ndarray:
    cuts = np.sort(cuts[np.isfinite(cuts).any(axis=1)], axis=0)
    return cuts[: np.isfinite(cuts).any(axis=1).sum()].copy()


def _may_turn(tree: Tree) -> bool:
    """Whether an expression might both rise and fall with the price."""
    text = repr(tree)
    return text.count("'price'") > 1 or "'absolute'" in text or "'power'" in text


def _root(
    function: Callable[[Array], Array], a: Array, b: Array, fa: Array, fb: Array, wanted: Array
) -> Array:
    """Where the function passes 0, by false position (Anderson and Björck, 1973) with bisection as a
    safeguard.
    """

    def is_open(state: Any) -> Array:
        return jnp.abs(state[1] - state[2]) > _ROOT_TOLERANCE * state[2]

    def narrow(state: Any) -> Any:
        step, a, b, fa, fb = state
        share = fb / (fb - fa)
        share = jnp.where((share >= 0) & (share <= 1) & ((step < 8) | (step % 2 == 0)), share, 0.5)
        # A step of at least half the tolerance closes the bracket from the other side.
        least = 0.5 * _ROOT_TOLERANCE * b / jnp.abs(a - b)
        x = jnp.where(is_open(state), b + jnp.clip(share, least, 1 - least) * (a - b), b)
        fx = function(x)
        crossed = (fx >= 0) != (fb >= 0)
        kept = 1 - fx / fb
        a = jnp.where(crossed & is_open(state), b, a)
        fa = jnp.where(crossed, fb, fa * jnp.where(kept > 0, kept, 0.5))
        return step + 1, a, x, fa, fx

    start = (0, jnp.where(wanted, a, b), b, fa, fb)
    return jax.lax.while_loop(
        lambda state: is_open(state).any() & (state[0] < _MOST_ROOT_STEPS), narrow, start
    )[2]


@partial(jax.jit, static_argnums=0)
def _cuts(
    seams: tuple[tuple[Tree, int], ...], values: list[Array], columns: list[Array], lower: Array, upper: Array
) -> Array:
    found = []
    for (tree, stretches), own in zip(seams, values, strict=True):
        ends = jnp.linspace(lower * (1 - MARGIN), upper * (1 + MARGIN), stretches + 1)
        ends = jnp.broadcast_to(ends, (len(own), *ends.shape))

        def excess(price: Array, tree: Tree = tree, own: Array = own) -> Array:
            return value_of(tree, price, columns) - own[:, None, None]

        at = excess(ends)
        crosses = (at[:, :-1] >= 0) != (at[:, 1:] >= 0)
        roots = _root(excess, ends[:, :-1], ends[:, 1:], at[:, :-1], at[:, 1:], crosses)
        found.append(jnp.where(crosses, roots, jnp.inf).reshape(-1, len(lower)))
    return jnp.concatenate(found)


def rounded(xp: Any, price: Any, scale: Any, up: bool) -> Any:
    """To a multiple of 1 / scale, if there is one. A price that is one but for rounding error stays."""
    if scale is None:
        return price
    return (xp.ceil(price * scale * (1 - 1e-14)) if up else xp.floor(price * scale * (1 + 1e-14))) / scale


def _segments(xp: Any, lower: Any, upper: Any, cuts: Any) -> tuple[Any, Any]:
    starts = xp.concatenate([lower[None], xp.maximum(cuts * (1 + MARGIN), lower[None])])
    return starts, xp.concatenate([xp.minimum(cuts * (1 - MARGIN), upper[None]), upper[None]])


@partial(jax.jit, static_argnums=0)
def _with_slope(program: Program, tables: list[Any], inputs: Inputs, price: Array) -> tuple[Array, Array]:
    return jax.jvp(partial(chance, program, tables, inputs), (price,), (jnp.ones_like(price),))


@partial(jax.jit, static_argnums=(0, 1))
def _best(
    program: Program,
    cells: int,
    shared: Any,
    inputs: Inputs,
    lower: Array,
    upper: Array,
    cuts: Array,
    slope: Array,
    level: Array,
) -> tuple[Array, Array, Array]:
    tables, scale = shared

    def trend(price: Array) -> tuple[Array, Array]:
        """Demand, and the slope of the gain over demand, which keeps its size where demand is tiny."""
        demand, change = _with_slope(program, tables, inputs, price)
        return demand, slope + (slope * price - level) * jnp.where(demand > 0, change / demand, -1e300)

    def better(best: Any, price: Array, demand: Array, allowed: Array) -> Any:
        """Of equal gains, as within a band when only volume counts, the higher price."""
        gain = demand * (slope * price - level)
        wins = allowed & ((gain > best[0]) | ((gain == best[0]) & (price > best[1])))
        return jax.tree.map(partial(jnp.where, wins), (gain, price, demand), best)

    def consider(best: Any, price: Array, allowed: Array) -> Any:
        return better(best, price, chance(program, tables, inputs, price), allowed)

    starts, stops = _segments(jnp, lower, upper, cuts)
    starts = rounded(jnp, starts, scale, True)
    stops = rounded(jnp, stops, scale, False)
    exists = jnp.repeat(starts <= stops, cells + 1, axis=0)
    shares = jnp.linspace(0, 1, cells + 1)[None, :, None]
    grid = jnp.minimum(starts[:, None] * (1 - shares) + stops[:, None] * shares, stops[:, None])
    grid = jnp.where(exists, grid.reshape(-1, len(lower)), lower)
    demand, rate = trend(grid)
    is_end = np.arange(len(grid)) % (cells + 1) % cells == 0

    def visit(state: Any, node: Any) -> tuple[Any, None]:
        (best, last, rises) = state
        (price, own, allowed, end) = node
        seen = allowed & ~jnp.isnan(own)
        best = better(best, price, own, seen & (end | (scale is None)))
        return (best, jnp.where(seen, own, last), rises | (seen & (own > last + 1e-9))), None

    nothing = jnp.full_like(lower, jnp.nan)
    first = (jnp.full_like(lower, -jnp.inf), nothing, nothing), nothing, jnp.zeros(len(lower), bool)
    (best, _, rises), _ = jax.lax.scan(visit, first, (grid, demand, exists, is_end))
    if len(cuts):
        # A limit that lies on a seam is in no segment.
        for limit in (rounded(jnp, lower, scale, True), rounded(jnp, upper, scale, False)):
            best = consider(best, limit, (lower <= limit) & (limit <= upper))
    if not program.is_smooth:
        return best[1], best[2], rises
    inside = (np.arange(1, len(grid)) % (cells + 1) > 0)[:, None]
    places = jnp.where(
        exists[1:] & inside & (rate[:-1] >= 0) & (rate[1:] < 0), jnp.arange(len(grid) - 1)[:, None], -1
    )

    def refine(state: Any) -> Any:
        best, place = state
        a, b, fa, fb = (
            jnp.take_along_axis(x, jnp.maximum(place, 0)[None] + n, 0)[0]
            for x in (grid, rate)
            for n in (0, 1)
        )
        peak = _root(lambda price: trend(price)[1], a, b, fa, fb, place >= 0)
        for up in (False,) if scale is None else (False, True):
            best = consider(best, rounded(jnp, peak, scale, up), place >= 0)
        return best, jnp.where(places < place, places, -1).max(axis=0)

    best, _ = jax.lax.while_loop(lambda state: (state[1] >= 0).any(), refine, (best, places.max(axis=0)))
    return best[1], best[2], rises
