"""A weighted sample that stands in for many rows, while random starts look for the maxima."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxglm.data.seeds import generator
from jaxglm.design.products import Block
from jaxglm.engine.objective import Objective
from jaxglm.engine.rows import RowFunction, Values, row_values

ByRow = Callable[[Block], tuple[np.ndarray, np.ndarray]]


def on_sample(objective: Objective, theta: np.ndarray, size: int, seed: int) -> Objective:
    """The objective on about `size` rows, whose replicates are raised so that its expectation is the same.

    Half are drawn evenly, and half by how unusual their log-likelihood is at θ. So the sample keeps the large
    claims and the small clusters, which are what a better maximum may rest on.
    """
    store = objective.store
    by_row = partial(_by_row, objective.function, objective.values(theta))
    centre = sum(store.each(partial(_total, by_row, None))) / store.replicates
    spread = sum(store.each(partial(_total, by_row, centre)))
    evenly = size / store.replicates
    rates = (evenly / 2, size / 2 / spread) if 0 < spread < np.inf else (evenly, 0.0)
    drawn = store.each(partial(_drawn, by_row, centre, rates, seed))
    positions, replicate = map(np.concatenate, zip(*drawn, strict=True))
    return objective.on(store.taken(positions, {"replicate": replicate}))


def _by_row(
    function: RowFunction, values: Callable[[Block], Values], block: Block
) -> tuple[np.ndarray, np.ndarray]:
    found = jax.device_get((block.columns["replicate"], row_values(function, values(block))))
    replicate, loglik = (x[: len(block.rows)] for x in found)
    return replicate, np.where((replicate > 0) & np.isfinite(loglik), loglik, 0.0)


def _total(by_row: ByRow, centre: float | None, block: Block) -> float:
    """The sum of the rows' log-likelihoods or, given a centre, of their distances from it."""
    replicate, loglik = by_row(block)
    return float(replicate @ (loglik if centre is None else np.abs(loglik - centre)))


def _drawn(
    by_row: ByRow, centre: float, rates: tuple[float, float], seed: int, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    replicate, loglik = by_row(block)
    chances = np.minimum(replicate * (rates[0] + rates[1] * np.abs(loglik - centre)), 1)
    rng = generator(seed, "rows for starts")
    # A row's luck follows from its position alone, however the rows are cut into blocks.
    rng.bit_generator.advance(block.rows.start)  # type: ignore[attr-defined]
    drawn = np.flatnonzero(rng.random(len(chances)) < chances)
    return block.rows.start + drawn, replicate[drawn] / chances[drawn]
