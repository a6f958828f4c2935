"""Reading a plan's workbook, with whatever edits it has had."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxglm.data.readers.cells import read_numbers
from jaxglm.data.readers.headers import Headers
from jaxglm.data.readers.workbook import unescaped
from jaxglm.errors import DataError, quoted, warn
from jaxglm.pricing.plans.plan_parts import (
    TEXT_ENTRIES,
    Document,
    Entry,
    component_of,
    definition_of,
    document_from,
)

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

COVER = "Plan"
QUOTE = "Quote"
COVER_HEADER = ["entry", "component", "table", "value", "definition"]
# The entry on the cover that names a table's sheet.
SHEET = "sheet"


def read(path: Path) -> Document:
    from openpyxl import load_workbook

    try:
        book = load_workbook(path, data_only=True)
    except (zipfile.BadZipFile, SyntaxError, EOFError, RuntimeError, zlib.error) as error:
        raise DataError(f"It is not a whole workbook: {error}.") from error
    if COVER not in book.sheetnames:
        raise DataError(
            f"It is not a jaxglm plan, or its sheet {COVER!r} is gone. Restore that, or its name."
        )
    entries = []
    tables = []
    for entry, component, table, value, definition in _rows_under(book[COVER], COVER_HEADER):
        entry = str(entry).strip()
        if entry == SHEET:
            tables.append((component, table, value, definition))
        else:
            entries.append(Entry(entry, component, value if entry in TEXT_ENTRIES else _numbers([value])[0]))
    document = document_from(entries)
    for component, table, sheet, definition in tables:
        if sheet not in book.sheetnames:
            raise DataError(f"The sheet {sheet!r} is gone. Restore it, or its name.")
        component_of(table, component, document["components"])["tables"].append(
            {
                "name": table,
                "definition": definition_of(table, definition),
                "cells": _sheet_cells(book[sheet]),
            }
        )
    listed = {COVER, QUOTE, *(sheet for _, _, sheet, _ in tables)}
    if others := [name for name in book.sheetnames if name not in listed]:
        warn(
            f"The plan in {path.name} does not use the added sheet {quoted(others)}. Multiply a new table "
            "on to it."
        )
    return document


def _rows_under(sheet: Worksheet, header: list[str]) -> list[tuple[Any, ...]]:
    """The cells below these headings, row by row and in the headings' order."""
    rows = _sheet_cells(sheet)
    first = _heading_row(sheet.title, rows, header)
    places = list(map(_headings(rows[first]).index, header))
    return [tuple(row[place] for place in places) for row in rows[first + 1 :]]


def _headings(row: Sequence[Any]) -> Headers:
    return Headers("" if cell is None else str(cell) for cell in row)


def _heading_row(name: str, rows: list[tuple[Any, ...]], headings: list[str]) -> int:
    for index, row in enumerate(rows):
        if all(map(_headings(row).__contains__, headings)):
            return index
    raise DataError(f"The sheet of {name!r} has lost its headings. It needs {', '.join(headings)}.")


def _sheet_cells(sheet: Worksheet) -> list[tuple[Any, ...]]:
    """The values in each row of a sheet that is not blank."""
    rows = (
        tuple(unescaped(x) if isinstance(x, str) else x for x in row)
        for row in sheet.iter_rows(values_only=True)
    )
    return [row for row in rows if any(cell is not None and str(cell).strip() for cell in row)]


def _numbers(cells: list[Any]) -> list[Any]:
    """The cells, with any number that was stored as text read as a number."""
    numbers = read_numbers([cell for cell in cells if isinstance(cell, str)], None)
    return [numbers.get(cell, cell) for cell in cells]


def table_rows(table: Document, by: list[str], columns: list[str]) -> list[Document]:
    """Read a table's rows from the cells of its sheet.

    Columns are found by their headings, so a user may add others, and notes above them.
    """
    name = table["name"]
    cells = table["cells"]
    first = _heading_row(name, cells, [*by, *columns])
    header = list(cells[first])
    places = []
    for heading in [*by, *columns, "exposure"]:
        unclaimed = _headings(header)
        if heading in unclaimed:
            places.append(unclaimed.index(heading))
            header[places[-1]] = None
    if twice := [column for column in columns if column in _headings(header)]:
        raise DataError(
            f"The sheet of {name!r} has two columns headed {twice[0]!r}. Rename the one not in use."
        )
    end = len(by) + len(columns)
    # The None stands for the exposure on a sheet that has none.
    rows = [[row[place] for place in places] + [None] for row in cells[first + 1 :]]
    rows = [row for row in rows if any(cell is not None for cell in row[:end])]
    values = iter(_numbers([cell for row in rows for cell in row[len(by) : end]]))
    return [
        {"levels": row[: len(by)], "values": [next(values) for _ in columns], "exposure": row[end]}
        for row in rows
    ]
