"""Refusing a model whose dense matrices would not fit in memory, before any is made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from jaxglm.data.memory import free_memory, size_text
from jaxglm.design.groupings import Grouping
from jaxglm.design.terms import Design
from jaxglm.errors import DataError

# A fit has about this many matrices of the Hessian's size at once.
_HESSIANS = 5
# A Hessian of this many bytes is always allowed.
_SMALL_HESSIAN = 128e6


def check_width(designs: Iterable[Design], limit: int | None) -> None:
    terms = [term for design in designs for term in design.terms]
    factors = [term for term in terms if not term.numerics]
    if factors:
        # The largest factor's block of the Hessian is diagonal, and takes no room.
        terms.remove(max(factors, key=lambda term: term.size))
    _check_dense({term.name: term.size for term in terms}, sum(term.size for term in terms), "factor", limit)


def check_crossing(groupings: tuple[Grouping, ...], limit: int | None) -> None:
    sizes = {grouping.name: grouping.size * len(grouping.effects) for grouping in groupings}
    rest = dict(sorted(sizes.items(), key=lambda item: item[1])[:-1])
    _check_dense(rest, sum(rest.values()), "grouping factor", limit)


def _check_dense(sizes: Mapping[str, int], size: int, largest: str, limit: int | None) -> None:
    """Refuse the dense part of a Hessian, of this size and these parts, if it has no room."""
    if 8 * size**2 <= _SMALL_HESSIAN:
        return
    widest = max(sizes, key=sizes.__getitem__)
    free = free_memory()
    allowed = max(min(limit or free, free / _HESSIANS), _SMALL_HESSIAN)
    if 8 * size**2 > allowed:
        more = (
            "raise memory_limit" if limit and limit < free / _HESSIANS else "use a machine with more memory"
        )
        raise DataError(
            f"Besides its largest {largest}, the model has {size:,} levels and columns, {sizes[widest]:,} of "
            f"them in {widest!r}. Their dense Hessian would take {size_text(8 * size**2)}, and the limit "
            f"here is {int((allowed / 8) ** 0.5):,} columns ({size_text(allowed)}). Group that term's "
            f"levels, leave it out, or {more}."
        )
