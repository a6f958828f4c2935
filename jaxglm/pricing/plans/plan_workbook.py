"""A plan's document as an Excel workbook: a sheet that lists the tables, and a sheet for each."""

from __future__ import annotations

import json
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from jaxglm.data.readers.cells import read_numbers
from jaxglm.data.readers.headers import Headers
from jaxglm.data.readers.workbook import unescaped
from jaxglm.errors import DataError, quoted, warn
from jaxglm.pricing.plans.plan_parts import component_of, definition_of

_INDEX, _HEAD = "Plan", ("format", "version", "missing", "contents")
_INDEX_HEADER = ["entry", "component", "table", "value", "definition"]
_NOTE_ROWS, _LONGEST_NAME, _LONGEST_CELL = 3, 31, 32_767
_ABOUT_PLAN = (
    "A rate is the base rate times one relativity from each table. With several base rates, add the results."
)
_ABOUT_TABLE = "The shaded numbers and the levels can be edited, and rows added or deleted."
_ABOUT_CURVE = "The relativity is EXP(the sum of coefficient x (variable - origin) ^ power)."
_ABOUT_POINTS = "The relativity runs straight between these points, and is level beyond the ends."


def write(document: dict[str, Any], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.worksheet.hyperlink import Hyperlink

    book = Workbook()
    index = book.active
    rows = []
    index.title = _INDEX
    for own in document["components"]:
        rows.append(["base rate", own["name"], None, own["base_rate"]])
        for table in own["tables"]:
            sheet = book.create_sheet(_sheet_name(table["name"], book.sheetnames))
            rows.append(["sheet", own["name"], table["name"], sheet.title, json.dumps(table["definition"])])
            _write_table(sheet, own["name"], table)
    rows += [["history", None, None, step] for step in document["history"]]
    rows += [[key, None, None, document[key]] for key in _HEAD]
    _fill(index, "Rating plan", _ABOUT_PLAN, _INDEX_HEADER, rows)
    index.column_dimensions["E"].hidden = True
    for entry, _, _, value, _ in index.iter_rows(min_row=_NOTE_ROWS + 2):
        if entry.value == "sheet":
            value.hyperlink = Hyperlink(value.coordinate, location=f"'{value.value}'!A1")
            value.style = "Hyperlink"
        elif entry.value == "base rate":
            _mark_editable(value, "General")
    book.save(path)
    if "\\r" in json.dumps(document):
        _keep_carriage_returns(path)


def _keep_carriage_returns(path: Path) -> None:
    """XML reads a bare one as a line feed."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            has_cells = name.startswith(("xl/worksheets/", "xl/sharedStrings"))
            archive.writestr(name, content.replace(b"\r", b"&#13;") if has_cells else content)


def _write_table(sheet: Any, component: str, table: dict[str, Any]) -> None:
    definition = table["definition"]
    first = len(table["by"])
    about = _ABOUT_POINTS if any(key["type"] == "points" for key in definition["keys"]) else _ABOUT_TABLE
    exposure = any(row["exposure"] is not None for row in table["rows"])
    rows = [
        [*row["levels"], *row["values"], *([row["exposure"]] if exposure else [])] for row in table["rows"]
    ]
    header = [*table["by"], *table["columns"], *(["exposure"] if exposure else [])]
    _fill(
        sheet,
        f"{component}: {table['name']}",
        _ABOUT_CURVE if definition["variables"] else about,
        header,
        rows,
    )
    for cells in sheet.iter_rows(min_row=_NOTE_ROWS + 2):
        for cell in cells[first : first + len(table["columns"])]:
            _mark_editable(cell, "General" if definition["variables"] else "0.0000")
        if exposure:
            cells[-1].number_format = "#,##0"


def _fill(sheet: Any, title: str, about: str, header: list[str], rows: list[list[Any]]) -> None:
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
    for cell in (sheet["A1"], *sheet[_NOTE_ROWS + 1]):
        cell.font = Font(bold=True)
    for column in range(len(header)):
        longest = max(
            len(row[column]) for row in [header, *rows] if column < len(row) and isinstance(row[column], str)
        )
        sheet.column_dimensions[get_column_letter(column + 1)].width = min(max(longest + 3, 14), 45)
    sheet.freeze_panes = f"A{_NOTE_ROWS + 2}"


def _mark_editable(cell: Any, number_format: str) -> None:
    from openpyxl.styles import PatternFill

    cell.fill = PatternFill("solid", fgColor="FFF8E1")
    cell.number_format = number_format


def _sheet_name(name: str, taken: list[str]) -> str:
    plain = re.sub(r"[^\w(),. -]", "_", name).strip()[: _LONGEST_NAME - 5].strip()
    used = {own.casefold() for own in [*taken, "history"]}
    return next(
        own
        for n in range(len(used) + 1)
        if (own := plain + (f" {n + 1}" if n > 0 else "")).casefold() not in used
    )


def read(path: Path) -> dict[str, Any]:
    from openpyxl import load_workbook

    try:
        book = load_workbook(path, data_only=True)
    except (zipfile.BadZipFile, SyntaxError, EOFError, RuntimeError, zlib.error) as error:
        raise DataError(f"It is not a whole workbook: {error}.") from error
    if _INDEX not in book.sheetnames:
        raise DataError(
            f"It is not a jaxglm plan, or its sheet {_INDEX!r} is gone. Restore that, or its name."
        )
    document: dict[str, Any] = {"history": [], "components": []}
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
    listed = {_INDEX, *(value for entry, _, _, value, _ in entries if entry == "sheet")}
    if others := [name for name in book.sheetnames if name not in listed]:
        warn(
            f"The plan in {path.name} does not use the added sheet {quoted(others)}. Multiply a new table "
            "on to it."
        )
    return document


def _rows_under(sheet: Any, header: list[str]) -> list[tuple[Any, ...]]:
    rows = _sheet_cells(sheet)
    first = _heading_row(sheet.title, rows, header)
    places = list(map(_headings(rows[first]).index, header))
    return [tuple(row[place] for place in places) for row in rows[first + 1 :]]


def _headings(row: tuple[Any, ...]) -> Headers:
    return Headers("" if cell is None else str(cell) for cell in row)


def _heading_row(name: str, rows: list[tuple[Any, ...]], headings: list[str]) -> int:
    for index, row in enumerate(rows):
        if all(map(_headings(row).__contains__, headings)):
            return index
    raise DataError(f"The sheet of {name!r} has lost its headings. It needs {', '.join(headings)}.")


def _sheet_cells(sheet: Any) -> list[tuple[Any, ...]]:
    rows = (
        tuple(unescaped(x) if isinstance(x, str) else x for x in row)
        for row in sheet.iter_rows(values_only=True)
    )
    return [row for row in rows if any(cell is not None and str(cell).strip() for cell in row)]


def _numbers(cells: list[Any]) -> list[Any]:
    """With the numbers that were stored as text."""
    numbers = read_numbers([cell for cell in cells if isinstance(cell, str)], None)
    return [numbers.get(cell, cell) for cell in cells]


def table_rows(table: dict[str, Any], by: list[str], columns: list[str]) -> list[dict[str, Any]]:
    """Columns are found by their headings, so a user may add others, and notes above them."""
    name = table["name"]
    cells = table["cells"]
    first = _heading_row(name, cells, [*by, *columns])
    header = list(cells[first])
    places = []
    for heading in [*by, *columns, "exposure"]:
        if heading in (left := _headings(tuple(header))):
            places.append(left.index(heading))
            header[places[-1]] = None
    if twice := [column for column in columns if column in _headings(tuple(header))]:
        raise DataError(
            f"The sheet of {name!r} has two columns headed {twice[0]!r}. Rename the one not in use."
        )
    end = len(by) + len(columns)
    rows = [[row[place] for place in places] + [None] for row in cells[first + 1 :]]
    rows = [row for row in rows if any(cell is not None for cell in row[:end])]
    values = iter(_numbers([cell for row in rows for cell in row[len(by) : end]]))
    return [
        {"levels": row[: len(by)], "values": [next(values) for _ in columns], "exposure": row[end]}
        for row in rows
    ]
