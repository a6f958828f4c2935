"""Which cells have a coefficient, and what the coefficients are called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxglm.design.terms import Design, Term
from jaxglm.design.variables import Factor, Variable


@dataclass(frozen=True)
class Coding:
    """The coefficient of each cell of a design: `column[cell]`, or -1 where the cell has none."""

    design: Design
    bases: Mapping[Factor, int]
    column: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        bases: Mapping[Factor, int],
        leading: np.ndarray,
        forced: np.ndarray,
    ) -> Coding:
        """Number the coefficients. Cells with the same `leading` cell share one.

        A group with a base cell in it has none, unless that is `forced` to have one.
        """
        free = [
            _smooth_cells(term, design) if term.margins else _free_cells(term, design.terms[:index], bases)
            for index, term in enumerate(design.terms)
        ]
        is_base = ~np.concatenate([np.zeros(0, bool), *free]) & ~forced
        has_base = np.bincount(leading, is_base, design.size) > 0
        has_coefficient = ~has_base & (leading == np.arange(design.size))
        column = np.where(has_coefficient, np.cumsum(has_coefficient) - 1, -1)
        return cls(design, bases, column[leading])

    @cached_property
    def size(self) -> int:
        return int(self.column.max(initial=-1)) + 1

    @cached_property
    def first_cells(self) -> np.ndarray:
        """The first cell of each coefficient."""
        columns, cells = np.unique(self.column, return_index=True)
        return cells[columns >= 0]

    @cached_property
    def matrix(self) -> sp.csr_array:
        """The 0/1 matrix that maps coefficients to cells."""
        columns = self.column[self.column >= 0]
        starts = np.append(0, np.cumsum(self.column >= 0))
        return sp.csr_array((np.ones(len(columns)), columns, starts), (len(self.column), self.size))

    @property
    def cell_names(self) -> list[str]:
        return [name for term in self.design.terms for name in term.cell_names]

    @property
    def names(self) -> list[str]:
        names = self.cell_names
        return [names[cell] for cell in self.first_cells]

    def columns(self, term: Term) -> np.ndarray:
        columns = np.unique(self.column[self.design.cells[term]])
        return columns[columns >= 0]

    def constant(self, usable: np.ndarray) -> np.ndarray | None:
        """The `usable` coefficients of a term whose columns add up to 1 in every row, or None."""
        for term, cells in self.design.cells.items():
            if not term.numerics and (self.column[cells] >= 0).all() and usable[self.column[cells]].all():
                return self.columns(term)
        return None


def leading_cells(
    design: Design, leaders: Mapping[Factor, np.ndarray], cell_groups: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """For each cell, the first cell of the group that shares its coefficient.

    `leaders` groups the levels of factors, and `cell_groups` then joins single cells.
    """
    leading = np.arange(design.size)
    for term, cells in design.cells.items():
        for factor in set(term.factors) & set(leaders):
            levels = term.positions(factor)
            leading[cells] += (leaders[factor][levels] - levels) * term.strides[factor]
    for group in cell_groups:
        members = np.isin(leading, leading[group])
        leading[members] = np.argmax(members)
    return leading


def _smooth_cells(term: Term, design: Design) -> np.ndarray:
    """Which cells of a smooth have a coefficient.

    Its constant has none, unless the smooth multiplies a number that is not a term by itself.
    """
    by = Term(term.numerics[len(term.margins) :])
    has_constant = bool(by.variables) and by not in design.terms
    return (np.arange(term.size) % Term(term.margins).size > 0) | has_constant


def _free_cells(term: Term, earlier: tuple[Term, ...], bases: Mapping[Factor, int]) -> np.ndarray:
    """Which cells of a term have a coefficient, by R's rule.

    A factor loses its base level where the rest of the term is in the model already.
    """

    def spanned(variables: set[Variable]) -> bool:
        return any(
            variables <= set(other.variables) and set(other.numerics) <= variables for other in earlier
        )

    at_base = {factor: term.positions(factor) == bases[factor] for factor in term.factors}
    reduced = [factor for factor in term.factors if spanned(set(term.variables) - {factor})]
    if reduced:
        return ~np.any([at_base[factor] for factor in reduced], axis=0)
    # In a:b without a or b, one cell repeats the intercept. R drops the last; the base cell reads better.
    if term.factors and spanned(set(term.numerics)):
        return ~np.all(list(at_base.values()), axis=0)
    return np.ones(term.size, bool)
