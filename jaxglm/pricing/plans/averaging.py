"""A tariff that no longer reads a column, as its rates are means over a book's mix of that column.

A component is a product, and a mean of products is in general a sum. Tables that read only the column go
into the base rate, and look-up tables that read others too become one table. Where a curve or an expression
is left that differs with the column, the component has a part for each form that it takes.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxglm.data.labels import with_missing_level
from jaxglm.errors import DataError, FormulaError, counted, quoted
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.banding import MOST_ROWS
from jaxglm.pricing.plans.components import as_component, components_of
from jaxglm.pricing.plans.held_values import HeldValues
from jaxglm.pricing.plans.holding import Split, columns_called, readers, reads, with_name
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.rated import Rated
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff

# More parts than this would be no tariff that anyone could read.
MOST_PARTS = 100
# A larger joint table gives way to parts, if they are few enough.
_READABLE_ROWS = 10_000
# The history lists the shares of this many values.
_MOST_LISTED = 20
_REMEDY = "Take the mix from rows that the plan can rate, or add that level to the table."


def averaged(tariff: Tariff, column: Any, book: Book, exposure: str | None) -> Tariff:
    """The tariff whose rate is the mean of a row's rates over the book's values of a column, by exposure."""
    if not isinstance(column, str):
        raise FormulaError(
            "without takes the name of one column, such as 'sex'. For several, call it for each."
        )
    columns = columns_called(tariff, column, "averaged out")
    if tariff.limits or tariff.rate_decimals is not None:
        what, step = ("limits", "limit()") if tariff.limits else ("rounded rates", "round(rate_decimals=)")
        raise FormulaError(
            f"A plan with {what} cannot be averaged over {column!r}, as no tables give the mean of such "
            f"rates. Call without() first, and {step} afterwards."
        )
    values, shares, mix = _mix(tariff, columns, book, exposure)
    parts: dict[str, Product] = {}
    notes = [
        f"averaged over {column}: applies to {readers(tariff, values)}",
        f"every policy is rated at {mix}",
    ]
    for name, before in components_of(tariff).items():
        after = [mean for part in before.values() for mean in _mean_of(name, part, values, shares)]
        if not after:
            notes.append(f"{name} is charged at none of those values, and is left out")
            continue
        if len(after) > len(before):
            notes.append(f"{name} is now the sum of {len(after)} parts, as its shape differs with {column}")
        parts |= as_component(name, after)
    if not parts:
        raise DataError(f"The plan's rate is 0 at this book's every value of {column!r}. Use another book.")
    mean = replace(tariff, parts=parts, total=None)
    if all(name in book.source.names for name in tariff.columns):
        notes.append(_change(Rated.of(tariff, book, exposure), mean, column))
    return mean.noted("; ".join(notes))


def _mix(
    tariff: Tariff, columns: list[str], book: Book, exposure: str | None
) -> tuple[HeldValues, np.ndarray, str]:
    """The values that have exposure, their shares of it, and those in words."""
    rows = book.source.read(columns)
    every = HeldValues(rows, frozenset(columns))
    weights = book.exposure(exposure)
    left_out = ""
    if (absent := rows.missing(columns[0])).any() and not _rates_missing(tariff, every):
        if any(not part.conditions and reads(part, every) for part in tariff.parts.values()):
            rows.refuse(absent, f"Column {columns[0]!r} is missing", "Fill it in, or remove them.")
        # Policies without a cover need none of its values.
        weights = np.where(absent, 0.0, weights)
        left_out = f", leaving out {counted(int(absent.sum()), 'row')} with no value"
    if not weights.sum() > 0:
        raise DataError(f"The book has no exposure with a value of {columns[0]!r}, so it has no mix of it.")
    found = with_missing_level(rows.labels(columns[0]))
    codes, firsts, places = np.unique(found.codes, return_index=True, return_inverse=True)
    shares = np.bincount(places, weights) / weights.sum()
    used = np.flatnonzero(shares > 0)
    largest = used[np.sort(np.argsort(-shares[used], kind="stable")[:_MOST_LISTED])]
    listed = ", ".join(f"{found.levels[codes[place]]} {100 * shares[place]:.6g}%" for place in largest)
    if len(used) > len(largest):
        listed += f" and {len(used) - len(largest):,} smaller ones"
    by = "rows" if exposure is None else exposure if isinstance(exposure, str) else "exposure"
    return every.taken(firsts[used]), shares[used], f"the book's mix by {by} ({listed}){left_out}"


def _rates_missing(tariff: Tariff, values: HeldValues) -> bool:
    """Whether a missing value is a level wherever the column is read."""
    needs = [need for table in tariff.all_tables for x, need in table.reads.items() if values.is_in(x)]
    return bool(needs) and not any(needs)


def _change(before: Rated, mean: Tariff, column: str) -> str:
    try:
        after = before.under(mean)
    except DataError as error:
        raise DataError(
            f"The mean over {column!r} needs each policy's rate at every value of it, and the plan lacks "
            f"some, as where one factor is nested in another. {error}"
        ) from None
    old, new = (float(rated.rates @ rated.exposure) for rated in (before, after))
    return f"{after.change_from(before)}, from {old:,.2f} to {new:,.2f}"


def _mean_of(name: str, part: Product, values: HeldValues, shares: np.ndarray) -> list[Product]:
    """Products that add up to the mean of one."""
    if not reads(part, values):
        return [part]
    split = Split.of(part, values)
    weights = shares * split.own_factors(values, _REMEDY)
    if not np.isfinite(weights).all():
        raise DataError(
            f"The rate of {name!r} is infinite at {values.in_words(~np.isfinite(weights))}. Check that."
        )
    if not weights.any():
        return []
    values, weights = values.taken(weights > 0), weights[weights > 0]
    look_ups = {title: table for title, table in split.shared.tables.items() if values.leaves_look_up(table)}
    size = math.prod(len(key.levels) for key in values.joint_keys(list(look_ups.values())))
    most = max(
        [
            _READABLE_ROWS if len(values) <= MOST_PARTS else MOST_ROWS,
            *(len(x.values) for x in look_ups.values()),
        ]
    )
    products = _parts(name, split, look_ups, values, weights) if size <= most else None
    return products or _parts(name, split, {}, values, weights) or []


def _parts(
    name: str, split: Split, look_ups: dict[str, RateTable], values: HeldValues, weights: np.ndarray
) -> list[Product] | None:
    """A product for each form that all but the `look_ups` take. None if those do not make one table."""
    others = {title: table for title, table in split.shared.tables.items() if title not in look_ups}
    split = replace(split, shared=replace(split.shared, tables=others))
    forms = _forms(split.shared, values)
    if (count := int(forms.max()) + 1) > MOST_PARTS:
        shared = [*others, *(x.name for x in (*split.shared.columns, *split.shared.conditions))]
        raise FormulaError(
            f"The mean of {name!r} over {quoted(values.columns)} cannot be written exactly: "
            f"{quoted(shared)} would make it a sum of {count:,} products, and the limit is {MOST_PARTS}. "
            "Call tabulate() first, band that column more widely, or hold it with at()."
        )
    products = []
    for form in range(count):
        places = np.flatnonzero(forms == form)
        weight = float(weights[places].sum())
        product = split.held(values.taken(places[:1]), weight, _REMEDY)
        if look_ups:
            table = values.taken(places).mean_table(list(look_ups.values()), weights[places] / weight)
            if table is None:
                return None
            if not len(table.listed):
                raise DataError(
                    f"In {quoted(look_ups)}, no level has a relativity at every value of "
                    f"{quoted(values.columns)}, so there is no mean. Give it the combinations that it lacks."
                )
            product = product.times(1.0, [with_name(table)])
        products.append(product)
    return products


def _forms(shared: Product, values: HeldValues) -> np.ndarray:
    """Number the values from 0, with one number for those at which a product is the same."""
    marks = [np.zeros(len(values))]
    expressions = [*shared.columns, *shared.conditions]
    for table in shared.tables.values():
        marks += [key.codes(values.rows) for key in table.all_keys if values.settles(key.expression)]
        expressions += [*table.variables, *(key.expression for key in values.other_keys(table.all_keys))]
    marks += [part for expression in expressions for part in values.settled_parts(expression)]
    return np.unique(np.column_stack(marks), axis=0, return_inverse=True)[1].ravel()
