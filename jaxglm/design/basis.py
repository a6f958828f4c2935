"""The well-conditioned coordinates in which a predictor is fitted, and the way back to its coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jaxglm.design.coding import Coding
from jaxglm.design.layout import CellColumns
from jaxglm.design.matrices import diagonal_matrix
from jaxglm.design.terms import Term


@dataclass(frozen=True)
class Basis:
    """The maps from a predictor's coordinates θ to its stored columns and to its coefficients.

    The predictor is Z @ to_stored @ θ, and the coefficients are to_coefficients @ θ. That is upper
    triangular, so a coordinate is aliased with earlier ones exactly when its coefficient is.
    """

    to_stored: sp.csr_array
    to_coefficients: sp.csr_array

    @classmethod
    def of(cls, coding: Coding, cells: CellColumns, is_fixed: np.ndarray, is_penalised: np.ndarray) -> Basis:
        """Centre and scale the columns. A fixed or penalised coefficient is only scaled."""
        first = coding.first_cells
        shifts = (cells.centres / cells.scales)[first]
        entries = [(1 / cells.scales[first], np.arange(coding.size), np.arange(coding.size))]
        for column, carriers, signs in _centre_carriers(coding, ~is_fixed & ~is_penalised):
            if is_fixed[column]:
                continue
            entries.append((-shifts[column] * signs, carriers, np.full(len(carriers), column)))
            shifts[column] = 0
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        transform = sp.csr_array((values, places), (coding.size, coding.size))
        transform.eliminate_zeros()
        to_stored = cells.stored @ coding.matrix
        if shifts.any():
            # A column whose centre nothing can carry gets it back.
            to_stored += cells.indicator @ coding.matrix @ diagonal_matrix(shifts)
        if cells.remainders:
            change = _to_remainders(coding, cells, is_fixed, is_penalised)
            to_stored = to_stored @ change
            transform = transform @ change
        return cls(to_stored, transform)

    def coordinates(self, coefficients: np.ndarray) -> np.ndarray:
        return _solve_triangular(self.to_coefficients, coefficients)

    def coefficient_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient along the coordinates, as one along the coefficients."""
        return _solve_triangular(self.to_coefficients.T, gradient)


def _solve_triangular(triangular: sp.csr_array | sp.csc_array, vector: np.ndarray) -> np.ndarray:
    """Solve a sparse triangular system by repeated substitution, which few rounds complete."""
    if not vector.any():
        return np.zeros(len(vector))
    diagonal = triangular.diagonal()
    others = triangular.copy()
    others.data[others.indices == np.repeat(np.arange(len(vector)), np.diff(others.indptr))] = 0
    others.eliminate_zeros()
    solution = vector / diagonal
    for _ in range(len(vector)):
        previous = solution
        solution = (vector - others @ solution) / diagonal
        if np.array_equal(previous, solution, equal_nan=True):
            break
    return solution


def _to_remainders(
    coding: Coding, cells: CellColumns, is_fixed: np.ndarray, is_penalised: np.ndarray
) -> sp.csr_array:
    """The change of coordinates that replaces a nearly collinear column by its `Remainder`.

    It is made only where earlier columns can carry the part that is taken off.
    """
    levels_of_cells = [
        frozenset((factor, position) for factor, position in zip(term.factors, positions, strict=True))
        for term in coding.design.terms
        for _, *positions in zip(range(term.size), *map(term.positions, term.factors), strict=True)
    ]
    column_of = dict(zip(zip(levels_of_cells, cells.numeric_rows, strict=True), coding.column, strict=True))
    change = sp.lil_array(sp.eye_array(coding.size))
    for column, cell in enumerate(coding.first_cells):
        remainder = cells.remainders.get(cells.numeric_rows[cell])
        if remainder is None or is_fixed[column]:
            continue
        weights = remainder.weights
        carriers = np.array([column_of.get((levels_of_cells[cell], row), -1) for row in weights], int)
        if not ((carriers >= 0) & (carriers < column) & ~is_fixed[carriers] & ~is_penalised[carriers]).all():
            continue
        change[carriers, column] = -np.array(list(weights.values()))[:, None] / remainder.size
        change[column, column] = 1 / remainder.size
    return sp.csr_array(change)


def _centre_carriers(coding: Coding, usable: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each numeric column that can be centred, the earlier columns that add up to its indicator."""
    design = coding.design
    constant = coding.constant(usable)
    indicators = {frozenset(term.factors): term for term in design.terms if not term.numerics}
    for term, cells in design.cells.items():
        if not term.numerics:
            continue
        columns, firsts = np.unique(coding.column[cells], return_index=True)
        twin = indicators.get(frozenset(term.factors), Term(()))
        indicator_columns = np.full(term.size, -1)
        if term.factors and twin.factors:
            cell = sum(term.positions(factor) * twin.strides[factor] for factor in term.factors)
            indicator_columns = coding.column[design.cells[twin]][cell]
        for column, first in zip(columns[columns >= 0], firsts[columns >= 0], strict=True):
            if indicator_columns[first] >= 0:
                added = indicator_columns[[first]]
                removed = indicator_columns[:0]
            elif constant is not None and not term.factors:
                added = constant
                removed = indicator_columns[:0]
            elif constant is not None and twin.is_one_factor:
                added = constant
                removed = coding.columns(twin)
            else:
                continue
            carriers = np.concatenate([added, removed])
            if carriers.max() < column and usable[carriers].all():
                yield int(column), carriers, np.repeat([1.0, -1.0], [len(added), len(removed)])
