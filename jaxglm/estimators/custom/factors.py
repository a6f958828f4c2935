"""The arguments of a likelihood that are categories: their levels, and each row's number among those."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxglm.data.labels import NUMERAL, Labels, joint_levels, match_levels, recode
from jaxglm.data.source import Source, in_part
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.encoding.roles import resolve
from jaxglm.encoding.sample import NoRows, Sample, non_negative
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import DataError, collecting_warnings, quoted, warn
from jaxglm.spec.likelihood import LikelihoodSpec, arguments_of

# Each pair of an `each` predictor's levels has a block of the Hessian, which more would not be worth.
_MOST_EACH = 100
_Counted = dict[str, tuple[Labels, np.ndarray]]


def factor_codes(expression: Expression, levels: Sequence[str], table: Table) -> np.ndarray:
    """Each row's place among the levels, from 0. A new level is refused."""
    found = expression.labels(table)
    places = _places(found, levels)
    codes = recode(found.codes, places)
    if new := [level for level, place in zip(found.levels, places, strict=True) if place < 0]:
        table.refuse(
            codes < 0,
            f"{expression.name!r} has the level{'s' * (len(new) > 1)} {quoted(new)}, which the model lacks,",
            f"Its levels are {quoted(levels, 12)}. Map the new ones to those, or fit with them in factors=.",
        )
    return codes


def _places(found: Labels, levels: Sequence[str]) -> np.ndarray:
    places = match_levels(found.levels, levels, found.from_numbers)
    written = [found.spellings.get(level, level) for level in found.levels]
    return np.where(places < 0, match_levels(written, levels, False), places)


def levels_in(spec: LikelihoodSpec, source: Source, placement: Placement) -> dict[str, dict[str, float]]:
    """Each factor's levels in order, with their rows. Those are the levels in `factors=`, or the data's."""
    factors = {name: resolve("factors", spec.column_of(name), source.names) for name in spec.factors}
    replicate = None if spec.replicate is None else resolve("replicate", spec.replicate, source.names)
    # A level whose rows are all dropped is none.
    others = _all_inputs(spec, source.names) if spec.missing == "drop" else []
    read = [*factors.values(), *filter(None, [replicate]), *others]
    count = partial(_counted, spec, factors, replicate, read)
    pieces = source.parts([name for expression in read for name in expression.columns], placement.limit)
    parts = [count(source)] if pieces is None else pieces.each(partial(in_part, count))
    if not (used := [part for part in parts if not isinstance(part, NoRows)]):
        empty = [part for part in parts if isinstance(part, NoRows)]
        left_out = sum((Counter(part.left_out) for part in empty), Counter[str]())
        raise NoRows(sum(part.rows_read for part in empty), dict(left_out))
    return {name: _rows_by_level(spec, name, [part[name] for part in used]) for name in factors}


def _all_inputs(spec: LikelihoodSpec, columns: list[str]) -> list[Expression]:
    arguments = [
        name for function in filter(None, [spec.loglik, spec.mean]) for name in arguments_of(function)
    ]
    texts = [spec.column_of(name) for name in arguments if name not in spec.estimated_arguments]
    texts = [text for text in texts if text in columns or text in spec.columns.values()]
    texts += filter(None, [spec.response, spec.exposure])
    return [*(resolve("columns", text, columns) for text in texts), *(atom.expression for atom in spec.atoms)]


def _counted(
    spec: LikelihoodSpec,
    factors: Mapping[str, Expression],
    replicate: Expression | None,
    read: list[Expression],
    source: Source,
) -> _Counted | NoRows:
    try:
        # The same warnings are given when the rows are encoded.
        with collecting_warnings():
            sample = Sample.read(source, (), read)
            sample.leave_out_zeros("replicate", replicate)
            sample.handle_missing((), read, spec.missing)
    except NoRows as empty:
        return empty
    times = np.broadcast_to(non_negative(sample.table, "replicate", replicate), len(sample.table))
    counted = {}
    for name, expression in factors.items():
        if listed := spec.factors[name]:
            codes = factor_codes(expression, listed, sample.table)
            labels = Labels(codes, listed, False, listed)
        else:
            labels = expression.labels(sample.table)
        rows = np.bincount(labels.codes, times, len(labels.levels))
        counted[name] = replace(labels, codes=labels.codes[:0]), rows
    return counted


def _rows_by_level(
    spec: LikelihoodSpec, name: str, parts: list[tuple[Labels, np.ndarray]]
) -> dict[str, float]:
    column = spec.column_of(name)
    joint = joint_levels(column, [labels for labels, _ in parts])
    rows = dict.fromkeys(spec.factors[name] or joint.order or joint.levels, 0.0)
    for labels, counts in parts:
        for level, count in zip(labels.levels, counts.tolist(), strict=True):
            rows[level] += count
    if empty := [level for level, count in rows.items() if not count]:
        raise DataError(
            f"{column!r} has no rows at the level{'s' * (len(empty) > 1)} {quoted(empty)}, so nothing about "
            f"that can be estimated, and leaving it out would renumber the others. List the levels that are "
            f"left, as in factors={{{name!r}: [{quoted(level for level in rows if rows[level])}]}}."
        )
    if name in spec.each.values() and not 2 <= len(rows) <= _MOST_EACH:
        raise DataError(
            f"each= needs a factor with 2 to {_MOST_EACH} levels, and {column!r} has {len(rows):,}. Check "
            "that it is the right column, or group its levels."
        )
    has_cuts = any(len(chain) == len(rows) - 1 > 1 for chain in spec.chains)
    if has_cuts and joint.order is None and not all(map(NUMERAL.fullmatch, rows)):
        warn(
            f"The levels of {column!r} are numbered in the order of their text: {quoted(rows, 12)}. If they "
            f"have an order of their own, list it, lowest first, as in factors={{{name!r}: [...]}}."
        )
    return rows
