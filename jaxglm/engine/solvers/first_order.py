"""optax optimisers on the engine's objective.

They see coordinates in which the starting information is the identity, and a loss of order 1, so that
ordinary learning rates work whatever the data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglm.engine.settings import jax_settings
from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.engine.solvers.trust_region import length_of
from jaxglm.engine.surface import Point, Surface
from jaxglm.errors import FormulaError
from jaxglm.iterations import Log


def check_optimizer(optimizer: Any) -> None:
    if optimizer not in ("newton", "lbfgs") and not (
        hasattr(optimizer, "init") and hasattr(optimizer, "update")
    ):
        raise FormulaError(
            f"optimizer={optimizer!r} is not known. Use 'newton', 'lbfgs' or an optax transformation "
            "such as optax.adam(0.05)."
        )


def approach(
    objective: Surface, start: Point, optimizer: Any, max_steps: int, log: Log
) -> tuple[np.ndarray, bool]:
    """The last θ, and whether Newton's method should finish from there.

    It should once the gradient is small, or a constraint is in the way: optax knows nothing of those.
    """
    import optax

    loss = _Loss(objective, start)
    units = objective.units(start)
    transformation = optax.with_extra_args_support(optax.lbfgs() if optimizer == "lbfgs" else optimizer)

    def update(position: Any, state: Any, value: Any, gradient: Any) -> tuple[Any, Any]:
        return transformation.update(
            gradient, state, position, value=value, grad=gradient, value_fn=loss.traceable()
        )

    def uncompiled(*arguments: Any) -> tuple[Any, Any]:
        with jax.disable_jit():
            return update(*arguments)

    with jax_settings():
        position = np.zeros(loss.size)
        advance = jax.jit(update)
        state = transformation.init(jnp.asarray(position))
        for _ in range(max_steps):
            value, gradient = loss(position)
            if np.linalg.norm(gradient) <= TOLERANCES.optax_gradient:
                return loss.theta(position), True
            try:
                change, state = advance(position, state, value, gradient)
            except jax.errors.TracerArrayConversionError:
                # A line search calls the loss itself, and passes over the blocks cannot be traced.
                advance = uncompiled  # type: ignore[assignment]
                change, state = advance(position, state, value, gradient)
            inside = (position + np.asarray(change) / 2**halvings for halvings in range(60))
            before = loss.theta(position)
            position = next((trial for trial in inside if np.isfinite(loss(trial)[0])), position)
            moved = length_of(loss.theta(position) - before, units)
            log.record("optax", loss.point.value, loss.point.gradient, moved)
            if loss.met_constraint:
                return loss.theta(position), True
    return loss.theta(position), False


class _Loss:
    """The objective as optax wants it: a loss of order 1, in whitened coordinates."""

    def __init__(self, objective: Surface, start: Point) -> None:
        self.objective = objective
        self.start = start
        self.scale = start.magnitude or 1.0
        shift = np.zeros(objective.size)
        floor = np.maximum(
            np.abs(start.information.diagonal()), 1e-8 * self.scale / objective.units(start) ** 2
        )
        while (factorisation := start.information.factorise(shift)) is None:
            shift = np.maximum(4 * shift, floor)
        covariance = factorisation.inverse().scaled(np.full(objective.size, self.scale))
        self.covariance = covariance
        self.outer = np.flatnonzero(covariance.diagonal)
        self.root = np.sqrt(covariance.diagonal[self.outer])
        self.size = len(self.outer) + covariance.width
        self.met_constraint = False
        # The last finite point.
        self.point = start
        self._last: tuple[bytes, float, np.ndarray] | None = None

    def theta(self, position: np.ndarray) -> np.ndarray:
        theta = self.start.theta + self.covariance.factor_times(position[len(self.outer) :])
        theta[self.outer] += self.root * position[: len(self.outer)]
        return theta

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or self._last[0] != position.tobytes():
            theta = self.theta(position)
            value = np.inf
            gradient = np.zeros(self.size)
            allowed = self.objective.constraints.are_met(theta)
            self.met_constraint |= not allowed
            with jax.disable_jit(False):
                point = self.objective.evaluate(theta, curvature=False) if allowed else None
            if point is not None and point.finite:
                self.point = point
                value = (self.start.value - point.value) / self.scale
                gradient = np.concatenate(
                    [self.root * point.gradient[self.outer], self.covariance.factor_of(point.gradient)]
                )
            self._last = position.tobytes(), np.float64(value), -gradient / self.scale
        return self._last[1:]

    def traceable(self) -> Callable[[jax.Array], jax.Array]:
        @jax.custom_jvp
        def loss(position: jax.Array) -> jax.Array:
            return jnp.asarray(self(np.asarray(position))[0])

        @loss.defjvp
        def _(positions: tuple[jax.Array], changes: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
            value, gradient = self(np.asarray(positions[0]))
            return jnp.asarray(value), jnp.vdot(gradient, changes[0])

        return loss
