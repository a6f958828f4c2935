"""How the sheets of a plan's workbook look."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

from openpyxl.cell import Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.utils.exceptions import IllegalCharacterError
from openpyxl.worksheet.properties import PageSetupProperties
from openpyxl.worksheet.worksheet import Worksheet

from jaxglm.data.xlsx import LONGEST_CELL
from jaxglm.errors import DataError

# The headings come below a title, a note and a blank row.
HEADER_ROW = 4
RELATIVITY = "0.0000"
AMOUNT = "#,##0.00"
# Enough for a frequency as well as for a premium.
RATE = "#,##0.00##"
BOLD = Font(name="Calibri", size=11, bold=True)
FAINT = Font(name="Calibri", size=10, color="566070")
LEFT = Alignment(horizontal="left", vertical="top", wrap_text=True)
RIGHT = Alignment(horizontal="right")
_TITLE = Font(name="Calibri", size=15, bold=True)
_HEADING = Font(name="Calibri", size=11, bold=True, color="FFFFFF")
_HEADING_FILL = PatternFill("solid", fgColor="1F5FA8")
_EDITABLE_FILL = PatternFill("solid", fgColor="FFF8E1")
_WIDTHS = (14, 45)
_POINTS_PER_LINE = 15
_TALLEST_ROW = 409
# The share of a column's width that text is sure to fit in, whatever its letters.
_FILLED = 0.95
LINK = Font(name="Calibri", size=11, color="1F5FA8", underline="single")


def put(sheet: Worksheet, row: int, column: int, value: Any) -> Cell:
    """Write a value. Text stays text, even if it begins with = and even after it is edited."""
    if isinstance(value, str) and len(value) > LONGEST_CELL:
        raise DataError(f"{value!r:.60}... is too long for a workbook's cell. Save the plan as JSON.")
    try:
        cell = sheet.cell(row, column, value)
    except IllegalCharacterError:
        raise DataError(
            f"{value!r} has a control character, which a workbook cannot hold. Rename it."
        ) from None
    if isinstance(value, str):
        cell.data_type = "s"
        cell.number_format = "@"
        cell.quotePrefix = True
    return cell


def put_headings(sheet: Worksheet, row: int, headings: Sequence[str], left: int) -> None:
    """Write a row of headings. All but the first `left` stand over numbers."""
    for column, heading in enumerate(headings, 1):
        cell = put(sheet, row, column, heading)
        cell.font = _HEADING
        cell.fill = _HEADING_FILL
        if column > left:
            cell.alignment = RIGHT


def mark_editable(cell: Cell, number_format: str) -> None:
    cell.fill = _EDITABLE_FILL
    cell.number_format = number_format


def width_for(texts: Sequence[Any]) -> int:
    longest = max((len(text) for text in texts if isinstance(text, str)), default=0)
    return min(max(longest + 3, _WIDTHS[0]), _WIDTHS[1])


def fit_height(sheet: Worksheet, row: int, text: str, width: int) -> None:
    """Make room in a row for wrapped text, which not every spreadsheet does by itself."""
    lines = len(textwrap.wrap(text, int(width * _FILLED))) or 1
    sheet.row_dimensions[row].height = min(_POINTS_PER_LINE * lines, _TALLEST_ROW)


def lay_out(sheet: Worksheet, title: str, about: str, widths: Sequence[int]) -> None:
    """Give a sheet its title, its note, the widths of its columns, a frozen head and a page to print on."""
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    put(sheet, 1, 1, title).font = _TITLE
    note = put(sheet, 2, 1, about)
    note.font = FAINT
    note.alignment = LEFT
    sheet.merge_cells(start_row=2, end_row=2, start_column=1, end_column=len(widths))
    fit_height(sheet, 2, about, sum(widths))
    sheet.freeze_panes = f"A{HEADER_ROW + 1}"
    sheet.print_title_rows = f"{HEADER_ROW}:{HEADER_ROW}"
    sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
    sheet.page_setup.fitToHeight = 0
