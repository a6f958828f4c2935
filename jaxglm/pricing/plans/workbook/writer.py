"""Writing a plan's workbook."""

from __future__ import annotations

import json
import re
import zipfile
from pathlib import Path

from openpyxl import Workbook
from openpyxl.cell import Cell
from openpyxl.worksheet.hyperlink import Hyperlink
from openpyxl.worksheet.worksheet import Worksheet

from jaxglm.pricing.plans.keys import POINTS, STEPS
from jaxglm.pricing.plans.plan_parts import (
    BASE_RATE,
    DECIMALS,
    HEADER_KEYS,
    HISTORY,
    Document,
    Entry,
    component_entries,
    default_notes,
    limit_entries,
    own_components,
    total_entries,
)
from jaxglm.pricing.plans.workbook import styles
from jaxglm.pricing.plans.workbook.quote import write_quote
from jaxglm.pricing.plans.workbook.reader import COVER, COVER_HEADER, QUOTE, SHEET
from jaxglm.pricing.plans.workbook.styles import HEADER_ROW, put

# Excel's limit on the characters of a sheet's name.
_LONGEST_NAME = 31
_VALUE_COLUMN = COVER_HEADER.index("value") + 1
_VALUE_WIDTH = 75
_ABOUT_PLAN = "A rate is the base rate times one relativity from each table. The shaded cells can be edited."
_ABOUT_SUM = "With several base rates, add the results."
_ABOUT_LIMITS = (
    "The rate is then held between (1 - collar) and (1 + cap) times the current one, and raised to the "
    "minimum."
)
_ABOUT_CONDITIONS = (
    'A component is 0 unless what follows "only where" is true. A row with no cover stays at 0.'
)
_ABOUT_ROUNDING = "Last, the rate is rounded to its decimals, with halves going up."
_ABOUT_TOTAL = "The total is that of the book when this file was written, and does not follow edits."
_ABOUT_TABLE = "The shaded numbers and the levels can be edited, and rows added or deleted."
_ABOUT_STEPS = "A number's row holds up to the next one. Past either end, the nearest row holds."
_ABOUT_CURVE = "The relativity is EXP(the sum of coefficient x (variable - origin) ^ power)."
_ABOUT_POINTS = "The relativity runs straight between these points, and is level beyond the ends."
_EDITABLE_FORMATS = {
    BASE_RATE: styles.RATE,
    "cap": "0.0#%",
    "collar": "0.0#%",
    "minimum": styles.RATE,
    DECIMALS: "0",
}
_TOTAL_FORMATS = {"total premium": styles.AMOUNT, "total over rows": "#,##0"}


def write(document: Document, path: Path) -> None:
    book = Workbook()
    book.active.title = COVER
    quote = book.create_sheet(QUOTE)
    own = own_components(document)
    sheets = {}
    for component in document["components"]:
        for table in component["tables"]:
            title = table["name"] if component["name"] in own else f"current {table['name']}"
            sheet = book.create_sheet(_sheet_name(title, book.sheetnames))
            sheets[component["name"], table["name"]] = sheet.title
            _write_table(sheet, component["name"], table)
    cells = _write_cover(book[COVER], document, sheets)
    write_quote(quote, document, sheets, cells)
    book.save(path)
    if "\\r" in json.dumps(document):
        _keep_carriage_returns(path)


def _write_cover(
    sheet: Worksheet, document: Document, sheets: dict[tuple[str, str], str]
) -> dict[tuple[str, str], str]:
    """Write the cover, and give the address of each entry's value by its name and component."""
    own = own_components(document)
    blocks: list[list[Entry]] = []
    tables = {}
    for component in document["components"]:
        name = component["name"]
        entries = component_entries(component)
        if own == [name]:
            entries += total_entries(document)
        for table in component["tables"]:
            entries.append(Entry(SHEET, name, sheets[name, table["name"]]))
            tables[entries[-1]] = table
        blocks.append(entries)
    blocks[len(own) : len(own)] = [total_entries(document) if len(own) > 1 else [], limit_entries(document)]
    blocks.append([Entry("quote", None, QUOTE)])
    blocks.append([Entry(HISTORY, None, step) for step in document[HISTORY]])
    blocks.append([Entry(key, None, document[key]) for key in HEADER_KEYS])

    styles.put_headings(sheet, HEADER_ROW, COVER_HEADER, len(COVER_HEADER))
    addresses = {}
    row = HEADER_ROW + 1
    for block in filter(None, blocks):
        for entry in block:
            values = [entry.name, entry.component, None, entry.value]
            if table := tables.get(entry):
                values[2:] = [table["name"], entry.value, json.dumps(table["definition"])]
            cells = [put(sheet, row, place, value) for place, value in enumerate(values, 1)]
            _style_entry(entry, cells[:_VALUE_COLUMN])
            if entry.name == HISTORY:
                styles.fit_height(sheet, row, entry.value, _VALUE_WIDTH)
            addresses[entry.name, entry.component] = f"{COVER}!$D${row}"
            row += 1
        row += 1

    notes = [_ABOUT_PLAN]
    if len(own) > 1:
        notes.append(_ABOUT_SUM)
    if any("conditions" in component for component in document["components"]):
        notes.append(_ABOUT_CONDITIONS)
    if "limits" in document:
        notes.append(_ABOUT_LIMITS)
    if "rate_decimals" in document:
        notes.append(_ABOUT_ROUNDING)
    if "total" in document:
        notes.append(_ABOUT_TOTAL)
    columns = sheet.iter_cols(min_row=HEADER_ROW, max_col=_VALUE_COLUMN - 1, values_only=True)
    widths = [*map(styles.width_for, columns), _VALUE_WIDTH]
    styles.lay_out(sheet, f"Rating plan: {' + '.join(own)}", " ".join(notes), widths)
    sheet.column_dimensions["E"].hidden = True
    sheet.sheet_view.showGridLines = False
    sheet.page_setup.orientation = "landscape"
    return addresses


def _style_entry(entry: Entry, cells: list[Cell]) -> None:
    value = cells[-1]
    if entry.name in (SHEET, "quote"):
        value.hyperlink = Hyperlink(value.coordinate, location=f"'{entry.value}'!A1")
        value.font = styles.LINK
    elif entry.name in _EDITABLE_FORMATS:
        styles.mark_editable(value, _EDITABLE_FORMATS[entry.name])
    elif entry.name in _TOTAL_FORMATS:
        value.number_format = _TOTAL_FORMATS[entry.name]
    for cell in cells:
        cell.alignment = styles.LEFT
        if entry.name in (BASE_RATE, "total premium"):
            cell.font = styles.BOLD
        elif entry.name in HEADER_KEYS:
            cell.font = styles.FAINT


def _write_table(sheet: Worksheet, component: str, table: Document) -> None:
    definition = table["definition"]
    key_count = len(table["by"])
    header = [*table["by"], *table["columns"]]
    value_count = len(header)
    if any(row["exposure"] is not None for row in table["rows"]):
        header.append("exposure")
    rows = [[*row["levels"], *row["values"], row["exposure"]][: len(header)] for row in table["rows"]]
    styles.put_headings(sheet, HEADER_ROW, header, key_count)
    for number, values in enumerate(rows, HEADER_ROW + 1):
        cells = [put(sheet, number, column, value) for column, value in enumerate(values, 1)]
        for cell in cells[key_count:value_count]:
            styles.mark_editable(cell, "General" if definition["variables"] else styles.RELATIVITY)
        for cell in cells[value_count:]:
            cell.number_format = "#,##0.0"
    widths = [styles.width_for(column) for column in zip(header, *rows, strict=True)]
    # Two more columns give the note room.
    styles.lay_out(sheet, f"{component}: {table['name']}", _about(definition), [*widths, 14, 14])


def _about(definition: Document) -> str:
    types = {key["type"] for key in definition["keys"]}
    if definition["variables"]:
        return _ABOUT_CURVE
    if POINTS in types:
        return _ABOUT_POINTS
    steps = [_ABOUT_STEPS] if STEPS in types else []
    return " ".join([_ABOUT_TABLE, *steps, *default_notes(definition["default"])])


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


def _keep_carriage_returns(path: Path) -> None:
    """Escape the carriage returns in a workbook's cells, as XML reads a bare one as a line feed."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            has_cells = name.startswith(("xl/worksheets/", "xl/sharedStrings"))
            archive.writestr(name, content.replace(b"\r", b"&#13;") if has_cells else content)
