"""Quoted cells that run over several lines, and the stray quotes that pass for them.

A quote that opens a cell by mistake swallows every row up to the next quote, and may leave valid CSV.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.data.readers.header_footer import is_figure

_QUOTE, _FEED, _RETURN = b'"\n\r'
_LINE_BREAK = re.compile(rb"\r\n?|\n")
# How many of the lines inside a quoted cell are tested for looking like rows.
_LINES_JUDGED = 5
# How far past a closing quote, over any spaces, the end of its cell is sought.
_MOST_PADDING = 80


class Span(NamedTuple):
    """A quoted cell, from its opening quote to just past its closing one."""

    start: int
    end: int
    is_closed: bool


def multiline_cells(data: np.ndarray, delimiter: str) -> list[Span]:
    """The quoted cells that hold a line break or never end, in bytes that begin with a row."""
    is_quote = data == _QUOTE
    if not is_quote.any() or _are_all_on_one_line(data, is_quote, delimiter):
        return []
    cell = rb'"(?<![^%b\r\n]")[^"]*+(?:""[^"]*+)*+("?)' % re.escape(delimiter.encode())
    return [
        Span(*found.span(), bool(found[1]))
        for found in re.finditer(cell, data.tobytes())
        if not found[1] or b"\n" in found[0] or b"\r" in found[0]
    ]


def _are_all_on_one_line(data: np.ndarray, is_quote: np.ndarray, delimiter: str) -> bool:
    """Whether the quotes pair up within each line, and only around cells. It works on 64 bytes at a time."""
    quotes = _bits(is_quote)
    breaks = _bits(data == _FEED) | _bits(data == _RETURN)
    # A bit is set from each odd quote up to the next: a running exclusive or, in each word and across.
    inside = quotes.copy()
    for shift in (1, 2, 4, 8, 16, 32):
        inside ^= inside << shift
    inside[1:] ^= -np.bitwise_xor.accumulate(inside >> 63)[:-1]
    separators = quotes | breaks | _bits(data == ord(delimiter))
    may_open = separators << 1
    may_open[1:] |= separators[:-1] >> 63
    may_open[0] |= 1
    return not ((inside & breaks).any() or (inside & quotes & ~may_open).any() or inside[-1] >> 63)


def _bits(flags: np.ndarray) -> np.ndarray:
    packed = np.packbits(flags, bitorder="little")
    return np.pad(packed, (0, -len(packed) % 8)).view("<u8")


@dataclass(frozen=True)
class RowShape:
    """What most lines of a file look like: their number of cells, and the columns that hold figures."""

    delimiter: str
    width: int
    figures: list[int]

    @classmethod
    def of(cls, lines: Sequence[str], delimiter: str) -> RowShape:
        rows = list(filter(any, (cells_of_line(line, delimiter) for line in lines)))
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (widths[width], width), default=0)
        full = [row for row in rows if len(row) == width]
        figures = [i for i in range(width) if 2 * sum(is_figure(row[i]) for row in full) > len(full)]
        return cls(delimiter, width, figures)

    def fits(self, line: bytes) -> bool:
        """Whether a line looks like a row, with its quotes or without them."""
        text = line.decode(errors="replace")
        for cells in (cells_of_line(text, self.delimiter), text.replace('"', "").split(self.delimiter)):
            if len(cells) == self.width:
                filled = [cells[index].strip() for index in self.figures if cells[index].strip()]
                return 2 * sum(map(is_figure, filled)) >= len(filled)
        return False

    def stray_quote(self, data: bytes, spans: Sequence[Span]) -> tuple[int, str] | None:
        """Where the first quote stands that swallows rows, and what gives it away."""
        for start, end, is_closed in spans:
            if not is_closed:
                return start, "is never closed"
            if data[end : end + _MOST_PADDING].lstrip(b" ")[:1] not in (
                b"",
                b"\r",
                b"\n",
                self.delimiter.encode(),
            ):
                return start, "is closed only in the middle of a later line"
            line_start = max(data.rfind(b"\n", 0, start), data.rfind(b"\r", 0, start)) + 1
            line_break = _LINE_BREAK.search(data, end)
            line_end = line_break.start() if line_break else len(data)
            first, *others = (data[line_start:start] + data[start + 1 : line_end]).splitlines()
            if self.fits(first) and any(map(self.fits, list(filter(None, others))[:_LINES_JUDGED])):
                return start, "takes in the next lines, which look like rows"
        return None


def cells_of_line(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
    except csv.Error:
        return []
