"""A model's constraints and penalties, matched to the cells of its predictors."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxglm.data.labels import MISSING_LEVEL
from jaxglm.design.coding import Coding, leading_cells
from jaxglm.design.matrices import selection
from jaxglm.design.neighbours import differences, pairs_for, sparse_map
from jaxglm.design.terms import Design, Term
from jaxglm.design.variables import Factor
from jaxglm.engine.constraints import Constraints
from jaxglm.errors import FormulaError, first_few
from jaxglm.problem.penalties import (
    SmoothPenalty,
    joined_pieces,
    neighbour_notes,
    smooth_notes,
    smooth_penalties,
)
from jaxglm.spec.lookup import also_named, find_cell, find_factors, find_interactions, find_term
from jaxglm.spec.options import FixedCells
from jaxglm.spec.spec import Spec


@dataclass
class Restrictions:
    """The constraints on one predictor, as arrays by cell and on the link scale.

    Attributes:
        given: NaN where a cell is not fixed.
        strength: That of a ridge.
        tested: NaN but where a test, or a lack of rows, holds a cell. Unlike `given`, that leaves the
            coding as it is.
        leaders: Maps each level to the first of its group.
        cell_groups: Cells of an interaction that share a coefficient.
        chains: Cells from the lowest to the highest.
        directions: 1 for each term that is to increase, and -1 for each that is to decrease.
        rises: Combinations of a smooth's cells that must not be negative.
        absolute: The strength of each lasso, the combinations of cells that it bears on, and its label.
        sparse_map: The map whose block of the information is to be sparse.
        grounded: Zones that are kept out of that block.
    """

    design: Design
    given: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    strength: np.ndarray
    tested: np.ndarray
    leaders: dict[Factor, np.ndarray] = field(default_factory=dict)
    cell_groups: list[np.ndarray] = field(default_factory=list)
    chains: dict[Term, np.ndarray] = field(default_factory=dict)
    directions: dict[Term, int] = field(default_factory=dict)
    rises: list[sp.csr_array] = field(default_factory=list)
    smooths: list[SmoothPenalty] = field(default_factory=list)
    absolute: list[tuple[float, sp.csr_array, str]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    sparse_map: Term | None = None
    grounded: list[int] = field(default_factory=list)

    @classmethod
    def none(cls, design: Design) -> Restrictions:
        arrays = (np.full(design.size, value) for value in (np.nan, -np.inf, np.inf, 0.0, np.nan))
        return cls(design, *arrays)  # type: ignore[arg-type]

    @property
    def leading(self) -> np.ndarray:
        return leading_cells(self.design, self.leaders, self.cell_groups)

    @property
    def is_fixed(self) -> np.ndarray:
        return ~np.isnan(self.given)

    @property
    def is_tested(self) -> np.ndarray:
        return ~np.isnan(self.tested)

    @property
    def is_bounded(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def _among(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        cells = np.zeros(self.design.size, bool)
        for part in parts:
            cells[part] = True
        return cells

    @property
    def has_lasso(self) -> np.ndarray:
        """The cells under `lasso` or `fuse`."""
        return self._among(rows.indices for _, rows, _ in self.absolute)

    @property
    def is_shrunk(self) -> np.ndarray:
        """The cells that a ridge, a lasso or a map draws towards 0, so that each has a coefficient."""
        lone = [rows.indices for _, rows, _ in self.absolute if rows.nnz == rows.shape[0]]
        maps = [s.cells for s in self.smooths if not s.term.margins and len(s.penalised_cells)]
        return (self.strength > 0) | self._among([*lone, *maps])

    @property
    def is_penalised(self) -> np.ndarray:
        return (self.strength > 0) | self.has_lasso | self._among(s.penalised_cells for s in self.smooths)

    @property
    def is_anchored(self) -> np.ndarray:
        """The cells of terms that cannot all move together at no cost."""
        free_maps = [s.cells for s in self.smooths if not s.term.margins and not s.is_centred]
        return self.is_shrunk & ~self._among(free_maps)

    @property
    def is_coupled(self) -> np.ndarray:
        """The cells that a penalty ties to others, or whose strength may change."""
        fused = [rows.indices for _, rows, _ in self.absolute if rows.nnz > rows.shape[0]]
        return self._among([*fused, *(smooth.cells for smooth in self.smooths)])

    @property
    def sparse_zones(self) -> np.ndarray:
        """The cells in the sparse block."""
        cells = np.zeros(self.design.size, bool)
        if self.sparse_map is not None:
            cells[self.design.cells[self.sparse_map]] = True
            cells[self.grounded] = False
        return cells

    @property
    def fused_pieces(self) -> list[np.ndarray]:
        """The sets of fused cells that can all move together at no cost."""
        fused = [rows for _, rows, _ in self.absolute if rows.nnz > rows.shape[0]]
        return [piece for rows in fused for piece in joined_pieces(rows) if not self.is_shrunk[piece].any()]

    def coding(self, bases: Mapping[Factor, int]) -> Coding:
        return Coding.of(self.design, bases, self.leading, self.is_fixed | self.is_shrunk)

    def anchor_maps(self, coding: Coding, exposure: np.ndarray) -> None:
        """Hold each map's average at 0, unless it is what gives the predictor its constant.

        `exposure` is that of the rows in use. A piece of a map, smooth or fused, that has none is held at 0.
        """
        for piece in self.fused_pieces:
            if not exposure[piece].any():
                self.tested[piece] = 0
        is_free = ~self.is_fixed & ~self.is_tested
        for index, smooth in reversed(list(enumerate(self.smooths))):
            usable = is_free & ~self.is_anchored & ~self._among([smooth.cells])
            if not smooth.term.margins and coding.constant(usable[coding.first_cells]) is not None:
                self.smooths[index] = smooth.centred(exposure)
            for piece in smooth.pieces:
                if len(smooth.penalised_cells) and not exposure[piece].any():
                    in_piece = 1.0 * np.isin(smooth.cells, piece)
                    self.smooths[index] = self.smooths[index].with_zero_average(in_piece)
            if smooth.term == self.sparse_map:
                self.grounded = smooth.grounded(exposure)

    def fixed_values(self, coding: Coding) -> np.ndarray:
        """The value of each coefficient that is not to be estimated, and NaN for the others."""
        return np.where(self.is_fixed, self.given, self.tested)[coding.first_cells]

    def any_in_group(self, flags: np.ndarray) -> np.ndarray:
        """For each cell, whether any in its group is flagged. The cells are along the last axis."""
        leading = self.leading
        found = np.zeros(flags.shape, bool)
        *others, cells = np.nonzero(flags)
        found[(*others, leading[cells])] = True
        return found[..., leading]

    def allowed_infinities(self, signs: np.ndarray, has_rows: np.ndarray) -> np.ndarray:
        """The signs of the infinities that would fit each cell best, or 0 where a constraint forbids."""
        limit = np.where(signs < 0, self.lower, self.upper)
        is_allowed = np.isinf(limit) & ~self.is_fixed & ~self.is_tested
        wanted = signs * is_allowed
        signs = wanted * ~self.is_penalised
        of_maps = [piece for smooth in self.smooths if len(smooth.penalised_cells) for piece in smooth.pieces]
        for piece in (*of_maps, *self.fused_pieces):
            # A piece of a map can go to infinity as a whole. Its zones with no rows go along.
            total = wanted[..., piece].sum(axis=-1, keepdims=True)
            is_whole = np.abs(total) == has_rows[..., piece].sum(axis=-1, keepdims=True)
            signs[..., piece] = np.sign(total) * is_whole * is_allowed[..., piece].all(axis=-1, keepdims=True)
        for chain in self.chains.values():
            in_chain = signs[..., chain]
            at_top = np.cumprod(in_chain[..., ::-1] > 0, axis=-1)[..., ::-1]
            signs[..., chain] = at_top - np.cumprod(in_chain < 0, axis=-1)
        return np.where(self.any_in_group(signs == 0), 0, signs)

    def constraints(self, coding: Coding, absent: np.ndarray) -> Constraints:
        """The bounds and orders on the coefficients, but for those that are `absent` from the rows."""
        if not (self.is_bounded.any() or self.chains or self.rises):
            return Constraints.none(coding.size)
        matrix = coding.matrix
        present = (coding.matrix @ absent.astype(float) == 0) & ~self.is_tested
        cells = np.flatnonzero(self.is_bounded & present & (self.leading == np.arange(self.design.size)))
        chains = [chain[present[chain]] for chain in self.chains.values()]
        rises = [matrix[chain[1:]] - matrix[chain[:-1]] for chain in chains]
        rises += [rows @ matrix for rows in self.rises if present[rows.indices].all()]
        count = sum(rise.shape[0] for rise in rises)
        return Constraints(
            sp.csr_array(sp.vstack([matrix[cells], *rises])),
            np.concatenate([self.lower[cells], np.zeros(count)]),
            np.concatenate([self.upper[cells], np.full(count, np.inf)]),
        )

    @property
    def constrained_terms(self) -> list[Term]:
        """Those under `fixed`, `bounds`, `monotone` or `groups`. A grouped factor counts as a term."""
        is_limited = self.is_fixed | self.is_bounded | self._among(self.cell_groups)
        limited = [term for term, cells in self.design.cells.items() if is_limited[cells].any()]
        terms = [*limited, *self.chains, *self.directions, *(Term((factor,)) for factor in self.leaders)]
        return [term for term in dict.fromkeys(terms) if term.variables]

    def check(self, coding: Coding) -> None:
        """Refuse constraints that cannot all hold, and name them."""
        names = coding.cell_names
        known = np.where(coding.column < 0, 0.0, self.given)

        def stated(cell: Any, side: str) -> str:
            if np.isnan(known[cell]):
                limit = (self.upper if side == "most" else self.lower)[cell]
                return f"{names[cell]} is at {side} {math.exp(limit):g}"
            role = "the base, at" if coding.column[cell] < 0 else "fixed at"
            return f"{names[cell]} is {role} {math.exp(known[cell]):g}"

        for cell in np.flatnonzero((known < self.lower) | (known > self.upper) | (self.lower > self.upper)):
            bounds = (
                f"bounds= keeps it between {math.exp(self.lower[cell]):g} and {math.exp(self.upper[cell]):g}"
            )
            fact = "its group has other bounds" if np.isnan(known[cell]) else stated(cell, "")
            raise FormulaError(
                f"The constraints on {names[cell]} conflict: {fact}, but {bounds}. Change one."
            )
        lower, upper = (np.where(np.isnan(known), limit, known) for limit in (self.lower, self.upper))
        for term, chain in self.chains.items():
            for place in np.flatnonzero(np.maximum.accumulate(lower[chain]) > upper[chain]):
                earlier = chain[np.argmax(lower[chain[:place]])]
                raise FormulaError(
                    f"The constraints on {term.name!r} conflict: {stated(earlier, 'least')} and "
                    f"{stated(chain[place], 'most')}, but monotone= puts them in the other order. Change one."
                )


def resolve_restrictions(
    spec: Spec, designs: Mapping[str, Design], fixed_cells: Collection[FixedCells] = ()
) -> dict[str, Restrictions]:
    resolved = {name: Restrictions.none(design) for name, design in designs.items()}

    def entries(argument: str) -> Iterator[tuple[Restrictions, Term, Any]]:
        for key, value in (getattr(spec, argument) or {}).items():
            name, term = find_term(spec, designs, key, f"{argument}=")
            if argument in ("fixed", "bounds") and not spec.is_log(name):
                raise FormulaError(
                    f"{argument}= takes relativities, which need the log or logit link. With another link, "
                    "put known effects in offset=."
                )
            if term.is_smooth and argument not in ("shrink", "monotone"):
                raise FormulaError(
                    f"{argument}= cannot take the smooth {term.name}. Band its variable with cut()."
                )
            if others := [other.name for other in also_named(designs[name], term, key)]:
                resolved[name].remarks.append(
                    f"{argument}= names {key!r}, which several terms read. It is taken to mean {term.name}, "
                    f"and not {first_few(others)}. Write the one that you mean in full."
                )
            yield resolved[name], term, value

    for key, groups in (spec.groups or {}).items():
        interactions = find_interactions(spec, designs, key, "groups=")
        for name, term in interactions.items():
            _group_cells(resolved[name], term, groups)
        if not interactions:
            for name, factor in find_factors(spec, designs, key, "groups=").items():
                _group(resolved[name], factor, groups)
    largest = sparse_map(term for design in designs.values() for term in design.terms)
    for name, design in designs.items():
        resolved[name].sparse_map = largest if largest in design.terms else None
        for term in filter(lambda term: term.is_smooth, design.terms):
            pairs = None if term.margins else pairs_for(term.factors[0], spec.neighbours)
            resolved[name].smooths += smooth_penalties(
                design, term, spec.prefix(name), resolved[name].leaders, pairs
            )
            resolved[name].remarks += smooth_notes(design, term, spec.neighbours)
    for restrictions, term, values in entries("fixed"):
        for cells, value in _by_cell(restrictions, term, values, "fixed="):
            if (restrictions.is_fixed[cells] & (restrictions.given[cells] != math.log(value))).any():
                raise FormulaError(
                    f"fixed= gives two values to one level or group of {term.name!r}. Keep one."
                )
            restrictions.given[cells] = math.log(value)
    for restrictions, term, values in entries("bounds"):
        for cells, (low, high) in _by_cell(restrictions, term, values, "bounds="):
            restrictions.lower[cells] = np.maximum(
                restrictions.lower[cells], math.log(low) if low else -np.inf
            )
            restrictions.upper[cells] = np.minimum(
                restrictions.upper[cells], np.inf if high is None else math.log(high)
            )
    for restrictions, term, order in entries("monotone"):
        if isinstance(order, str):
            restrictions.directions[term] = 1 if order == "increasing" else -1
        if term.margins:
            restrictions.rises.append(_rises(restrictions.design, term, order))
            continue
        restrictions.chains[term] = restrictions.design.cells[term].start + _rising_levels(term, order)
        if isinstance(order, str) and (doubt := term.factors[0].doubtful_order):
            restrictions.remarks.append(f"monotone= {doubt} List the levels in it instead, lowest first.")
    for restrictions, term, strength in entries("shrink"):
        _shrink(restrictions, term, strength)
    for key, (restrictions, term, strength) in zip(spec.lasso or (), entries("lasso"), strict=True):
        if strength:
            restrictions.absolute.append((strength, _selection(restrictions.design, term), f"lasso={key}"))
    fused: list[Factor] = []
    for key, (restrictions, term, strength) in zip(spec.fuse or (), entries("fuse"), strict=True):
        rows = _fused_rows(restrictions, term, spec.neighbours)
        if strength:
            restrictions.absolute.append((strength, rows, f"fuse={key}"))
        fused += term.factors
    maps = [factor for design in designs.values() for factor in design.factors if factor.atom.is_field]
    for key, pairs in (spec.neighbours or {}).items():
        if not any(pairs_for(factor, {key: pairs}) for factor in (*maps, *fused)):
            raise FormulaError(
                f"neighbours= names {key!r}, which is in no mrf() and is not fused. Write mrf({key}) in the "
                "formula, name it in fuse=, or leave it out."
            )
    for name, cells, value in fixed_cells:
        resolved[name].tested[cells] = value
    return resolved


def _selection(design: Design, term: Term) -> sp.csr_array:
    """The map from all cells to a term's."""
    if not term.variables:
        raise FormulaError("The intercept is never penalised by a lasso. Leave it out of lasso=.")
    return selection(design.cells[term], design.size)


def _shrink(restrictions: Restrictions, term: Term, strength: Any) -> None:
    if term.is_smooth:
        restrictions.smooths = [s.holding(strength) if s.term == term else s for s in restrictions.smooths]
    elif isinstance(strength, tuple):
        raise FormulaError(f"shrink= takes one strength for {term.name!r}. Only te() has several.")
    else:
        restrictions.strength[restrictions.design.cells[term]] = strength


def _fused_rows(restrictions: Restrictions, term: Term, neighbours: Any) -> sp.csr_array:
    if not term.is_one_factor:
        raise FormulaError(
            f"fuse= joins the levels of one factor, and {term.name!r} is not one. Make a number a factor "
            "with C(), or band it finely with cut()."
        )
    steps = differences(term.factors[0], pairs_for(term.factors[0], neighbours))
    restrictions.remarks += neighbour_notes(term.factors[0], "fuse=", neighbours)
    return sp.csr_array(steps @ _selection(restrictions.design, term))


def _rises(design: Design, term: Term, order: Any) -> sp.csr_array:
    if len(term.numerics) > 1 or not isinstance(order, str):
        raise FormulaError(
            f"monotone= takes 'increasing' or 'decreasing' for a smooth of one number, by a factor or not. "
            f"It cannot order {term.name} so."
        )
    rises = term.splines[0].rises() * (1 if order == "increasing" else -1)
    return sp.csr_array(sp.block_diag([rises] * Term(term.factors).size) @ _selection(design, term))


def _group(restrictions: Restrictions, factor: Factor, groups: Collection[Collection[Any]]) -> None:
    if factor.atom.is_field:
        raise FormulaError(f"groups= cannot take the smooth {factor.name}. Join those levels in the data.")
    leaders = restrictions.leaders.setdefault(factor, np.arange(factor.size))
    seen: set[int] = set()
    for group in groups:
        positions = {factor.position(level, "groups=") for level in group}
        if twice := positions & seen:
            raise FormulaError(f"groups= puts {factor.names[min(twice)]} in two groups. Join them into one.")
        seen |= positions
        # A factor may be grouped once for all predictors and further for one of them.
        members = np.isin(leaders, leaders[list(positions)])
        leaders[members] = np.argmax(members)


def _group_cells(restrictions: Restrictions, term: Term, groups: Collection[Collection[Any]]) -> None:
    if term.is_smooth:
        raise FormulaError(f"groups= cannot take the smooth {term.name}. Name its factor alone.")
    first = restrictions.design.cells[term].start
    seen: set[int] = set()
    for group in groups:
        cells = {find_cell(term, level, "groups=") for level in group}
        if twice := cells & seen:
            raise FormulaError(
                f"groups= puts {term.cell_names[min(twice)]} in two groups. Join them into one."
            )
        seen |= cells
        restrictions.cell_groups.append(first + np.array(sorted(cells)))


def _by_cell(restrictions: Restrictions, term: Term, values: Any, argument: str) -> Iterator[tuple[Any, Any]]:
    """Each value with the cells that it applies to: a level and its group, or else the whole term."""
    cells = restrictions.design.cells[term]
    leading = restrictions.leading
    if isinstance(values, Mapping):
        for level, value in values.items():
            yield leading == leading[cells.start + find_cell(term, level, argument)], value
    elif term.size == 1 or (argument == "bounds=" and term.factors):
        yield cells, values
    else:
        raise FormulaError(f"{argument} needs a value for each level of {term.name!r}, as {{level: value}}.")


def _rising_levels(term: Term, order: Any) -> np.ndarray:
    if not term.is_one_factor:
        raise FormulaError(
            f"monotone= orders the levels of one factor, and {term.name!r} is not one. Band a number with "
            "cut(), or give its slope a sign with bounds=."
        )
    factor = term.factors[0]
    if isinstance(order, str):
        levels = np.flatnonzero(np.array(factor.levels) != MISSING_LEVEL)
        return levels if order == "increasing" else levels[::-1]
    positions = [factor.position(level, "monotone=") for level in order]
    if len(set(positions)) < len(positions):
        raise FormulaError(f"monotone= lists a level of {term.name!r} twice. List each once, lowest first.")
    return np.array(positions)
