"""One predictor made ready for the engine: its basis, less the columns that are held or repeat others."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxglm.design.basis import Basis
from jaxglm.design.coding import Coding
from jaxglm.design.layout import CellColumns
from jaxglm.design.matrices import diagonal_matrix
from jaxglm.design.products import Columns, Footprint
from jaxglm.engine.constraints import Constraints
from jaxglm.engine.design_sums import gram, largest_move
from jaxglm.engine.linalg.aliases import find_aliased
from jaxglm.engine.linalg.information import Information
from jaxglm.engine.linalg.symmetric import Symmetric, along
from jaxglm.engine.objective import Predictor
from jaxglm.engine.penalty import Lasso
from jaxglm.engine.storage.store import Store
from jaxglm.errors import FormulaError, first_few
from jaxglm.problem.restrictions import Restrictions

# Below this, eliminating a factor's diagonal block saves nothing.
_FEWEST_DIAGONAL = 48
# Aliases are sought in this many rows first. If no pivot there is below the second, there are none.
_HEAD_ROWS = 1 << 18
_CLEAR_PIVOT = 1e-5
# What rounding can leave of a standardised column that others explain exactly.
_EXACT_ALIAS = 1e-9
# A sum below this share of the sizes of its terms is rounding error.
_CANCELLED = 1e-8


@dataclass(frozen=True)
class Coordinates:
    """The coordinates in which one predictor is fitted: those of its basis that are `kept`.

    `null` has a column for each of `aliased`: a change of all coordinates that moves no row in use.

    `fixed_values` is by coefficient, and NaN where that is free. `limits` are the constraints on the
    coefficients. `edges` are those on the kept coordinates that keep a mean within its range.
    """

    coding: Coding
    restrictions: Restrictions
    basis: Basis
    fixed_values: np.ndarray
    is_penalised: np.ndarray
    kept: np.ndarray
    aliased: np.ndarray
    null: sp.csc_array
    limits: Constraints
    predictor: Predictor
    edges: Constraints

    @classmethod
    def of(
        cls, store: Store, coding: Coding, cells: CellColumns, restrictions: Restrictions, typical: float
    ) -> Coordinates:
        fixed_values = restrictions.fixed_values(coding)
        is_penalised = coding.matrix.T @ restrictions.is_penalised > 0
        is_fixed = ~np.isnan(fixed_values)
        layout = store.layout
        basis = Basis.of(coding, cells, is_fixed, is_penalised)
        is_coupled = restrictions.is_coupled
        blocks = [
            coding.columns(term)
            for term, of_term in coding.design.cells.items()
            if not (term.numerics or is_coupled[of_term].any())
        ]
        diagonal = max((b for b in blocks if len(b) >= _FEWEST_DIAGONAL), key=len, default=np.zeros(0, int))
        of_zones = np.flatnonzero(restrictions.sparse_zones[coding.first_cells])
        diagonal = max(diagonal, of_zones, key=len)
        is_map = len(diagonal) > 0 and diagonal is of_zones
        penalty = _identifying_penalty(coding, restrictions, basis, is_penalised, is_fixed)
        products = _products(store, Columns(layout, basis.to_stored), penalty, is_fixed, diagonal)
        aliased, null = find_aliased(products)
        kept = np.delete(np.arange(coding.size), aliased)
        to_stored = basis.to_stored
        if len(aliased):
            to_stored = to_stored[:, kept]
            null = null[:, ~is_fixed[aliased]]
            aliased = aliased[~is_fixed[aliased]]
        limits = restrictions.constraints(coding, (products.diagonal() == 0) & ~is_fixed)
        if len(clash := np.intersect1d(aliased, limits.matrix.indices)):
            raise FormulaError(
                f"{first_few(np.array(coding.names)[clash])} repeats earlier columns, so it cannot take "
                "bounds or an order. Put its term earlier in the formula, or drop the term that it repeats."
            )
        columns = Columns(layout, to_stored)
        diagonal = np.flatnonzero(np.isin(kept, diagonal))
        guess = products.submatrix(kept).factorise()
        fixed = basis.to_stored @ basis.coordinates(np.nan_to_num(fixed_values))
        footprint = Footprint.of_cells(layout, cells)
        predictor = Predictor(columns, footprint, fixed, diagonal, typical, guess, is_map)
        return cls(
            coding,
            restrictions,
            basis,
            fixed_values,
            is_penalised,
            kept,
            aliased,
            null,
            limits,
            predictor,
            Constraints.none(len(kept)),
        )

    @cached_property
    def strength(self) -> np.ndarray:
        """The ridge on each coefficient."""
        return self.coding.matrix.T @ self.restrictions.strength

    @cached_property
    def constant(self) -> np.ndarray | None:
        is_anchored = self.restrictions.is_anchored[self.coding.first_cells]
        return self.coding.constant(np.isnan(self.fixed_values) & ~is_anchored)

    @cached_property
    def constraints(self) -> Constraints:
        return self.limits.through(self.to_coefficients, np.nan_to_num(self.fixed_values)).also(self.edges)

    @cached_property
    def penalty(self) -> np.ndarray:
        return (self.strength * self.basis.to_coefficients.diagonal() ** 2)[self.kept]

    @cached_property
    def to_cells(self) -> sp.csr_array:
        return sp.csr_array(self.coding.matrix @ self.to_coefficients)

    @cached_property
    def smooth_matrices(self) -> dict[str, list[Symmetric]]:
        """The penalties of each smooth along the kept coordinates, at a strength of 1."""
        matrices = {}
        for smooth in self.restrictions.smooths:
            to_cells = self.to_cells[smooth.cells]
            matrices[smooth.label] = [along(x, to_cells) for x in smooth.matrices]
        return matrices

    @cached_property
    def lasso(self) -> Lasso:
        if not self.restrictions.absolute:
            return Lasso.none(len(self.kept))
        strengths, parts, labels = zip(*self.restrictions.absolute, strict=True)
        rows = sp.vstack(parts, format="csr") @ self.coding.matrix
        matrix = sp.csr_array(rows @ self.to_coefficients)
        matrix.eliminate_zeros()
        moving = np.diff(matrix.indptr) > 0
        owners = np.repeat(np.arange(len(parts)), [part.shape[0] for part in parts])[moving]
        offsets = (rows @ np.nan_to_num(self.fixed_values))[moving]
        return Lasso(matrix[moving], offsets, np.array(strengths, float)[owners], np.array(labels)[owners])

    def level_at(self, value: float) -> np.ndarray:
        """The coordinates that give every row this value, but for held coefficients; or 0 if none do."""
        coefficients = np.zeros(self.coding.size)
        if self.constant is not None:
            coefficients[self.constant] = value
        return self.from_coefficients(coefficients)

    @cached_property
    def to_coefficients(self) -> sp.csr_array:
        """The map from the kept coordinates to all coefficients. Aliased and fixed ones come out as 0."""
        if len(self.kept) == self.coding.size:
            return self.basis.to_coefficients
        transform = sp.csc_array(self.basis.to_coefficients[:, self.kept])
        if transform[self.aliased].nnz:
            # An aliased column was to carry a numeric column's centre. The columns that explain it do so.
            from scipy.sparse.linalg import inv

            null = sp.csc_array(self.basis.to_coefficients @ self.null)
            transform = transform - null @ (sp.csc_array(inv(null[self.aliased])) @ transform[self.aliased])
        return sp.csr_array(diagonal_matrix(np.isin(np.arange(self.coding.size), self.kept)) @ transform)

    def from_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        return self.from_all(self.basis.coordinates(coefficients))

    def from_all(self, theta: np.ndarray) -> np.ndarray:
        """The kept coordinates that give the rows in use the same predictor as `theta` does."""
        return (theta - self.null @ theta[self.aliased])[self.kept]

    def to_all(self, theta: np.ndarray) -> np.ndarray:
        full = np.zeros(self.coding.size)
        full[self.kept] = theta
        return full

    def coefficient_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient along the kept coordinates, as one along the coefficients."""
        return self.basis.coefficient_gradient(self.to_all(gradient))

    def null_direction(self, weights: np.ndarray) -> np.ndarray:
        """A combination of the null vectors, as coefficients, with rounding error set to 0."""
        transform = self.basis.to_coefficients
        direction = transform @ (self.null @ weights)
        size = abs(transform) @ (abs(self.null) @ np.abs(weights))
        return np.where(np.abs(direction) > _CANCELLED * size, direction, 0.0)


def inexact_aliases(store: Store, coordinates: Coordinates, cells: CellColumns) -> np.ndarray:
    """The aliased columns that only nearly repeat earlier ones, so that leaving them out changes the fit."""
    numeric_rows = cells.numeric_rows[coordinates.coding.first_cells]
    is_remainder = np.isin(numeric_rows, list(cells.remainders))
    inexact = []
    for place, column in enumerate(coordinates.aliased):
        entries = slice(*coordinates.null.indptr[place : place + 2])
        involved = coordinates.null.indices[entries]
        # Indicators are whole numbers, and a column with no rows involves no other.
        if len(involved) == 1 or not numeric_rows[involved].any():
            continue
        weights = coordinates.basis.to_stored[:, involved] @ coordinates.null.data[entries]
        size = np.abs(coordinates.null.data[entries]).max()
        if is_remainder[involved].any() or largest_move(store, weights) > _EXACT_ALIAS * size:
            inexact.append(column)
    return np.array(inexact, int)


def _identifying_penalty(
    coding: Coding, restrictions: Restrictions, basis: Basis, is_penalised: np.ndarray, is_fixed: np.ndarray
) -> Symmetric:
    """A matrix that is positive wherever the penalties identify the coordinates, whatever the rows say.

    That is wherever they bear, but for a map in pieces: the level of each piece is left to the rows.
    """
    is_identified = is_penalised & ~is_fixed
    of_maps = []
    for smooth in restrictions.smooths:
        if len(smooth.pieces) > 1 and len(smooth.penalised_cells):
            to_zones = coding.matrix[smooth.cells] @ basis.to_coefficients @ diagonal_matrix(~is_fixed)
            of_maps.append(along(smooth.matrices[0], to_zones))
            is_identified &= of_maps[-1].diagonal() == 0
    return sum(of_maps, diagonal_matrix(is_identified))


def _products(
    store: Store, columns: Columns, penalty: Symmetric, is_fixed: np.ndarray, diagonal: np.ndarray
) -> Information:
    """XᵀX, to find aliased columns. If the first rows alone tell all columns clearly apart, theirs serves."""

    if is_fixed.any():
        columns = Columns(columns.layout, sp.csr_array(columns.matrix.multiply(~is_fixed)))

    def over(head: int | None) -> Information:
        return gram(store, columns, diagonal, head).plus(penalty)

    if store.count > max(2 * _HEAD_ROWS, columns.size**2):
        products = over(_HEAD_ROWS)
        factorisation = products.factorise(1.0 * is_fixed)
        if factorisation is not None and factorisation.smallest_pivot > _CLEAR_PIVOT:
            return products
    return over(None)
