"""A model that is set up, with a current value for every predictor and scalar."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxglm.design.groupings import RANDOM
from jaxglm.design.products import Block
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.constraints import Constraints
from jaxglm.engine.mixed.joint import Joint
from jaxglm.engine.objective import Objective, totals_over
from jaxglm.engine.rows import RowFunction, Values
from jaxglm.engine.storage.store import Store
from jaxglm.errors import FormulaError
from jaxglm.problem.coordinates import Coordinates
from jaxglm.problem.separation import Separation
from jaxglm.problem.setup import Scalar, Setup
from jaxglm.problem.stated import ordered_pairs
from jaxglm.problem.strengths import Penalties
from jaxglm.spec.options import Smoothing
from jaxglm.spec.spec import Spec


@dataclass(frozen=True)
class Problem:
    """A `Setup`, and the small state that the solvers change.

    Attributes:
        values: Those of each predictor's coordinates, and of each scalar.
        varying: The predictors and scalars that make up θ. The others are held.
        smoothing: The strengths of the smooths that `shrink` does not hold.
        modes: The values of all the random effects.
        points: The number of quadrature points along each of those. 1 is Laplace's approximation.
    """

    setup: Setup
    values: Mapping[str, np.ndarray]
    varying: tuple[str, ...]
    smoothing: Smoothing
    modes: np.ndarray = field(default_factory=lambda: np.zeros(0))
    points: int = 1

    @classmethod
    def of(cls, setup: Setup, smoothing: Smoothing | None) -> Problem:
        """Everything varies, and is at 0 or as near as the constraints allow."""
        values = {name: np.zeros(len(c.kept)) for name, c in setup.coordinates.items()}
        values |= {name: np.zeros(1) for name in setup.scalars}
        smoothing = smoothing._replace(is_partial=False) if smoothing else Smoothing({}, {})
        smoothing = smoothing._replace(slopes={}) if setup.free_labels else smoothing
        return cls(setup, values, tuple(values), smoothing).allowed()

    @property
    def spec(self) -> Spec:
        return self.setup.spec

    @property
    def encoded(self) -> Encoded:
        return self.setup.separation.encoded

    @property
    def separation(self) -> Separation:
        return self.setup.separation

    @property
    def coordinates(self) -> Mapping[str, Coordinates]:
        return self.setup.coordinates

    @property
    def scalars(self) -> Mapping[str, Scalar]:
        return self.setup.scalars

    def with_setup(self, **changes: Any) -> Problem:
        return replace(self, setup=replace(self.setup, **changes))

    def only(self, *names: str) -> Problem:
        """The problem in which only these predictors and scalars vary."""
        return replace(self, varying=tuple(name for name in self.values if name in names))

    def having(self, values: Mapping[str, np.ndarray | float]) -> Problem:
        """The problem with some predictors or scalars at other values."""
        changed = {name: np.atleast_1d(np.asarray(value, float)) for name, value in values.items()}
        return replace(self, values={**self.values, **changed})

    def allowed(self) -> Problem:
        """The problem with each predictor moved to the nearest point that its constraints allow."""
        values = {}
        for name, coordinates in self.coordinates.items():
            if len(coordinates.constraints):
                if (nearest := coordinates.constraints.nearest(self.values[name])) is None:
                    raise FormulaError(
                        "No relativities satisfy groups=, fixed=, bounds= and monotone= together. Look for a "
                        "group that straddles a level which the order and the bounds keep apart from it."
                    )
                values[name] = nearest
        return self.having(values)

    def on_rows(self, separation: Separation) -> Problem:
        """The same predictors on fewer rows, where more columns may be aliased."""
        coordinates = {}
        values = {}
        for name, old in self.coordinates.items():
            cells = self.encoded.cells[name]
            restrictions = separation.restrictions[name]
            coordinates[name] = Coordinates.of(
                separation.store, old.coding, cells, restrictions, old.predictor.typical
            )
            # With no rows left there is only a penalty, whose top is at 0.
            theta = self.values[name] * bool(separation.store.replicates)
            values[name] = coordinates[name].from_all(old.to_all(theta))
        return self.with_setup(separation=separation, coordinates=coordinates).having(values).allowed()

    def on_store(self, store: Store) -> Problem:
        """The same rows, with other columns."""
        return self.with_setup(separation=replace(self.separation, store=store))

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([len(self.values[name]) for name in self.varying]).tolist()
        return {n: slice(end - len(self.values[n]), end) for n, end in zip(self.varying, ends, strict=True)}

    @property
    def theta(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(self.values[name] for name in self.varying)])

    def at(self, theta: np.ndarray) -> Problem:
        return self.having({name: theta[span] for name, span in self.spans.items()})

    def scalar(self, name: str) -> float:
        return float(self.values[name][0])

    @property
    def is_variance(self) -> np.ndarray:
        """Which coordinates of θ are variance parameters."""
        flags = np.array([name.startswith(RANDOM) for name in self.varying], bool)
        return np.repeat(flags, [len(self.values[name]) for name in self.varying])

    def without_variances(self) -> Problem:
        return self.only(*(name for name in self.varying if not name.startswith(RANDOM)))

    @cached_property
    def penalties(self) -> Penalties:
        return Penalties(self.setup, self.spans, self.smoothing)

    @property
    def penalty_paid(self) -> float:
        return self.penalties.quadratic.value(self.theta)

    def objective(self, function: RowFunction) -> Objective:
        """The sum of a row function, without any random effects."""
        assert not self.is_variance.any()
        predictors = {
            name: c.predictor if name in self.varying else c.predictor.fixed_at(self.values[name])
            for name, c in self.coordinates.items()
        }
        scalars = {name: scalar.typical for name, scalar in self.scalars.items() if name in self.varying}
        constants = {
            name: self.scalar(name)
            for name in self.scalars
            if name not in (*self.varying, *self.setup.variance_names)
        }
        constraints = [
            (self.scalars.get(name) or self.coordinates[name]).constraints for name in self.varying
        ]
        joined = Constraints.joined([Constraints.none(0), *constraints]).also(self._order())
        return Objective(
            self.separation.store, function, predictors, scalars, constants, joined, self.penalties.quadratic
        )

    def _order(self) -> Constraints:
        """That no element of an increasing vector is below the one before. Either may be held."""
        pairs = [pair for pair in ordered_pairs(self.spec) if not set(pair).isdisjoint(self.varying)]
        if not pairs:
            return Constraints.none(0)
        rises = np.zeros((len(pairs), len(self.theta)))
        least = np.zeros(len(pairs))
        for row, pair in enumerate(pairs):
            for name, sign in zip(pair, (-1, 1), strict=True):
                if name in self.varying:
                    rises[row, self.spans[name].start] = sign
                else:
                    least[row] -= sign * self.scalar(name)
        return Constraints(sp.csr_array(rises), least, np.full(len(pairs), np.inf))

    def totals(self, function: RowFunction) -> dict[str, float]:
        """The sums of a row function's named quantities, with any random effects at their modes."""
        objective = self.without_variances().objective(function)
        if not self.setup.random:
            return objective.totals(function, self.without_variances().theta)
        return totals_over(objective.store, function, self.row_inputs(objective))

    def row_inputs(self, objective: Objective) -> Callable[[Block], Values]:
        """What an objective's row function is given in each block, with any random effects at their modes."""
        theta = self.without_variances().theta
        if not self.setup.random:
            return objective.values(theta)
        return Joint(objective, self.setup.random.design).values(theta, self.modes)
