"""What the optimisers need of the function that they maximise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxglm.engine.constraints import Constraints
from jaxglm.engine.linalg.information import Factorisation, Information

# A difference of two values below this share of the magnitude may be mostly rounding error.
_VALUE_NOISE = 1e-9
NO_INFORMATION = Information.of(np.zeros((0, 0)))


@dataclass(frozen=True)
class Point:
    """A surface and its derivatives at one θ.

    Attributes:
        magnitude: The sum of the rows' |ℓ|, against which gains and rounding are judged.
        curvature: The sum of the rows' second derivatives along the first predictor, negated.
        information: The negative Hessian, which is empty if it was not asked for.
        level_curvature: Without that, perhaps its diagonal in the levels of the largest factor. It is 0
            in the other coordinates.
    """

    theta: np.ndarray
    value: float
    magnitude: float
    curvature: float
    gradient: np.ndarray
    information: Information
    finite: bool
    level_curvature: np.ndarray | None = None

    def gain_to(self, other: Point) -> float:
        """The rise in value to another point, taken from the gradients where rounding would swamp it."""
        by_value = other.value - self.value
        by_gradient = float((other.theta - self.theta) @ (self.gradient + other.gradient) / 2)
        is_noise = max(abs(by_value), abs(by_gradient)) < _VALUE_NOISE * self.magnitude
        return by_gradient if is_noise else by_value


class Surface(Protocol):
    """A log-likelihood as a function of θ: a sum over rows, or that with random effects integrated out."""

    @property
    def size(self) -> int:
        """The length of θ."""

    @property
    def constraints(self) -> Constraints:
        """The linear constraints on θ."""

    @property
    def curvature_cost(self) -> float:
        """About how many evaluations of the gradient take as long as one of the Hessian."""

    @property
    def gram(self) -> Factorisation | None:
        """A first guess at the information, but for a factor, if there is one."""

    def evaluate(self, theta: np.ndarray, curvature: bool = True) -> Point:
        """Evaluate at θ. Without `curvature` that is cheaper, and the point's `information` is empty."""

    def units(self, point: Point, curvature: np.ndarray | None = None) -> np.ndarray:
        """A step for each coordinate that is neither negligible nor wild."""
