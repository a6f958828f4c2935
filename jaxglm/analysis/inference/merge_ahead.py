"""Several merges of one factor's levels from a single fit, so that thousands of levels need few refits.

Each level's estimate is its `values` + `shared` @ u + noise of the variance `separate`, with u standard
normal. Given that two levels are equal, the others move as in a Kalman filter. That is the refit, to second
order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jaxglm.design.terms import Term
from jaxglm.design.variables import Factor
from jaxglm.models.fit import Fit

# An infinite estimate counts as this, in finding the level nearest to it.
FAR = 1e6


@dataclass
class GroupEstimates:
    """The estimates of the groups that may merge, with the first level of each in `leaders`."""

    leaders: np.ndarray
    values: np.ndarray
    separate: np.ndarray
    shared: np.ndarray

    @classmethod
    def of(cls, fit: Fit, predictor: str, factor: Factor, leaders: np.ndarray) -> GroupEstimates:
        effects = fit.result.effects[predictor]
        estimates = fit.result.estimates
        cells = effects.coding.design.cells[Term((factor,))].start + leaders
        rows = sp.csr_array(effects.coding.matrix[cells] @ estimates.selection(effects.span))
        covariance = estimates.covariance.mapped(rows)
        return cls(leaders, rows @ estimates.reported, covariance.diagonal, covariance.factor)

    def merges(self, ordered: bool) -> Iterator[tuple[int, int, float]]:
        """Yield the least different pair and its chi-square (NaN for an infinite level), and merge it.

        Unless only `ordered` levels may merge, the triangle inequality makes them neighbours by estimate.
        """
        while len(self.leaders) > 1:
            order = np.arange(len(self.leaders)) if ordered else np.argsort(self.values, kind="stable")
            first = order[:-1]
            second = order[1:]
            gaps = np.diff(np.clip(self.values[order], -FAR, FAR))
            infinite = np.isinf(self.values[first]) != np.isinf(self.values[second])
            variances = self.separate[first] + self.separate[second]
            variances += (np.diff(self.shared[order], axis=0) ** 2).sum(axis=1)
            if infinite.any():
                best = np.argmin(np.where(infinite, np.abs(gaps), np.inf))
                statistic = math.nan
            elif (variances > 0).all():
                best = np.argmin(gaps**2 / variances)
                statistic = gaps[best] ** 2 / variances[best]
            else:
                return
            kept, dropped = sorted([first[best], second[best]])
            yield int(self.leaders[kept]), int(self.leaders[dropped]), statistic
            self._join(kept, dropped)

    def _join(self, kept: int, dropped: int) -> None:
        pair = [kept, dropped]
        noise = self.separate[pair].sum()
        if np.isinf(self.values[pair]).any():
            weights = 1.0 * np.isfinite(self.values[pair])
            self.values[pair] = np.nan_to_num(self.values[pair], posinf=0, neginf=0)
        else:
            slope = self.shared[kept] - self.shared[dropped]
            variance = slope @ slope + noise
            pull = self.shared @ slope
            self.values -= pull * (self.values[kept] - self.values[dropped]) / variance
            self.shared -= np.outer(pull, slope) / (variance + math.sqrt(noise * variance))
            weights = self.separate[pair[::-1]] / noise if noise else np.array([1.0, 0.0])
        self.values[kept] = weights @ self.values[pair]
        self.shared[kept] = weights @ self.shared[pair]
        self.separate[kept] = weights**2 @ self.separate[pair]
        for name in ("leaders", "values", "separate", "shared"):
            setattr(self, name, np.delete(getattr(self, name), dropped, axis=0))
