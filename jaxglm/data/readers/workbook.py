"""One sheet of an Excel workbook. A column of true numbers stays so, and any other becomes text."""

from __future__ import annotations

import datetime
import re
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxglm.data.labels import label
from jaxglm.data.options import ReadOptions, option
from jaxglm.data.readers.header_footer import (
    LOOK,
    column_sums,
    footer_length,
    header_position,
    margin_remarks,
    names_of,
)
from jaxglm.data.readers.headers import Headers
from jaxglm.data.readers.subtotals import Subtotals
from jaxglm.data.readers.typed_files import HeldFile
from jaxglm.errors import DataError, quoted, suggest

_MOST_CELLS = 200_000_000


class Workbook(HeldFile):
    is_text = True

    def __init__(self, path: Path, options: ReadOptions) -> None:
        from openpyxl import load_workbook

        # openpyxl warns of styles and extensions that it drops, which have no bearing on the values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with path.open("rb") as file:
            book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet, remarks = _chosen(path, {sheet.title: sheet for sheet in book.worksheets}, options.sheet)
            rows = _values(sheet, None)
        if not any(map(any, top := [_texts(row) for row in rows[: 2 * LOOK + (options.header_row or 0)]])):
            raise DataError(
                f"The sheet {sheet.title!r} of {path} is empty. Choose another: {option('sheet', 2)}."
            )
        at = options.header_row - 1 if options.header_row else header_position(top)
        if at >= len(top):
            raise DataError(f"header_row={at + 1} is past the end of {path}.")
        width = max(map(len, rows))
        rows = [row + [None] * (width - len(row)) for row in rows[at + 1 :]]
        body = [row for row in rows if any(cell is not None for cell in row)]
        head = [_texts(row) for row in body[:LOOK]]
        footer = options.footer_rows
        above = body[: max(len(body) - (footer or 0), 0)]
        subtotals = Subtotals()
        if footer != 0:
            sample = above if len(above) <= 2 * LOOK else above[:LOOK] + above[-LOOK:]
            subtotals = Subtotals.of(list(map(_texts, sample)), lambda: [_text_table(above)])
        if footer is None:
            last = max((index for index, row in enumerate(rows) if body and row is body[-1]), default=0) + 1
            tail = [_texts(row) for row in rows[max(last - LOOK, 0) : last]]
            footer = footer_length(
                str(path),
                head,
                tail,
                None
                if subtotals.count
                else lambda places: column_sums([_as_text([r[i] for r in body]) for i in places]),
            )
        names = names_of(top[at], head, width)
        body = body[: max(len(body) - footer, 0)]
        if subtotals.count:
            numbered = _text_table(body).append_column("row", pa.array(range(len(body))))
            body = [body[index] for index in subtotals.removed_from(numbered)["row"].to_pylist()]
        columns = [_column([row[index] for row in body]) for index in names]
        super().__init__(path, pa.table(columns, names=list(names.values())))
        self.names = Headers(names.values())
        is_first = bool(options.header_row) or not any(map(any, top[:at]))
        self.remarks = (
            remarks + subtotals.remarks + margin_remarks(at, is_first, footer * (options.footer_rows is None))
        )


def _chosen(path: Path, sheets: dict[str, Any], wanted: str | int | None) -> tuple[Any, list[str]]:
    titles = Headers(sheets)
    if wanted is not None:
        if isinstance(wanted, str) and wanted in titles:
            return sheets[titles.spelling(wanted)], []
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
            return sheets[titles[int(wanted) - 1]], []
        raise DataError(f"{path} has no sheet {wanted!r}. {suggest(wanted, titles)}")
    if len(sheets) == 1:
        return sheets[titles[0]], []
    # Rows of one cell are notes, not a table.
    sizes = {
        title: sum(sum(cell is not None for cell in row) > 1 for row in _values(own, LOOK))
        for title, own in sheets.items()
    }
    tables = [title for title, size in sizes.items() if 5 * size > max(sizes.values())] or titles[:1]
    if len(tables) > 1:
        raise DataError(
            f"{path} has tables on the sheets {quoted(tables)}. Choose one: {option('sheet', tables[0])}."
        )
    is_guess = sum(map(bool, sizes.values())) > 1 or tables[0] != titles[0]
    remarks = [f"the data is on the sheet {tables[0]!r} (sheet)"] if is_guess else []
    return sheets[tables[0]], remarks


def _values(sheet: Any, most: int | None) -> list[list[Any]]:
    # The size that a sheet declares may be wrong, and would cut it short.
    sheet.reset_dimensions()
    rows = []
    cells = 0
    for row in islice(sheet.iter_rows(), most):
        rows.append(values := [_value(cell) for cell in row])
        while values and values[-1] is None:
            values.pop()
        if (cells := cells + len(row) + 1) > _MOST_CELLS:
            raise DataError(f"The sheet {sheet.title!r} has over {_MOST_CELLS:,} cells. Save it as CSV.")
    return rows


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) is int and (form := cell.number_format) != "General" and re.fullmatch("00+", form or ""):
        return f"{value:0{len(form)}}"  # It shows as a code, such as 007.
    return (unescaped(value) if value.strip() else None) if isinstance(value, str) else value


def unescaped(text: str) -> str:
    """Excel stores a carriage return under this name, which openpyxl leaves as it is."""
    return text.replace("_x000D_", "\r")


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else label(value)


def _texts(row: list[Any]) -> list[str]:
    return [_text(value).strip() for value in row]


def _as_text(values: list[Any]) -> pa.Array:
    return pa.array(map(_text, values), pa.string())


def _text_table(rows: list[list[Any]]) -> pa.Table:
    return pa.table(
        {str(place): _as_text(list(cells)) for place, cells in enumerate(zip(*rows, strict=True))}
    )


def _column(values: list[Any]) -> pa.Array:
    numbers = [value for value in values if value is not None]
    if not (numbers and all(type(value) in (int, float) and abs(value) < 2**53 for value in numbers)):
        return _as_text(values)
    return pa.array(values, pa.float64()).cast(
        pa.int64() if all(value % 1 == 0 for value in numbers) else pa.float64()
    )
