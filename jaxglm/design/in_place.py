"""A block's numeric rows, read where the frame keeps them. A copy of many would double a fit's memory.

XLA copies any array that is not aligned as it wants, and a frame's columns never are. So BLAS takes these
products, and the centres and scales go into the coefficients.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

from jaxglm.design.layout import Layout, aligned_zeros
from jaxglm.design.terms import Rows
from jaxglm.errors import DataError

# A column whose centre is more standard deviations from 0 than this would lose digits, and is copied.
_FURTHEST_CENTRE = 30
# So is one whose scale is outside this and its reciprocal, as its products could overflow.
_LARGEST_SCALE = 1e100
# In standard deviations: the most that rounding can change a weighted sum of a column.
_SAME_SUM = 1e-7
# The numbers in a piece that fits the cache.
_PIECE = 1 << 18


@dataclass(eq=False)
class NumbersInPlace:
    """The matrix whose first row is all ones, and whose others are (column − centre) × multiple.

    `runs` has the columns as a few matrices, each with its rows in the whole. They lack the padding.
    """

    runs: list[tuple[slice, np.ndarray]]
    centres: np.ndarray
    multiples: np.ndarray
    count: int
    shape: tuple[int, int]
    _checksums: np.ndarray | None = field(default=None, init=False)
    _checked_for: object = field(default=None, init=False)

    @classmethod
    def of(cls, layout: Layout, rows: Rows) -> NumbersInPlace:
        centres = np.zeros(layout.width)
        multiples = np.zeros(layout.width)
        columns = {}
        for index in layout.varying_rows:
            column = rows.product(layout.parts[index])
            centre, scale = layout.centres[index], layout.scales[index]
            is_tame = abs(centre) / _FURTHEST_CENTRE < scale and 1 / _LARGEST_SCALE < scale < _LARGEST_SCALE
            if is_tame and column.flags.c_contiguous and index not in layout.remainders:
                columns[index], centres[index], multiples[index] = column, centre, 1 / scale
            else:
                columns[index], multiples[index] = layout.numeric_row(rows, index), 1
        return cls(_runs(columns), centres, multiples, rows.count, (layout.width, rows.count))

    def block(self, start: int, length: int) -> NumbersInPlace:
        runs = [(places, run[:, start : start + length]) for places, run in self.runs]
        return replace(self, runs=runs, count=min(length, self.count - start), shape=(self.shape[0], length))

    def check_unchanged(self, work: object) -> None:
        """Refuse numbers that differ from those first seen. One look serves a whole piece of `work`."""
        if work is self._checked_for:
            return
        found = self.transposed_times(_random_weights(self.shape[1]))
        if self._checksums is None:
            self._checksums = found
        elif not np.allclose(found, self._checksums, rtol=0, atol=_SAME_SUM):
            raise DataError(
                "The data's numbers have been changed in memory since the fit, which reads them where they "
                "lie. Fit again or, if their arrays are to be used again, fit a copy of the data."
            )
        self._checked_for = work

    @np.errstate(all="ignore")
    def times(self, b: np.ndarray) -> np.ndarray:
        weights = b * self.multiples
        total = aligned_zeros(self.shape[1:], np.float64)
        total += b[0] - weights @ self.centres
        for places, run in self.runs:
            if weights[places].any():
                total[: self.count] += weights[places] @ run
        return total

    @np.errstate(all="ignore")
    def transposed_times(self, v: np.ndarray) -> np.ndarray:
        v = v[: self.count]
        sums = np.zeros(self.shape[0])
        for places, run in self.runs:
            # Unlike a product with so few results, `dot` lets other threads run.
            sums[places] = [column.dot(v) for column in run]
        total = v.sum()
        sums = (sums - self.centres * total) * self.multiples
        sums[0] = total
        return sums

    @np.errstate(all="ignore")
    def gram(self, w: np.ndarray) -> np.ndarray:
        """NWNᵀ, for these numeric rows N."""
        width = self.shape[0]
        step = max(_PIECE // width, 1)
        total = np.zeros((width, width))
        scratch = np.zeros((width, step))
        for start in range(0, self.count, step):
            weights = w[start : min(start + step, self.count)]
            piece = self._centred(start, scratch[:, : len(weights)])
            if weights.min() >= 0:
                # A matrix times its own transpose takes half the work.
                piece *= np.sqrt(weights)
                total += piece.dot(piece.T)
            else:
                total += (piece * weights).dot(piece.T)
        multiples = np.append(1, self.multiples[1:])
        return total * np.outer(multiples, multiples)

    def matrix(self) -> np.ndarray:
        matrix = aligned_zeros(self.shape, np.float64)
        self._centred(0, matrix[:, : self.count])[1:] *= self.multiples[1:, None]
        matrix[0] = 1
        return matrix

    def _centred(self, start: int, piece: np.ndarray) -> np.ndarray:
        """Fill a piece with the rows from `start` on."""
        piece[0] = 1
        for places, run in self.runs:
            np.subtract(run[:, start : start + piece.shape[1]], self.centres[places, None], out=piece[places])
        return piece


@lru_cache(maxsize=2)
def _random_weights(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 2, count) * np.resize([1, -1], count)


def _runs(columns: Mapping[int, np.ndarray]) -> list[tuple[slice, np.ndarray]]:
    """Join consecutive columns that lie evenly spaced in one array, as those of a frame mostly do."""
    runs = []
    indices = iter(columns)
    for first in indices:
        column = columns[first]
        gap = _gap(column, columns.get(first + 1))
        last = first
        while gap >= column.nbytes and _gap(columns[last], columns.get(last + 1)) == gap:
            last = next(indices)
        shape = (last + 1 - first, len(column))
        strides = (max(gap, column.nbytes), column.itemsize)
        runs.append((slice(first, last + 1), as_strided(column, shape, strides, writeable=False)))
    return runs


def _gap(column: np.ndarray, other: np.ndarray | None) -> int:
    """The bytes from one column's start to another's, or 0 unless both are parts of one array."""
    is_shared = other is not None and column.base is not None and other.base is column.base
    return other.ctypes.data - column.ctypes.data if is_shared else 0  # type: ignore[union-attr]
