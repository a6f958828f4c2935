"""The penalties of smooths and of the fused lasso, on the cells of a predictor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxglm.data.labels import MISSING_LEVEL
from jaxglm.design.neighbours import Neighbours, differences, pairs_for, pieces, unknown_names
from jaxglm.design.terms import Design, Term
from jaxglm.design.variables import Factor
from jaxglm.engine.linalg.symmetric import Symmetric, with_squares
from jaxglm.errors import FormulaError, first_few, quoted

# A map's average is held at 0 by a penalty this many times its strength, for each level.
_CENTRING = 1e4
# So many pieces of a map are grounded, besides any that have no exposure. Each adds a dense column.
_MOST_GROUNDED = 16


@dataclass(frozen=True)
class SmoothPenalty:
    """The penalty on one curve, surface or map. A smooth by a factor has one for each level.

    Attributes:
        cells: The cells of the predictor that it is on.
        matrices: For each margin, its penalty on those cells at a strength of 1.
        spectra: Their eigenvalues along the directions that they share, but for constants.
        held: The strengths that `shrink` gives, or None if the data is to choose them.
        pieces: The cells of each piece of a map. They can all move together at no cost.
    """

    label: str
    term: Term
    cells: np.ndarray
    matrices: tuple[Symmetric, ...]
    spectra: np.ndarray
    held: tuple[float, ...] | None = None
    is_centred: bool = False
    pieces: tuple[np.ndarray, ...] = ()

    @property
    def penalised_cells(self) -> np.ndarray:
        """Those that the penalty bears on. All of a map's do, if any does."""
        strengths = np.ones(len(self.matrices)) if self.held is None else self.held
        return self.cells[sum(x * m.diagonal() for x, m in zip(strengths, self.matrices, strict=True)) > 0]

    def holding(self, strengths: Any) -> SmoothPenalty:
        count = len(self.matrices)
        if isinstance(strengths, tuple) and len(strengths) != count:
            each = f", or a list of {count}" if count > 1 else ""
            raise FormulaError(
                f"shrink= takes a number for {self.term.name}{each}. Leave it out, and the data chooses."
            )
        return replace(self, held=tuple(np.broadcast_to(strengths, count).astype(float).tolist()))

    def centred(self, exposure: np.ndarray) -> SmoothPenalty:
        """A map whose average by exposure is 0, since another term has the predictor's constant."""
        weights = exposure[self.cells] * (self.matrices[0].diagonal() > 0)
        return replace(self.with_zero_average(weights), is_centred=True) if weights.any() else self

    def grounded(self, exposure: np.ndarray) -> list[int]:
        """The thinnest zone of each thin piece of a map.

        Without those the penalty alone makes the zones' block positive definite. So if the rows leave the
        level of a piece open, that shows in the dense part of the information, where it is looked for.
        """
        totals = np.array([exposure[piece].sum() for piece in self.pieces])
        thinnest = np.argsort(totals, kind="stable")[: _MOST_GROUNDED + np.count_nonzero(totals == 0)]
        return [self.pieces[i][exposure[self.pieces[i]].argmin()] for i in thinnest]

    def with_zero_average(self, weights: np.ndarray) -> SmoothPenalty:
        shares = (weights / weights.sum())[:, None]
        nothing = sp.csr_array((len(shares),) * 2)
        matrix = self.matrices[0] + with_squares(nothing, shares, np.array([_CENTRING * len(shares)]))
        return replace(self, matrices=(matrix,), spectra=np.append(self.spectra, [[1]], axis=1))


def smooth_penalties(
    design: Design, term: Term, prefix: str, leaders: Mapping[Factor, np.ndarray], pairs: Neighbours | None
) -> list[SmoothPenalty]:
    """The penalties on a smooth term. `leaders` has the groups of any `by` factor."""
    cells = np.arange(design.size)[design.cells[term]]
    label = prefix + term.name
    if not term.margins:
        steps = differences(term.factors[0], pairs)
        joined = tuple(cells[zones] for zones in joined_pieces(steps))
        spectra = np.ones((1, sum(len(piece) - 1 for piece in joined)))
        return [SmoothPenalty(label, term, cells, (sp.csr_array(steps.T @ steps),), spectra, pieces=joined)]
    basis = Term(term.margins)
    ridges = np.array(
        [np.array(s.penalty)[basis.positions(m)] for m, s in zip(term.margins, term.splines, strict=True)]
    )
    matrices = tuple(sp.diags_array(ridge, format="csr") for ridge in ridges)
    by_level = {label: cells}
    for factor in term.factors:
        levels = np.unique(leaders.get(factor, np.arange(factor.size)))
        by_level = {
            f"{label}[{factor.levels[level]}]": cells.reshape(factor.size, -1)[level] for level in levels
        }
    spectra = ridges[:, ridges.any(axis=0)]
    return [SmoothPenalty(name, term, of_level, matrices, spectra) for name, of_level in by_level.items()]


def joined_pieces(steps: sp.csr_array) -> list[np.ndarray]:
    """The columns in each piece of a map, whose rows are the differences of neighbours. None is alone."""
    piece = pieces(steps)
    return [np.flatnonzero(piece == number) for number in np.flatnonzero(np.bincount(piece) > 1)]


def smooth_notes(design: Design, term: Term, neighbours: Mapping[str, Neighbours] | None) -> list[str]:
    """Where a smooth is not quite what was written."""
    if not term.margins:
        return neighbour_notes(term.factors[0], term.name, neighbours)
    notes = [
        f"{margin.atom.expression.name!r} has only {margin.size} different values, so {term.name} has a knot "
        f"at each, and not {margin.atom.options['k']}."
        for margin in term.margins
        if margin.size < margin.atom.options["k"]
    ]
    if term.factors and Term(term.factors) not in design.terms:
        source = term.factors[0].atom.source
        notes.append(f"Each curve of {term.name} averages 0, so its levels have one height. Add + {source}.")
    return notes


def neighbour_notes(factor: Factor, user: str, neighbours: Mapping[str, Neighbours] | None) -> list[str]:
    """What is amiss in a factor's map. `user` is what needs the map."""
    pairs = pairs_for(factor, neighbours)
    if pairs is None:
        doubt = factor.doubtful_order
        return (
            [f"{user} {doubt} Make it categorical in its true order, or give neighbours=."] if doubt else []
        )
    column = factor.atom.expression.name
    notes = []
    if factor.without_rows:
        notes.append(
            f"neighbours= names {quoted(factor.without_rows)}, which {column!r} does not have in the "
            "rows used. Each takes its neighbours' rate. If it is misspelt, correct it."
        )
    if unknown := unknown_names(factor, pairs):
        notes.append(
            f"neighbours= names {quoted(unknown)}, which {column!r} does not have in the rows used. "
            f"Their pairs are left out of {user}."
        )
    levels = np.array(factor.levels)
    piece = pieces(differences(factor, pairs))[levels != MISSING_LEVEL]
    levels = levels[levels != MISSING_LEVEL]
    sizes = np.bincount(piece)
    if (is_island := sizes[piece] == 1).any():
        notes.append(
            f"{column!r} has no neighbour for {quoted(levels[is_island].tolist())}. {user} leaves such a "
            "level to its own experience, however thin. To smooth it, pair it with the nearest one."
        )
    if (sizes > 1).sum() > 1:
        firsts = [str(levels[piece == number][0]) for number in np.flatnonzero(sizes > 1)]
        notes.append(
            f"The map of {column!r} is in {len(firsts)} pieces, around {first_few(firsts)}. {user} "
            "smooths within each, and not between them."
        )
    return notes
