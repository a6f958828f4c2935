"""From a source to blocks, by one way whether it is read whole, in parts or on a cluster.

The source is read once. Each part is checked, and its columns are kept in a compact form. Levels, knots and
centres are learned from all of those, and then each is packed into blocks.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from jaxglm.data.memory import check_room, effective_limit
from jaxglm.data.parts import LocalParts, Parts
from jaxglm.data.scratch import Scratch, fetched
from jaxglm.data.source import Source, in_part
from jaxglm.design.formula import Atom
from jaxglm.design.groupings import Grouping, learn_groupings, stored_columns
from jaxglm.design.layout import Layout
from jaxglm.design.learning import Evaluated, learn_variables, points_in
from jaxglm.design.lookups import Lookups, learn_lookups
from jaxglm.design.terms import Design, Rows
from jaxglm.design.variables import Factor, Variable
from jaxglm.encoding.encoded import Encoded, Observed
from jaxglm.encoding.excerpt import EXCERPT_ROWS, ROWS_OF_PART, Excerpt
from jaxglm.encoding.roles import Roles
from jaxglm.encoding.room import check_crossing, check_smooths, check_width
from jaxglm.encoding.row_totals import RowTotals
from jaxglm.encoding.sample import NoRows
from jaxglm.engine.storage.blocks import HostColumns
from jaxglm.engine.storage.devices import Placement
from jaxglm.engine.storage.store import LocalStore, Store
from jaxglm.errors import FormulaError, collecting_warnings, warn_of_parts
from jaxglm.spec.spec import Spec

Observe = Callable[[Source], Observed]
# The bytes of the parts' excerpts that are kept in memory.
_EXCERPTS_IN_MEMORY = 4e6


@dataclass(frozen=True)
class _Part:
    """One part of the data, checked and evaluated. `atoms` is None if none of its rows is used.

    `excerpt` is pickled, as few fits need it, and a view would keep the whole part's scratch file open.
    """

    row_totals: RowTotals
    atoms: Evaluated | None
    columns: HostColumns
    warnings: list[str]
    excerpt: bytes | None = None

    @classmethod
    def of(cls, spec: Spec, observed: Observed, title: str, warnings: list[str]) -> _Part:
        sample, columns = observed
        row_totals = RowTotals.of_sample(sample, columns)
        interacting = {
            atom
            for formula in spec.formulas.values()
            for term in formula.terms
            if len(term) > 1
            for atom in term
        }
        atoms = Evaluated.of(spec.atoms, sample.table, title, interacting)
        if np.ndim(columns["replicate"]):
            atoms = replace(atoms, repeats=np.ceil(columns["replicate"]))
        return cls(row_totals, atoms, columns, warnings)


def encode(spec: Spec, roles: Roles, observe: Observe, source: Source, placement: Placement) -> Encoded:
    """Encode a source. `observe` checks its rows, or those of a part, and gives the columns to store."""
    source = source.detached()
    names = spec.columns_read(roles.columns)
    pieces = source.parts(names, placement.limit)
    if pieces is None:
        observed = observe(source)
        only_part = _Part.of(spec, observed, source.title, [])
        parts: Parts = LocalParts(lambda: [only_part])
    else:
        parts = pieces.kept(
            partial(in_part, partial(_read_part, observe, spec)), effective_limit(placement.limit) / 4
        )
    put_by = Scratch(_EXCERPTS_IN_MEMORY).keep
    outlines = parts.each(attrgetter("row_totals", "warnings", "excerpt"))
    totals, messages, excerpts = zip(*((t, w, e and put_by(e)) for t, w, e in outlines), strict=True)
    warn_of_parts([message for of_part in messages for message in of_part])
    row_totals = RowTotals.joined(list(totals))
    counts = [each.count for each in totals]
    if not row_totals.count:
        raise NoRows(row_totals.rows_read, row_totals.left_out)
    each_atoms = partial(_each, parts, attrgetter("atoms"))
    points_of = points_in(each_atoms)
    variables = learn_variables(each_atoms, points_of, spec.neighbours)
    designs = {
        name: Design.of(formula, variables, row_totals.count) for name, formula in spec.formulas.items()
    }
    check_width(designs.values(), placement.limit)
    lookups = learn_lookups(designs.values(), points_of)
    unpack: Callable[[_Part], Any] = partial(
        _unpacked, _evaluated(spec, designs, variables, lookups), lookups
    )
    if pieces is None:
        unpack = partial(_same, unpack(only_part))
    each_rows = partial(_each, parts, lambda part: unpack(part)[0])
    groupings = learn_groupings(spec.formulas, designs, variables, each_rows)
    check_crossing(groupings, placement.limit)
    check_smooths(spec, designs, lookups, groupings, row_totals.count, placement.limit)
    layout = Layout.of(designs.values(), each_rows, lookups)
    cells = {name: layout.cell_columns(design) for name, design in designs.items()}
    store = _stored(layout, parts, partial(_with_groupings, groupings, unpack), counts, placement)
    rows = (
        partial(_same, observed)
        if pieces is None
        else partial(_read_whole, observe, source, row_totals, len(names))
    )
    volume = spec.volume_column
    learned = roles, designs, cells, store, groupings
    return Encoded(
        source,
        row_totals,
        rows,
        pieces is None,
        volume,
        *learned,
        part_counts=tuple(counts),
        excerpt_of_parts=partial(_joined, list(filter(None, excerpts)), spec),
    )


def _joined(stored: list[Any], spec: Spec) -> Excerpt:
    """The parts' excerpts as one, each made smaller if they are very many."""
    excerpts = (pickle.loads(fetched(each)) for each in stored)
    if len(stored) * ROWS_OF_PART > 2 * EXCERPT_ROWS:
        excerpts = (each.thinned(-(-EXCERPT_ROWS // len(stored)), _checked_atoms(spec)) for each in excerpts)
    return Excerpt.joined(list(excerpts))


def _checked_atoms(spec: Spec) -> list[Atom]:
    """The variables whose rare values an excerpt needs. Only a check of constraints looks at those."""
    return spec.atoms if spec.fixed or spec.bounds or spec.monotone or spec.groups else []


def _read_part(observe: Observe, spec: Spec, source: Source) -> _Part:
    with collecting_warnings() as warnings:
        try:
            observed = observe(source)
        except NoRows as empty:
            return _Part(RowTotals.of_no_rows(empty), None, {}, warnings)
        sample, columns = observed
        excerpt = Excerpt.of(sample.table, columns, spec.volume_column, _checked_atoms(spec), ROWS_OF_PART)
        return replace(_Part.of(spec, observed, source.title, warnings), excerpt=pickle.dumps(excerpt))


def _each(parts: Parts, view: Callable[[_Part], Any], function: Callable[[Any], Any]) -> list[Any]:
    """A function of a view of each part that has rows."""
    results = parts.each(lambda part: [] if part.atoms is None else [function(view(part))])
    return [value for result in results for value in result]


def _evaluated(
    spec: Spec, designs: Mapping[str, Design], variables: Mapping[Atom, Variable], lookups: Lookups
) -> list[Variable]:
    """The variables that each row needs. A curve that is only looked up is not among them."""
    terms = [term for design in designs.values() for term in design.terms if term not in lookups]
    slopes = [
        term for formula in spec.formulas.values() for random in formula.random for term in random.effects
    ]
    stored = {*(v for term in terms for v in term.numerics), *(variables[a] for term in slopes for a in term)}
    return [variable for variable in variables.values() if isinstance(variable, Factor) or variable in stored]


def _unpacked(variables: list[Variable], lookups: Lookups, part: _Part) -> tuple[Rows, HostColumns] | None:
    return None if part.atoms is None else (part.atoms.rows(variables, lookups), part.columns)


def _with_groupings(
    groupings: tuple[Grouping, ...], unpack: Any, part: _Part
) -> tuple[Rows, HostColumns] | None:
    if part.atoms is None:
        return None
    rows, columns = unpack(part)
    return rows, columns | stored_columns(groupings, rows)


def _same(value: Any, *_: Any) -> Any:
    return value


def _stored(layout: Layout, parts: Parts, unpack: Any, counts: list[int], placement: Placement) -> Store:
    if isinstance(parts, LocalParts):
        return LocalStore.encode(layout, filter(None, map(unpack, parts.drained())), counts, placement)
    from jaxglm.engine.storage.cluster import ClusterStore

    if len(placement.devices) > 1 or placement.platform != Placement().platform:
        raise FormulaError(
            "On a Dask cluster each worker uses its own default device, so leave out devices=. For several "
            "GPUs, start a worker on each."
        )
    return ClusterStore.encode(layout, parts, unpack, counts, placement)  # type: ignore[arg-type]


def _read_whole(observe: Observe, source: Source, row_totals: RowTotals, columns: int) -> Observed:
    check_room(row_totals.rows_read, columns)
    with collecting_warnings():
        return observe(source)
