"""An objective under linear equations: a term left out, or a parameter held at a value.

It runs the full objective's passes, so nothing is encoded or compiled again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxglm.design.matrices import selection
from jaxglm.engine.constraints import Constraints
from jaxglm.engine.surface import Point, Surface


@dataclass(frozen=True)
class Restricted:
    """An objective along the `free` coordinates of a full θ, which is origin + basis @ those."""

    full: Surface
    free: np.ndarray
    basis: sp.csr_array
    origin: np.ndarray
    gram = None

    @classmethod
    def holding(cls, full: Surface, coordinates: np.ndarray, theta: np.ndarray) -> Restricted:
        """Keep some coordinates at their values in θ."""
        return cls.solving(full, coordinates, selection(coordinates, full.size), theta[coordinates])

    @classmethod
    def solving(
        cls, full: Surface, pivots: np.ndarray, rows: sp.csr_array, targets: np.ndarray
    ) -> Restricted:
        """Keep rows @ θ = targets. Each row is solved for its own pivot, which no other row involves."""
        free = np.setdiff1d(np.arange(full.size), pivots)
        identity = sp.eye_array(full.size, format="csc")
        solved = identity[:, pivots] @ sp.diags_array(
            1 / rows[:, pivots].diagonal(), shape=(len(pivots),) * 2
        )
        return cls(full, free, sp.csr_array(identity[:, free] - solved @ rows[:, free]), solved @ targets)

    @property
    def size(self) -> int:
        return len(self.free)

    @property
    def curvature_cost(self) -> float:
        return self.full.curvature_cost

    @cached_property
    def constraints(self) -> Constraints:
        return self.full.constraints.through(self.basis, self.origin)

    def expanded(self, theta: np.ndarray) -> np.ndarray:
        return self.origin + self.basis @ theta

    def reduced(self, point: Point) -> Point:
        information = point.information.through(self.basis) if len(point.information) else point.information
        by_level = None if point.level_curvature is None else self.basis.power(2).T @ point.level_curvature
        return replace(
            point,
            theta=point.theta[self.free],
            gradient=self.basis.T @ point.gradient,
            information=information,
            level_curvature=by_level,
        )

    def evaluate(self, theta: np.ndarray, curvature: bool = True) -> Point:
        return self.reduced(self.full.evaluate(self.expanded(theta), curvature))

    def units(self, point: Point, curvature: np.ndarray | None = None) -> np.ndarray:
        diagonal = np.zeros(self.full.size)
        diagonal[self.free] = np.abs(point.information.diagonal()) if curvature is None else curvature
        return self.full.units(replace(point, theta=self.expanded(point.theta)), diagonal)[self.free]
