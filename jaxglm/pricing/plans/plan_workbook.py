"""A plan's document as an Excel workbook: a sheet that lists the tables, and a sheet for each."""

from __future__ import annotations

import json
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxglm.data.readers.cells import read_numbers
from jaxglm.data.readers.headers import Headers
from jaxglm.data.readers.workbook import unescaped
from jaxglm.errors import DataError, quoted, warn
from jaxglm.pricing.plans.plan_parts import HEADER_KEYS, Document, component_of, default_notes, definition_of

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_INDEX = "Plan"
_INDEX_HEADER = ["entry", "component", "table", "value", "definition"]
# The headings come below a title, a note and a blank row.
_HEADER_ROW = 4
# Excel's limits on the characters of a sheet's name and of a cell.
_LONGEST_NAME = 31
_LONGEST_CELL = 32_767
_ABOUT_PLAN = (
    "A rate is the base rate times one relativity from each table. With several base rates, add the results."
)
_ABOUT_TABLE = "The shaded numbers and the levels can be edited, and rows added or deleted."
_ABOUT_CURVE = "The relativity is EXP(the sum of coefficient x (variable - origin) ^ power)."
_ABOUT_POINTS = "The relativity runs straight between these points, and is level beyond the ends."


def write(document: Document, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.worksheet.hyperlink import Hyperlink

    book = Workbook()
    index = book.active
    rows = []
    index.title = _INDEX
    for component in document["components"]:
        rows.append(["base rate", component["name"], None, component["base_rate"]])
        for table in component["tables"]:
            sheet = book.create_sheet(_sheet_name(table["name"], book.sheetnames))
            rows.append(
                ["sheet", component["name"], table["name"], sheet.title, json.dumps(table["definition"])]
            )
            _write_table(sheet, component["name"], table)
    rows += [["history", None, None, step] for step in document["history"]]
    rows += [[key, None, None, document[key]] for key in HEADER_KEYS]
    _fill(index, "Rating plan", _ABOUT_PLAN, _INDEX_HEADER, rows)
    index.column_dimensions["E"].hidden = True
    for entry, _, _, value, _ in index.iter_rows(min_row=_HEADER_ROW + 1):
        if entry.value == "sheet":
            value.hyperlink = Hyperlink(value.coordinate, location=f"'{value.value}'!A1")
            value.style = "Hyperlink"
        elif entry.value == "base rate":
            _mark_editable(value, "General")
    book.save(path)
    if "\\r" in json.dumps(document):
        _keep_carriage_returns(path)


def _keep_carriage_returns(path: Path) -> None:
    """Escape the carriage returns in a workbook's cells, as XML reads a bare one as a line feed."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            has_cells = name.startswith(("xl/worksheets/", "xl/sharedStrings"))
            archive.writestr(name, content.replace(b"\r", b"&#13;") if has_cells else content)


def _write_table(sheet: Worksheet, component: str, table: Document) -> None:
    definition = table["definition"]
    first = len(table["by"])
    if definition["variables"]:
        about = _ABOUT_CURVE
    elif any(key["type"] == "points" for key in definition["keys"]):
        about = _ABOUT_POINTS
    else:
        about = " ".join([_ABOUT_TABLE, *default_notes(definition["default"])])
    header = [*table["by"], *table["columns"]]
    has_exposure = any(row["exposure"] is not None for row in table["rows"])
    if has_exposure:
        header.append("exposure")
    rows = [[*row["levels"], *row["values"], row["exposure"]][: len(header)] for row in table["rows"]]
    _fill(sheet, f"{component}: {table['name']}", about, header, rows)
    for cells in sheet.iter_rows(min_row=_HEADER_ROW + 1):
        for cell in cells[first : first + len(table["columns"])]:
            _mark_editable(cell, "General" if definition["variables"] else "0.0000")
        if has_exposure:
            cells[-1].number_format = "#,##0"


def _fill(sheet: Worksheet, title: str, about: str, header: list[str], rows: list[list[Any]]) -> None:
    """Write a title, a note, headings and rows on a sheet, and fit the columns to their text."""
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter
    from openpyxl.utils.exceptions import IllegalCharacterError

    for number, values in enumerate([[title], [about], [], header, *rows], 1):
        for column, value in enumerate(values, 1):
            if isinstance(value, str) and len(value) > _LONGEST_CELL:
                raise DataError(f"{value!r:.60}... is too long for a workbook's cell. Save the plan as JSON.")
            try:
                cell = sheet.cell(number, column, value)
            except IllegalCharacterError:
                raise DataError(
                    f"{value!r} has a control character, which a workbook cannot hold. Rename it."
                ) from None
            if isinstance(value, str):
                # Text stays text, even if it begins with = and even after it is edited.
                cell.data_type = "s"
                cell.number_format = "@"
                cell.quotePrefix = True
    for cell in (sheet["A1"], *sheet[_HEADER_ROW]):
        cell.font = Font(bold=True)
    for column in range(len(header)):
        longest = max(
            len(row[column]) for row in [header, *rows] if column < len(row) and isinstance(row[column], str)
        )
        sheet.column_dimensions[get_column_letter(column + 1)].width = min(max(longest + 3, 14), 45)
    sheet.freeze_panes = f"A{_HEADER_ROW + 1}"


def _mark_editable(cell: Cell, number_format: str) -> None:
    from openpyxl.styles import PatternFill

    cell.fill = PatternFill("solid", fgColor="FFF8E1")
    cell.number_format = number_format


def _sheet_name(name: str, taken: list[str]) -> str:
    """A name that Excel allows and no other sheet has. Excel keeps "History" for itself."""
    # Five characters are left for a number.
    stem = re.sub(r"[^\w(),. -]", "_", name).strip()[: _LONGEST_NAME - 5].strip()
    used = {title.casefold() for title in [*taken, "history"]}
    candidate = stem
    number = 1
    while candidate.casefold() in used:
        number += 1
        candidate = f"{stem} {number}"
    return candidate


def read(path: Path) -> Document:
    from openpyxl import load_workbook

    try:
        book = load_workbook(path, data_only=True)
    except (zipfile.BadZipFile, SyntaxError, EOFError, RuntimeError, zlib.error) as error:
        raise DataError(f"It is not a whole workbook: {error}.") from error
    if _INDEX not in book.sheetnames:
        raise DataError(
            f"It is not a jaxglm plan, or its sheet {_INDEX!r} is gone. Restore that, or its name."
        )
    document: Document = {"history": [], "components": []}
    entries = _rows_under(book[_INDEX], _INDEX_HEADER)
    for entry, component, table, value, definition in entries:
        entry = entry and str(entry).strip()
        if entry == "base rate":
            document["components"].append(
                {"name": component, "base_rate": _numbers([value])[0], "tables": []}
            )
        elif entry == "sheet":
            if value not in book.sheetnames:
                raise DataError(f"The sheet {value!r} is gone. Restore it, or its name.")
            component_of(table, component, document["components"])["tables"].append(
                {
                    "name": table,
                    "definition": definition_of(table, definition),
                    "cells": _sheet_cells(book[value]),
                }
            )
        else:
            document[entry] = [*document[entry], value] if entry == "history" else _numbers([value])[0]
    listed = {_INDEX, *(value for entry, _, _, value, _ in entries if str(entry).strip() == "sheet")}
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
