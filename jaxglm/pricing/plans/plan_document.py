"""A tariff as a *document* of plain values, which every format holds. `docs/file-formats.md` describes it."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from itertools import starmap
from typing import Any

import numpy as np

from jaxglm.data.labels import NUMERAL, label, look_alikes
from jaxglm.design.expression import Expression
from jaxglm.design.fitted_range import FittedRange
from jaxglm.errors import DataError, quoted, warn
from jaxglm.pricing.plans.keys import NUMBER, POINTS, STEPS, TRUTH, Key
from jaxglm.pricing.plans.plan_parts import (
    DEFINITIONS_CHECK,
    EXPRESSION_ENTRIES,
    LIMIT_VALUES,
    Document,
    own_components,
)
from jaxglm.pricing.plans.product import Product, unused_name
from jaxglm.pricing.plans.tables import MOST_CELLS, RateTable, column_names
from jaxglm.pricing.plans.tariff import Limit, Tariff, Total, checked_decimals
from jaxglm.pricing.plans.unlisted import Unlisted, grid_shape
from jaxglm.spec.arguments import is_number, is_positive

FORMAT = "jaxglm-plan"
# Version 2 added limits, columns of rates and steps, and version 3 conditions and rounded rates. A plan is
# written in the earliest that can hold it.
VERSION = 3
# What the components of a plan that this one is limited against are called.
_CURRENT = "current"
# A spreadsheet may keep only ten digits of each number, and that is no edit.
_CHECK_TOLERANCE = 1e-8
# A cell of a spreadsheet holds 32,767 characters, and the rest of a definition needs some.
_LONGEST_UNLISTED = 28_000

# Finds a table's rows in what a CSV file or a sheet holds, given the headings of its levels and values.
RowFinder = Callable[[Document, list[str], list[str]], list[Document]]


def document_of(tariff: Tariff) -> Document:
    parts: dict[str, Product] = {}
    limits: list[Document] = []
    _flatten(tariff, parts, limits)
    contents: Document = {"components": list(starmap(_component_document, parts.items()))}
    if limits:
        contents["limits"] = limits
    if tariff.rate_decimals is not None:
        contents["rate_decimals"] = tariff.rate_decimals
    document = {
        "format": FORMAT,
        "version": max(map(_version, tariff.nested())),
        "missing": tariff.missing,
        "history": list(tariff.history),
        "contents": _count(contents),
        # As text, so that no spreadsheet shortens it.
        **{key: math.fsum(terms(tariff)).hex() for key, terms in _CHECKS.items()},
    }
    if tariff.total is not None:
        document["total"] = tariff.total._asdict()
    return document | contents


def _version(tariff: Tariff) -> int:
    parts = tariff.parts.values()
    if tariff.rate_decimals is not None or any(part.conditions for part in parts):
        return 3
    has_steps = any(key.type == STEPS for table in tariff.tables.values() for key in table.keys)
    return 2 if tariff.limits or has_steps or any(part.columns for part in parts) else 1


def _flatten(tariff: Tariff, parts: dict[str, Product], limits: list[Document]) -> list[str]:
    """Add a tariff to `parts` and `limits`, with any it is limited against. Return its parts' names."""
    is_current = bool(parts)
    names = []
    for name, part in tariff.parts.items():
        prefixed = f"{_CURRENT} {name}" if is_current and not name.startswith(_CURRENT) else name
        names.append(unused_name(prefixed, parts))
        parts[names[-1]] = part
    for limit in tariff.limits:
        against = _flatten(limit.against, parts, limits) if limit.against else []
        values = {key: None if (x := getattr(limit, key)) is None else float(x) for key in LIMIT_VALUES}
        limits.append({"of": names, "against": against} | values)
        if limit.against and limit.against.rate_decimals is not None:
            limits[-1]["against_decimals"] = limit.against.rate_decimals
    return names


def _component_document(name: str, part: Product) -> Document:
    lists = {key: [x.source for x in getattr(part, key)] for key in EXPRESSION_ENTRIES.values()}
    tables = list(starmap(_table_document, part.tables.items()))
    return {
        "name": name,
        "base_rate": part.base_rate,
        **{k: x for k, x in lists.items() if x},
        "tables": tables,
    }


def _count(document: Document) -> int:
    """Count all that sets the rate but the tables' rows. A plan that has lost one would still give rates."""
    lists = ("tables", *EXPRESSION_ENTRIES.values())
    in_components = sum(1 + sum(len(each.get(key, ())) for key in lists) for each in document["components"])
    in_limits = sum(1 + ("against_decimals" in limit) for limit in document.get("limits", ()))
    return in_components + in_limits + ("rate_decimals" in document)


def _term(value: float, *place: Any) -> float:
    """One number's part in a checksum, which notices any edit but not sorting or lost last digits."""
    weight = zlib.crc32(ascii(place).encode()) / 2**31 - 1
    size = math.log(abs(value)) + math.copysign(3, value) if value else 0.0
    return math.copysign(0.5, weight) * (1 + abs(weight)) * size


def _check_terms(tariff: Tariff) -> Iterator[float]:
    """The terms of the checksum of the base rates, the limits and the tables' rows."""
    for depth, each in enumerate(tariff.nested()):
        for limit in each.limits:
            yield from (_term(getattr(limit, key), depth, key) for key in LIMIT_VALUES if getattr(limit, key))
        for part in each.parts.values():
            yield _term(part.base_rate, depth, [column.source for column in part.columns])
            for name, table in part.tables.items():
                cells = table.listed
                rows = zip(table.values[cells].tolist(), *table.levels_of(cells), strict=True)
                for values, *levels in rows:
                    yield from (_term(x, depth, name, levels, place) for place, x in enumerate(values))


def _definition_terms(tariff: Tariff) -> Iterator[float]:
    """The terms of the checksum of all else that sets a rate."""
    yield _term(1, tariff.missing)
    for depth, each in enumerate(tariff.nested()):
        if each.rate_decimals is not None:
            yield _term(1, depth, each.rate_decimals)
        for part in each.parts.values():
            # The base rate tells whose condition it is, as a file may give the components other names.
            yield from (_term(part.base_rate, depth, condition.source) for condition in part.conditions)
        for name, table in (pair for part in each.parts.values() for pair in part.tables.items()):
            keys = [(key.expression.source, key.type, key.base) for key in table.keys]
            yield _term(1, depth, name, json.dumps([keys, [x.source for x in table.variables], table.powers]))
            yield from (_term(getattr(table, key) or 0, depth, name, key) for key in ("default", "unseen"))
            for levels, x in table.unlisted.cells() if table.unlisted else ():
                yield _term(x, depth, name, levels)


# The second is apart, as the first files had none and the first releases know only the other.
_CHECKS = {"check": _check_terms, DEFINITIONS_CHECK: _definition_terms}


def is_edited(tariff: Tariff, document: Document) -> bool:
    """Whether the plan has been edited since it was saved, as far as the file's checksums tell."""
    for key, terms_of in _CHECKS.items():
        try:
            written = float.fromhex(document[key])
        except (KeyError, TypeError, ValueError):
            continue
        terms = list(terms_of(tariff))
        if abs(math.fsum(terms) - written) > _CHECK_TOLERANCE * math.sqrt(len(terms)):
            return True
    return False


def without_long_unlisted(tariff: Tariff) -> Tariff:
    """The tariff without what would make a definition too long for one cell of a spreadsheet."""

    def shortened(name: str, table: RateTable) -> RateTable:
        if not table.unlisted or len(json.dumps(_unlisted_document(table.unlisted))) < _LONGEST_UNLISTED:
            return table
        warn(
            f"The file cannot hold what {name!r} charges under unseen='base' for each level that it does not "
            "list, so they will share one relativity. To keep them all, save the plan as JSON."
        )
        return replace(table, unlisted=None)

    parts = {
        component: replace(part, tables={name: shortened(name, table) for name, table in part.tables.items()})
        for component, part in tariff.parts.items()
    }
    limits = [replace(x, against=x.against and without_long_unlisted(x.against)) for x in tariff.limits]
    return replace(tariff, parts=parts, limits=tuple(limits))


def _unlisted_document(unlisted: Unlisted) -> Document:
    keys = [{"expression": key.expression.source, "type": key.type} for key in unlisted.keys]
    return {"keys": keys, "rows": [[*levels, x] for levels, x in unlisted.cells()]}


def _unlisted_from(name: str, document: Document) -> Unlisted:
    rows = document["rows"]
    keys = []
    codes = []
    for index, key in enumerate(document["keys"]):
        listed = dict.fromkeys(row[index] for row in rows if row[index] is not None)
        levels = {level: code for code, level in enumerate(listed)}
        keys.append(Key(Expression.parse(key["expression"]), key["type"], tuple(levels)))
        codes.append([levels.get(row[index], -1) for row in rows])
    if math.prod(grid_shape(keys)) > MOST_CELLS or not all(is_positive(row[-1]) for row in rows):
        raise DataError(
            f"The table {name!r} has too many unlisted relativities, or one that is not positive."
        )
    values = np.full(grid_shape(keys), np.nan)
    values[tuple(codes)] = [row[-1] for row in rows]
    return Unlisted(tuple(keys), values)


def _table_document(name: str, table: RateTable) -> Document:
    cells = table.listed
    definition = {
        "keys": [
            {"expression": key.expression.source, "type": key.type, "base": key.base} for key in table.keys
        ],
        "variables": [variable.source for variable in table.variables],
        "powers": table.powers,
        "default": table.default,
        "unseen": table.unseen,
    }
    if table.unlisted:
        definition["unlisted"] = _unlisted_document(table.unlisted)
    if any(table.ranges):
        definition["ranges"] = [fitted and asdict(fitted) for fitted in table.ranges]
    levels = zip(*table.levels_of(cells), strict=True) if table.keys else [()]
    rows = [
        {
            "levels": list(cell_levels),
            "values": table.values[cell].tolist(),
            "exposure": None if math.isnan(exposure) else float(exposure),
        }
        for cell_levels, cell, exposure in zip(levels, cells, table.exposure[cells], strict=True)
    ]
    names = [key.expression.name for key in table.keys]
    return {
        "name": name,
        "definition": definition,
        "by": names,
        "columns": column_names(table.variables, table.powers),
        "rows": rows,
    }


def tariff_from(document: Document, find_rows: RowFinder | None = None) -> Tariff:
    """Check a document and rebuild its tariff. The total of its last balance is dropped after an edit."""
    components = document["components"]
    limits = document.get("limits", [])
    contents = label(document["contents"]).strip().removesuffix(".0")
    if not contents.isdecimal():
        raise DataError(
            f"Its 'contents' is {document['contents']!r}, and must be the whole number that was saved. "
            "Restore that."
        )
    if _count(document) != int(contents) or not components:
        raise DataError(
            "A table, a base rate or a limit has been added or lost, or else a condition or the rounding. To "
            "be rid of a table, set its relativities to 1."
        )
    parts = {str(component["name"]): _product_from(component, find_rows) for component in components}
    if len(parts) < len(components):
        raise DataError("Two base rates have the same name. Rename one.")
    missing = "drop" if document["missing"] == "drop" else "error"

    def assembled(names: list[str], holder: Document, decimals_key: str) -> Tariff:
        own = [
            Limit(
                assembled(limit["against"], limit, "against_decimals") if limit["against"] else None,
                *map(limit.get, LIMIT_VALUES),
            )
            for limit in limits
            if set(limit["of"]) == set(names)
        ]
        decimals = checked_decimals(holder[decimals_key]) if decimals_key in holder else None
        return Tariff({name: parts[name] for name in names}, (), missing, tuple(own), rate_decimals=decimals)

    tariff = assembled(own_components(document), document, "rate_decimals")
    tariff = replace(tariff, history=tuple(map(str, document["history"])))
    if sum(len(each.limits) for each in tariff.nested()) != len(limits):
        raise DataError("A limit is of a component that has been renamed. Restore that name.")
    total = document.get("total")
    if total is None or is_edited(tariff, document):
        return tariff
    return replace(tariff, total=Total(float(total["premium"]), int(total["rows"]), total["exposure"]))


def _product_from(component: Document, find_rows: RowFinder | None) -> Product:
    if not is_positive(component["base_rate"]):
        raise DataError(
            f"The base rate of {component['name']!r} is {component['base_rate']!r}. It must be a positive "
            f"number{_without_quotes(component['base_rate'])}."
        )
    tables = {str(table["name"]): _table_from(table, find_rows) for table in component["tables"]}
    if len(tables) < len(component["tables"]):
        raise DataError(f"Two tables of {component['name']!r} have the same name. Rename one.")
    columns = tuple(map(Expression.parse, component.get("columns", ())))
    conditions = tuple(map(Expression.parse, component.get("conditions", ())))
    return Product(float(component["base_rate"]), tables, columns=columns, conditions=conditions)


def _table_from(table: Document, find_rows: RowFinder | None) -> RateTable:
    """Check and rebuild one table. `find_rows` is None for JSON, which lists the rows itself."""
    name = table["name"]
    definition = table["definition"]
    variables = tuple(map(Expression.parse, definition["variables"]))
    powers = tuple(
        tuple(int(power) for power, _ in zip(exponents, variables, strict=True))
        for exponents in definition["powers"]
    )
    by = [Expression.parse(key["expression"]).name for key in definition["keys"]]
    rows = table["rows"] if find_rows is None else find_rows(table, by, column_names(variables, powers))
    keys = []
    codes = []
    for index, key in enumerate(definition["keys"]):
        texts = [_level(name, row["levels"][index], key["type"]) for row in rows]
        levels = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        if find_rows is not None and (twins := look_alikes(list(levels))):
            warn(
                f"The table {name!r} has the levels {quoted(twins[0])}, which look alike but are rated apart."
            )
        keys.append(Key(Expression.parse(key["expression"]), key["type"], tuple(levels), key["base"]))
        codes.append([levels[text] for text in texts])
    shape = [len(key.levels) for key in keys]
    width = len(variables) + len(powers) or 1
    default = definition["default"]
    unseen = definition["unseen"]
    are_positive = all(x is None or is_positive(x) for x in (default, unseen))
    if not rows or math.prod(shape) > MOST_CELLS or not are_positive:
        raise DataError(f"The table {name!r} has no rows, too many, or a default that is not positive.")
    values = np.full((math.prod(shape), width), np.nan)
    exposure = np.full(math.prod(shape), np.nan)
    for row, cell in zip(rows, np.ravel_multi_index(codes, shape) if keys else [0] * len(rows), strict=True):
        where = f"The table {name!r}" + (f", at {':'.join(map(str, row['levels']))!r}," if keys else "")
        if not np.isnan(values[cell, 0]):
            raise DataError(f"{where} has two rows. Keep one.")
        for _, x in zip(range(width), row["values"], strict=True):
            if not (is_number(x) and math.isfinite(x) and (variables or x > 0)):
                wanted = ("a number" if variables else "a positive number") + _without_quotes(x)
                raise DataError(f"{where} has {'nothing' if x is None else repr(x)} where {wanted} must be.")
        values[cell] = row["values"]
        if is_number(row["exposure"]):
            exposure[cell] = row["exposure"]
    ranges = tuple(
        fitted and FittedRange(float(fitted["low"]), float(fitted["high"]), bool(fitted["is_curve"]))
        for fitted in definition.get("ranges", ())
    )
    unlisted = _unlisted_from(name, definition["unlisted"]) if definition.get("unlisted") else None
    return RateTable(tuple(keys), values, exposure, variables, powers, default, unseen, ranges, unlisted)


def _without_quotes(value: Any) -> str:
    """The end of a refusal of a number that has been put in quotes."""
    return " without quotes" if isinstance(value, str) and NUMERAL.fullmatch(value) else ""


def _level(name: str, level: Any, kind: str) -> str:
    """The text of a level, which a spreadsheet may have turned into a number or a truth value."""
    if level is None or level == "":
        raise DataError(f"The table {name!r} has a row without a level. Fill it in, or delete the row.")
    text = label(level)
    if kind == TRUTH and text.lower() in ("true", "false"):
        return text.capitalize()
    return text.strip().removesuffix(".0") if kind in (NUMBER, STEPS, POINTS) else text
