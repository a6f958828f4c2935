"""The log-likelihood given the random effects, and its derivatives along them and θ."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement

import jax
import numpy as np
import scipy.sparse as sp

from jaxglm.design.crosses import LevelCross
from jaxglm.design.groupings import levels_key
from jaxglm.design.products import Block, Columns, Sums, Weights, add_by_code, times
from jaxglm.design.quadratic import QuadraticForm
from jaxglm.engine.derivative_sums import DerivativeSums
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.linalg.sparse import check_room_for
from jaxglm.engine.mixed import kernels
from jaxglm.engine.mixed.random_design import Blocks, Owners, RandomDesign
from jaxglm.engine.objective import Objective
from jaxglm.engine.rows import RowDerivatives, Values, row_derivatives
from jaxglm.engine.storage.devices import OnEachDevice
from jaxglm.engine.surface import Point
from jaxglm.engine.wide_vectors import widened

# A change in θ and in the random effects.
Direction = tuple[np.ndarray, np.ndarray]
# The border, its solution and their products are about this many arrays of its size.
_BORDER_COPIES = 5
# A predictor with no more columns than this is summed by level as whole rows, and not by its stored codes.
_FEW_COLUMNS = 32


@dataclass(frozen=True)
class Expansion:
    """The log-likelihood to second order, at some θ and random effects b.

    Attributes:
        point: Its value, and its derivatives along θ if those were asked for.
        scores: Its gradient along b.
        blocks: Its information among the b, if that was asked for.
        border: Its information between b and θ, if that was asked for.
    """

    point: Point
    effects: np.ndarray
    scores: np.ndarray
    blocks: Blocks
    border: np.ndarray


@dataclass(frozen=True, eq=False)
class Joint:
    """An objective whose predictors have random effects added."""

    objective: Objective
    design: RandomDesign

    def values(self, theta: np.ndarray, effects: np.ndarray) -> Callable[[Block], Values]:
        """What the row function is given in each block."""
        tables = OnEachDevice([kernels.padded(part) for part in self.design.split(effects)])
        return partial(_with_effects, self.objective.values(theta), self.design.owners, tables)

    @cached_property
    def derivatives(self) -> DerivativeSums:
        return self.objective.derivatives

    @cached_property
    def names(self) -> tuple[str, ...]:
        """All that the rows are differentiated along. A predictor may have random effects alone."""
        moving = {*self.derivatives.names, *(name for names in self.design.owners for name in names)}
        return tuple(name for name in self.objective.spans if name in moving)

    @cached_property
    def sums(self) -> _JointSums:
        shapes = {pair: (kernels.padded_length(n), *rest) for pair, (n, *rest) in self.design.shapes.items()}
        return _JointSums(self.derivatives, self.design.owners, shapes)

    def expand(
        self, theta: np.ndarray, effects: np.ndarray, along_theta: bool, curvature: bool = True
    ) -> Expansion:
        """Expand along b and, if asked, along θ too. Without `curvature` there are only gradients."""
        values = self.values(theta, effects)
        function = self.objective.function
        names = self.names
        adder = self.sums
        if along_theta and curvature:
            check_room_for(
                _BORDER_COPIES * self.design.size, len(theta), "The cross of the random and fixed effects"
            )

        def add(sums: Sums, block: Block) -> None:
            rows = widened(row_derivatives, 2)(function, names, values(block))
            adder.add(sums, block, rows if curvature else rows.gradient_only(), along_theta)

        return self.expansion_from(self.objective.store.sum(add), theta, effects, along_theta, curvature)

    def expansion_from(
        self, sums: Sums, theta: np.ndarray, effects: np.ndarray, along_theta: bool, curvature: bool
    ) -> Expansion:
        point = self.objective.point_from(theta, sums, curvature and along_theta, with_gradient=along_theta)
        blocks = {pair: sums[pair][: shape[0]] for pair, shape in self.design.shapes.items() if curvature}
        border = self._border(sums) if curvature and along_theta else np.zeros((0, 0))
        return Expansion(point, effects, self.scores(sums), blocks, border)

    def scores(self, sums: Sums) -> np.ndarray:
        return self.design.join([sums[r][:size] for r, size in enumerate(self.design.sizes)])

    def _border(self, sums: Sums) -> np.ndarray:
        parts = [
            _side_by_side([self.sums.by_level(sums, ("border", r, i))[:size] for i in range(len(owners))])
            for r, (size, owners) in enumerate(zip(self.design.sizes, self.design.owners, strict=True))
        ]
        shapes = [(*self.design.shapes[r, r][:2], self.objective.size) for r in range(len(parts))]
        return self.design.join(list(map(np.reshape, parts, shapes)), (self.objective.size,))

    def expanded_gradient(
        self,
        at: Expansion,
        moving: tuple[str, ...],
        weight: float,
        shift: Direction | None = None,
        covariance: Blocks | None = None,
        roots: Sequence[Direction] = (),
        of_theta: Covariance | None = None,
    ) -> Direction:
        """The gradient along θ and b of weight × ℓ + shift · ∇ℓ + ½ C : ∇²ℓ, with `shift` and C constant.

        C is the sum of `covariance` among the b, `of_theta` among θ, and the outer product of each of
        `roots`. All move only the predictors `moving`.
        """
        values = self.values(at.point.theta, at.effects)
        function = self.objective.function
        names = self.names
        adder = self.sums
        owners = self.design.owners
        shift_in = shift and self._shifts(shift, moving)
        roots_in = [self._shifts(root, moving) for root in roots]
        tables = OnEachDevice({pair: kernels.padded(x) for pair, x in (covariance or {}).items()})
        weights = OnEachDevice(np.float64(weight))
        forms = OnEachDevice({} if of_theta is None else self._forms(of_theta, moving))

        def add(sums: Sums, block: Block) -> None:
            zeros = _zeros_like(block.columns["replicate"])
            covariances = dict.fromkeys(combinations_with_replacement(moving, 2), zeros)
            if forms.here():
                covariances = kernels.from_variances(
                    {pair: form(block) for pair, form in forms.here().items()}
                )
            if tables.here():
                covariances = kernels.plus_covariances(
                    owners, kernels.stored_in(block), tables.here(), covariances
                )
            for root_in in roots_in:
                covariances = kernels.plus_squares(covariances, root_in(block))
            shifts = shift_in(block) if shift_in else dict.fromkeys(moving, zeros)
            slopes = widened(kernels.expanded_slopes, 2)(
                function, names, values(block), weights.here(), shifts, covariances
            )
            adder.add(sums, block, RowDerivatives(None, slopes, {}), along_theta=True)

        sums = self.objective.store.sum(add)
        return self.derivatives.gradient(sums), self.scores(sums)

    def _forms(self, covariance: Covariance, moving: tuple[str, ...]) -> dict[tuple[str, str], QuadraticForm]:
        """What gives each row the variance of each predictor, and of the sum of each two."""
        objective = self.objective
        identity = sp.eye_array(objective.size, format="csr")
        matrices = {
            name: objective.predictors[name].columns.matrix @ identity[objective.spans[name]]
            for name in moving
        }
        return {
            (a, b): QuadraticForm.of(
                Columns(
                    objective.store.layout, sp.csr_array(matrices[a] if a == b else matrices[a] + matrices[b])
                ),
                *covariance.parts,
            )
            for a, b in combinations_with_replacement(moving, 2)
        }

    def _shifts(self, direction: Direction, moving: tuple[str, ...]) -> Callable[[Block], Values]:
        """How far a direction moves the predictors in each block."""
        theta, effects = direction
        objective = self.objective
        tables = OnEachDevice([kernels.padded(part) for part in self.design.split(effects)])
        if self.design.size and not theta.any():
            return partial(_of_effects, self.design.owners, moving, tables)
        weights = {
            name: Weights.of(
                objective.store.layout,
                objective.predictors[name].columns.matrix @ theta[objective.spans[name]],
            )
            for name in moving
        }
        return partial(_with_effects, partial(_predictors, OnEachDevice(weights)), self.design.owners, tables)


@jax.jit
def _zeros_like(column: jax.Array) -> jax.Array:
    return jax.numpy.zeros_like(column)


def _predictors(weights: OnEachDevice, block: Block) -> Values:
    return {name: times(block, b) for name, b in weights.here().items()}


def _of_effects(owners: Owners, names: tuple[str, ...], tables: OnEachDevice, block: Block) -> Values:
    return kernels.of_effects(owners, names, kernels.stored_in(block), tables.here())


def _with_effects(
    without: Callable[[Block], Values], owners: Owners, tables: OnEachDevice, block: Block
) -> Values:
    values = without(block)
    predictors = {name: values[name] for names in owners for name in names}
    return values | kernels.plus_effects(owners, kernels.stored_in(block), tables.here(), predictors)


@dataclass(frozen=True)
class _JointSums:
    """Adds a block's derivatives to sums: scores under a grouping's number, and blocks under a pair."""

    derivatives: DerivativeSums
    owners: Owners
    shapes: dict[tuple[int, int], tuple[int, ...]]

    def add(self, sums: Sums, block: Block, rows: RowDerivatives, along_theta: bool) -> None:
        _, gradient, information = rows
        stored = kernels.stored_in(block)
        groupings = range(len(self.owners))
        if keys := [*groupings, *(self.shapes if information else ())]:
            totals = [sums[key] for key in keys] if keys[0] in sums else None
            shapes = tuple(self.shapes.items())
            found = kernels.add_levels(self.owners, shapes, totals, stored, gradient, information)
            sums.update(zip(keys, found, strict=True))
        varying = set(self.derivatives.spans if along_theta else ())
        among_theta = {pair: x for pair, x in information.items() if set(pair) <= varying}
        slopes = {name: x for name, x in gradient.items() if name in varying}
        self.derivatives.add(sums, block, RowDerivatives(rows.totals, slopes, among_theta))
        if information and along_theta:
            for r in groupings:
                for effect, owner in enumerate(self.owners[r]):
                    by_row = {a: kernels.symmetric(information, owner, a) for a in self.derivatives.names}
                    by_row = kernels.times_effects(r, (effect,), stored, by_row)
                    self.add_by_level(sums, ("border", r, effect), block, r, by_row)

    @cached_property
    def narrow(self) -> OnEachDevice:
        """The weights of each column of the predictors that have few."""
        found = self.derivatives.columns.items()
        return OnEachDevice(
            {name: Weights.of(x.layout, x.matrix.toarray()) for name, x in found if x.size <= _FEW_COLUMNS}
        )

    def add_by_level(self, sums: Sums, label: Hashable, block: Block, r: int, slopes: Values) -> None:
        """Add up the rows' slopes along θ within each level of a grouping."""
        size = self.shapes[r, r][0]
        codes = block.columns[levels_key(r)]
        for name in self.derivatives.names:
            key = label, name
            if (columns := self.derivatives.columns.get(name)) is None:
                add_by_code(sums, key, size, codes, slopes[name])
            elif columns.size > _FEW_COLUMNS:
                LevelCross(columns).add(sums, key, block, size, codes, slopes[name])
            else:
                total = kernels.running(sums, key, (size, columns.size))
                # A range cannot be an argument of compiled code.
                rows = block.copied()._replace(columns={}, rows=None)  # type: ignore[arg-type]
                sums[key] = kernels.add_columns(total, rows, self.narrow.here()[name], codes, slopes[name])

    def by_level(self, sums: Sums, label: Hashable) -> np.ndarray:
        """What `add_by_level` summed, as a padded table of levels by θ."""
        parts = []
        for name in self.derivatives.names:
            if (columns := self.derivatives.columns.get(name)) is not None and columns.size > _FEW_COLUMNS:
                parts.append(LevelCross(columns).result(sums, (label, name)))
            else:
                parts.append(sums[label, name].reshape(len(sums[label, name]), -1))
        return _side_by_side(parts) if parts else np.zeros((max(self.shapes.values())[0], 0))


def _side_by_side(tables: list[np.ndarray]) -> np.ndarray:
    return tables[0] if len(tables) == 1 else np.hstack(tables)
