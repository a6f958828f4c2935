"""Where a table starts and ends on a page: titles above its header, and totals or notes at its foot."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from jaxglm.data.options import option
from jaxglm.data.readers.numbers import COMMA, POINT, amounts_or_null
from jaxglm.errors import DataError

# How many rows at each end are looked at.
LOOK = 200
_MOST_FOOTER_ROWS, _FEWEST_SUMMED = 6, 3
_TOTAL = re.compile(
    r"(grand |sub)?(total(s|t|e| général)?|totaal|sum|summ[ae]|gesamt(summe|ergebnis)?|overall)\s*:?",
    re.I,
)
_FIGURE = re.compile(r"\W{0,3}\d[\d\W]*([eE][-+]?\d+)?")

Row = Sequence[str]


def is_figure(cell: str) -> bool:
    return bool(_FIGURE.fullmatch(cell))


def is_total_word(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell))


def _filled(row: Row) -> set[int]:
    return {index for index, cell in enumerate(row) if cell}


def _usual(rows: Sequence[Row]) -> set[int]:
    """The columns that most rows fill."""
    filled = [own for row in rows if (own := _filled(row))]
    counts = np.bincount([index for own in filled for index in own])
    return set(np.flatnonzero(2 * counts > len(filled)).tolist())


def header_position(rows: Sequence[Row]) -> int:
    """The first row that heads the table's columns. One corner may be empty, as R and pandas leave it."""
    present = [index for index, row in enumerate(rows) if any(row)]
    usual = _usual([rows[index] for index in present[len(present) // 2 :]])

    def covers(index: int) -> bool:
        lacking = usual - _filled(rows[index])
        is_short = len(usual) > 2 and len(rows[index]) == max(usual) == len(_filled(rows[index]))
        return lacking <= {0} or is_short or len(lacking) <= len(usual) / 5

    def is_names(index: int) -> bool:
        cells = [cell for cell in rows[index] if cell]
        return (
            usual <= _filled(rows[index])
            and len(set(cells)) == len(cells)
            and not any(map(_FIGURE.fullmatch, cells))
        )

    first = next(filter(covers, present), present[0])
    # Group names above the header, or details of an export in a narrow table, may cover the columns too.
    for index in [index for index in present[:-1] if index > first][:10]:
        figures_follow = all(
            any(map(_FIGURE.fullmatch, rows[later])) for later in present if index < later <= index + 3
        )
        if (
            is_names(index)
            and figures_follow
            and (not any(rows[index - 1]) or (index == first + 1 and not is_names(first)))
        ):
            return index
    return first


def footer_length(
    title: str, head: Sequence[Row], tail: Sequence[Row], sums: Callable[[list[int]], np.ndarray] | None
) -> int:
    """How many rows at the foot, blank ones aside, are no policies.

    `head` and `tail` are the first and the last rows under the header. `sums` adds up whole columns, by each
    decimal mark, and is asked only if a row looks like their total. It is None if the totals are known.
    """
    usual = _usual(head)
    present = [index for index, row in enumerate(tail) if any(row)]
    notes = 0
    while (
        notes < min(_MOST_FOOTER_ROWS, len(present) - 1)
        and len(usual) > 2
        and _is_note(tail[present[-1 - notes]])
    ):
        notes += 1
    if sums is None:
        return notes
    body = [tail[index] for index in present[: len(present) - notes]]
    if len(body) > 2 and _is_total(title, head, body, usual, sums):
        return notes + 1
    # A lone cell straight after the data may be a line that was cut short.
    return notes if notes and not any(tail[present[-notes] - 1]) else 0


def _is_note(row: Row) -> bool:
    return len(cells := [cell for cell in row if cell]) == 1 and not _FIGURE.fullmatch(cells[0])


def column_sums(columns: Sequence[pa.Array | pa.ChunkedArray]) -> np.ndarray:
    """By decimal mark and column."""
    return np.array([[np.nansum(numbers_of(column, mark)) for column in columns] for mark in (POINT, COMMA)])


def numbers_of(texts: Sequence[str] | pa.Array | pa.ChunkedArray, mark: str) -> np.ndarray:
    texts = pa.array(texts, pa.string()) if isinstance(texts, (list, tuple)) else texts
    return np.asarray(amounts_or_null(texts, mark).to_numpy(zero_copy_only=False), float)


def _is_total(
    title: str,
    head: Sequence[Row],
    body: Sequence[Row],
    usual: set[int],
    sums: Callable[[list[int]], np.ndarray],
) -> bool:
    *before, last = body
    others = [row for row in (*head, *before) if row != last]
    word = next(
        (
            cell
            for i, cell in enumerate(last)
            if _TOTAL.fullmatch(cell) and all(row[i : i + 1] != [cell] for row in others)
        ),
        None,
    )
    has_gaps = any(all(row[i : i + 1] != [""] for row in others if any(row)) for i in usual - _filled(last))
    if word and has_gaps:
        return True
    figures = [index for index, cell in enumerate(last) if _FIGURE.fullmatch(cell) or cell[-1:].isdigit()]
    large = [
        index
        for index in figures
        if _may_be_total([row[index] for row in before if len(row) > index], last[index])
    ]
    matches = 0
    if large:
        own = np.array([numbers_of([last[index] for index in large], mark) for mark in (POINT, COMMA)])
        matches = int(
            (
                np.abs(sums(large) - 2 * own)
                <= np.maximum(1e-3 * np.abs(own), 0.51 * (own % 1 == 0) * (own > 99))
            )
            .any(axis=0)
            .sum()
        )
    if word and not matches:
        raise DataError(
            f"The last row of {title} says {word!r}, but holds no column's sum. To leave it out, use "
            f"{option('footer_rows', 1)}. To fit it, use 0."
        )
    # In a few rows, one number may be the sum of the others by chance.
    enough = len(before) >= 8 and matches >= max(2, len(figures) / 2)
    return bool(matches) and (bool(word) or has_gaps or enough)


def _may_be_total(before: list[str], last: str) -> bool:
    """A quick test in plain Python, as it is made of every file."""
    for thousands, mark in (",.", ".,"):
        *values, total = (rough_number(cell, thousands, mark) for cell in (*before, last))
        if (
            sum(value != 0 for value in values) >= _FEWEST_SUMMED - 1
            and abs(total) >= 0.99 * abs(math.fsum(values)) > 0
        ):
            return True
    return False


def rough_number(cell: str, thousands: str, mark: str) -> float:
    try:
        return float(re.sub(r"[^\d.eE+-]|^\D*[eE]", "", cell.replace(thousands, "").replace(mark, ".")))
    except ValueError:
        return 0.0


def names_of(header: Row, rows: Sequence[Row], width: int) -> dict[int, str]:
    """By position. A column with neither a name nor a value is left out."""
    used = set().union(*map(_filled, rows))
    names = {
        index: " ".join(header[index].splitlines()) if index < len(header) else "" for index in range(width)
    }
    names = {index: name for index, name in names.items() if name or index in used}
    several = sum(not name for name in names.values()) > 1
    return {index: name or (f"column {index + 1}" if several else "") for index, name in names.items()}


def margin_remarks(header: int, is_first: bool, footer: int) -> list[str]:
    remarks = []
    if not is_first:
        remarks.append(f"the header is row {header + 1} (header_row)")
    if footer:
        rows = "the last row holds" if footer == 1 else f"the last {footer} rows hold"
        remarks.append(f"{rows} totals or notes, not a policy (footer_rows)")
    return remarks
