"""How rows are stored: factors packed into bytes, and numeric columns centred and scaled.

The stored rows stand for a matrix Z that is never built. Its columns are the numeric rows of a block,
the first of them all ones, and then one *slot* after another. A slot has an indicator for each code of a
pack, perhaps multiplied by one numeric row. Every cell of every term is a sum of a few columns of Z.
A curve over few distinct values is packed like a factor, and its basis is in the weights of that sum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxglm.data.scratch import ALIGNMENT
from jaxglm.data.threads import by_column
from jaxglm.design.centres import Moments, centre_and_scale, pooled_moments, sampled_rows
from jaxglm.design.collinear import Remainder, find_remainders
from jaxglm.design.lookups import Lookups
from jaxglm.design.smooths import Smooth
from jaxglm.design.terms import Design, Rows, Term
from jaxglm.design.variables import Factor, Numeric

# A histogram of two such packs fits in the L2 cache.
PACK_CODES = 256

NumericPart = tuple[tuple[Numeric, int], ...]


@dataclass(frozen=True)
class Pack:
    """Factors that share one code."""

    factors: tuple[Factor, ...]

    @property
    def combinations(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def size(self) -> int:
        """The number of codes, rounded up so that few shapes are ever compiled."""
        return -(-self.combinations // PACK_CODES) * PACK_CODES


class Slot(NamedTuple):
    """An indicator for each code of a pack, times one numeric row. Row 0 is all ones."""

    pack: int
    numeric: int


@dataclass(frozen=True)
class Layout:
    """The packs, numeric rows and slots in which the rows of some designs are stored."""

    packs: tuple[Pack, ...]
    parts: tuple[NumericPart, ...]
    centres: np.ndarray
    scales: np.ndarray
    slots: tuple[Slot, ...]
    remainders: dict[int, Remainder]
    lookups: Lookups

    @classmethod
    def of(
        cls,
        designs: Iterable[Design],
        each: Callable[[Callable[[Rows], Any]], list[Any]],
        lookups: Lookups | None = None,
    ) -> Layout:
        """Plan the storage of some designs. `each` applies a function to each part of the rows."""
        lookups = lookups or {}
        terms = [as_stored(term, lookups) for design in designs for term in design.terms]
        packs = _pack([term.factors for term in terms if term.factors])
        parts = tuple(dict.fromkeys([(), *(part for term in terms for _, part in term.numeric_parts())]))
        centres, scales, remainders = _standardisation(parts[1:], each)
        slots = [Slot(pack, 0) for pack in range(len(packs))]
        for term in terms:
            if term.factors:
                pack = _pack_of(packs, term)
                for _, part in term.numeric_parts():
                    slots += [Slot(pack, row) for row in _stored_rows(parts.index(part), remainders)]
        return cls(packs, parts, centres, scales, tuple(dict.fromkeys(slots)), remainders, lookups)

    @property
    def width(self) -> int:
        """The number of numeric rows in a block, rounded up as a pack's size is."""
        return 1 if len(self.parts) == 1 else -(-len(self.parts) // 4) * 4

    @cached_property
    def spans(self) -> dict[Slot, slice]:
        """Each slot's columns in Z."""
        spans = {}
        start = self.width
        for slot in self.slots:
            spans[slot] = slice(start, start + self.packs[slot.pack].size)
            start = spans[slot].stop
        return spans

    @property
    def size(self) -> int:
        return self.width + sum(self.packs[slot.pack].size for slot in self.slots)

    def pack_of(self, term: Term) -> int:
        return _pack_of(self.packs, term)

    def empty_codes(self, length: int) -> list[np.ndarray]:
        return [aligned_zeros((length,), np.min_scalar_type(pack.size - 1).type) for pack in self.packs]

    def write_codes(self, rows: Rows, codes: Sequence[np.ndarray]) -> None:
        """Add the rows' code in each pack to an array of zeros."""
        for pack, packed in zip(self.packs, codes, strict=True):
            kind: Any = packed.dtype.type
            for factor, stride in Term(pack.factors).strides.items():
                if factor.size > 1:
                    packed += rows.codes[factor].astype(kind) * kind(stride)  # type: ignore[index]

    def numeric_row(self, rows: Rows, index: int, out: np.ndarray | None = None) -> np.ndarray:
        """One of the numeric rows that are not constant, as it is stored."""
        row = self._standardised(rows, index, out)
        if remainder := self.remainders.get(index):
            for earlier, weight in remainder.weights.items():
                row -= weight * self._standardised(rows, earlier)
            row /= remainder.size
        return row

    def _standardised(self, rows: Rows, index: int, out: np.ndarray | None = None) -> np.ndarray:
        row = np.subtract(rows.product(self.parts[index]), self.centres[index], out=out)
        row *= 1 / self.scales[index]
        return row

    @property
    def varying_rows(self) -> list[int]:
        """The numeric rows that differ from one row of the data to another. The first is 1, and others 0."""
        return np.flatnonzero(self.scales > 0)[1:].tolist()

    def cell_columns(self, design: Design) -> CellColumns:
        stored = []
        indicator = []
        centres = np.zeros(design.size)
        scales = np.ones(design.size)
        numeric_rows = np.zeros(design.size, int)
        for term, cells in design.cells.items():
            codes = np.zeros(1, int)
            cell = np.zeros(1, int)
            stored_term = as_stored(term, self.lookups)
            if is_packed := bool(stored_term.factors):
                pack = self.pack_of(stored_term)
                joint = Term(self.packs[pack].factors)
                codes = np.arange(joint.size)
                cell = sum((joint.positions(f) * term.strides[f] for f in term.factors), 0 * codes)
            for first, part in term.numeric_parts():
                target = cells.start + first + cell
                ones = (self.spans[Slot(pack, 0)].start if is_packed else 0) + codes
                indicator.append((ones, target, np.ones(len(codes))))
                if term in self.lookups:
                    lookup = self.lookups[term]
                    values = lookup.rows.product(part)
                    centre, scale = pooled_moments(lookup.counts, values, np.zeros(1))
                    standardised = (values - centre) / (scale or np.inf)
                    stored.append((ones, target, standardised[joint.positions(lookup.factor)]))
                    numeric_rows[target] = -1 - target
                else:
                    index = self.parts.index(part)
                    centre = self.centres[index]
                    scale = self.scales[index]
                    for row, weight in _stored_rows(index, self.remainders).items():
                        start = self.spans[Slot(pack, row)].start if is_packed else row
                        stored.append((start + codes, target, np.full(len(codes), weight)))
                    numeric_rows[target] = index
                centres[target] = centre - (term.centres[first] if term.centres else 0.0)
                scales[target] = scale or abs(centre) or 1.0

        def matrix_of(entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> sp.csr_array:
            if not entries:
                return sp.csr_array((self.size, 0))
            rows, columns, values = (np.concatenate(axis) for axis in zip(*entries, strict=True))
            return sp.csr_array((values, (rows, columns)), shape=(self.size, design.size))

        return CellColumns(
            matrix_of(stored), matrix_of(indicator), centres, scales, numeric_rows, self.remainders
        )


@dataclass(frozen=True)
class CellColumns:
    """A cell's column, in the data's units, is Z @ (stored * scale + indicator * centre).

    `numeric_rows` has each cell's numeric row, or a negative number if it is looked up by a code.
    `remainders` are the layout's.
    """

    stored: sp.csr_array
    indicator: sp.csr_array
    centres: np.ndarray
    scales: np.ndarray
    numeric_rows: np.ndarray
    remainders: dict[int, Remainder]

    @cached_property
    def by_cell(self) -> sp.csc_array:
        """The map from sums by code to those by cell."""
        return self.indicator.T

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The weights of Z's columns that give each cell its value."""
        return self.stored @ (values * self.scales) + self.indicator @ (values * self.centres)


def as_stored(term: Term, lookups: Lookups) -> Term:
    """The term as it is stored: a curve that has a lookup is replaced by that lookup's factor."""
    return Term((*term.factors, lookups[term].factor)) if term in lookups else term


def aligned_zeros(shape: tuple[int, ...], kind: type) -> np.ndarray:
    size = math.prod(shape) * np.dtype(kind).itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(kind).reshape(shape)


def _standardisation(
    parts: Sequence[NumericPart], each: Callable[[Callable[[Rows], Any]], list[Any]]
) -> tuple[np.ndarray, np.ndarray, dict[int, Remainder]]:
    """The centres, scales and remainders of the numeric rows. Row 0 is all ones, and `parts` follow it."""
    if not parts:
        return np.zeros(1), np.ones(1), {}

    def survey(rows: Rows) -> tuple[list[Moments], np.ndarray]:
        some = rows.part(sampled_rows(rows.count))
        sample = np.column_stack([some.product(part) for part in parts])
        moments = by_column(lambda part: Moments.of(rows.product(part)), parts, rows.count)
        return list(moments.values()), sample

    moments, samples = zip(*each(survey), strict=True)
    sample = np.vstack(samples)
    sample = sample[sampled_rows(len(sample))]
    centres, scales = np.array(
        [(0, 1), *map(centre_and_scale, zip(*moments, strict=True), sample.T)], float
    ).T
    values = np.column_stack([np.ones(len(sample)), sample])
    units = np.where(scales > 0, scales, np.inf)
    # A surface has up to thousands of columns, and its penalty tells the bent ones apart.
    tried = np.flatnonzero([True, *(not _is_bent_surface(part) for part in parts)])
    values, units = values[:, tried], units[tried]
    found = find_remainders((values - centres[tried]) / units, np.abs(values).max(axis=0) / units)
    remainders = {
        int(tried[index]): Remainder(each.size, {int(tried[k]): x for k, x in each.weights.items()})
        for index, each in found.items()
    }
    return centres, scales, remainders


def _is_bent_surface(part: NumericPart) -> bool:
    penalties = [x.curve.penalty[column] for x, column in part if isinstance(x.curve, Smooth)]
    return len(penalties) > 1 and any(penalties)


def _stored_rows(index: int, remainders: dict[int, Remainder]) -> dict[int, float]:
    """The weights of the stored numeric rows that add up to one standardised column."""
    if index not in remainders:
        return {index: 1.0}
    total = {index: remainders[index].size}
    for earlier, weight in remainders[index].weights.items():
        for row, share in _stored_rows(earlier, remainders).items():
            total[row] = total.get(row, 0.0) + weight * share
    return total


def _pack(groups: Sequence[tuple[Factor, ...]]) -> tuple[Pack, ...]:
    """Pack the terms' factors by first fit, largest first. The factors of one term stay together."""
    packs: list[Pack] = []
    for group in sorted(groups, key=lambda factors: -Pack(factors).combinations):
        for index, pack in enumerate(packs):
            joined = Pack(tuple(dict.fromkeys(pack.factors + group)))
            if joined == pack or joined.combinations <= PACK_CODES:
                packs[index] = joined
                break
        else:
            packs.append(Pack(group))
    return tuple(packs)


def _pack_of(packs: Sequence[Pack], term: Term) -> int:
    return next(index for index, pack in enumerate(packs) if set(term.factors) <= set(pack.factors))
