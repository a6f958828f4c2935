"""Which levels of a factor are next to each other: in their order, or as `neighbours=` lists them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxglm.data.labels import MISSING_LEVEL, in_natural_order, label, match_levels
from jaxglm.design.terms import Term
from jaxglm.design.variables import Factor
from jaxglm.errors import FormulaError, quoted

Neighbours = Sequence[Sequence[Any]]
# A map with fewer zones is as quick when it is dense.
_FEWEST_SPARSE = 200


def sparse_map(terms: Iterable[Term]) -> Term | None:
    """The largest map among a model's terms, if no factor has more levels and it is not small.

    Its zones, in each predictor that has it, form a sparse block of the information. With a second map or
    factor that block would fill up.
    """
    of_levels = (term for term in terms if not term.numerics)
    largest = max(of_levels, key=lambda term: (term.size, term.is_smooth), default=Term(()))
    return largest if largest.is_smooth and largest.size >= _FEWEST_SPARSE else None


def pairs_for(factor: Factor, neighbours: Mapping[str, Neighbours] | None) -> Neighbours | None:
    """The pairs that are listed under a factor's name or its column's."""
    names = {factor.name, factor.atom.source, *factor.atom.expression.columns}
    return next((pairs for key, pairs in (neighbours or {}).items() if key in names), None)


def _places(factor: Factor, pairs: Neighbours) -> tuple[np.ndarray, list[str]]:
    """The pairs as positions among the factor's levels, and the names in them that are not levels.

    Those names take the positions after the last level.
    """
    ends = list(chain.from_iterable(pairs))
    values = list(dict.fromkeys(ends))
    texts = list(map(label, values))
    by_number = factor.from_numbers or not all(isinstance(value, str) for value in values)
    positions = match_levels(texts, factor.levels, by_number)
    if (positions < 0).all():
        raise FormulaError(
            f"neighbours= has {quoted(texts)} for {factor.name!r}, whose levels are {quoted(factor.levels)}. "
            "Give pairs of those levels."
        )
    others = list(
        dict.fromkeys(text for text, position in zip(texts, positions, strict=True) if position < 0)
    )
    further = {text: factor.size + index for index, text in enumerate(others)}
    place = {
        value: further.get(text, position)
        for value, text, position in zip(values, texts, positions, strict=True)
    }
    return np.fromiter(map(place.__getitem__, ends), int).reshape(-1, 2), others


def differences(factor: Factor, pairs: Neighbours | None) -> sp.csr_array:
    """A row for each pair of neighbours, with 1 at one level and −1 at the other. A pair counts once."""
    if pairs is None:
        ordered = np.flatnonzero(np.array(factor.levels) != MISSING_LEVEL)
        lower, higher = ordered[:-1], ordered[1:]
    else:
        lower, higher = np.sort(_places(factor, pairs)[0], axis=1).T
        keys = (lower * factor.size + higher)[(lower < higher) & (higher < factor.size)]
        lower, higher = np.divmod(np.unique(keys), factor.size)
    identity = sp.eye_array(factor.size, format="csr")
    return sp.csr_array(identity[higher] - identity[lower])


def pieces(differences: sp.csr_array) -> np.ndarray:
    """For each level, the number of the connected piece of the map that it is in."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(differences.T @ differences, directed=False)[1]


def unknown_names(factor: Factor, pairs: Neighbours | None) -> list[str]:
    return [] if pairs is None else _places(factor, pairs)[1]


def with_empty_zones(factor: Factor, pairs: Neighbours | None, order: Sequence[str] | None) -> Factor:
    """The factor with the zones that have no rows, but are connected to some that have.

    `order` lists all the levels that the column could have had, if it knows them.
    """
    if pairs is None:
        empty = set(order or ()) - set(factor.levels)
    else:
        extended = replace(factor, levels=(*factor.levels, *unknown_names(factor, pairs)))
        piece = pieces(differences(extended, pairs))
        is_reached = np.isin(piece[factor.size :], piece[: factor.size])
        empty = set(np.array(extended.levels[factor.size :], object)[is_reached])
    if not empty:
        return factor
    wanted = {*factor.levels, *empty}
    known = dict.fromkeys([*(order or ()), *in_natural_order(wanted - {MISSING_LEVEL}), MISSING_LEVEL])
    undeclared = tuple(in_natural_order(empty - set(order or ())))
    return replace(factor, levels=tuple(level for level in known if level in wanted), without_rows=undeclared)
