"""Refusing a model whose dense matrices would not fit in memory, before any is made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from jaxglm.data.memory import free_memory, size_text
from jaxglm.design.groupings import Grouping
from jaxglm.design.lookups import Lookup, Lookups
from jaxglm.design.neighbours import sparse_map
from jaxglm.design.terms import Design, Term
from jaxglm.errors import DataError
from jaxglm.spec.lookup import find_term
from jaxglm.spec.spec import Spec

# At its peak a fit holds about so many matrices of the size of the Hessian's dense part: without a smooth,
# with one, and with one beside random effects. The smooths' own dense columns take further ones.
_HESSIANS = 6
_HESSIANS_WITH_SMOOTH = 13
_HESSIANS_WITH_EFFECTS = 24
_MORE_OF_SMOOTHS = 10
# With a smooth it also holds so many arrays of the dense columns by the largest factor's levels or by a
# sparse map's zones, and of the smooths' columns by the random effects.
_BY_LEVELS = 5
_BY_ZONES = 14
_BY_EFFECTS = 24
# And so many of a surface's columns by the rows or, if it is stored as codes, by its distinct points.
_BY_ROWS = 3
_BY_POINTS = 18
# A Hessian of this many bytes is within any `memory_limit`, and the usual number of them is always allowed.
_SMALL_HESSIAN = 128e6
# A surface with more columns than this is refused if one Hessian would take more multiplications than that.
_WIDE_SURFACE = 1000
_MOST_PRODUCTS = 4e11


def check_width(designs: Iterable[Design], limit: int | None) -> None:
    terms = [term for design in designs for term in design.terms]
    factors = [term for term in terms if not (term.numerics or term.is_smooth)]
    # The block of the largest factor is diagonal, or that of a larger map is sparse.
    if (largest := sparse_map(terms)) is not None:
        dense = [term for term in terms if term != largest]
        beside = _BY_ZONES * largest.size * terms.count(largest)
    else:
        dense = terms.copy()
        if largest := max(factors, key=lambda term: term.size, default=None):
            dense.remove(largest)
        beside = _BY_LEVELS * largest.size if largest else 0
    size = sum(term.size for term in dense)
    numbers = _HESSIANS * size**2
    if any(term.is_smooth for term in terms):
        numbers = (_HESSIANS_WITH_SMOOTH * size + beside) * size + _of_smooths(dense)
    what = f"Besides its largest {'map' if largest and largest.is_smooth else 'factor'}, the model has"
    _check_dense({term.name: term.size for term in dense}, size, numbers, what, limit)


def check_crossing(groupings: tuple[Grouping, ...], limit: int | None) -> None:
    sizes = {grouping.name: grouping.size * len(grouping.effects) for grouping in groupings}
    rest = dict(sorted(sizes.items(), key=lambda item: item[1])[:-1])
    size = sum(rest.values())
    what = "Besides its largest grouping factor, the model has"
    _check_dense(rest, size, _HESSIANS * size**2, what, limit)


def check_smooths(
    spec: Spec,
    designs: Mapping[str, Design],
    lookups: Lookups,
    groupings: tuple[Grouping, ...],
    rows: int,
    limit: int | None,
) -> None:
    """Refuse a surface that would take hours, and a map that the rest of the model makes too dense."""
    terms = [term for design in designs.values() for term in design.terms]
    if not any(term.is_smooth for term in terms):
        return
    for term in terms:
        if (columns := Term(term.margins).size) > _WIDE_SURFACE:
            _check_surface(term.name, columns, lookups.get(term), rows)
    ordered = [find_term(spec, designs, key, "monotone=")[1] for key in spec.monotone or ()]
    if groupings or sparse_map(terms) in ordered:
        size = sum(term.size for term in terms)
        effects = sum(grouping.size * len(grouping.effects) for grouping in groupings)
        hessians = _HESSIANS_WITH_EFFECTS if groupings else _HESSIANS_WITH_SMOOTH
        smooth = sum(term.size for term in terms if term.is_smooth)
        numbers = hessians * size**2 + _BY_EFFECTS * effects * smooth + _of_smooths(terms)
        cause = "Beside random effects" if groupings else "Under monotone="
        what = f"{cause} a smooth or a map is dense. The model has"
        _check_dense({term.name: term.size for term in terms}, size, numbers, what, limit)


def _check_surface(name: str, columns: int, lookup: Lookup | None, rows: int) -> None:
    points = rows if lookup is None else len(lookup.points)
    per_point = _BY_ROWS if lookup is None else _BY_POINTS
    needed = 8 * columns * (per_point * points + (_HESSIANS_WITH_SMOOTH + _MORE_OF_SMOOTHS) * columns)
    if points * columns**2 > _MOST_PRODUCTS:
        problem = "too many to fit in good time"
    elif needed > (free := free_memory()):
        problem = f"more than there is room for: they take {size_text(needed)}, and {size_text(free)} is free"
    else:
        return
    raise DataError(
        f"{name} has {columns:,} columns at each of {points:,} points, which is {problem}. Lower k, or "
        "smooth over zones with mrf()."
    )


def _of_smooths(dense: Iterable[Term]) -> int:
    return _MORE_OF_SMOOTHS * sum(term.size for term in dense if term.is_smooth) ** 2


def _check_dense(sizes: Mapping[str, int], size: int, numbers: int, what: str, limit: int | None) -> None:
    """Refuse the dense part of a Hessian, of this size and these parts, if a fit's `numbers` have no room."""
    if 8 * numbers <= _HESSIANS * _SMALL_HESSIAN:
        return
    free = free_memory()
    allowed = max(limit or free, _SMALL_HESSIAN)
    if 8 * numbers > free:
        problem = f"and the fit {size_text(8 * numbers)}, but {size_text(free)} is free"
        more = "use a machine with more memory"
    elif 8 * size**2 > allowed:
        problem = f"and the limit here is {int((allowed / 8) ** 0.5):,} columns ({size_text(allowed)})"
        more = "raise memory_limit"
    else:
        return
    widest = max(sizes, key=sizes.__getitem__)
    raise DataError(
        f"{what} {size:,} levels and columns, {sizes[widest]:,} of them in {widest!r}. Their dense Hessian "
        f"would take {size_text(8 * size**2)}, {problem}. Group that term's levels, leave it out, or {more}."
    )
