"""A rating plan's files.

Each format holds the same *document* of plain values, which `docs/file-formats.md` describes.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable
from dataclasses import asdict
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from jaxglm.data.labels import label, look_alikes
from jaxglm.data.readers.characters import whole_text
from jaxglm.data.readers.formats import reading
from jaxglm.data.writing import replacing
from jaxglm.design.expression import Expression
from jaxglm.design.fitted_range import FittedRange
from jaxglm.errors import DataError, JaxglmError, quoted, warn
from jaxglm.pricing.plans import plan_csv, plan_workbook
from jaxglm.pricing.plans.keys import NUMBER, POINTS, TRUTH, Key
from jaxglm.pricing.plans.plan import RatingPlan
from jaxglm.pricing.plans.plan_parts import Document
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.tables import MOST_CELLS, RateTable, column_names
from jaxglm.spec.arguments import is_number, is_positive

FORMAT = "jaxglm-plan"
VERSION = 1
_READABLE_SUFFIXES = (".json", ".csv", ".xlsx")
SUFFIXES = (*_READABLE_SUFFIXES, ".sql")
# A larger file is refused before it can fill the memory.
_MOST_BYTES = 500_000_000

# Finds a table's rows in what a CSV file or a sheet holds, given the headings of its levels and values.
RowFinder = Callable[[Document, list[str], list[str]], list[Document]]


def save_plan(plan: RatingPlan, path: str | os.PathLike[str], dialect: str | None) -> None:
    suffix = _suffix(path, SUFFIXES)
    document = _plan_document(plan)
    if dialect is not None and suffix != ".sql":
        raise DataError(f"dialect= is that of SQL, and {path} is no .sql file. Leave it out.")
    with replacing(path) as draft:
        if suffix == ".sql":
            draft.write_text(plan.to_sql(dialect=dialect) + "\n", encoding="utf-8", newline="")
        elif suffix == ".json":
            draft.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="ascii")
        else:
            (plan_csv if suffix == ".csv" else plan_workbook).write(document, draft)


def load_plan(path: str | os.PathLike[str]) -> RatingPlan:
    suffix = _suffix(path, _READABLE_SUFFIXES)
    file = Path(path).expanduser()
    try:
        if file.stat().st_size > _MOST_BYTES:
            raise DataError(f"It is larger than a plan may be, {_MOST_BYTES:,} bytes.")
        reader = plan_csv if suffix == ".csv" else plan_workbook
        with reading(file):
            document = json.loads(whole_text(file)[0]) if suffix == ".json" else reader.read(file)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise DataError("It is not a jaxglm plan. Give a file that RatingPlan.save wrote.")
        if label(document["version"]) != str(VERSION):
            raise DataError(
                f"It has format version {document['version']!r}, and this jaxglm reads {VERSION}. Upgrade "
                "jaxglm."
            )
        return _plan_from(document, file.name, None if suffix == ".json" else reader.table_rows)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    except JaxglmError as error:
        raise DataError(f"Cannot read the plan in {path}. {error}") from error
    except json.JSONDecodeError as error:
        raise DataError(
            f"{path} is not a whole plan: its JSON is broken ({error}). Mend that, or export it again."
        ) from error
    except KeyError as error:
        raise DataError(
            f"{path} is not a whole plan: it lacks {error}. Export it again, and edit only its tables."
        ) from error
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise DataError(
            f"{path} is not a whole plan ({error!s:.200}). Export it again, and edit only its tables."
        ) from error


def _suffix(path: str | os.PathLike[str], known: tuple[str, ...]) -> str:
    if (suffix := Path(path).suffix.lower()) not in known:
        raise DataError(f"Cannot tell the plan's format from {path}. End its name with {', '.join(known)}.")
    return suffix


def _plan_document(plan: RatingPlan) -> Document:
    components = [
        {
            "name": name,
            "base_rate": part.base_rate,
            "tables": list(starmap(_table_document, part.tables.items())),
        }
        for name, part in plan._parts.items()  # noqa: SLF001
    ]
    head = {"format": FORMAT, "version": VERSION, "missing": plan._missing, "history": plan.history}  # noqa: SLF001
    return head | {"contents": _contents(components), "components": components}


def _contents(components: list[Document]) -> int:
    """Count the base rates and tables, as a plan that has lost a table would still give rates."""
    return sum(1 + len(component["tables"]) for component in components)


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


def _plan_from(document: Document, file_name: str, find_rows: RowFinder | None) -> RatingPlan:
    if _contents(document["components"]) != document["contents"] or not document["components"]:
        raise DataError(
            "A table or a base rate has been added or lost. To be rid of a table, set its relativities to 1."
        )
    parts = []
    for component in document["components"]:
        if not is_positive(component["base_rate"]):
            raise DataError(
                f"The base rate of {component['name']!r} is {component['base_rate']!r}. It must be a "
                "positive number."
            )
        tables = {str(table["name"]): _table_from(table, find_rows) for table in component["tables"]}
        if len(tables) < len(component["tables"]):
            raise DataError(f"Two tables of {component['name']!r} have the same name. Rename one.")
        parts.append((str(component["name"]), Product(float(component["base_rate"]), tables)))
    history = [*map(str, document["history"]), f"read from {file_name}"]
    return RatingPlan._of(parts, history, "drop" if document["missing"] == "drop" else "error")  # noqa: SLF001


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
                wanted = "a number" if variables else "a positive number"
                raise DataError(f"{where} has {'nothing' if x is None else repr(x)} where {wanted} must be.")
        values[cell] = row["values"]
        if is_number(row["exposure"]):
            exposure[cell] = row["exposure"]
    ranges = tuple(
        fitted and FittedRange(float(fitted["low"]), float(fitted["high"]), bool(fitted["is_curve"]))
        for fitted in definition.get("ranges", ())
    )
    return RateTable(tuple(keys), values, exposure, variables, powers, default, unseen, ranges)


def _level(name: str, level: Any, kind: str) -> str:
    """The text of a level, which a spreadsheet may have turned into a number or a truth value."""
    if level is None or level == "":
        raise DataError(f"The table {name!r} has a row without a level. Fill it in, or delete the row.")
    text = label(level)
    if kind == TRUTH and text.lower() in ("true", "false"):
        return text.capitalize()
    return text.strip().removesuffix(".0") if kind in (NUMBER, POINTS) else text
