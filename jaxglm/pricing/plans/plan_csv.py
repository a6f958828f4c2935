"""A plan's document as one CSV file, with a line for each number."""

from __future__ import annotations

import csv
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from jaxglm.data.labels import folded
from jaxglm.data.readers.cells import read_numbers
from jaxglm.data.readers.lines import all_rows
from jaxglm.data.spreadsheet import as_text
from jaxglm.errors import DataError, suggest
from jaxglm.pricing.plans.plan_parts import (
    HEADER_KEYS,
    HISTORY,
    TEXT_ENTRIES,
    Document,
    Entry,
    component_entries,
    component_of,
    definition_of,
    document_from,
    limit_entries,
    total_entries,
)


def write(document: Document, path: Path) -> None:
    depth = max(
        [1, *(len(table["by"]) for component in document["components"] for table in component["tables"])]
    )
    lines: list[list[Any]] = [
        ["component", "table", *(f"level {n + 1}" for n in range(depth)), "entry", "value", "exposure"]
    ]

    def add(names: list[str], entry: str, value: Any, exposure: Any = None) -> None:
        padding = [""] * (2 + depth - len(names))
        cell = as_text(value) if isinstance(value, str) else value
        lines.append([*map(as_text, names), *padding, entry, cell, exposure])

    for key in HEADER_KEYS:
        add([], key, document[key])
    for entry, owner, value in (*total_entries(document), *limit_entries(document)):
        add([owner] if owner else [], entry, value)
    for component in document["components"]:
        for entry, owner, value in component_entries(component):
            add([owner], entry, value)
        for table in component["tables"]:
            names = [component["name"], table["name"]]
            add(names, "definition", json.dumps(table["definition"]))
            for row in table["rows"]:
                for column, value in zip(table["columns"], row["values"], strict=True):
                    add([*names, *row["levels"]], column, value, row["exposure"])
    # Last, and closed by a line of its own, so that a file which was cut short is noticed.
    for step in document["history"]:
        add([], HISTORY, step)
    add([], "end", None)
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(lines)


class _Line(NamedTuple):
    component: str
    table: str
    levels: tuple[str, ...]
    entry: str
    value: str
    exposure: str


def _lines(path: Path) -> tuple[list[_Line], str]:
    """Read the file's lines and its delimiter. Columns are found by their headings, below any titles."""
    rows, delimiter = all_rows(path)
    needed = {"component", "table", "entry", "value"}
    header_row = next((index for index, row in enumerate(rows) if needed <= set(map(folded, row))), None)
    if header_row is None:
        raise DataError(
            "No line has the headings component, table, entry and value. Give a file that RatingPlan.save "
            "wrote."
        )
    headings = list(map(folded, rows[header_row]))
    level_columns = sorted(
        (name for name in headings if re.fullmatch(r"level \d+", name)), key=lambda name: int(name.split()[1])
    )
    # A level may truly end in a space. It is padding only if the headings have it too.
    is_padded = any(cell != cell.rstrip() for cell in rows[header_row])
    lines = []
    for row in rows[header_row + 1 :]:
        if any(cell.strip() for cell in row[len(headings) :]):
            raise DataError(
                f"The line {delimiter.join(row)!r:.120} has more cells than there are headings. Put a "
                "number with a comma in quotes."
            )
        cells = dict(zip(headings, row, strict=False))
        component, table, entry, value, exposure = (
            _text(cells.get(name, ""), trimmed=True)
            for name in ("component", "table", "entry", "value", "exposure")
        )
        if entry or value:
            labels = tuple(_text(cells.get(name, ""), is_padded) for name in level_columns)
            lines.append(_Line(component, table, labels, entry, value, exposure))
    return lines, delimiter


def _text(cell: str, trimmed: bool) -> str:
    """A cell's text, without the apostrophe that keeps a spreadsheet from reading it as a formula."""
    cell = cell.strip() if trimmed else cell.lstrip()
    return cell.removeprefix("'")


def read(path: Path) -> Document:
    lines, delimiter = _lines(path)
    numeric_lines = [line for line in lines if line.entry not in (*TEXT_ENTRIES, "definition")]
    texts = [text for line in numeric_lines for text in (line.value, line.exposure)]
    numbers = read_numbers(texts, delimiter)
    entries = []
    tables: dict[tuple[str, str], Document] = {}
    for component, table, levels, entry, text, exposure in lines:
        value = text if entry in TEXT_ENTRIES else numbers.get(text, text or None)
        if not table:
            entries.append(Entry(entry, component, value))
        else:
            contents = tables.setdefault((component, table), {"name": table, "lines": []})
            if entry == "definition":
                contents["definition"] = definition_of(table, text)
            else:
                contents["lines"].append((levels, entry, value, numbers.get(exposure)))
    document = document_from(entries)
    if "end" not in document:
        raise DataError("Its last line is missing, so it may have been cut short.")
    for (component, name), contents in tables.items():
        if "definition" not in contents:
            defined = [other["name"] for other in tables.values() if "definition" in other]
            raise DataError(f"The table {name!r} has no definition. {suggest(name, defined)}")
        component_of(name, component, document["components"])["tables"].append(contents)
    return document


def table_rows(table: Document, by: list[str], columns: list[str]) -> list[Document]:
    """Gather a table's lines into rows, one for each combination of levels.

    A line that repeats another starts a row of its own, and is then refused as such.
    """
    rows: dict[Any, Document] = {}
    for index, (levels, entry, value, exposure) in enumerate(table["lines"]):
        if len(levels) < len(by):
            raise DataError(f"The column 'level {len(by)}' is gone, which the table {table['name']!r} needs.")
        if entry not in columns:
            raise DataError(
                f"The table {table['name']!r} has the entry {entry!r}. It takes {', '.join(columns)}."
            )
        key = index if entry in rows.get(levels, {}).get("values", ()) else levels
        row = rows.setdefault(key, {"levels": levels[: len(by)], "values": {}, "exposure": exposure})
        row["values"][entry] = value
    return [row | {"values": [row["values"].get(column) for column in columns]} for row in rows.values()]
